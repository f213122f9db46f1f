"""The Markov chain of one job, from its admission until it leaves.

Its state is its place in the queue and the phase of its server. If speeds depend on the length
of the queue, later arrivals matter too, and the length is part of the state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.markov import occupation_times
from mfjax.core.moments import LightTraffic
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.runtime.xla import read_at
from mfjax.core.tails import PhaseTails
from mfjax.farm.moves import ALL_LOST, Server, occupancy
from mfjax.numerics.linear.blocks import applied, contract

_LIGHT_LENGTHS = 2  # what a job meets to first order in the arrival rate
_MOST_LEVELS_KEPT = 32  # beyond these, reverse mode computes a step again to save memory


class Traffic(NamedTuple):
    """The servers, and what they do. Each is an average over a finite system, if there is one.

    The axes are [phase, class, length k = 0, ..., K]. The phases are those of service at a working
    server, and then those again in each phase of repair.

    Attributes:
        servers: The share of its class that is in each state.
        flows: For each move of a server with jobs: that share in its source, times its rate.
    """

    servers: Array
    flows: dict[str, Array]

    def arrivals(self, server: Server) -> Array:
        """Over λ."""
        return _summed(server, self.flows, +1)


class JobChain(NamedTuple):
    """The axes are [phase, class, length k = 1, ..., K]; rates that ignore the length have one.

    Attributes:
        admitted: The chance that a job joins as the k-th, over the share of the class. The last
            includes the jobs that would join further back.
        arrival_rates: Of later jobs. They are 0 at the last length, and if they do not matter.
        changes: [phase, phase, class, k]: the rates of the moves that keep the queue as it is.
        completions: The rate at which a service ends.
        drops: The rate at which all jobs are lost.
        first: [phase]: the chances with which the next job begins.
        service_rate: The greatest, which tells the scale of time.
    """

    admitted: Array
    arrival_rates: Array
    changes: Array
    completions: Array
    drops: Array
    first: Array
    service_rate: Array

    @property
    def levels(self) -> int:
        return self.admitted.shape[-1]

    @property
    def needs_length(self) -> bool:
        return self.completions.shape[-1] > 1

    @property
    def stages(self) -> int:
        """At least those of the narrowest Erlang law that a job's time can have."""
        return self.levels * len(self.first) // 2

    @property
    def fastest_rate(self) -> Array:
        """At which a job can leave."""
        return (self.completions + self.drops).max()

    def cut(self, levels: int) -> "JobChain":
        """With no queue longer than `levels`."""
        if levels >= self.levels:
            return self
        rest = self.admitted[..., levels - 1 :].sum(-1, keepdims=True)
        rates = self.arrival_rates[..., :levels]
        return self._replace(
            admitted=jnp.concat([self.admitted[..., : levels - 1], rest], axis=-1),
            changes=self.changes[..., :levels],
            completions=self.completions[..., :levels],
            drops=self.drops[..., :levels],
            arrival_rates=rates * (np.arange(rates.shape[-1]) < levels - 1),
        )


MoveRates = dict[str, Array]
"""For each move of a server with jobs: [phase of its source or 1, class, length or 1]."""


def move_rates(server: Server) -> MoveRates:
    """If any rate but an arrival's depends on the length, all have that axis."""
    rates = {name: x.rate for name, x in server.moves.items() if not x.when_empty}
    arrivals = server.of_jobs(+1)
    shape = np.broadcast_shapes(*(x.shape for name, x in rates.items() if name not in arrivals))
    zero = np.zeros(shape, server.first.dtype).reshape(1, -1, shape[-1])
    return {
        name: rate + (zero[..., :1] if name in arrivals else zero) for name, rate in rates.items()
    }


def traffic_of(server: Server, state: PhaseTails) -> Traffic:
    both = jnp.concat(occupancy(server, state), axis=-3)
    servers = both.reshape(-1, both.shape[-3] * both.shape[-2], both.shape[-1]).swapaxes(0, 1)
    rates = move_rates(server)
    return Traffic(servers, {k: _in_source(server, k, servers) * x for k, x in rates.items()})


def mean_rates(server: Server, traffic: Traffic) -> MoveRates:
    """`move_rates` in a finite system: the mean flows over the mean shares of servers.

    A chain with these rates has the same shares and flows, so Little's law holds for it.
    """
    jobs = jnp.arange(traffic.servers.shape[-1], dtype=traffic.servers.dtype)

    def mean(name: str, usual: Array) -> Array:
        flow, servers = traffic.flows[name], _in_source(server, name, traffic.servers)
        if usual.shape[-1] == 1:
            flow, servers = ((jobs * x).sum(-1, keepdims=True) for x in (flow, servers))
        # Far out in the tail, a correction can exceed what it corrects.
        known = (servers > epsilon(servers) ** 0.6) & (flow > 0)
        return jnp.where(known, flow / jnp.where(known, servers, 1), usual)

    return {name: mean(name, usual) for name, usual in move_rates(server).items()}


def job_chain(server: Server, admitted: Array, rates: MoveRates, is_whole: bool) -> JobChain:
    """The chain of a job that finds servers as in `admitted`, which are `Traffic.arrivals`.

    Args:
        server: For its moves.
        admitted: With the lengths before the job joins.
        rates: Of those moves.
        is_whole: Whether the last length is that of a full buffer, and not a cut-off.
    """
    if not is_whole:
        admitted = admitted.at[..., -2].add(admitted[..., -1])
    levels = admitted.shape[-1] - 1
    needs_length = rates["completion"].shape[-1] > 1 and levels > 1
    rates = {name: x[..., 1:] if needs_length else x[..., -1:] for name, x in rates.items()}
    completions = _summed(server, rates, -1)
    later = (
        server.arrival_rate * _summed(server, rates, +1) * (np.arange(levels) < levels - 1)
        if needs_length
        else jnp.zeros_like(completions)
    )
    return JobChain(
        admitted=admitted[..., :-1],
        arrival_rates=later,
        changes=_summed(server, rates, 0),
        completions=completions,
        drops=_summed(server, rates, ALL_LOST) + jnp.zeros_like(completions),
        first=jnp.pad(server.first, (0, len(completions) - len(server.first))),
        service_rate=rates["completion"].max(),
    )


