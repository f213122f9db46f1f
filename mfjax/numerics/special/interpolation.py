"""Interpolating between whole numbers, and from a few of them to all."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.runtime.tracing import Real

_GROWTH = 1.2  # from node to node; six of them then give 1/x and log x to seven digits
_STENCIL = 6


def cubic_weights(fraction: Real) -> Array:
    """Of the values at -1, 0, 1 and 2, for one between 0 and 1 (Catmull and Rom).

    The slope at a whole number is the central difference.
    """
    start, end, start_slope, end_slope = _hermite(fraction)
    return jnp.stack([-start_slope, 2 * start - end_slope, 2 * end + start_slope, end_slope]) / 2


def monotone_cubic(values: Array, fraction: Real) -> Array:
    """The same for four values that rise or fall, with no overshoot (Fritsch and Butland)."""
    steps = jnp.diff(values)
    agree = steps[:-1] * steps[1:] > 0
    slopes = jnp.where(agree, 2 * steps[:-1] * steps[1:], 0) / jnp.where(
        agree, steps[:-1] + steps[1:], 1
    )
    return (jnp.stack(_hermite(fraction)) * jnp.concat([values[1:3], slopes])).sum()


def _hermite(t: Real) -> tuple[Real, Real, Real, Real]:
    rise = t * t * (3 - 2 * t)
    return 1 - rise, rise, t * (1 - t) ** 2, t * t * (t - 1)


def geometric_nodes(reach: float) -> np.ndarray:
    """0, 1, 2, ..., and then ever fewer of the whole numbers, to well beyond `reach`."""
    nodes = [0]
    while nodes[-_STENCIL:][0] < reach:
        nodes.append(max(nodes[-1] + 1, round(_GROWTH * nodes[-1])))
    return np.array(nodes, float)


def farthest_node(x: Real) -> Real:
    """A bound on the nodes in the stencils up to x."""
    return (jnp.maximum(x, 0) + _STENCIL) * _GROWTH ** (_STENCIL // 2 + 1)


def stencils(nodes: np.ndarray, x: Array) -> tuple[Array, Array]:
    """For each x, the positions of the nearest nodes and their weights: [len(x), 6] each.

    That is Lagrange's interpolation in log(1 + x), which suits a function with a pole near 0.
    """
    table = jnp.asarray(nodes, x.dtype)
    first = jnp.clip((table <= x[:, None]).sum(1) - _STENCIL // 2, 0, len(nodes) - _STENCIL)
    positions = first[:, None] + jnp.arange(_STENCIL)
    distances = jnp.log1p((x[:, None] - table[positions]) / (1 + table[positions]))
    is_own = np.eye(_STENCIL, dtype=bool)
    others, gaps = distances[:, None, :], distances[:, None, :] - distances[:, :, None]
    return positions, jnp.where(is_own, 1, others / jnp.where(is_own, 1, gaps)).prod(-1)
