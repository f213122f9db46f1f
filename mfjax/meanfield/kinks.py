"""How near a kink in the drift is. A series in 1/N does not see one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import PopulationModel
from mfjax.core.runtime.tracing import PyTree, epsilon
from mfjax.meanfield.flat import flat_field

NEAR, AT = 2.0, 0.25
"""Distances from a kink, in standard deviations of the fluctuations."""

_GRID = 16  # points on each side of the centre, along each axis
_SLIGHT = 0.02  # a jump in the slope, over the largest slope, below which it is ignored


def distance(model: PopulationModel, state: PyTree, covariance: Array) -> Array:
    """To the nearest kink, in standard deviations. One that is not `NEAR` may be missed."""
    centre, unravel = ravel_pytree(state)
    if model.kink_gaps(state) is None:
        variances, axes = jnp.linalg.eigh(covariance)
        axes = (axes * jnp.sqrt(jnp.maximum(variances, 0))).T
        return _search(flat_field(model, state), centre, axes)

    slopes = jax.jacrev(lambda x: _gaps(model, unravel(x)))(centre)
    deviations = jnp.sqrt(abs((slopes @ covariance * slopes).sum(1)))
    return jnp.nanmin(jnp.append(abs(_gaps(model, state)) / deviations, jnp.inf))


def lies_between(model: PopulationModel, before: PyTree, after: PyTree) -> Array:
    """Whether the line from one state to another crosses a kink."""
    if model.kink_gaps(after) is not None:
        return (_gaps(model, before) * _gaps(model, after) < 0).any()
    first, last = ravel_pytree(before)[0], ravel_pytree(after)[0]
    axis = (last - first) / (2 * NEAR)
    return _search(flat_field(model, after), (first + last) / 2, axis[None]) < NEAR


def _gaps(model: PopulationModel, state: PyTree) -> Array:
    return jnp.ravel(jnp.asarray(model.kink_gaps(state), ravel_pytree(state)[0].dtype))


def _search(field: Callable, centre: Array, axes: Array) -> Array:
    """Look for a kink along each axis, and give its distance in lengths of that.

    Across a kink the slope jumps, which no integral of the second derivative accounts for.
    """
    # A little short of the reach, so that no point falls on a kink at a round distance.
    steps = jnp.arange(-_GRID, _GRID + 1, dtype=centre.dtype)
    grid = steps * NEAR / (_GRID + 0.01)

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
    kinked = inside & (jumps > _SLIGHT * restoring.max())
    return jnp.where(kinked, abs(grid[1:] + grid[:-1]) / 2, jnp.inf).min()
