"""Derivatives of any order and in either mode, for results of loops of unknown length."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.tracing import PyTree, Real, taken
from mfjax.core.runtime.xla import batchable_kernel
from mfjax.numerics.linear.dense import checked_solution

Function = Callable[[PyTree], PyTree]

_REFINEMENTS = 3  # each gains the digits of one solve, of which rates 1e9 apart leave seven


def with_derivative(function: Callable, with_jacobian: Callable) -> Callable:
    """Differentiate a function of a few scalars by applying its whole Jacobian.

    That can be transposed for reverse mode, which a `while_loop` cannot.

    Args:
        function: From a pytree of scalars, and any constants after it, to a pytree.
        with_jacobian: Returns the same outputs, and for each its partial derivatives.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        outputs, jacobian = with_jacobian(*primals)

        def apply(_: Array, row: PyTree) -> Real:
            return sum(map(jnp.multiply, jax.tree.leaves(row), jax.tree.leaves(tangents[0])))

        return outputs, jax.tree.map(apply, outputs, jacobian)

    return wrapped


def jacobian_in_turn(function: Function) -> Function:
    """`jax.jacfwd` with `has_aux`, a direction at a time: a loop compiles quicker than a batch."""

    def jacobian(inputs: PyTree) -> tuple[PyTree, PyTree]:
        flat, unravel = ravel_pytree(inputs)

        def along(direction: Array) -> tuple[PyTree, PyTree]:
            return jax.jvp(function, (inputs,), (unravel(direction),), has_aux=True)[1:]

        def by_input(slopes: Array) -> PyTree:
            split: Function = unravel
            for _ in slopes.shape[1:]:
                split = jax.vmap(split)
            return split(jnp.moveaxis(slopes, 0, -1).astype(flat.dtype))

        slopes, rest = lax.map(along, jnp.eye(len(flat), dtype=flat.dtype))
        return jax.tree.map(by_input, slopes), taken(rest, 0)

    return jacobian


def through_forward_mode(function: Function, quick: Function | None = None) -> Function:
    """Make a function of a dict of scalars differentiable in every way, if it is forwards.

    `quick` may compute the same values, and need not be differentiable.
    """

    def with_jacobian(inputs: dict[str, Array]) -> PyTree:
        return jacobian_in_turn(lambda x: (function(x),) * 2)(inputs)[::-1]

    def next_order(inputs: PyTree) -> PyTree:
        return through_forward_mode(with_jacobian, batchable_kernel(with_jacobian))(inputs)

    return with_derivative(quick or function, next_order)


def in_first_argument(function: Callable[[PyTree, PyTree], PyTree]) -> Callable:
    """`through_forward_mode` for a function of a few scalars, and of arrays that are constant."""

    def with_jacobian(inputs: PyTree, constants: PyTree) -> PyTree:
        jacobian, outputs = jax.jacfwd(lambda x: (function(x, constants),) * 2, has_aux=True)(
            inputs
        )
        return outputs, jacobian

    return with_derivative(function, lambda *args: in_first_argument(with_jacobian)(*args))


def implicit_root(
    residual: Function, root: PyTree, solve: Function, is_checked: bool = False
) -> PyTree:
    """`root`, with the derivatives that `residual(root) = 0` implies.

    Args:
        residual: Derivatives reach what it closes over.
        root: Found by any means.
        solve: Applies the inverse of the residual's Jacobian at the root. It is linear.
        is_checked: Whether each solve goes through `checked_solution`. The root must be flat.
    """

    def refined(solve: Function, apply: Function, right: PyTree) -> PyTree:
        # A stored Jacobian rounds slow rates away beside fast ones; `apply` keeps them.
        def improve(_: int, x: PyTree) -> PyTree:
            return jax.tree.map(jnp.add, x, solve(jax.tree.map(jnp.subtract, right, apply(x))))

        x = lax.fori_loop(0, _REFINEMENTS, improve, jax.tree.map(jnp.zeros_like, right))
        return checked_solution(apply, right, x) if is_checked else x

    def transposed(right: PyTree) -> PyTree:
        return jax.linear_transpose(solve, root)(right)[0]

    def tangent_solve(apply: Function, right: PyTree) -> PyTree:
        return lax.custom_linear_solve(
            apply,
            right,
            solve=lambda apply, right: refined(solve, apply, right),
            transpose_solve=lambda apply, right: refined(transposed, apply, right),
        )

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, x: x, tangent_solve)
