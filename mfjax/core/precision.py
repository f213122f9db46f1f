"""Computing in float64 for a caller who has left JAX in float32.

Real systems mix jobs of milliseconds with repairs of hours, and backlogs of a billion jobs with
steps of one. Seven digits cannot hold those. So a verb that is called directly turns float64 on
for the length of the call, and rounds its result to float32. Under a transformation such as `jit`
the precision cannot be changed; there the status tells where float32 is too coarse.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np

from mfjax.core.model import Model
from mfjax.core.own_code import reads_outside_arrays
from mfjax.core.runtime.tracing import Function, PyTree, is_outermost


def in_float64(function: Function) -> Function:
    """Make a direct call compute in float64, and return arrays in the caller's precision."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if not should_widen([*args, *options.values()]):
            return function(*args, **options)
        with jax.enable_x64(True):
            options = {name: widened(value) for name, value in options.items()}
            return _narrowed(function(*map(widened, args), **options))

    return cast(Function, call)


def should_widen(arguments: Iterable[Any]) -> bool:
    """Tell whether JAX is in float32, and a call with these arguments can leave that.

    It cannot under a transformation. Nor can it if a user's code reads an array from outside:
    JAX remembers the precision in which it first saw a NumPy array, and fails in the other one.
    """
    if jax.config.jax_enable_x64 or not is_outermost():  # type: ignore[attr-defined]
        return False
    for argument in arguments:
        # A result holds its model in a field.
        model = getattr(argument, "__dict__", {}).get("model", argument)
        if isinstance(model, Model) and reads_outside_arrays(model):
            return False
    return True


def widened(argument: Any) -> Any:
    """Convert a model or a result to float64. Its precision sets that of the other arguments."""
    if not isinstance(argument, eqx.Module):
        return argument
    # For the reason given in `should_widen`, NumPy arrays are copied.
    copy = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, argument)
    return _converted(copy, np.float64, lambda x: getattr(x, "dtype", None) == np.float32)


def _narrowed(result: Any) -> Any:
    """Round the JAX arrays of a result to float32. NumPy arrays are of use in any precision."""
    if not isinstance(result, eqx.Module) and dataclasses.is_dataclass(result):
        # This is no pytree, but it may hold some, as a `Design` holds its equilibrium.
        parts = {name: x for name, x in vars(result).items() if dataclasses.is_dataclass(x)}
        return dataclasses.replace(cast(Any, result), **{k: _narrowed(x) for k, x in parts.items()})
    return _converted(result, np.float32, _is_jax_float64)


def _is_jax_float64(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.float64


def _converted(tree: PyTree, dtype: type, is_chosen: Callable[[Any], bool]) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    positions = [position for position, leaf in enumerate(leaves) if is_chosen(leaf)]
    if not positions:
        return tree
    for position, leaf in zip(positions, _cast([leaves[i] for i in positions], dtype), strict=True):
        leaves[position] = leaf
    return jax.tree.unflatten(structure, leaves)


@functools.partial(jax.jit, static_argnums=1)
def _cast(arrays: list[jax.Array], dtype: type) -> list[jax.Array]:
    """One program for all arrays is far quicker than a call for each."""
    return [array.astype(dtype) for array in arrays]
