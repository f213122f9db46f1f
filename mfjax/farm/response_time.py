"""The distribution of the response time of a farm, from the chain of one job."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.core.errors import InputError, spelt
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.runtime.batching import largest_in_batch
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon, exact_products, least_tail
from mfjax.core.tails import State
from mfjax.farm.job_chain import (
    JobChain,
    Traffic,
    discounted,
    job_chain,
    joining_of,
    mean_rates,
    move_rates,
    traffic_of,
)
from mfjax.farm.server import Server
from mfjax.numerics.special import laplace

MAX_LENGTHS = 2048
"""The longest queue in a chain that needs the length. Its time is square in that."""

# Under `jit` such a chain is cut to one of these, if that loses nothing. Each cut makes the program
# longer, so a chain has only the two longest that are below its own depth.
_TRACED_LENGTHS = 6, 9, 16, 40
_FEWEST_LENGTHS = 16  # of a chain whose values can be seen
_FIRST_TRY, _GROWTH = 256, 2  # of its lengths, if they can be seen to matter further than that


class ResponseTimes(NamedTuple):
    """The time from the admission of a job until it leaves.

    Attributes:
        chain: Its `joining` are chances, which sum to 1 over all classes.
        cut_off: The chance that a job would join beyond the last length of the chain.
    """

    chain: JobChain
    cut_off: Real

    @staticmethod
    @partial(jax.jit, static_argnames="is_whole")
    @exact_products
    def of(
        server_in: Callable[[State], Server],
        shares: Array,
        state: State,
        fluctuations: Fluctuations | None,
        is_whole: bool,
    ) -> "ResponseTimes":
        """For a farm at rest. `is_whole` tells whether its last level is that of a full buffer."""

        def traffic_in(state: State) -> Traffic:
            return traffic_of(server_in(state), state.by_phase())

        if fluctuations is None:
            server, traffic = server_in(state), traffic_in(state)
            rates = move_rates(server)
        else:
            server, traffic = server_in(fluctuations.centre), fluctuations.mean(traffic_in)
            rates = mean_rates(server, traffic)
        joining = joining_of(server, traffic) * shares.reshape(-1, 1)
        chain = job_chain(server, joining, rates, is_whole)
        total = chain.joining.sum()
        cut_off = (not is_whole) * abs(joining[..., chain.levels :].sum()) / total
        return ResponseTimes(chain._replace(joining=chain.joining / total), cut_off)

    def tail(self, t: Array) -> Array:
        return self._deep_enough(_tails, t)

    def quantile(self, probability: Array) -> Array:
        return self._deep_enough(_quantiles, probability)

    def cut(self, levels: int) -> "ResponseTimes":
        beyond = self.chain.admitted[..., levels:].sum()
        return ResponseTimes(self.chain.cut(levels), self.cut_off + abs(beyond))

    def _deep_enough(self, function: Callable, arguments: Array) -> Array:
        """Under `jit`, NaN where the chain is cut off too soon. Otherwise that is an error."""
        levels, needed = self.chain.levels, concrete_value(_needed_levels(self.chain))
        most = min(levels, MAX_LENGTHS) if self.chain.needs_length else levels
        if needed is None or concrete_value(arguments) is None:
            return function(self.cut(most), arguments, True)
        if np.isnan(np.asarray(concrete_value(self.cut_off))):  # the farm has no equilibrium
            return self.cut_off * arguments
        lengths = _FEWEST_LENGTHS
        while lengths < min(int(needed), _FIRST_TRY if self.chain.needs_length else most):
            lengths *= _GROWTH
        while True:
            values = function(_cut(self, min(lengths, most)), arguments, False)
            if (seen := concrete_value(values)) is None or not np.isnan(seen).any():
                return values
            if lengths >= most:
                raise InputError(_too_short(levels, most))
            lengths *= _GROWTH


_cut = program(ResponseTimes.cut, static_argnums=1)


def _too_short(levels: int, most: int) -> str:
    if most < levels:
        return (
            f"This response time depends on queues of more than {MAX_LENGTHS:,} jobs, which is "
            "the limit where later arrivals change the speed of repair or of service. Ask for a "
            f"shorter time or a lower probability, or use {spelt('simulate')}."
        )
    return (
        f"This response time depends on queues beyond the {levels:,} levels that were kept. Solve "
        f"with {spelt('levels', 4 * levels)}."
    )


@program
def _needed_levels(chain: JobChain, chance: Real = 0) -> Array:
    """Count the levels beyond which too few jobs join to matter, beside any known `chance`."""
    beyond, eps = lax.cumsum(abs(chain.admitted).sum((0, 1)), reverse=True), epsilon(chain)
    return (beyond > jnp.fmax(eps**0.9, eps**0.55 * chance)).sum(dtype=jnp.int32)


@partial(program, static_argnums=2)
@exact_products
def _tails(times: ResponseTimes, ts: Array, may_cut: bool) -> Array:
    def tail(t: Array) -> Array:
        chance = laplace.tail(_transform(times.chain, may_cut), t)
        return chance * jnp.where(_is_deep_enough(times, t, chance) & (t >= 0), 1, jnp.nan)

    return _each(tail, ts)


@partial(program, static_argnums=2)
@exact_products
def _quantiles(times: ResponseTimes, probabilities: Array, may_cut: bool) -> Array:
    chain = times.chain
    place = (chain.admitted * jnp.arange(1, chain.levels + 1, dtype=chain.admitted.dtype)).sum()

    def quantile(probability: Array) -> Array:
        chance = 1 - probability
        valid = (probability > 0) & (chance >= least_tail(chance))
        guess = jnp.where(valid, -jnp.log(chance), jnp.nan) * place / chain.service_rate
        t = laplace.quantile(_transform(chain, may_cut, chance), chance, guess)
        return t * jnp.where(_is_deep_enough(times, t, chance), 1, jnp.nan)

    return _each(quantile, probabilities)


def _each(function: Callable[[Array], Array], values: Array) -> Array:
    if not values.ndim:
        return function(values)
    return lax.map(function, values.ravel()).reshape(values.shape)


def _transform(chain: JobChain, may_cut: bool, chance: Real = 0) -> laplace.Transform:
    def whole(chain: JobChain, discounts: Array) -> tuple[Array, Array]:
        values, converges = discounted(chain, discounts)
        return values.sum(0), converges

    def of_first(levels: int) -> Callable:
        # Nothing is kept for the way back, or the branches that are not taken would cost too.
        return jax.checkpoint(lambda chain, discounts: whole(chain.cut(levels), discounts))

    cuts = [n for n in _TRACED_LENGTHS if n < chain.levels and may_cut and chain.needs_length][-2:]
    at = Partial(whole, chain)
    if cuts:
        needed = _needed_levels(*lax.stop_gradient((chain, chance)))
        index = (needed > jnp.array(cuts)).sum(dtype=jnp.int32)
        branches = [of_first(levels) for levels in (*cuts, chain.levels)]
        at = Partial(lambda i, *xs: lax.switch(i, branches, *xs), largest_in_batch(index), chain)
    return laplace.Transform(at, chain.stages, 1 / chain.leaving_rates.max())


def _is_deep_enough(times: ResponseTimes, t: Array, chance: Array) -> Array:
    """Either few jobs meet the cut, or none can get from there to the front in time."""
    (chain, cut_off), eps = lax.stop_gradient(times), epsilon(t)
    negligible = cut_off <= jnp.clip(eps ** (1 / 3) * chance, eps**0.83, eps**0.575)
    events = (chain.leaving_rates.max() + chain.arrival_rates.max()) * t
    # Eight standard deviations of a Poisson count, and room for its skew.
    is_too_far = (events + 8 * jnp.sqrt(events) + 16) * chain.largest_batch <= chain.levels
    # But there a job can be dropped, after a repair whose speed depends on the length.
    return negligible | is_too_far & ~(chain.needs_length & chain.drops.any())
