"""How a balancer spreads jobs over servers: the mean field of one server, at a given mean queue.

With tails s, masses p and rates of service μ, the flow across each cut gives

    Λ (s[k-1]^d - s[k]^d) = μ[k] p[k]

which is solved from the longest queue down. Scaling s only changes Λ, so there is one unknown: the
logarithm of the first tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster.slots import Slots
from mfjax.core.runtime.tracing import Real
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import expm1, log, log1p

_WIDEST_START = 70.0  # the inverse sinh of the largest logarithm of a tail
NEVER = -1e30
"""A logarithm."""


class Spread(NamedTuple):
    """Of one server, on a window of consecutive queue lengths.

    Attributes:
        lengths: Those below 0 have no mass.
        log_masses: Of the servers with each length.
        log_found: Of the admitted jobs that find each length or more.
        log_loss: Of the jobs that find the last length.
        phases: [length, phase]: the law of the `Gaps` there.
        unsettled: How far the last round of an iteration moved the masses.
    """

    lengths: Array
    log_masses: Array
    log_found: Array
    log_loss: Array
    phases: Array
    unsettled: Real

    @property
    def masses(self) -> Array:
        return jnp.exp(self.log_masses)


def exponential_spread(
    slots: Slots, d: Array, lengths: Array, miss: Callable, queue: Array
) -> Spread:
    """The one for which `miss` of the lengths and the masses is 0. Its mean is about `queue`."""
    rates = slots.rate(slots.busy(jnp.maximum(lengths, 1)))
    rates = log(rates / lax.stop_gradient(slots.rate(jnp.minimum(queue, slots.size))))

    def at(start: Array) -> Spread:
        return _descend(jnp.sinh(_WIDEST_START - start) / d, d, lengths, rates)

    guess = jnp.arcsinh(d ** (lengths[-1] - queue) * (1 + jnp.log1p(1 / queue)))
    guess = _WIDEST_START + jnp.minimum(guess, _WIDEST_START)
    return at(
        falling_root(
            lambda x: miss(lengths, at(x).masses), guess, 2 * _WIDEST_START, is_strict=False
        )
    )


def _descend(first: Array, d: Array, lengths: Array, rates: Array) -> Spread:
    """From the last tail, if Λ is 1 before the tails are scaled. It and `rates` are logs."""

    def shorter(last: tuple, level: tuple) -> tuple[tuple, tuple]:
        (tail, share), (length, rate) = last, level  # share is the mass over the tail
        mass = tail + log(share)
        flow, above = mass + rate, d * tail
        excess = log1p(jnp.exp(-abs(flow - above)))
        rise = (jnp.maximum(flow - above, 0) + excess) / d
        below = jnp.where(length > 0, (jnp.maximum(flow, above) + excess) / d, tail)
        return (below, -expm1(-rise)), (mass, tail)

    one = jnp.ones_like(first)
    _, (masses, tails) = lax.scan(shorter, (first, one), (lengths, rates), reverse=True)
    masses, loss = jnp.where(lengths >= 0, masses - tails[0], NEVER), d * (first - tails[0])
    found = d * (tails - tails[0]) + log(expm1(d * (first - tails)) / expm1(loss))
    return Spread(
        lengths, masses, found.at[-1].set(NEVER), loss, jnp.ones_like(lengths)[:, None], 0 * one
    )
