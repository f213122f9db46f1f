"""The augmented Lagrangian that a descent minimises, and the test of its optimum.

Each round minimises  f + Σ max(0, y + ρ c)² / 2ρ  and then moves the multipliers y. Every
output is divided by its own slope, so that tolerances are distances in the unit box,
whatever the unit of time or the objective's scale.

The last constraint is the nearness to saturation. It starts out cautious and gives way round
by round, because a search that runs straight into that steep wall cannot slide along it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.numerics.tracing import Real, epsilon

LAST_PENALTY = 1e9
_FIRST_PENALTY = 100.0
_FIRST_HEADROOM = 0.05
_EDGE_SCALE = 10.0


class Point(NamedTuple):
    u: Array  # in the unit box
    values: Array  # the objective, then each constraint's excess over its limit
    slopes: Array  # their gradients in u
    sizes: Array  # their magnitudes with the limits put back, which set the rounding

    def scales(self, bend: Array) -> Array:
        """The natural unit of each value. At an optimum the objective's is its curvature."""
        scales = abs(self.slopes).max(1) + abs(self.values).at[0].set(0.1 * bend)
        scales += epsilon(self.u) ** 0.5 * self.sizes
        return jnp.where(scales > 0, scales, 1).at[-1].set(_EDGE_SCALE)


class Conditions(NamedTuple):
    """How far a point is from satisfying the conditions of Karush, Kuhn and Tucker."""

    multipliers: Array
    excess: Array  # of each constraint, scaled
    residual: Array  # of feasibility and complementarity
    drift: Array  # of stationarity within the bounds
    held_back: Array  # whether caution about saturation is in play


class Merit(NamedTuple):
    """The function that one round minimises."""

    multipliers: Array
    penalty: Array
    scales: Array
    caution: Array  # taken off the limit on the nearness to saturation
    residual: Array  # when the round began

    @classmethod
    def first(cls, limits: Array) -> "Merit":
        one = jnp.ones_like(limits[0])
        caution = jnp.maximum(limits[-1] + jnp.log(_FIRST_HEADROOM), 0).astype(one.dtype)
        return cls(0 * limits[1:], _FIRST_PENALTY * one, 0 * limits + 1, caution, jnp.inf * one)

    def __call__(self, values: Array) -> Array:
        return values[0] / self.scales[0] + (self._pressure(values) ** 2).sum() / (2 * self.penalty)

    def weights(self, values: Array) -> Array:
        """The derivative of the merit in each value."""
        return jnp.append(1, self._pressure(values)) / self.scales

    def conditions(self, point: Point, scales: Array) -> Conditions:
        weights = self.weights(point.values) * self.scales[0]
        multipliers, excess = weights[1:], point.values[1:] / scales[1:]
        residual = abs(jnp.where(multipliers > 0, excess, jnp.maximum(excess, 0))).max()
        pull = weights @ point.slopes / (scales[0] + multipliers @ abs(point.slopes[1:]).max(1))
        drift = abs(point.u - jnp.clip(point.u - pull, 0, 1)).max()
        held_back = (self.caution > 0) & (multipliers[-1] > 0)
        return Conditions(multipliers, excess, residual, drift, held_back)

    def next_round(self, found: Conditions, scales: Array, target: Real) -> "Merit":
        slow = ~found.held_back & (found.residual > jnp.maximum(0.1 * self.residual, target))
        return Merit(
            found.multipliers.at[-1].multiply(~found.held_back),
            self.penalty * jnp.where(slow, 10, jnp.where(self.penalty < 1e4, 10, 1)),
            scales,
            jnp.maximum(self.caution - found.held_back, 0),
            jnp.where(found.held_back, jnp.inf, found.residual),
        )

    def slack(self, values: Array) -> Array:
        """How far each constraint is from pushing back, as a distance in the unit box."""
        excess = values[1:].at[-1].add(self.caution) / self.scales[1:]
        return -excess - self.multipliers * self.scales[1:] / (self.scales[0] * self.penalty)

    def _pressure(self, values: Array) -> Array:
        return self.penalty * jnp.maximum(0, -self.slack(values))
