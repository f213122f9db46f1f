"""A birth-death chain whose rates follow an environment: a quasi-birth-death process.

A chain of any length is held on a fixed number of its states, the *points*. Between two that are
not neighbours, the rates are those that keep both its stationary law and its drift (D. L.
Scharfetter and H. K. Gummel, 1969). The last two axes of an array are the states of the
environment and the points.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.markov import occupation_times
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.probability.birth_death import log_exprel
from mfjax.numerics.special.elementary import log

_STEEPEST = 20  # a logarithm of a ratio; a greater one changes nothing between two points


class Environment(NamedTuple):
    """For each state its factor, the rates to the others, and its share of the time."""

    factors: Array
    switches: Array
    shares: Array

    @classmethod
    def of(cls, factors: Array, switches: Array) -> "Environment":
        """The factors are scaled to a mean of 1."""
        shares = jnp.ones_like(factors)
        if len(factors) > 1:  # from the times between two visits to the first state
            times = occupation_times(switches[1:, 1:], switches[1:, 0])
            shares = jnp.append(shares[0], switches[0, 1:] @ times)
        shares /= shares.sum()
        return cls(factors / (shares @ factors), switches, shares)

    @classmethod
    def constant(cls, dtype: np.dtype) -> "Environment":
        return cls.of(jnp.ones(1, dtype), jnp.zeros((1, 1), dtype))

    def per(self, time: Real) -> "Environment":
        """With that as its unit of time."""
        return self._replace(switches=self.switches * time)

    def variance_over(self, time: Real) -> Array:
        """Of the factor's mean over a past whose weight falls by e in that time."""
        times = occupation_times(self.switches * time, jnp.ones_like(self.shares))
        return jnp.maximum((self.shares * self.factors) @ times @ self.factors - 1, 0)

    def memory(self) -> Array:
        """The longest mean time from any state to the likeliest."""
        is_other = jnp.arange(len(self.shares)) != self.shares.argmax()
        exits = jnp.where(is_other, (self.switches * ~is_other).sum(1), 1)
        times = occupation_times(self.switches * is_other * is_other[:, None], exits)
        return (times.sum(1) * is_other).max()


class Steps(NamedTuple):
    """The rates to a count from that of one less, and back."""

    births: Array
    deaths: Array

    @classmethod
    def varying(cls, deaths: Real, poisson: Array, log_ratio: Array, variance: Real) -> "Steps":
        """Those of another `log_ratio` than `poisson`, which is `variance` times as large.

        They keep the drift that these deaths have.
        """
        deaths *= variance * jnp.exp(log_exprel(poisson) - log_exprel(log_ratio))
        return cls(deaths * jnp.exp(log_ratio), deaths)

    @property
    def log_ratio(self) -> Array:
        return log(self.births / self.deaths)


class Rates(NamedTuple):
    """From each point to the next and to the one before, and among the environment's states."""

    up: Array
    down: Array
    switches: Array

    @classmethod
    def on(cls, points: Array, steps: Steps, switches: Array) -> "Rates":
        """`steps` are those at the `midpoints`. A point that repeats is never reached."""
        is_used, skipped = jnp.diff(points) > 0, jnp.maximum(jnp.diff(points) - 1, 0)
        is_rising = steps.births > steps.deaths
        slope = jnp.minimum(jnp.where(is_rising, 1, -1) * steps.log_ratio, _STEEPEST)
        whole = slope * (1 + skipped)
        is_flat = whole < epsilon(whole) ** 0.25
        safe = jnp.where(is_flat, 1, whole)
        lost = -jnp.expm1(-safe)
        flat = (1 + skipped * slope / 2 + skipped * (skipped - 1) * slope**2 / 12) / (1 + skipped)
        along = jnp.where(is_flat, flat, -jnp.expm1(-slope) / lost)
        against = along * jnp.exp(-slope * skipped)
        rises = steps.births * jnp.where(is_rising, along, against) * is_used
        falls = jnp.where(is_used, steps.deaths * jnp.where(is_rising, against, along), 1)

        # A point also stands for skipped states, and most for those towards which the chain drifts.
        ahead = jnp.where(is_flat, 1 / 2 + whole / 12, 1 / lost - 1 / safe)
        lower = skipped * jnp.where(is_rising, ahead, 1 - ahead)
        widths = 1 + _before_last(lower) + _after_first(skipped - lower)
        return cls(_before_last(rises) / widths, _after_first(falls) / widths, switches)

    def flow(self, law: Array) -> Array:
        """From each point to the next, less that which comes back."""
        return self.up * law - _before_last((self.down * law)[..., 1:])

    def change(self, law: Array) -> Array:
        flow, leaving = self.flow(law), self.switches.sum(1, keepdims=True)
        return _after_first(flow[..., :-1]) - flow + self.switches.T @ law - leaving * law

    def occupation(self, start: Array, discounts: Array) -> Array:
        """[state, point, discount]: the time spent there from `start`, discounted at those rates.

        The points are eliminated from the top, without a subtraction. So rates may be any distance
        apart, and small chances keep their digits.
        """
        up, down, start = (x.T[..., None] for x in (self.up, self.down, start))

        def eliminated(above: tuple, point: tuple) -> tuple[tuple, tuple]:
            (returns, lost, inflow), (up, down, start) = above, point
            ends, inflow = discounts + up * lost, inflow + start
            if len(self.switches) > 1:
                rates = self.switches[..., None] + up[:, None] * returns
                times = occupation_times(rates, down + ends)
            else:  # XLA's own complex division takes twice as long
                scaled = (down + ends) * (unit := 1 / (1 + down))
                times = (scaled.conj() * (unit / (scaled.real**2 + scaled.imag**2)))[None]
            own = (inflow[:, None] * times).sum(0)
            return (times * down, (times * ends).sum(1), own * down), (times, own)

        def substituted(inflow: Array, point: tuple) -> tuple[Array, Array]:
            times, own, up = point
            total = own + (inflow[:, None] * times).sum(0)
            return total * up, total

        zero = jnp.zeros((len(self.switches), len(discounts)), discounts.dtype)
        first = zero + zero[:, None], zero, zero
        _, (times, own) = lax.scan(eliminated, first, (up, down, start), reverse=True)
        return lax.scan(substituted, zero, (times, own, up))[1].swapaxes(0, 1)

    def stationary(self) -> Array:
        """The unit of time must not be far below the environment's `memory`."""
        start = jnp.zeros_like(self.up).at[0, 0].set(1)
        times = self.occupation(start, jnp.full(1, epsilon(start) ** 1.3, start.dtype))[..., 0]
        return times / times.sum()


def midpoints(points: Array) -> Array:
    """Of the steps between each point and the next."""
    return (points[:-1] + points[1:] + 1) / 2


def _before_last(x: Array) -> Array:
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (0, 1)])


def _after_first(x: Array) -> Array:
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (1, 0)])
