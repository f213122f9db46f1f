"""The counts that a modulated birth-death chain may reach, and the points that stand for them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.probability.modulated import Environment, Steps, midpoints

_DENSE = 16  # states on each side of a bend, within which the points are closest
_EVEN = 24  # the evenly spread points, beside those for a factor of e in the distance from a bend
_LARGEST = 2.0**42
_PROBES = 192
_CUT = 25  # minus the logarithm of a chance that is left out


class Span(NamedTuple):
    """It has no derivatives, and seldom changes with the rates.

    Attributes:
        usual: Up to here points are spread evenly; beyond, only a tail is expected.
        last: The end of the chain.
        bends: The counts near which the rates change quickly.
    """

    low: Array
    usual: Array
    high: Array
    last: Array
    bends: Array

    @classmethod
    def of(
        cls,
        steps_at: Callable[[Array], Steps],
        shares: np.ndarray,
        environment: Environment,
        bend: Array,
        last: Real = None,
    ) -> "Span":
        """`steps_at` gives [segment, state, count], per period; `shares` are the segments'."""
        bend, last, environment = lax.stop_gradient((jnp.round(bend), last, environment))
        end = bend * 0 + (_LARGEST if last is None else jnp.ceil(last))
        bends = bend[None] if last is None else jnp.stack([bend, end])
        probes = cls(0 * end, 0 * end, end, end, jnp.append(bends, 0)).points(_PROBES)
        steps, weights = lax.stop_gradient(steps_at(midpoints(probes))), shares.astype(end.dtype)
        mean = jax.tree.map(lambda x: weights @ (environment.shares @ x), steps)
        (lows, highs), (_, top) = (_likely(probes, x) for x in (steps, mean))

        # Beyond the counts that the mean rates reach, the chain rises no faster than from there.
        at_top = jnp.minimum(jnp.searchsorted(probes, top), _PROBES - 2)
        births, deaths = (x[..., at_top] for x in steps)
        drifts = births - deaths
        by_segment = drifts @ environment.shares
        path = jnp.append(0, jnp.tile(weights * by_segment, 2)).cumsum()
        backlog = (path - lax.cummin(path)).max()
        noise = jnp.sqrt(2 * _CUT * weights @ (births + deaths) @ environment.shares)
        variance = weights @ (drifts - by_segment[:, None]) ** 2 @ environment.shares
        recovery = variance / jnp.maximum(-weights @ by_segment, epsilon(end) * deaths.max())
        bursts = 2 * _CUT * environment.memory() * (jnp.maximum(drifts.max(), 0) + recovery)

        low, most = lows.min(), highs.max()
        high = jnp.minimum(most, _rounded_up(top + 2 * backlog + noise + bursts))
        settled = jnp.minimum(jnp.where(highs < end, highs, top).max(), top + noise)
        return cls(low, jnp.minimum(_rounded_up(settled + 1.1 * backlog), high), high, end, bends)

    def points(self, count: int) -> Array:
        """Whole numbers: all, if so many will do. Those that are not needed repeat the last."""
        low, usual, high, last, bends = self
        places, dense = jnp.arange(count, dtype=low.dtype), _DENSE + 1e3 * epsilon(low) * bends

        def measure(x: Array) -> Array:
            even = _EVEN * (jnp.minimum(x, usual) - low) / jnp.maximum(usual - low, 1)
            return even + jnp.arcsinh((x[:, None] - bends) / dense).sum(1)

        # It is inverted between counts that lie evenly in each of its terms.
        ends = jnp.arcsinh((jnp.stack([low, high])[:, None] - bends) / dense)
        reach = jnp.linspace(ends[0], ends[1], count)
        known = jnp.append(bends + dense * jnp.sinh(reach), jnp.stack([low, usual, high]))
        known = jnp.sort(jnp.clip(known, low, high))
        measures = measure(known)
        found = jnp.interp(jnp.linspace(measures[0], measures[-1], count), measures, known)
        skipped = lax.cummax(jnp.round(found) - places)
        return jnp.minimum(places + jnp.minimum(skipped, jnp.maximum(high - count + 1, low)), last)


def histogram(bins: Array, values: Array, masses: Array) -> Array:
    """Each mass is split between the two bins about its value, so that the mean is kept."""
    first = jnp.clip(jnp.searchsorted(bins, values, side="right") - 1, 0, len(bins) - 2)
    share = (values - bins[first]) / jnp.maximum(bins[first + 1] - bins[first], 1)
    more = masses * jnp.where(share < 0, 0, jnp.where(share > 1, 1, share))
    return jnp.zeros_like(bins).at[first].add(masses - more).at[first + 1].add(more)


def _likely(probes: Array, steps: Steps) -> tuple[Array, Array]:
    """The least and the greatest count that the chain would reach, if it kept these rates."""
    rises = steps.log_ratio * jnp.diff(probes)
    logs = jnp.cumsum(rises, -1)
    logs = jnp.maximum(logs, logs - rises)  # at the likelier end of each step
    is_likely = logs >= logs.max(-1, keepdims=True) - _CUT
    lows, highs = jnp.where(is_likely, probes[:-1], math.inf), jnp.where(is_likely, probes[1:], 0)
    return lows.min(-1), highs.max(-1)


def _rounded_up(count: Array) -> Array:
    return jnp.ceil(2 ** (jnp.ceil(8 * jnp.log2(1 + count)) / 8))
