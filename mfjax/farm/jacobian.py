"""Solving with the Jacobian of a farm that has very many classes.

Level by level, the time of a solve is cubic in the number of classes. But classes meet only through
the tails that routing sees. So each class is solved alone, as any model is, with those tails held.
The Woodbury identity then adds what passes through them.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.tracing import Real, Signature, stacked, taken
from mfjax.core.tails import State, Tails
from mfjax.numerics.linear.dense import LinearMap, inverse_of_update
from mfjax.numerics.linear.jacobian import factor_jacobian, solver_from

_BLOCK_SPEEDUP = 16  # of one product of large blocks, over as many operations on small ones


def is_quicker_by_class(classes: int, phases: int, levels: int) -> bool:
    """Compare classes³ × levels with classes × levels², of which the common factors cancel."""
    return classes > 1 and classes**2 * phases > _BLOCK_SPEEDUP * levels


def entries(classes: int, phases: int, levels: int) -> int:
    """Estimate the size of the largest array in a solve."""
    # Class by class, there is a column for each entry of the two tails that routing sees.
    columns = 2 * levels if is_quicker_by_class(classes, phases, levels) else classes * phases
    return classes * phases * levels * columns


@dataclasses.dataclass(frozen=True)
class _FieldOfOneClass:
    """The vector field of a fleet of one class, given the tails of the whole, on a flat state."""

    state: Signature

    def __call__(self, args: tuple[Any, Tails], x: Array) -> Array:
        fleet, pooled = args
        return ravel_pytree(fleet.vector_field(self.state.unravel(x), pooled))[0]


def solver_by_class(fleet: Any, by_class: dict[str, Real], state: State, shift: Real) -> LinearMap:
    """Solve (J - shift) y = b on flat arrays. `by_class` are the parameters of the classes."""
    flat, unravel = ravel_pytree(state)
    pooled, pooling = jax.linearize(lambda x: fleet.routing_view(unravel(x)), flat)
    flat_pooled, unravel_pooled = ravel_pytree(pooled)
    field = _FieldOfOneClass(Signature.of(taken(state, slice(1))))

    def factor_one(values: dict[str, Real], own_state: State) -> Any:
        args = fleet.assign(stacked(values)), pooled  # a fleet whose lists have one entry
        return factor_jacobian(field, args, ravel_pytree(own_state)[0], shift)

    def solve_one(factors: Any, right: State) -> State:
        flat_right, like_right = ravel_pytree(right)
        return like_right(solver_from(factors)(flat_right))

    def field_given(flat_pooled: Array) -> Array:
        return ravel_pytree(fleet.vector_field(state, unravel_pooled(flat_pooled)))[0]

    factors = jax.vmap(factor_one)(jax.tree.map(jnp.asarray, by_class), state)
    return inverse_of_update(
        solve=lambda right: ravel_pytree(jax.vmap(solve_one)(factors, unravel(right)))[0],
        spread=jax.linearize(field_given, flat_pooled)[1],
        gather=lambda change: ravel_pytree(pooling(change))[0],
        like=flat_pooled,
    )
