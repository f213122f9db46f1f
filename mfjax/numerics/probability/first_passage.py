"""The mean time that a birth-death chain in an environment takes from its first count to its last.

Such a time may be astronomical, so it is found as a logarithm. The chain is held on any rising
points, whole or not, with the rates of Scharfetter and Gummel between them.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.markov import occupation_times
from mfjax.core.runtime.tracing import epsilon
from mfjax.numerics.probability.birth_death import log_exprel
from mfjax.numerics.probability.modulated import Environment, Steps
from mfjax.numerics.special.elementary import floor_of


def log_first_passage(points: Array, steps: Steps, environment: Environment) -> Array:
    """`steps` are [state, gap], at the `midpoints`."""
    gaps, slopes = jnp.diff(points), steps.log_ratio
    widths = (gaps + jnp.append(1, gaps[:-1])) / 2
    flows = jnp.log(steps.deaths / gaps) + log_exprel(slopes)
    log_up = flows - log_exprel(-gaps * slopes) - jnp.log(widths)
    down = jnp.exp(flows - log_exprel(gaps * slopes))[:, :-1] / widths[1:]

    def risen(last: tuple, rates: tuple[Array, Array]) -> tuple[tuple, Array]:
        """To the next point: the state on arrival, and the mean time, from each state."""
        (law, arrivals, times, log_unit), (log_up, down) = last, rates
        # A rise that is rarer than this only takes longer, in proportion.
        rarer = jnp.maximum(0.8 * math.log(epsilon(down)) - log_up.max(), 0)
        up = jnp.exp(log_up + rarer)
        stays = occupation_times(environment.switches + down[:, None] * arrivals, up)
        times = stays @ (jnp.exp(-log_unit) + down * times)
        mean = law @ times + floor_of(times)
        log_unit += rarer + jnp.log(mean)
        return (law @ (stays * up), stays * up, times / mean, log_unit), log_unit

    shares = environment.shares
    first = shares, 0 * environment.switches, 0 * shares, 0 * gaps[0]
    return jax.nn.logsumexp(
        lax.scan(risen, first, (log_up.T, jnp.pad(down.T, [(1, 0), (0, 0)])))[1]
    )
