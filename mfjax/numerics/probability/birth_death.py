"""The stationary law of a birth-death chain of any length, on a fixed number of its states.

Where more states than that are likely, every h-th is taken, and sums over all of them follow by
the Euler-Maclaurin formula.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.core.runtime.tracing import Real, epsilon

IMPOSSIBLE = -1e4
"""A logarithm; minus infinity would make derivatives NaN."""

_SEARCH_POINTS = 64
_END_SLOPE = np.array([-25, 48, -36, 16, -3]) / 12  # of five values in a row, at the first


class States(NamedTuple):
    """Evenly spaced counts from 0 to `last`, which need not be whole.

    Where fewer are needed, the others repeat `last`.
    """

    counts: Array
    stride: Array
    is_used: Array
    last: Array

    @classmethod
    def likely(cls, log_ratio: Partial, last: Real, points: int) -> "States":
        """`log_ratio` is that of a state's chance to the one before. It must not rise.

        It holds its parameters as arguments, so that no derivatives are traced through the search.
        """
        log_ratio, last = lax.stop_gradient((log_ratio, jnp.asarray(last)))
        cut = -math.log(epsilon(last) / 20)

        def narrowed(ends: tuple) -> tuple:
            states = cls._between(ends[0], ends[1], _SEARCH_POINTS, last)
            # The plain trapezoidal rule has one peak, however coarse the stride.
            ratios = log_ratio(states.counts)
            logs = states.stride * jnp.cumsum(ratios) - (states.stride - 1) / 2 * ratios
            logs = jnp.where(states.is_used, logs, -jnp.inf)
            is_likely = logs > logs.max() - cut
            low = jnp.where(is_likely, states.counts, last).min() - states.stride
            high = jnp.where(is_likely, states.counts, 0).max() + states.stride
            return jnp.maximum(jnp.floor(low), 0), jnp.minimum(jnp.ceil(high), last), states.stride

        def may_narrow(ends: tuple) -> Array:
            """Whether many points are needed, and the last search saw the range with only a few."""
            return (ends[1] - ends[0] > points - 2) & (
                ends[1] - ends[0] < _SEARCH_POINTS / 4 * ends[2]
            )

        low, high, _ = lax.while_loop(may_narrow, narrowed, (0 * last, last, last))
        # With round numbers the states seldom change, and so neither does the error of a sum.
        stride = 2 ** jnp.ceil(jnp.log2(jnp.maximum((high - low) / (points - 2), 1)))
        high = jnp.minimum(stride * jnp.ceil(high / stride), last)
        return cls._between(jnp.maximum(high - stride * (points - 1), 0), high, points, last)

    @classmethod
    def _between(cls, low: Array, high: Array, points: int, last: Array) -> "States":
        stride = jnp.maximum((high - low) / (points - 1), 1)
        counts = low + stride * jnp.arange(points, dtype=low.dtype)
        return cls(jnp.minimum(counts, high), stride, (counts <= high) | (stride > 1), last)

    def law(self, log_ratios: Array, factors: Real = 1) -> "Law":
        """`factors` multiply the chances."""
        h, slopes = self.stride, jnp.asarray(jnp.gradient(log_ratios))
        sums = h * jnp.cumsum(log_ratios) - (h - 1) / 2 * log_ratios - (h - 1 / h) / 12 * slopes
        logs = jnp.where(self.is_used, sums + jnp.log(factors), -jnp.inf)
        end = np.pad(_END_SLOPE, (0, len(logs) - len(_END_SLOPE))).astype(h.dtype)
        end = (h - 1 / h) / 12 * end - (h - 1) / 2 * (np.arange(len(logs)) == 0)
        weights = h + end + end[::-1]
        logs -= jax.nn.logsumexp(logs, b=weights)
        is_last = self.is_used & (self.counts > self.last - 0.5)
        first = jnp.where(self.counts[0] == 0, logs[0], IMPOSSIBLE)
        last = jnp.where(is_last.any(), jnp.where(is_last, logs, 0).sum(), IMPOSSIBLE)
        return Law(weights * jnp.exp(logs), first, last)


class Law(NamedTuple):
    """The chance that each of the `States` stands for; and the logarithms of the chain's ends."""

    chances: Array
    first: Array
    last: Array


class Geometric(NamedTuple):
    """A law on 1, ..., `length`, with this ratio of each chance to the one before."""

    log_ratio: Array
    length: Real  # None if it has no end

    def log_sum(self, length: Real | None = None) -> Array:
        """Of the ratio's powers, from the first to the last or to that of `length`."""
        x, length = self.log_ratio, self.length if length is None else length
        if length is None:
            return x - jnp.log(-jnp.expm1(x))
        count = jnp.log(jnp.where(length > 0, length, 1))
        total = x + count + log_exprel(length * x) - log_exprel(x)
        return jnp.where(length > 0, total, IMPOSSIBLE)

    def mean(self) -> Array:
        x = self.log_ratio
        return jax.jvp(lambda x: self._replace(log_ratio=x).log_sum(), (x,), (jnp.ones_like(x),))[1]

    def tail(self, count: Array) -> Array:
        """The chance of more than `count`."""
        count = jnp.maximum(count, 0)
        if self.length is None:
            return jnp.exp(self.log_ratio * count)
        count = jnp.minimum(count, self.length)
        return jnp.exp(self.log_ratio * count + self.log_sum(self.length - count) - self.log_sum())

    def transform(self, log_z: Array) -> Array:
        """Return the mean of z to that power. The logarithm keeps the digits of a z near 1."""
        log_step = self.log_ratio + log_z
        if self.length is None:
            return jnp.exp(log_z) * jnp.expm1(self.log_ratio) / jnp.expm1(log_step)
        scale = self.log_ratio - jnp.where(self.length > 0, self.log_sum(), 0)
        last = jnp.exp(scale + self.length * log_step)
        return jnp.exp(log_z) * (last - jnp.exp(scale)) / jnp.expm1(log_step)


def log_exprel(x: Array) -> Array:
    """log((exp(x) - 1) / x), for any x."""
    is_small = abs(x) < 0.02
    size, near = jnp.where(is_small, 1, abs(x)), jnp.where(is_small, x, 0)
    series = near / 2 + near**2 / 24 - near**4 / 2880 + near**6 / 181440
    return jnp.where(is_small, series, jnp.maximum(x, 0) + jnp.log(-jnp.expm1(-size) / size))
