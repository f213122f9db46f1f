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
_AMPLE_PENALTY = 1e4  # it grows this far even if the rounds converge
_MOST_ROUNDING = 1e-3  # that the optimality conditions are excused


class Point(NamedTuple):
    u: Array  # in the unit box
    values: Array  # the objective, then each constraint's excess over its limit
    slopes: Array  # their gradients in u
    sizes: Array  # their magnitudes with the limits put back, which set the rounding
    flat: Array  # for each output, whether it has no slope in any parameter

    def scales(self, bend: Array) -> Array:
        """The natural unit of each value. At an optimum the objective's is its curvature."""
        scales = abs(self.slopes).max(1) + abs(self.values).at[0].set(0.1 * bend)
        # A slope that is only rounding is no unit. But that of nine nines is more than rounding.
        eps = epsilon(self.u)
        scales += jnp.full_like(scales, eps**0.75).at[0].set(eps**0.5) * self.sizes
        return jnp.where(scales > 0, scales, 1).at[-1].set(_EDGE_SCALE)


class Conditions(NamedTuple):
    """How far a point is from satisfying the conditions of Karush, Kuhn and Tucker."""

    multipliers: Array
    excess: Array  # of each constraint, scaled
    residual: Array  # of feasibility and complementarity
    drift: Array  # of stationarity within the bounds
    rounding: Array  # of the active constraints, scaled; none of the above counts it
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

        # Nine nines leave seven digits, and the penalty passes their rounding on to the drift.
        roundings = 2 * epsilon(point.u) * point.sizes[1:] / scales[1:]
        rounding = (roundings * (multipliers > 0))[:-1].max(initial=0)
        outdated = (scales[1:] / self.scales[1:]) ** 2 * self.scales[0] / scales[0]
        stiffness = self.penalty * (outdated * (multipliers > 0))[:-1].max(initial=0)
        residual, drift = (
            jnp.maximum(error - jnp.minimum(noise, _MOST_ROUNDING), 0)
            for error, noise in [(residual, rounding), (drift, stiffness * rounding)]
        )
        excess -= jnp.clip(excess, -roundings, roundings)
        return Conditions(multipliers, excess, residual, drift, rounding, held_back)

    def amplifies_rounding(self, found: Conditions, target: Real) -> Array:
        """Whether a penalty that grew on the way now turns only rounding into drift."""
        nearly_feasible = found.residual < 100 * found.rounding
        noisy = self.penalty * found.rounding > 100 * target
        return nearly_feasible & noisy & (self.penalty > _FIRST_PENALTY)

    def next_round(self, found: Conditions, scales: Array, target: Real) -> "Merit":
        slow = ~found.held_back & (found.residual > jnp.maximum(0.1 * self.residual, target))
        affordable = (self.penalty < _AMPLE_PENALTY) & (self.penalty * found.rounding < 10 * target)
        penalty = self.penalty * jnp.where(slow | affordable, 10, 1)
        return Merit(
            found.multipliers.at[-1].multiply(~found.held_back),
            jnp.where(self.amplifies_rounding(found, target), _FIRST_PENALTY, penalty),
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
