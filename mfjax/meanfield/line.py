"""A straight path from one set of values of a model's parameters to another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real

_WIDE = 100  # the ratio of the ends, from which steps are even in the logarithm


class Line(NamedTuple):
    """The values of some parameters at t = 0, and at t = 1."""

    first: dict[str, Real]
    last: dict[str, Real]

    def at(self, t: Real) -> dict[str, Array]:
        def between(first: Array, last: Array) -> Array:
            least, most = jnp.minimum(first, last), jnp.maximum(first, last)
            is_wide = (least > 0) & (most > _WIDE * least)
            geometric = first * jnp.where(is_wide, last / first, 1) ** t
            value = jnp.where(is_wide, geometric, first + t * (last - first))
            return value + lax.stop_gradient(jnp.where(t == 1, last - value, 0))

        return jax.tree.map(between, self.first, self.last)
