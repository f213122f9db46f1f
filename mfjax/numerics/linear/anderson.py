"""Anderson's acceleration of a fixed-point iteration. On a linear map it is much like GMRES.

D. G. Anderson, Iterative Procedures for Nonlinear Integral Equations, 1965. optimistix has only
the plain iteration, and the GMRES of lineax would compile a costly map several times over.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.linear.blocks import inverse

_MEMORY = 6


class Anderson(NamedTuple):
    """The last iterates, and the steps that the iteration proposed from them. Newest first."""

    points: Array
    steps: Array
    known: Array  # how many of them there are

    @classmethod
    def empty(cls, like: Array) -> "Anderson":
        nothing = jnp.zeros((_MEMORY + 1, len(like)), like.dtype)
        return cls(nothing, nothing, jnp.int32(0))

    def with_step(self, point: Array, step: Array, counts: Real) -> "Anderson":
        """Unless this step `counts`, it is forgotten with all before it."""
        points, steps = (
            jnp.vstack([x, old[:-1]]) for x, old in ((point, self[0]), (step, self[1]))
        )
        return Anderson(points, steps, (self.known + 1) * counts)

    def next_point(self, weights: Array) -> Array:
        """From the mixture of the iterates whose step, times `weights`, is the shortest."""
        is_known = jnp.arange(1, _MEMORY + 1)[:, None] < self.known
        moves, changes = (jnp.where(is_known, x[:-1] - x[1:], 0) for x in self[:2])
        lengths = jnp.linalg.norm(changes * weights, axis=1, keepdims=True)
        lengths = jnp.where(lengths > 0, lengths, 1)
        directions = changes * weights / lengths
        ridge = epsilon(weights) ** 0.7 * jnp.eye(_MEMORY, dtype=weights.dtype)
        mixture = (
            inverse(directions @ directions.T + ridge) @ directions @ (self.steps[0] * weights)
        )
        return self.points[0] + self.steps[0] - mixture @ ((moves + changes) / lengths)