def _in_source(server: Server, name: str, by_phase: Array) -> Array:
    return by_phase[server.phases_of(server.moves[name].source)]


def _summed(server: Server, rates: MoveRates, jobs: int) -> Real:
    """By phase, over the moves that change the number of jobs by so many; for 0, by both phases."""
    phases = len(server.first) * (1 + server.repair_phases)
    total: Real = 0
    for name, move in server.of_jobs(jobs).items():
        factors = server.factors(move)[..., None, None]
        part = factors.sum(1) * rates[name] if jobs else factors * rates[name][:, None]
        start, stop, _ = server.phases_of(move.source).indices(phases)
        total += jnp.pad(part, [(start, phases - stop), *[(0, 0)] * (part.ndim - 1)])
    return total


def discounted(chain: JobChain, discounts: Array, rewards: Real = 1) -> tuple[Array, Array]:
    """E ∫ exp(-s t) reward dt over the stay of a job, summed over `admitted`: [class, s].

    With a reward of 1 that is the Laplace transform of P(T > t). The second result tells, for
    a real s, whether the integral converges.

    Args:
        chain: The chain.
        discounts: Values of s.
        rewards: [phase, class, k, s], or what broadcasts to that.
    """
    completions, later = chain.completions[..., None], chain.arrival_rates[..., None]
    exits = discounts + completions + later + chain.drops[..., None]
    times = occupation_times(chain.changes[..., None], exits)
    # Up to the next completion or arrival: the reward, and the discounted chance of each.
    reward = applied(times, jnp.broadcast_to(rewards, times.shape[1:]))
    completes = applied(times, completions)
    converges = (times.sum(1).real > 0).all((0, 1, 2))
    if chain.needs_length:
        return _over_lengths(chain, reward, completes, times * later), converges
    return _over_places(chain, reward, completes), converges


def light_traffic_of(chain: JobChain, classes: tuple[int, ...]) -> LightTraffic:
    chain = chain.cut(_LIGHT_LENGTHS)
    rewards = jnp.stack([jnp.ones_like(chain.drops), chain.drops], axis=-1)
    totals, _ = discounted(chain, jnp.zeros(2, rewards.dtype), rewards)
    return LightTraffic(*(x.reshape(classes) for x in (chain.admitted.sum((0, 2)), *totals.T)))


def _of_next_job(chain: JobChain, values: Array) -> Array:
    return applied(chain.first[None, :, None, None, None], values)[0]


def _over_places(chain: JobChain, reward: Array, completes: Array) -> Array:
    """After the service that it finds, a job waits through whole ones, which are all alike."""
    whole_reward, whole = (_of_next_job(chain, x)[:, 0] for x in (reward, completes))
    total = (chain.admitted.sum(-1, keepdims=True) * reward[:, :, 0]).sum(0)
    if chain.levels == 1:
        return total
    behind = lax.cumsum(chain.admitted[..., 1:], axis=2, reverse=True)
    return total + whole_reward * (completes[:, :, 0] * _power_series(behind, whole)).sum(0)


def _power_series(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[phase, class, m] x[class, s]^m, with only about 2 √m powers of each x."""
    count = coefficients.shape[-1]
    width = int(np.ceil(np.sqrt(count)))
    rows = jnp.pad(coefficients, ((0, 0), (0, 0), (0, width**2 - count)))
    rows = rows.reshape(*rows.shape[:2], width, width)
    stride, powers = lax.scan(lambda power, _: (power * x, power), jnp.ones_like(x), length=width)
    sums = contract("pcab,bcs->apcs", rows, powers)
    horner = lax.scan(lambda y, row: (y * stride + row, None), sums[-1] * 0, sums, reverse=True)
    return horner[0]


def _over_lengths(chain: JobChain, reward: Array, completes: Array, grows: Array) -> Array:
    """Sum the values of the jobs that join, if rates depend on the length of the queue.

    The value at place n and length k needs those at (n, k + 1) and (n - 1, k - 1). So the places
    are taken from the front backwards, and for each place the lengths from the longest down.
    """
    by_length = [jnp.moveaxis(x, -2, 0) for x in (reward, completes, grows)]

    def at_length(longer: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        reward, completes, grows, after_completion = row
        values = reward + applied(grows, longer) + completes * after_completion
        return values, values

    def at_place(after_completion: Array, place: Array) -> tuple[Array, Array]:
        """Take [length, class, s] for the place before, and give it for this place."""
        rows = (*by_length, after_completion)
        _, values = lax.scan(at_length, jnp.zeros_like(by_length[0][0]), rows, reverse=True)
        shorter = _of_next_job(chain, jnp.moveaxis(values[:-1], 0, 1))
        on_joining = read_at(values, place)  # a job joins at n = k
        return jnp.pad(shorter, ((1, 0), (0, 0), (0, 0))), on_joining

    step = at_place if chain.levels <= _MOST_LEVELS_KEPT else jax.checkpoint(at_place)
    has_left = jnp.zeros_like(by_length[0][:, 0])
    _, on_joining = lax.scan(step, has_left, jnp.arange(chain.levels, dtype=jnp.int32))
    return (jnp.moveaxis(chain.admitted, -1, 0)[..., None] * on_joining).sum((0, 1))
