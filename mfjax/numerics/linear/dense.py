"""Dense linear algebra that runs on any device and never raises."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from mfjax.core.runtime.tracing import PyTree, Real


def shifted(matrix: Array, shift: Real) -> Array:
    """Less `shift` on its diagonal."""
    return matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype)


def inverse_of(matrix: Array) -> Callable[[Array], Array]:
    """Factor a matrix once. If it is singular, the solutions are not finite."""
    factors = lu_factor(matrix)
    return lambda right: lu_solve(factors, right)


def inverse_of_update(
    solve: Callable[[PyTree], PyTree],
    spread: Callable[[Array], PyTree],
    gather: Callable[[PyTree], Array],
    like: Array,
) -> Callable[[PyTree], PyTree]:
    """Solve (B + U V) x = right by the Woodbury identity, given B⁻¹, U and V as linear functions.

    `like` has the shape of V x.
    """
    identity = jnp.eye(len(like), dtype=like.dtype)
    columns = jax.vmap(lambda x: gather(solve(spread(x))), out_axes=1)(identity)
    capacitance = jnp.linalg.inv(identity + columns)

    def updated(right: PyTree) -> PyTree:
        spent = spread(capacitance @ gather(solve(right)))
        return solve(jax.tree.map(jnp.subtract, right, spent))

    return updated
