"""Interpolating between whole numbers, and from a few of them to all."""

import math
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.runtime.tracing import Real

_STENCIL = 6
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Cubic(NamedTuple):
    """Through four points. `values` may have more axes, after that of the `nodes`."""

    nodes: Array
    values: Array

    def __call__(self, x: Array) -> Array:
        nodes, terms = jnp.expand_dims(self.nodes, [*range(1, self.values.ndim)]), self.values
        for order in 1, 2, 3:  # Neville's scheme
            first, last = nodes[:-order], nodes[order:]
            terms = terms[:-1] + (x - first) / (last - first) * jnp.diff(terms, axis=0)
        return terms[0]

    def turn(self, near: Array, exists: Real = True) -> Array:
        """Where its slope is 0. Of a function that is known only by values, this has all
        derivatives: in the place of an extremum, and in its height.
        """
        slope, bend = jax.value_and_grad(jax.grad(self.__call__))(near)
        third = jax.grad(jax.grad(jax.grad(self.__call__)))(near)
        square = bend**2 - 2 * slope * third
        root = jnp.sqrt(jnp.where(exists & (square > 0), square, 1)) * (square > 0)
        step = -2 * slope / jnp.where(exists, bend + jnp.sign(bend) * root, 1)
        return jnp.clip(near + step, self.nodes[0], self.nodes[-1])


def spline_weights(fraction: Real, tensions: Any = (2, 2)) -> Array:
    """Of the values at -1, 0, 1 and 2, for one between 0 and 1.

    The slope at a whole number is the central difference. With tensions of 2 this is the cubic of
    Catmull and Rom. A higher one, at 0 or at 1, keeps it nearer to the chord from there on.
    """
    rest = 1 - fraction
    first, last = fraction * rest ** tensions[0] / 2, rest * fraction ** tensions[1] / 2
    return jnp.stack([-first, rest + 2 * first - last, fraction + 2 * last - first, -last])


def monotone_cubic(values: Array, t: Real) -> Array:
    """A cubic for four such values that rise or fall, with no overshoot (Fritsch and Butland)."""
    steps = jnp.diff(values, axis=0)
    before, after = steps[:-1], steps[1:]
    agree = before * after > 0
    slopes = jnp.where(agree, 2 * before * after, 0) / jnp.where(agree, before + after, 1)
    rise = t * t * (3 - 2 * t)
    hermite = 1 - rise, rise, t * (1 - t) ** 2, t * t * (t - 1)
    return reduce(add, map(jnp.multiply, hermite, [*values[1:3], *slopes]))


def thinned_nodes(last: Array, count: int) -> Array:
    """Whole numbers from 0 to `last` or beyond: all near both ends, and ever fewer between."""
    skipped, places = jnp.maximum(last + 1 - count, 0), jnp.arange(count, dtype=last.dtype)
    steepness = jnp.log(2 + 4 * skipped) / 2
    shares = (1 + jnp.tanh(steepness * (2 * places / (count - 1) - 1)) / jnp.tanh(steepness)) / 2
    return places + jnp.round(skipped * shares)


def stencils(nodes: Array, x: Array) -> tuple[Array, Array]:
    """For each x, the positions of the nearest nodes and their weights: [len(x), 6] each.

    That is Lagrange's interpolation in log(1 + x), which suits a function with a pole near 0.
    """
    first = jnp.clip((nodes <= x[:, None]).sum(1) - _STENCIL // 2, 0, len(nodes) - _STENCIL)
    positions = first[:, None] + jnp.arange(_STENCIL)
    distances = jnp.log1p((x[:, None] - nodes[positions]) / (1 + nodes[positions]))
    is_own = np.eye(_STENCIL, dtype=bool)
    others, gaps = distances[:, None, :], distances[:, None, :] - distances[:, :, None]
    return positions, jnp.where(is_own, 1, others / jnp.where(is_own, 1, gaps)).prod(-1)


class Stencil(NamedTuple):
    """Lagrange's interpolation between evenly spaced nodes: the first of six, and their weights."""

    first: Array
    weights: list[Real]

    @classmethod
    def at(cls, x: Array, count: int) -> "Stencil":
        """x counts the nodes from 0, and is held within them."""
        x = jnp.where(x < 0, 0, jnp.where(x > count - 1, count - 1, x))
        first = jnp.clip(jnp.floor(x).astype(jnp.int32) + 1 - _STENCIL // 2, 0, count - _STENCIL)
        places, offset = range(_STENCIL), x - first
        return cls(
            first, [math.prod((offset - j) / (i - j) for j in places if j != i) for i in places]
        )

    def of(self, table: Array) -> Array:
        """The nodes are on its first axis."""
        more = (None,) * (table.ndim - 1)
        rows = (table.at[self.first + i].get(**_IN_BOUNDS) for i in range(_STENCIL))
        return reduce(add, (x[..., *more] * row for x, row in zip(self.weights, rows, strict=True)))

    def spread(self, amounts: Array, count: int) -> Array:
        """The weight of each node, in a sum over the points with these factors."""
        rows = jnp.zeros((count, _STENCIL), amounts.dtype).at[self.first]
        sums = rows.add(amounts[..., None] * jnp.stack(self.weights, -1), **_IN_BOUNDS)
        return reduce(add, (jnp.pad(sums[: count - i, i], (i, 0)) for i in range(_STENCIL)))
