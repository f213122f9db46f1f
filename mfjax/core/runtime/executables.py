"""A compiled function of arrays, as bytes and back."""

import functools
import math
import os
import pickle
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from mfjax.core.runtime import xla
from mfjax.core.runtime.tracing import PyTree

_WORTH_CACHING = "jax_persistent_cache_min_compile_time_secs"
_EXTERNAL_CALL = re.compile(r'custom_call @"?(\w+)')


class Executable:
    """Takes a list of arrays, and returns a pytree.

    Attributes:
        compiled: From arrays to a list of arrays.
        outputs: The pytree, pickled, with the place in that list for each leaf.
        external: The routines outside XLA that it calls.
    """

    def __init__(self, compiled: Any, outputs: bytes, external: Sequence[str]) -> None:
        self.compiled, self.outputs, self.external = compiled, outputs, external

    def __call__(self, arrays: Sequence[Any]) -> PyTree:
        if self.external:
            _link_lapack()
        return jax.tree.map(self.compiled(*arrays).__getitem__, self._places)

    @functools.cached_property
    def _places(self) -> PyTree:
        return pickle.loads(self.outputs)

    def saved(self) -> "Saved | None":
        """None if it cannot be saved, as a callback into this process cannot."""
        if not all(name.startswith("lapack_") for name in self.external):
            return None
        try:
            code, inputs, outputs = serialize(self.compiled)
        except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            return None
        return Saved(code, inputs.num_leaves, outputs.num_leaves, self.outputs, self.external)


class Saved(NamedTuple):
    """An `Executable` in plain values, which load without the classes of its outputs."""

    code: bytes
    input_count: int
    output_count: int
    outputs: bytes
    external: Sequence[str]

    def load(self) -> Executable | None:
        inputs = jax.tree.structure(((0,) * self.input_count, {}))
        outputs = jax.tree.structure([0] * self.output_count)
        try:
            compiled = deserialize_and_load(
                self.code, inputs, outputs, execution_devices=jax.devices()[:1]
            )
        except jax.errors.JaxRuntimeError:
            return None
        return Executable(compiled, self.outputs, self.external)


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it first lowers a call to it, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def compile_anew(function: Callable[..., PyTree], arrays: Sequence[Any]) -> Executable:
    """Past JAX's cache, since code that was loaded from there is saved without its kernels."""
    places = []

    def flat(*arrays: Any) -> list:
        leaves, structure = jax.tree.flatten(function(*arrays))
        places.append(jax.tree.unflatten(structure, range(len(leaves))))
        return leaves

    flat.__name__ = f"unseen_{os.urandom(8).hex()}"
    lowered, usual = jax.jit(flat).lower(*arrays), jax.config.values[_WORTH_CACHING]
    jax.config.update(_WORTH_CACHING, math.inf)
    try:
        compiled = lowered.compile(xla.quick_compilation())
    finally:
        jax.config.update(_WORTH_CACHING, usual)
    external = sorted({*_EXTERNAL_CALL.findall(lowered.as_text())})
    return Executable(compiled, pickle.dumps(places[0]), external)
