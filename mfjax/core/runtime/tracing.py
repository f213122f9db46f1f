"""Seeing values through JAX's transformations, where that is possible."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

try:
    from jax.extend.core import get_opaque_trace_state
except ImportError:  # where JAX 0.8 has it
    from jax.core import get_opaque_trace_state

# Modules load on first use, so this import may itself come under a transformation.
with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()

PyTree: TypeAlias = Any
Real: TypeAlias = Any
"""A float or an array of floats, from Python, NumPy or JAX, traced or not."""
Function = TypeVar("Function", bound=Callable[..., Any])


def concrete_value(value: Any) -> np.ndarray | None:
    """Return the numbers in `value`, also under a bare `grad`; None under `jit` or `vmap`.

    Use them only to check an input, to word a message, or to choose among ways that give the
    same answer. They have lost their derivatives, so a result that is computed from them would
    have a gradient of 0.
    """
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def concrete_tree(tree: PyTree) -> PyTree | None:
    """`tree` with NumPy leaves, or None if any of them is hidden."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [concrete_value(leaf) for leaf in leaves]
    return None if any(leaf is None for leaf in leaves) else jax.tree.unflatten(structure, leaves)


def is_concrete(tree: PyTree) -> bool:
    """Whether results computed from `tree` will be concrete. Under `jit`, none are."""
    can_see = is_outermost() or concrete_value(_anything()) is not None
    return can_see and concrete_tree(tree) is not None


def is_outermost() -> bool:
    """Whether no transformation is under way."""
    return get_opaque_trace_state() == _OUTERMOST


_anything = jax.jit(lambda: 0)


def float_type(tree: PyTree) -> np.dtype:
    """The precision to work in: the widest among the leaves that JAX is set up for."""
    kinds = {getattr(leaf, "dtype", np.dtype(float)) for leaf in jax.tree.leaves(tree)}
    narrow = bool(kinds) and all(kind.itemsize <= 4 for kind in kinds)
    return jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64)


def as_floats(tree: PyTree, dtype: np.dtype | None = None) -> PyTree:
    """Give every leaf one strong float type, so that new values reuse compiled code."""
    dtype = dtype or float_type(tree)

    def convert(leaf: Any) -> Real:
        if isinstance(leaf, jax.Array):
            return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
        return np.asarray(leaf, dtype)[()]

    return jax.tree.map(convert, tree)


def exact_products(function: Function) -> Function:
    """Trace a function with matrix products in full precision.

    Recent NVIDIA GPUs otherwise multiply float32 matrices in TF32, with three digits.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **options)

    return cast(Function, wrapped)


def epsilon(tree: PyTree) -> float:
    """The rounding unit of the precision that `tree` is in."""
    return float(np.finfo(float_type(tree)).eps)


def select(condition: Real, yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def taken(tree: PyTree, index: Any) -> PyTree:
    """Each leaf at `index` of its first axis."""
    return jax.tree.map(lambda x: x[index], tree)


def stacked(tree: PyTree) -> PyTree:
    """Each leaf with a first axis of one entry."""
    return jax.tree.map(lambda x: x[None], tree)


def ones_if_invalid(model: PyTree, is_valid: Real) -> PyTree:
    """With 1 for every value of a point that is not valid, so that no loop meets a NaN."""
    return jax.tree.map(lambda x: jnp.where(is_valid, x, 1), model)


class Signature(NamedTuple):
    """The structure, shapes and types of a pytree: a key for what is known without values."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Signature":
        leaves, structure = jax.tree.flatten(tree)
        arrays = (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves)
        return cls(structure, tuple((array.shape, array.dtype) for array in arrays))

    def abstract(self) -> PyTree:
        """The pytree with a shape and a type for each leaf, as `jax.eval_shape` takes it."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves)

    def unravel(self, flat: jax.Array) -> PyTree:
        """The pytree that `ravel_pytree` would flatten to `flat`."""
        shapes = [shape for shape, _ in self.leaves]
        parts = jax.lax.split(flat, [math.prod(shape) for shape in shapes])
        return self.structure.unflatten(map(jnp.reshape, parts, shapes))


def least_tail(like: PyTree) -> float:
    """Return the least chance whose quantile can be told, in the precision of `like`.

    A tail is found to a fixed number of decimals. A chance may use up 70% of those, and the rest
    place its quantile. The result is halved, so that the power of ten passes despite rounding.
    """
    return 10.0 ** round(0.7 * math.log10(epsilon(like))) / 2


many_derivatives: Any = jax.make_user_context(False)
"""Trace under `many_derivatives(True)` what is to be differentiated three times or more."""
