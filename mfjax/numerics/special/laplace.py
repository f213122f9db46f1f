"""The tail of a distribution, and its quantiles, from the Laplace transform of that tail.

The Bromwich integral is summed by the trapezoidal rule and Euler's acceleration (J. Abate and
W. Whitt, Numerical Inversion of Laplace Transforms of Probability Distributions, 1995). Its line
is moved left to where the Chernoff bound is least, so that errors are relative to that bound.
Stiffness costs nothing: only the transform near 1/t counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.core.runtime.tracing import Real, epsilon, select

_AVERAGED = 16  # partial sums, in Euler's acceleration
_LEAST_TERMS = 16  # before those
# Times 1/t. Even steps take an exponential tail down to 1e-16; a narrow law needs the last few.
_TILTS = np.append(np.arange(0.0, 40, 5), [60, 100, 160, 250])
_MAX_STEPS = 100  # enough to cross twelve orders of magnitude, and to bisect
_MOST_GROWTH = 16  # of the time, in one step of the search for a quantile
_NEAR = 0.04  # a relative step after which the quantile is within the reach of one series
_NEAR_CHANCE = 0.2  # a relative error, from which the last steps leave only rounding
_FAR_BELOW = 1e-6  # a share of the wanted chance
_LAST_STEPS = 3


class Transform(NamedTuple):
    """∫ exp(-s t) P(T > t) dt.

    Attributes:
        at: From an array of s to the values; and for a real s whether the integral converges.
            It holds as arguments all that it is differentiated in.
        stages: No part of the distribution is narrower than an Erlang law with this many.
        shortest: A time within which T is not likely to end.
    """

    at: Partial
    stages: int
    shortest: Array


def tail(transform: Transform, t: Array) -> Array:
    """P(T > t), to about eps^(2/3) of its Chernoff bound, which is 1 at most."""
    # Near 0 the sum has no digits left for a slope, and the tail is a straight line.
    near_zero = lax.stop_gradient(epsilon(t) ** (1 / 3) * transform.shortest)
    is_early = t < near_zero
    later = jnp.where(is_early, near_zero, t)
    fixed = lax.stop_gradient(later)
    tilt, _ = _best_tilt(fixed, *lax.stop_gradient(transform.at(-_TILTS.astype(t.dtype) / fixed)))
    series = _Series.near(fixed, tilt, transform.stages)
    value = series.at(later, transform.at(series.nodes)[0])
    value = jnp.where(is_early, 1 - (1 - value) * t / near_zero, value)
    return value + lax.stop_gradient(jnp.clip(value, 0, 1) - value)


class _Bracket(NamedTuple):
    t: Array
    tilt: Array
    low: Array
    high: Array
    moving: Real
    steps: Real


def quantile(transform: Transform, chance: Array, guess: Array) -> Array:
    """The t with P(T > t) = `chance`, by Newton's method on its logarithm. NaN if that fails."""
    target, guess, fixed_at = lax.stop_gradient((chance, guess, transform.at))
    tolerance = epsilon(guess) ** 0.4

    def step(last: _Bracket) -> _Bracket:
        # One pass gives the tail, and the tilt for the next.
        series = _Series.near(last.t, last.tilt, transform.stages)
        nodes = jnp.concat([-_TILTS.astype(last.t.dtype) / last.t, series.nodes])
        values, converges = fixed_at(nodes)
        for_tilts, values = jnp.split(values, [len(_TILTS)])
        tilt, bound = _best_tilt(last.t, for_tilts.real, converges[: len(_TILTS)])
        value, slope = jax.jvp(lambda t: series.at(t, values), (last.t,), (jnp.ones_like(last.t),))
        # Far beyond a narrow law the sum is only noise. Chernoff's bound holds, but has no slope.
        is_far = bound < _FAR_BELOW * target
        value, slope = jnp.where(is_far, bound, value), jnp.where(is_far, jnp.nan, slope)

        low = jnp.where(value > target, last.t, last.low)
        high = jnp.where(value > target, last.high, last.t)
        t = last.t - jnp.log(value / target) * value / slope
        # A narrow law bends within a short step, so the chance must be near too, on either side.
        is_near = abs(value - target) <= _NEAR_CHANCE * jnp.minimum(target, 1 - target)
        arrived = is_near & (abs(t - last.t) <= _NEAR * last.t)
        least = jnp.maximum(low, last.t / _MOST_GROWTH)
        most = jnp.minimum(high, last.t * _MOST_GROWTH)
        t = jnp.where(arrived | (t > least) & (t < most), t, jnp.sqrt(least * most))
        moving = ~arrived & (high - low > tolerance**2 * t)
        # A tilt that suits one time suits any later one, and in proportion any earlier one.
        after = _Bracket(t, tilt * jnp.minimum(t / last.t, 1), low, high, moving, last.steps + 1)
        # Without its tilt a small tail is only noise, which must not narrow the bracket.
        again = last._replace(tilt=tilt, steps=last.steps + 1)
        is_noise = (tilt > last.tilt + _TILTS[1]) & (arrived | (value < tolerance))
        is_noise |= tilt < last.tilt - _TILTS[1]  # So is any tail with far too much of a tilt.
        after = select(is_noise, again, after)
        return after._replace(moving=after.moving & ~jnp.isnan(value), t=after.t + 0 * value)

    zero = jnp.zeros_like(guess)
    first = _Bracket(guess, zero, zero, zero + jnp.inf, True, 0)
    last = lax.while_loop(lambda last: last.moving & (last.steps < _MAX_STEPS), step, first)
    root = jnp.where(last.moving, jnp.nan, last.t)
    series = _Series.near(root, last.tilt, transform.stages)
    values, _ = transform.at(series.nodes)

    def refined(excess: Callable[[Array], Array], first: Array) -> Array:
        """Find the last digits on that one series, which takes no more values of the transform."""

        def improve(_: int, t: Array) -> Array:
            value, slope = jax.jvp(excess, (t,), (jnp.ones_like(t),))
            better = t - value / slope
            return jnp.where(abs(better - first) <= _NEAR * first, better, t)

        return lax.fori_loop(0, _LAST_STEPS, improve, first)

    return lax.custom_root(
        lambda t: series.at(t, values) - chance,
        root,
        refined,
        lambda slope, right: right / slope(jnp.ones_like(right)),
    )


