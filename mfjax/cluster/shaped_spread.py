"""How a balancer spreads jobs over servers, when the jobs' sizes are not exponential.

Given the rate of arrivals at each length, a server is a Markov chain that is solved from the
shortest queue up. Those rates follow from the tails. The two are found in turn, and after each
round the law is tilted back to its mean queue, by which the traffic is corrected too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster.slots import Gaps, Slots
from mfjax.cluster.spread import NEVER, Spread
from mfjax.core.runtime.tracing import epsilon
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import expm1, log, log1p
from mfjax.numerics.special.interpolation import Stencil

_ROUNDS = 32  # which leave five digits or more, unless both the scv and d are large
_LOG_RATES, _RATES = 20.0, 128  # the times in each phase are tabulated at so many, within exp(±20)
_RAREST = -100.0  # the logarithm of a rate of arrivals
_MOST_TILT = 30.0


class _Round(NamedTuple):
    """`masses` and `traffic` are logarithms. `damping` falls whenever `change` swings back."""

    masses: Array
    phases: Array
    traffic: Array
    change: Array
    damping: Array


def shaped_spread(slots: Slots, d: Array, lengths: Array, miss: Callable, queue: Array) -> Spread:
    """As `exponential_spread`."""
    gaps, is_full = slots.gaps, jnp.clip(lengths - slots.size + 1, 0, 1)
    rates, firsts = (
        log(slots.rate(slots.busy(lengths.clip(1)))),
        gaps.first(slots.shaped_share * is_full),
    )
    grid = jnp.exp(jnp.linspace(-_LOG_RATES, _LOG_RATES, _RATES, dtype=d.dtype))
    times = jnp.moveaxis(gaps.times(grid) * (1 + grid), -1, 0)

    # Queues of sizes that vary much hardly answer to the traffic, so its steps are lengthened.
    excess, room = slots.shaped_share * jnp.maximum(slots.scv - 1, 0), lengths[-1] - queue
    step = 0.55 + 0.9 / jnp.maximum(d, 2)
    waiting = jnp.maximum(queue - slots.size + 1, 0)
    gain = 0.3 / d * excess * waiting / (waiting + 2) * room / (room + excess)

    def improved(last: _Round, _: None) -> tuple[_Round, None]:
        masses = last.masses
        arrivals = jnp.maximum(last.traffic + _intensities(masses, d), _RAREST).at[-1].set(_RAREST)
        phases = _phases(gaps, times, (arrivals - rates, firsts, is_full))
        ratios = arrivals[:-1] - (rates + log(phases @ gaps.law.exits))[1:]
        found = normalised(jnp.append(0, jnp.cumsum(ratios * (lengths[:-1] >= 0))))
        change = lax.stop_gradient(jnp.exp(found) - jnp.exp(masses))
        is_swinging = change @ last.change < -0.6 * last.change @ last.change - epsilon(d)
        damping = last.damping * jnp.where(is_swinging, 0.6, 1)
        blend = masses + damping * step * (found - masses)

        def tilted(x: Array) -> Array:
            return normalised(blend + (_MOST_TILT - x) * (lengths - queue))

        level = _MOST_TILT + 0 * d
        x = falling_root(
            lambda x: miss(lengths, jnp.exp(tilted(x))), level, 2 * level, is_strict=False
        )
        traffic = last.traffic + jnp.clip((1 + damping * gain) * (_MOST_TILT - x), -1, 1)
        return _Round(tilted(x), phases, traffic, change, damping), None

    def normalised(logs: Array) -> Array:
        return jax.nn.log_softmax(jnp.where(lengths >= 0, logs, NEVER))

    slopes = jnp.where(lengths > queue, -jnp.log1p(2 / queue), jnp.log(d)) / (1 + excess / 2)
    traffic = jnp.log(0.9 * slots.rate(jnp.minimum(queue, slots.size)))
    first = _Round(normalised(slopes * (lengths - queue)), firsts, traffic, 0 * lengths, d / d)
    last, _ = lax.scan(jax.checkpoint(improved), first, length=_ROUNDS)
    masses, unsettled = last.masses, abs(last.change).sum()
    found = _log_tails((masses + _intensities(masses, d)).at[-1].set(NEVER))
    return Spread(lengths, masses, found - found[0], d * masses[-1], last.phases, unsettled)


def _log_tails(logs: Array) -> Array:
    def add(total: Array, x: Array) -> tuple[Array, Array]:
        return (total := jnp.maximum(total, x) + log1p(jnp.exp(-abs(total - x)))), total

    return lax.scan(add, NEVER + 0 * logs[0], logs, reverse=True)[1]


def _intensities(masses: Array, d: Array) -> Array:
    """The logarithms of (s[k]^d - s[k+1]^d) / p[k], from those of the masses p."""
    tails = _log_tails(masses)
    odds = jnp.clip(masses - jnp.append(tails[1:], NEVER), -40, 40)
    fall = jnp.maximum(odds, 0) + log1p(jnp.exp(-abs(odds)))
    return (d - 1) * tails + log(expm1(-d * fall) / expm1(-fall))


def _phases(gaps: Gaps, times: Array, levels: tuple) -> Array:
    """Their law at each length.

    `levels` has the logarithm of its arrivals, the first phases of its gaps, and if it is full.
    `times` are those of `gaps` on a grid, times one more than the rate.
    """

    def longer(last: tuple, level: tuple) -> tuple[tuple, Array]:
        (before, was_full), (arrivals, first, is_full) = last, level
        rate = jnp.exp(jnp.minimum(arrivals, _LOG_RATES))
        at = Stencil.at((arrivals / _LOG_RATES + 1) * (_RATES - 1) / 2, _RATES)
        time = gaps.next_level(
            first + was_full * (before - first), first, at.of(times) / (1 + rate), rate
        )
        return (time / time.sum(), is_full), time / time.sum()

    return lax.scan(longer, (levels[1][0], 0 * levels[2][0]), levels)[1]
