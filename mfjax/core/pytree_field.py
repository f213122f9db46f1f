"""A field that holds any pytree, such as a dict of arrays or an equinox network.

The solvers take every leaf of a model for a float. So the other leaves, such as an activation
function, are kept apart as settings, and put back whenever the field is read.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mfjax.core.errors import InputError, has_unit
from mfjax.core.runtime.modules import Stored
from mfjax.core.runtime.tracing import PyTree, Real, concrete_value
from mfjax.core.runtime.undefined import refusing_derivatives, tracers_in


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PytreeField(Stored):
    """`names` has the flat name of each leaf, or None for one of the `settings`."""

    floats: tuple[Real, ...]
    names: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    settings: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, field: str, tree: PyTree, as_float: Callable[[str, Any], Real]) -> Self:
        if isinstance(tree, cls):
            return tree
        leaves, structure = jax.tree.flatten_with_path(tree)
        floats, settings, names = [], [], list[str | None]()
        for path, leaf in leaves:
            name = ".".join([field, *(jax.tree_util.keystr((x,), simple=True) for x in path)])
            if _is_parameter(path, leaf):
                floats.append(as_float(name, leaf))
                names.append(name)
            else:
                settings.append(_Setting.of(name, leaf))
                names.append(None)
        return cls(tuple(floats), tuple(names), tuple(settings), structure)

    @property
    def parameters(self) -> dict[str, Real]:
        return dict(zip(filter(None, self.names), self.floats, strict=True))

    def assign(self, values: Mapping[str, Real]) -> Self:
        floats = tuple(values.get(name, x) for name, x in self.parameters.items())
        return dataclasses.replace(self, floats=floats)

    def value(self) -> PyTree:
        floats, settings = iter(self.floats), (setting.leaf for setting in self.settings)
        return self.structure.unflatten(next(floats if name else settings) for name in self.names)


@dataclasses.dataclass(frozen=True)
class _Setting:
    """A leaf with no gradient. Arrays compare by their entries, and what has no hash by itself."""

    key: Any
    leaf: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, name: str, leaf: Any) -> Self:
        if not eqx.is_array(leaf):
            return cls((type(leaf).__name__, leaf if leaf.__hash__ else id(leaf)), leaf)
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        if (seen := concrete_value(jax.random.key_data(leaf) if is_key else leaf)) is None:
            raise InputError(
                f"{name} is a traced array of {leaf.dtype}, which cannot be differentiated and so "
                "must be known when compiling. Close over it, or store it as floats."
            )
        return cls((str(leaf.dtype), seen.shape, seen.tobytes()), leaf)


def _is_parameter(path: tuple, leaf: Any) -> bool:
    """A whole number is one in a dict or a list, as it is in a field; in a module it is a size."""
    if isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf) or has_unit(leaf):
        return True
    is_whole = type(leaf) is int or (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer))
    return is_whole and not any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)


def is_pytree(value: Any) -> bool:
    """Whether it is a function or a container, and no array that is written as lists."""
    if type(value) not in (list, tuple):
        return callable(value) or (value is not None and not jax.tree_util.all_leaves([value]))
    return any(map(is_pytree, value)) or len({*map(_shape, value)}) > 1


def _shape(value: Any) -> tuple[int, ...]:
    is_list = isinstance(value, list | tuple)
    return (len(value), *(_shape(value[0]) if value else ())) if is_list else np.shape(value)


def refuse_hidden_derivatives(name: str, value: Any) -> None:
    """Raise if a value that the field hides from JAX is ever differentiated, even under `jit`."""
    if isinstance(value, PytreeField):
        value = [setting.leaf for setting in value.settings]
    error = InputError(
        f"{name} holds a value that cannot be differentiated there: in a setting, a closure or "
        "an object that is no pytree. Give that value a field of its own, or bind it with "
        "equinox.Partial, or put it in an equinox.Module."
    )
    for tracer in tracers_in(value):
        refusing_derivatives(tracer, error)
