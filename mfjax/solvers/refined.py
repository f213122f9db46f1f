"""The refined mean field: the term of order 1/N in the averages of a finite system.

With A the Jacobian of the drift f at its fixed point π, and Q = Σ ℓ ℓᵀ q_ℓ(π):

    A W + W Aᵀ + Q = 0,    V = -½ A⁻¹ (f″ : W),    E[h] ≈ h(π) + (h′V + ½ h″ : W) / N.

N. Gast and B. Van Houdt, A Refined Mean Field Approximation, 2017.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.models.base import PopulationModel
from mfjax.models.farm import Farm
from mfjax.numerics.linear import lyapunov
from mfjax.numerics.tracing import PyTree, Real, epsilon
from mfjax.solvers.inspection import start_of
from mfjax.solvers.ode import flat_field, regular_field
from mfjax.solvers.status import Code, first_of

_ROUGH, _TOO_LARGE = 0.25, 0.5  # corrections, over the size of the state
_NEAR_KINK, _AT_KINK = 2.0, 0.25  # distances, in standard deviations of the fluctuations


def refine(model: PopulationModel, state: PyTree, servers: Real) -> tuple[PyTree, PyTree, Array]:
    """The mean state and moments of N servers, and how far they can be trusted."""
    centre, unravel = ravel_pytree(state)
    field = regular_field(model, state if isinstance(model, Farm) else start_of(model), centre)
    jumps, rates = (jnp.asarray(part, centre.dtype) for part in model.transitions(state))
    servers = jnp.asarray(servers, centre.dtype)

    jacobian = jax.jacfwd(field)(centre)
    covariance = lyapunov(jacobian, jumps.T * rates @ jumps) / servers
    if isinstance(model, Farm):
        covariance = _without_empty_levels(covariance, state)
    shift = -jnp.linalg.solve(jacobian, _curvature(field, centre, covariance))

    def moments(x: Array) -> PyTree:
        return jax.tree.map(lambda m: jnp.asarray(m, x.dtype), model.moments(unravel(x)))

    terms = *jax.jvp(moments, (centre,), (shift,)), _curvature(moments, centre, covariance)
    mean = jax.tree.map(lambda *parts: sum(parts), *terms)

    model, state, covariance = lax.stop_gradient((model, state, covariance))
    size = lax.stop_gradient(abs(shift).sum() / jnp.maximum(abs(centre).sum(), 1e-30))
    rough = size > _ROUGH
    if isinstance(model, Farm):
        distance = _distance_to_declared_kink(model, state, covariance)
        rough |= (model.routing.d1 > 1) & (model.routing.d1 < 1.5)
    else:
        distance = _distance_to_any_kink(flat_field(model, state), state, covariance)
    return (
        unravel(centre + shift),
        mean,
        first_of(
            (~(servers >= 1), Code.INVALID),
            (distance < _AT_KINK, Code.KINK),
            (~(size <= _TOO_LARGE), Code.LARGE_CORRECTION),
            (distance < _NEAR_KINK, Code.NEAR_KINK),
            (rough, Code.ROUGH),
        ),
    )


def _curvature(function: Callable[[Array], PyTree], x: Array, covariance: Array) -> PyTree:
    """½ f″ : W, as one second derivative for each row of W. No third-order tensor is formed."""

    def along(axis: Array, row: Array) -> PyTree:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (axis,))[1], (x,), (row,))[1]

    terms = jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype), covariance)
    return jax.tree.map(lambda term: term.sum(0) / 2, terms)


def _without_empty_levels(covariance: Array, state: PyTree) -> Array:
    """Fade out the levels that no server reaches, where s^d bends without bound if d < 2."""
    tail = abs(sum(state))
    weight = jnp.tile((tail / (tail + epsilon(state) ** 1.25)).ravel(), 2)
    return covariance * jnp.outer(weight, weight)


def _distance_to_declared_kink(model: Farm, state: PyTree, covariance: Array) -> Real:
    down = state.failed[..., 0]
    if model.repair.kink(down) is None:
        return jnp.inf
    gap, slope = jax.jvp(model.repair.kink, (down,), (jnp.ones_like(down),))
    variance = jnp.diag(covariance).reshape(2, *state.failed.shape)[1, ..., 0]
    return jnp.nanmin(jnp.append(abs(gap) / (abs(slope) * jnp.sqrt(abs(variance))), jnp.inf))


def _distance_to_any_kink(field: Callable, state: PyTree, covariance: Array) -> Array:
    """Look for a kink along each principal axis of the fluctuations.

    Across a kink the slope jumps, which no integral of the second derivative accounts for.
    """
    centre = ravel_pytree(state)[0]
    variances, axes = jnp.linalg.eigh(covariance)
    axes = (axes * jnp.sqrt(jnp.maximum(variances, 0))).T
    grid = jnp.arange(-16, 17, dtype=centre.dtype) * _NEAR_KINK / 16.01

    def scan(axis: Array) -> tuple[Array, Array, Array]:
        def slope(t: Array) -> Array:
            return jax.jvp(field, (centre + t * axis,), (axis,))[1]

        slopes, bends = jax.vmap(lambda t: jax.jvp(slope, (t,), (jnp.ones_like(t),)))(grid)
        step = grid[1] - grid[0]
        smooth = step * jnp.maximum(abs(bends[1:]), abs(bends[:-1]))
        jump = abs(jnp.diff(slopes, axis=0)) - 2 * smooth
        # Beyond zero a share has no meaning, and a guard there is no kink.
        inside = ((centre + grid[:, None] * axis) * centre >= -epsilon(centre)).all(1)
        return jump.max(1), inside[1:] & inside[:-1], abs(slopes[len(grid) // 2]).max()

    jumps, inside, pulls = lax.map(scan, axes)
    kinked = inside & (jumps > 0.02 * pulls.max())
    return jnp.where(kinked, abs(grid[1:] + grid[:-1]) / 2, jnp.inf).min()
