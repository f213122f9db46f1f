"""Dense linear algebra that runs on any device and never raises."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mfjax.numerics.tracing import PyTree, epsilon, exact_products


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


def is_stable(matrix: Array) -> Array:
    """Whether every eigenvalue has a negative real part."""
    return _doubling(matrix, jnp.zeros_like(matrix))[1]


def lyapunov(matrix: Array, source: Array) -> Array:
    """The W with A W + W Aᵀ + Q = 0, for a stable A. It is differentiable in A and Q."""
    frozen = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda w: -(matrix @ w + w @ matrix.T),
        source,
        solve=lambda _, right: _doubling(frozen, right)[0],
        transpose_solve=lambda _, right: _doubling(frozen.T, right)[0],
    )


class _Series(NamedTuple):
    power: Array
    total: Array
    terms: Array


@exact_products
def _doubling(matrix: Array, source: Array) -> tuple[Array, Array]:
    """Smith's iteration for A W + W Aᵀ + Q = 0, and whether it converged.

    The Cayley transform M of A has its eigenvalues inside the unit circle just when A is
    stable, and W is a sum over the powers of M, which squaring runs through quickly. It
    takes only products, where a Schur form exists on the CPU alone.
    """
    eps, identity = epsilon(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    shift = jnp.sqrt(jnp.linalg.norm(matrix) / jnp.linalg.norm(jnp.linalg.inv(matrix)))
    resolvent = jnp.linalg.inv(shift * identity - matrix)

    def double(series: _Series) -> _Series:
        power, total, terms = series
        return _Series(power @ power, total + power @ total @ power.T, 2 * terms)

    def converged(series: _Series) -> Array:
        return jnp.sum(series.power**2) <= eps**2

    def unfinished(series: _Series) -> Array:
        # Beyond 1/eps terms, rounding alone would shrink a neutral direction.
        return ~converged(series) & (series.terms < 0.01 / eps)

    first = _Series(
        power=2 * shift * resolvent - identity,
        total=2 * shift * resolvent @ source @ resolvent.T,
        terms=jnp.ones_like(shift),
    )
    last = lax.while_loop(unfinished, double, first)
    return last.total, converged(last)
