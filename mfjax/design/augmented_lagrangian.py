"""The augmented Lagrangian that a descent minimises, and the test of its optimum.

Each round minimises  f + Σ max(0, y + ρ c)² / 2ρ  and then moves the multipliers y. Every
output is divided by its own slope, so that tolerances are distances in the unit box,
whatever the unit of time or the objective's scale.

The last constraint is the nearness to saturation. It begins with a margin, which is given up
round by round, because a search that runs straight into that steep wall cannot slide along it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.tracing import Real, epsilon

LAST_PENALTY = 1e9
"""Constraints that are still violated under this are taken to be infeasible."""

_FIRST_PENALTY = 100.0  # leaves a violation of about 1% of the box
_AMPLE_PENALTY = 1e4  # it grows this far even if the rounds converge, to gain four digits a round
_PENALTY_GROWTH = 10
_ENOUGH_PROGRESS = 0.1  # a round's violation over the last one's; or else the penalty grows
_FIRST_HEADROOM = 0.05  # of the capacity, where the slopes are still moderate
_SATURATION_SCALE = 10.0  # its nearness is a logarithm, which spans about this much
_CURVATURE_REACH = 0.1  # the distance over which a curvature stands in for a slope
_MOST_ROUNDING = 1e-3  # that the optimality conditions are excused
_WELL_ABOVE = 100  # the factor by which a signal must exceed its rounding to be told from it


class Point(NamedTuple):
    """A design, and what its equilibrium gave."""

    u: Array  # in the unit box
    values: Array  # the objective, then each constraint's excess over its limit
    slopes: Array  # their gradients in u
    sizes: Array  # their magnitudes with the limits put back, which set the rounding
    flat: Array  # for each output, whether it has no slope in any parameter

    def scales(self, curvature: Array) -> Array:
        """The natural unit of each value. At an optimum the objective's is its curvature."""
        offsets = abs(self.values).at[0].set(_CURVATURE_REACH * curvature)
        # A slope that is only rounding is no unit. But that of nine nines is more than rounding.
        eps = epsilon(self.u)
        floors = jnp.full_like(offsets, eps**0.75).at[0].set(eps**0.5) * self.sizes
        scales = abs(self.slopes).max(1) + offsets + floors
        return jnp.where(scales > 0, scales, 1).at[-1].set(_SATURATION_SCALE)


class Optimality(NamedTuple):
    """How far a point is from satisfying the conditions of Karush, Kuhn and Tucker."""

    multipliers: Array
    excess: Array  # of each constraint, scaled
    primal_error: Array  # in feasibility and complementarity
    dual_error: Array  # in stationarity within the bounds
    rounding: Array  # of the active constraints, scaled; none of the above counts it
    at_margin: Array  # whether the margin before saturation is active


class Lagrangian(NamedTuple):
    """The function that one round minimises."""

    multipliers: Array
    penalty: Array
    scales: Array
    margin: Array  # taken off the limit on the nearness to saturation
    primal_error: Array  # when the round began

    @classmethod
    def first(cls, limits: Array, varied: int) -> "Lagrangian":
        """A constraint curves in each entry that is varied, and a stiff penalty on the sum of
        those curves would keep steps short. So the more there are, the softer it begins.
        """
        one = jnp.ones_like(limits[0])
        return cls(
            multipliers=0 * limits[1:],
            penalty=max(_FIRST_PENALTY / max(varied - 1, 1), 1) * one,
            scales=0 * limits + 1,
            margin=jnp.maximum(limits[-1] + jnp.log(_FIRST_HEADROOM), 0).astype(one.dtype),
            primal_error=jnp.inf * one,
        )

    def __call__(self, values: Array) -> Array:
        penalties = (self._estimates(values) ** 2).sum() / (2 * self.penalty)
        return values[0] / self.scales[0] + penalties

    def weights(self, values: Array) -> Array:
        """Its derivative in each value."""
        return jnp.append(1, self._estimates(values)) / self.scales

    def slack(self, values: Array) -> Array:
        """How far each constraint is from being active, as a distance in the unit box."""
        excess = values[1:].at[-1].add(self.margin) / self.scales[1:]
        return -excess - self.multipliers * self.scales[1:] / (self.scales[0] * self.penalty)

    def optimality(self, point: Point, scales: Array) -> Optimality:
        weights = self.weights(point.values) * self.scales[0]
        multipliers, excess = weights[1:], point.values[1:] / scales[1:]
        active = multipliers > 0
        primal_error = abs(jnp.where(active, excess, jnp.maximum(excess, 0))).max()
        unit = scales[0] + multipliers @ abs(point.slopes[1:]).max(1)
        gradient = weights @ point.slopes / unit
        dual_error = abs(point.u - jnp.clip(point.u - gradient, 0, 1)).max()

        # Nine nines leave seven digits, and the penalty passes their rounding on to the gradient.
        roundings = 2 * epsilon(point.u) * point.sizes[1:] / scales[1:]
        rounding = (roundings * active)[:-1].max(initial=0)
        rescaled = (scales[1:] / self.scales[1:]) ** 2 * self.scales[0] / scales[0]
        amplification = self.penalty * (rescaled * active)[:-1].max(initial=0)
        return Optimality(
            multipliers=multipliers,
            excess=excess - jnp.clip(excess, -roundings, roundings),
            primal_error=_beyond(primal_error, rounding),
            dual_error=_beyond(dual_error, amplification * rounding),
            rounding=rounding,
            at_margin=(self.margin > 0) & active[-1],
        )

    def amplifies_rounding(self, found: Optimality, target: Real) -> Array:
        """Whether a penalty that grew on the way now only makes the gradient noisy."""
        nearly_feasible = found.primal_error < _WELL_ABOVE * found.rounding
        noisy = self.penalty * found.rounding > _WELL_ABOVE * target
        return nearly_feasible & noisy & (self.penalty > _FIRST_PENALTY)

    def next_round(self, found: Optimality, scales: Array, target: Real) -> "Lagrangian":
        wanted = jnp.maximum(_ENOUGH_PROGRESS * self.primal_error, target)
        slow = ~found.at_margin & (found.primal_error > wanted)
        raised = _PENALTY_GROWTH * self.penalty
        is_resolved = (raised <= _AMPLE_PENALTY) & (raised * found.rounding < _WELL_ABOVE * target)
        penalty = jnp.where(slow | is_resolved, raised, self.penalty)
        return Lagrangian(
            multipliers=found.multipliers.at[-1].multiply(~found.at_margin),
            penalty=jnp.where(self.amplifies_rounding(found, target), _FIRST_PENALTY, penalty),
            scales=scales,
            margin=jnp.maximum(self.margin - found.at_margin, 0),
            primal_error=jnp.where(found.at_margin, jnp.inf, found.primal_error),
        )

    def _estimates(self, values: Array) -> Array:
        """The first-order estimates of the multipliers, in scaled units."""
        return self.penalty * jnp.maximum(0, -self.slack(values))


def _beyond(error: Array, rounding: Array) -> Array:
    return jnp.maximum(error - jnp.minimum(rounding, _MOST_ROUNDING), 0)
