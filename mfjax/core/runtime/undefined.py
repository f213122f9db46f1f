"""Derivatives that do not exist, and verbs, such as `simulate`, that have none.

Automatic differentiation always returns a number, even at a point where the function jumps, and
it returns 0 for an input that code has read as a plain number. Either would pass for an answer.
So a derivative that does not exist is made NaN, and a verb that cannot be differentiated refuses
traced inputs by name.

Multiplying a tangent by NaN would spoil the derivatives in all other inputs too, since 0 times
NaN is NaN. So the NaN comes from a product in which a factor of 0 wins.
"""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import Function, PyTree, Real, is_outermost

_SEARCH_DEPTH = 6  # of objects within functions within objects


def without_derivatives(outputs: PyTree, inputs: PyTree, where: PyTree) -> PyTree:
    """Return `outputs`, with derivatives of NaN in the entries of `inputs` that `where` marks.

    Their derivatives in all other inputs stay as they are.
    """
    zeros = jax.tree.leaves(jax.tree.map(zero_without_derivative, inputs, where))
    zero = sum(x.sum() for x in zeros)

    def marked(output: Array) -> Array:
        # Each entry is marked by itself, or in reverse mode their cotangents could sum to 0.
        return output + zero_without_derivative(jnp.full_like(output, zero), where=True)

    return jax.tree.map(marked, outputs)


def zero_without_derivative(value: Array, where: Real) -> Array:
    """Return zeros, whose derivative in `value` is NaN in the entries that `where` marks."""
    return _zeros(value, jnp.broadcast_to(where, value.shape).astype(value.dtype))


@jax.custom_jvp
def _zeros(value: Array, marks: Array) -> Array:
    return jnp.zeros_like(value)


@_zeros.defjvp
def _zeros_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (value, marks), (tangent, _) = primals, tangents
    return _zeros(value, marks), _undefined_product(marks, tangent)


def unknown_square(value: Real) -> Array:
    """Return 0 in place of a term c value², of which the coefficient c is not known.

    Add it to a first-order expansion about `value` = 0. There the first derivative of the term
    is 0, and its second is NaN. Elsewhere the term has no effect.
    """
    zero = jnp.where(value == 0, value, 0)
    return _undefined_product(zero, zero)


def refusing_derivatives(value: PyTree, error: Exception) -> PyTree:
    """Return `value`, and raise `error` if it is ever differentiated, even under `jit`."""

    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise error

    watched: Any = jax.custom_jvp(lambda x: x)
    watched.defjvp(refuse)
    return watched(value)


def not_traceable(verb: Function) -> Function:
    """Make a verb that works on plain numbers refuse any argument that JAX is tracing."""

    @functools.wraps(verb)
    def checked(*args: Any, **options: Any) -> Any:
        if not is_outermost():
            positional = dict(zip(inspect.signature(verb).parameters, args, strict=False))
            for name, value in (positional | options).items():
                if list(tracers_in(value)):
                    raise InputError(
                        f"{verb.__name__} cannot run under jit, vmap or grad, and its argument "
                        f"`{name}` is traced. Call it outside them. For derivatives, use "
                        "`equilibrium`, `trajectory`, or `sweep` with `gradients=True`."
                    )
        return verb(*args, **options)

    return cast(Function, checked)


def tracers_in(value: Any, depth: int = _SEARCH_DEPTH) -> Iterator[Any]:
    """Yield the traced arrays in a value, also those that JAX's pytrees do not show.

    Those are the ones that a function closes over, or that a plain object holds.
    """
    for leaf in jax.tree.leaves(value):
        if isinstance(leaf, jax.core.Tracer):
            yield leaf
        elif depth and not eqx.is_array(leaf):
            yield from tracers_in(_held_by(leaf), depth - 1)


def _held_by(value: Any) -> list:
    """Return the objects that a function or a plain object refers to."""
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.isclass(value) or inspect.ismodule(value):
        return []
    held = [getattr(value, name, None) for name in ("__defaults__", "__kwdefaults__", "__self__")]
    for cell in getattr(value, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # the variable is not bound yet
            held.append(cell.cell_contents)
    return [*held, *getattr(value, "__dict__", {}).values()]


# The product that is 0 if either factor is 0, and NaN otherwise. JAX is told that it is linear in
# each factor, so its derivatives of any order, in either mode, are products of the same kind.
# Both factors have one shape and one type.

_product = Primitive("undefined_product")
_undefined_product = _product.bind


def _evaluate(left: Array, right: Array) -> Array:
    return jnp.where((left == 0) | (right == 0), jnp.zeros_like(left), jnp.nan)


def _transpose(cotangent: Any, left: Any, right: Any) -> tuple[Array | None, Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    if ad.is_undefined_primal(left):
        return _undefined_product(cotangent, right), None
    return None, _undefined_product(left, cotangent)


def _batch(factors: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    with_batch_first = [
        factor[None] if axis is None else jnp.moveaxis(factor, axis, 0)
        for factor, axis in zip(factors, axes, strict=True)
    ]
    return _undefined_product(*jnp.broadcast_arrays(*with_batch_first)), 0


_product.def_impl(_evaluate)
_product.def_abstract_eval(lambda left, right: left)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(
    _product,
    lambda tangent, left, right: _undefined_product(tangent, right),
    lambda tangent, left, right: _undefined_product(left, tangent),
)
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
