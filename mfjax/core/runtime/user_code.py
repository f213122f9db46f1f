"""Reusing a compiled program only while a user's code still traces to the same thing.

JAX knows a compiled program by the classes and functions in its arguments. It does not notice
when a global that they read is rebound, as happens daily in a notebook, and would give the old
answer. So each call of a verb traces the user's own methods again, on made-up arguments, and
compares a fingerprint of that trace with the last one. This takes milliseconds, since the solver
around those methods is not traced.
"""

import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal

from mfjax.core.runtime.tracing import Function, PyTree

CallsOn = Callable[..., Iterable[Callable[[], Any]]]

_ADDRESS = re.compile(r"0x[0-9a-f]+")

_last_fingerprints: dict[Hashable, bytes] = {}
_trace_caches: list[Any] = []
_known_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()


def fingerprint(calls_on: CallsOn, *examples: PyTree) -> bytes:
    """Return a digest of all that some calls compute, with every constant that they read.

    Args:
        calls_on: Gives the calls, as functions of no arguments, from traced `examples`.
        *examples: Pytrees of which only the shapes and types count.
    """
    program, other_results = _trace(calls_on, *examples)
    return digest_of_program(program) + _digest_of_value(other_results)


def reads_outside_arrays(calls_on: CallsOn, *examples: PyTree) -> bool:
    """Tell whether the calls read an array that they do not make themselves, such as a global.

    Such an array is the same object in two traces, where one that the calls make is new each time.
    """
    first, _ = _trace(calls_on, *examples)
    if not first.consts:
        return False
    second, _ = _trace(calls_on, *examples)
    return any(one is other for one in first.consts for other in second.consts)


def _trace(calls_on: CallsOn, *examples: PyTree) -> tuple[Any, list]:
    """Return the jaxpr of the calls, and those of their results that are not arrays."""
    other_results = []

    def make_calls(*traced: PyTree) -> list:
        results = []
        for call in calls_on(*traced):
            try:
                results.append(call())
            except Exception as error:  # the verb raises it, if it needs this call
                results.append(type(error))
        arrays, others = eqx.partition(results, eqx.is_array)
        other_results.append(others)
        return jax.tree.leaves(arrays)

    return jax.make_jaxpr(make_calls)(*examples), other_results


def forget_programs_if_changed(code: Hashable, current: bytes) -> None:
    """Drop all traces and compiled programs, if `code` had another fingerprint before.

    JAX keeps traces at many levels, and cannot tell which of them hold this code.
    """
    if _last_fingerprints.setdefault(code, current) == current:
        return
    jax.clear_caches()
    for cache in _trace_caches:
        cache.cache_clear()
    _last_fingerprints[code] = current


def trace_cache(maxsize: int) -> Callable[[Function], Function]:
    """Make an `lru_cache` for results of tracing, which is emptied when a user's code changes."""

    def decorate(function: Function) -> Function:
        cached = functools.lru_cache(maxsize)(function)
        _trace_caches.append(cached)
        return cast(Function, cached)

    return decorate


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """A user's function as a static argument, which is equal to itself only while it is unchanged.

    A program that takes the function as an argument compiles anew when its fingerprint changes,
    so no other program has to be dropped.
    """

    function: Callable
    fingerprint: bytes

    @classmethod
    def on_examples(cls, function: Callable, *examples: PyTree) -> "Fingerprinted":
        def calls_on(*traced: PyTree) -> list[Callable[[], Any]]:
            return [lambda: function(*traced)]

        return cls(function, fingerprint(calls_on, *examples))

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def digest_of_program(program: Any) -> bytes:
    """Hash a jaxpr and its constants. JAX's printed form would leave those out, and is slow."""
    jaxpr = getattr(program, "jaxpr", program)
    if jaxpr not in _known_digests:  # that of a jitted function is the same object at each call
        _known_digests[jaxpr] = _digest_of_equations(jaxpr)
    constants = [*map(_digest_of_value, getattr(program, "consts", ()))]
    return hashlib.sha256(b"".join([_known_digests[jaxpr], *constants])).digest()


def _digest_of_equations(jaxpr: Any) -> bytes:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(variable: Any) -> int | bytes:
        is_literal = isinstance(variable, Literal)
        return _digest_of_value(np.asarray(variable.val)) if is_literal else numbers[variable]

    lines: list = []
    for equation in jaxpr.eqns:
        options = {name: _digest_of_value(x) for name, x in equation.params.items()}
        lines.append((equation.primitive.name, options, [*map(read, equation.invars)]))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    lines.append([*map(read, jaxpr.outvars)])
    return hashlib.sha256(repr(lines).encode()).digest()


def _digest_of_value(value: Any) -> bytes:
    """Hash a constant of a program, or an option of one of its equations."""
    if hasattr(value, "eqns"):
        return digest_of_program(value)
    if isinstance(value, jax.core.Tracer):  # a program cannot outlive the trace that it belongs to
        return repr(id(value)).encode()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()
    if type(value) in (list, tuple):
        return b"(" + b",".join(map(_digest_of_value, value)) + b")"
    # A function that is made anew by each trace, such as a rule for a derivative, has no fixed
    # address.
    return _ADDRESS.sub("", repr(value)).encode()