class _Series(NamedTuple):
    """The sum for one time. It holds near that time too, and so has derivatives in it."""

    time: Array
    nodes: Array
    weights: Array

    @classmethod
    def near(cls, time: Array, tilt: Array, stages: int) -> "_Series":
        # Aliasing falls as exp(-2 margin), and rounding grows as exp(margin).
        margin, weights = -math.log(epsilon(time)) / 3, _weights(stages).astype(time.dtype)
        turns = jnp.pi * jnp.arange(len(weights), dtype=time.dtype)
        nodes = lax.complex(margin - tilt + 0 * turns, turns) / time
        return cls(time, nodes, weights * jnp.exp(margin - tilt) / time)

    def at(self, t: Array, values: Array) -> Array:
        """P(T > t), from the transform at the nodes."""
        return (self.weights * (values * jnp.exp(self.nodes * (t - self.time))).real).sum()


def _best_tilt(t: Array, values: Array, converges: Array) -> tuple[Array, Array]:
    """Return the tilt with the least Chernoff bound, and that bound. `values` are at -tilt / t."""
    tilts = jnp.asarray(_TILTS.astype(t.dtype))
    bounds = jnp.exp(-tilts) * (1 + tilts / t * values)
    usable = lax.cummin((converges & (bounds > 0)).astype(jnp.int8)) > 0
    bounds = jnp.where(usable, bounds, jnp.inf)
    return tilts[jnp.argmin(bounds)], bounds.min()


def _weights(stages: int) -> np.ndarray:
    terms = _LEAST_TERMS + math.ceil(2 * math.sqrt(stages))
    binomial = np.array([math.comb(_AVERAGED, k) for k in range(1, _AVERAGED + 1)]) / 2**_AVERAGED
    weights = np.concat([[0.5], np.ones(terms), np.cumsum(binomial[::-1])[::-1]])
    return weights * (-1) ** np.arange(len(weights))
