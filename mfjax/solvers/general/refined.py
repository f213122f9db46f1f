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
from mfjax.numerics.fluctuations import Fluctuations, curvature
from mfjax.numerics.linear import lyapunov
from mfjax.numerics.tracing import PyTree, Real, epsilon
from mfjax.solvers.general.conserved import flat_field
from mfjax.solvers.general.newton import System
from mfjax.solvers.status import Code, first_of

_ROUGH, _TOO_LARGE = 0.25, 0.5  # corrections, over the size of the state
_NEAR_KINK, _AT_KINK = 2.0, 0.25  # distances, in standard deviations of the fluctuations
_KINK_GRID = 16  # points on each side of the equilibrium, along each axis
_SLIGHT_KINK = 0.02  # a jump in the slope, over the largest slope, below which it is ignored


def refine(
    model: PopulationModel,
    start: PyTree,
    state: PyTree,
    servers: Real,
    weights: Array | None = None,
) -> tuple[PyTree, Fluctuations, Array]:
    """The mean state of N servers, its fluctuations, and how far they can be trusted.

    Args:
        model: The model.
        start: Where it began, which sets any conserved totals.
        state: Its equilibrium.
        servers: N.
        weights: From 0 to 1 for each entry of the state: how far its fluctuations count.
    """
    centre, unravel = ravel_pytree(state)
    servers = jnp.asarray(servers, centre.dtype)
    _, shift, covariance = fluctuations = fluctuations_of(model, start, state, servers, weights)

    model, state, covariance = lax.stop_gradient((model, state, covariance))
    size = lax.stop_gradient(abs(shift).sum() / jnp.maximum(abs(centre).sum(), 1e-30))
    if model.kink_gaps(state) is None:
        distance = _distance_to_any_kink(flat_field(model, state), state, covariance)
    else:
        distance = _distance_to_declared_kink(model, state, covariance)
    trust = first_of(
        (~(servers >= 1), Code.INVALID),
        (distance < _AT_KINK, Code.KINK),
        (~(size <= _TOO_LARGE), Code.LARGE_CORRECTION),
        (distance < _NEAR_KINK, Code.NEAR_KINK),
        (size > _ROUGH, Code.ROUGH),
    )
    return unravel(centre + shift), fluctuations, trust


def fluctuations_of(
    model: PopulationModel, start: PyTree, state: PyTree, servers: Array, weights: Array | None
) -> Fluctuations:
    """V / N and W / N. The arguments are those of `refine`."""
    centre, _ = ravel_pytree(state)
    system = System.at(model, start, centre)
    jumps, rates = (jnp.asarray(part, centre.dtype) for part in model.transitions(state))
    jacobian = jax.jacfwd(system.field)(centre)
    covariance = lyapunov(jacobian, jumps.T * rates @ jumps) / servers
    if weights is not None:
        covariance *= jnp.outer(weights, weights)
    shift = -jnp.linalg.solve(jacobian, curvature(system.field, centre, covariance))
    return Fluctuations(state, shift, covariance)


def _distance_to_declared_kink(model: PopulationModel, state: PyTree, covariance: Array) -> Array:
    centre, unravel = ravel_pytree(state)

    def gaps(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(model.kink_gaps(unravel(x)), x.dtype))

    slopes = jax.jacrev(gaps)(centre)
    deviations = jnp.sqrt(abs((slopes @ covariance * slopes).sum(1)))
    return jnp.nanmin(jnp.append(abs(gaps(centre)) / deviations, jnp.inf))


def _distance_to_any_kink(field: Callable, state: PyTree, covariance: Array) -> Array:
    """Look for a kink along each principal axis of the fluctuations.

    Across a kink the slope jumps, which no integral of the second derivative accounts for.
    """
    centre = ravel_pytree(state)[0]
    variances, axes = jnp.linalg.eigh(covariance)
    axes = (axes * jnp.sqrt(jnp.maximum(variances, 0))).T
    # A little short of the reach, so that no point falls on a kink at a round distance.
    steps = jnp.arange(-_KINK_GRID, _KINK_GRID + 1, dtype=centre.dtype)
    grid = steps * _NEAR_KINK / (_KINK_GRID + 0.01)

    def scan(axis: Array) -> tuple[Array, Array, Array]:
        def slope(t: Array) -> Array:
            return jax.jvp(field, (centre + t * axis,), (axis,))[1]

        slopes, curvatures = jax.vmap(lambda t: jax.jvp(slope, (t,), (jnp.ones_like(t),)))(grid)
        step = grid[1] - grid[0]
        smooth = step * jnp.maximum(abs(curvatures[1:]), abs(curvatures[:-1]))
        jump = abs(jnp.diff(slopes, axis=0)) - 2 * smooth
        # Beyond zero a share has no meaning, and a guard there is no kink.
        inside = ((centre + grid[:, None] * axis) * centre >= -epsilon(centre)).all(1)
        return jump.max(1), inside[1:] & inside[:-1], abs(slopes[len(grid) // 2]).max()

    jumps, inside, restoring = lax.map(scan, axes)
    kinked = inside & (jumps > _SLIGHT_KINK * restoring.max())
    return jnp.where(kinked, abs(grid[1:] + grid[:-1]) / 2, jnp.inf).min()
