"""The Markov chain of one job, from its admission until it leaves.

The state of the chain is the job's place in the queue and the phase of its server. If the rates of
moves depend on the length of the queue, later arrivals matter too, and the length is part of the
state. A *phase* here is a pair of a mode and a phase of service, as in `Server.phases`.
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
from mfjax.farm.server import OTHER, PhaseMove, Server, occupancy
from mfjax.numerics.linear.blocks import applied, contract, product

_LIGHT_BATCHES = 2  # what a server can hold, to first order in the arrival rate
_MOST_LEVELS_KEPT = 32  # beyond these, reverse mode computes a step again to save memory

MoveRates = dict[str, Array]
"""For each move of a server with jobs: [phase of its source's side or 1, class, length or 1]."""


class Traffic(NamedTuple):
    """The servers, and what they do. Each is an average over a finite system, if there is one.

    The axes are [phase, class, length k = 0, ..., K].

    Attributes:
        servers: The share of its class that is in each state.
        flows: For each move of a server with jobs: that share in its source, times its rate.
    """

    servers: Array
    flows: dict[str, Array]


class Departure(NamedTuple):
    """One way in which jobs leave from the front of a queue.

    Attributes:
        rates: [phase, class, k]: how often it happens.
        then: [phase]: the chances of the phase that the server is in afterwards.
    """

    rates: Array
    then: Array


class JobChain(NamedTuple):
    """The axes are [phase, class, length k = 1, ..., K]; rates that ignore the length have one.

    Attributes:
        joining: [behind, phase, class, place]: the chance, over the share of the class, that a job
            joins at each place, with 0, 1, ... jobs of its own batch behind it. The last place
            includes the jobs that would join further back.
        arrivals: For each size of a batch: [phase, phase, class, k], the rates of later arrivals.
            They are 0 at the last length. There are none if they do not matter.
        changes: [phase, phase, class, k]: the rates of the moves that keep the queue as it is.
        departures: For each number of jobs that can leave together, the ways in which they do.
        drops: The rate at which all jobs are lost.
        service_rate: The greatest rate of a service, which tells the scale of time.
    """

    joining: Array
    arrivals: dict[int, Array]
    changes: Array
    departures: dict[int, list[Departure]]
    drops: Array
    service_rate: Array

    @property
    def admitted(self) -> Array:
        """Return `joining`, whatever the number of jobs behind."""
        return self.joining.sum(0)

    @property
    def levels(self) -> int:
        return self.joining.shape[-1]

    @property
    def needs_length(self) -> bool:
        return self.drops.shape[-1] > 1

    @property
    def stages(self) -> int:
        """Bound the number of stages of the narrowest Erlang law that a job's time can have."""
        return self.levels * len(self.drops) // 2  # A server has at least two modes.

    @property
    def largest_batch(self) -> int:
        """Return the most jobs that come or go in one step of the chain."""
        return max(len(self.joining), *self.departures)

    @property
    def leaving_rates(self) -> Array:
        """Return the rates at which any jobs leave, served or dropped."""
        return sum((way.rates for _, way in self.ways_to_leave()), self.drops)

    @property
    def arrival_rates(self) -> Array:
        """Return the rates at which any later jobs come."""
        return sum((rates.sum(1) for rates in self.arrivals.values()), 0 * self.drops)

    def ways_to_leave(self) -> list[tuple[int, Departure]]:
        """List every departure, with the number of jobs that it takes."""
        return [(size, way) for size, ways in self.departures.items() for way in ways]

    def cut(self, levels: int) -> "JobChain":
        """Return the chain of a server whose queue is never longer than `levels`."""
        if levels >= self.levels:
            return self
        has_room = np.arange(levels) < levels - 1
        return self._replace(
            joining=_with_rest_in_last(self.joining, levels),
            arrivals={size: x[..., :levels] * has_room for size, x in self.arrivals.items()},
            changes=self.changes[..., :levels],
            departures={
                size: [way._replace(rates=way.rates[..., :levels]) for way in ways]
                for size, ways in self.departures.items()
            },
            drops=self.drops[..., :levels],
        )


def _with_rest_in_last(joining: Array, places: int) -> Array:
    rest = joining[..., places - 1 :].sum(-1, keepdims=True)
    return jnp.concat([joining[..., : places - 1], rest], axis=-1)


def _busy_moves(server: Server) -> dict[str, PhaseMove]:
    return {key: part for key, part in server.moves.items() if not part.when_empty}


def _needs_length(server: Server) -> bool:
    """Tell whether the chain must follow the length, or can use the quicker `_over_places`."""
    parts = _busy_moves(server).values()
    reads_length = any(x.rate.shape[-1] > 1 for x in parts if not x.move.joins)
    arrivals_change_state = any(x.move.joins and not x.keeps_state for x in parts)
    kinds_of_departure = {
        (x.move.leaves, x.target, mode)
        for x in parts
        if x.move.leaves
        for mode in server.modes_of(x.move.target)
    }
    return reads_length or arrivals_change_state or len(kinds_of_departure) > 1


def move_rates(server: Server) -> MoveRates:
    """Return the rates of the moves. If the chain needs the length, all have that axis."""
    lengths = server.shape[-1] if _needs_length(server) else 1
    zero = np.zeros((1, int(np.prod(server.shape[:-1])), lengths), server.first.dtype)
    return {key: part.rate + zero for key, part in _busy_moves(server).items()}


def traffic_of(server: Server, state: PhaseTails) -> Traffic:
    both = jnp.concat(occupancy(server, state), axis=-3)
    servers = both.reshape(-1, both.shape[-3] * both.shape[-2], both.shape[-1]).swapaxes(0, 1)
    rates = move_rates(server)
    return Traffic(servers, {k: _in_source(server, k, servers) * x for k, x in rates.items()})


def mean_rates(server: Server, traffic: Traffic) -> MoveRates:
    """Return `move_rates` for a finite system: the mean flows over the mean shares of servers.

    A chain with these rates has the same shares and flows, so Little's law holds for it.
    """
    jobs = jnp.arange(traffic.servers.shape[-1], dtype=traffic.servers.dtype)

    def mean(key: str, usual: Array) -> Array:
        flow, servers = traffic.flows[key], _in_source(server, key, traffic.servers)
        if usual.shape[-1] == 1:  # One rate serves all lengths, so it is the mean that a job meets.
            flow, servers = ((jobs * x).sum(-1, keepdims=True) for x in (flow, servers))
        # Far out in the tail, a correction can exceed what it corrects.
        known = (servers > epsilon(servers) ** 0.6) & (flow > 0)
        return jnp.where(known, flow / jnp.where(known, servers, 1), usual)

    return {key: mean(key, usual) for key, usual in move_rates(server).items()}


def joining_of(server: Server, traffic: Traffic) -> Array:
    """Return `JobChain.joining` for all jobs, with places beyond the last length too."""
    arrivals = {key: part for key, part in server.moves.items() if part.move.joins}
    largest = max(part.move.joins for part in arrivals.values())
    by_jobs_behind: list[Real] = [0] * largest
    for key, part in arrivals.items():
        # The job meets the server in the phase that the arrival leaves it in.
        if part.keeps_state:
            batches = _by_source(server, part, traffic.flows[key])
        else:
            batches = between_phases(server, part, traffic.flows[key]).sum(0)
        for behind in range(part.move.joins):
            ahead = part.move.joins - 1 - behind
            widths = (0, 0), (0, 0), (ahead, largest - 1 - ahead)
            by_jobs_behind[behind] += jnp.pad(batches, widths)
    return jnp.stack(by_jobs_behind)


def job_chain(server: Server, joining: Array, rates: MoveRates, is_whole: bool) -> JobChain:
    """Build the chain of a job from the moves of its server.

    Args:
        server: For its moves.
        joining: As `joining_of` gives it.
        rates: The rates of those moves.
        is_whole: Whether the last length is that of a full buffer, which turns jobs away. If not,
            it is only a cut-off, and jobs that would join beyond it join there.
    """
    levels, parts = server.shape[-1] - 1, _busy_moves(server)
    needs_length = _needs_length(server) and levels > 1
    rates = {key: x[..., 1:] if needs_length else x[..., -1:] for key, x in rates.items()}

    zero = jnp.zeros((server.phases, *next(iter(rates.values())).shape[1:]), joining.dtype)
    changes, drops = zero[:, None] + zero, zero
    arrivals: dict[int, Array] = {}
    for key, part in parts.items():
        if part.keeps_queue:
            changes += between_phases(server, part, rates[key])
        elif part.move.drops:
            drops += _by_source(server, part, rates[key])
        elif part.move.joins and needs_length:
            later = server.arrival_rate * rates[key] * (np.arange(levels) < levels - 1)
            size = part.move.joins
            arrivals[size] = arrivals.get(size, 0) + between_phases(server, part, later)

    return JobChain(
        joining=joining[..., :levels] if is_whole else _with_rest_in_last(joining, levels),
        arrivals=arrivals,
        changes=changes,
        departures=_departures(server, rates),
        drops=drops,
        service_rate=jnp.stack([rates[k].max() for k, x in parts.items() if x.move.leaves]).max(),
    )


def _departures(server: Server, rates: MoveRates) -> dict[int, list[Departure]]:
    """Group the moves by which jobs leave: by their number, and by the mode that follows.

    The next service always begins afresh, so the mode is all that the server remembers.
    """
    services = len(server.first)
    grouped: dict[tuple[int, int], Array] = {}
    for key, part in _busy_moves(server).items():
        if not part.move.leaves:
            continue
        matrix = between_phases(server, part, rates[key])
        for place in server.modes_of(part.move.target):
            mode = place + (part.target == OTHER)
            into_mode = matrix[:, mode * services : (mode + 1) * services].sum(1)
            grouped[part.move.leaves, mode] = grouped.get((part.move.leaves, mode), 0) + into_mode

    departures: dict[int, list[Departure]] = {}
    for (size, mode), into_mode in grouped.items():
        then = jnp.pad(server.first, (mode * services, server.phases - (mode + 1) * services))
        departures.setdefault(size, []).append(Departure(into_mode, then))
    return departures


def _in_source(server: Server, key: str, by_phase: Array) -> Array:
    return by_phase[server.phases_of(server.moves[key].source)]


def between_phases(server: Server, part: PhaseMove, rates: Array) -> Array:
    """Apply a move's factors to its rates, to give [phase, phase, class, k]."""
    return _among_all(server, part, server.factors(part)[..., None, None] * rates[:, None])


def _by_source(server: Server, part: PhaseMove, rates: Array) -> Array:
    """Apply a move's factors to its rates, to give the total from each phase: [phase, class, k]."""
    return _among_all(server, part, server.factors(part).sum(1)[:, None, None] * rates)


def _among_all(server: Server, part: PhaseMove, of_side: Array) -> Array:
    side = server.phases_of(part.source)
    widths = [(side.start, server.phases - side.stop), *[(0, 0)] * (of_side.ndim - 1)]
    return jnp.pad(of_side, widths)


def discounted(chain: JobChain, discounts: Array, rewards: Real = 1) -> tuple[Array, Array]:
    """Return E ∫ exp(-s t) reward dt over the stay of a job, summed over `joining`: [class, s].

    With a reward of 1 that is the Laplace transform of P(T > t). The second result tells, for
    a real s, whether the integral converges.

    Args:
        chain: The chain.
        discounts: Values of s.
        rewards: [phase, class, k, s], or what broadcasts to that.
    """
    exits = discounts + (chain.leaving_rates + chain.arrival_rates)[..., None]
    times = occupation_times(chain.changes[..., None], exits)
    converges = (times.sum(1).real > 0).all((0, 1, 2))

    # Up to the next change of the queue: the reward, and the discounted chance of each change.
    reward = applied(times, jnp.broadcast_to(rewards, times.shape[1:]))
    departs = [applied(times, way.rates[..., None]) for _, way in chain.ways_to_leave()]
    if not chain.needs_length:
        return _over_places(chain, reward, departs[0]), converges
    grows = {size: product(times, rates[..., None]) for size, rates in chain.arrivals.items()}
    return _over_lengths(chain, reward, departs, grows), converges


def light_traffic_of(chain: JobChain, classes: tuple[int, ...]) -> LightTraffic:
    chain = chain.cut(_LIGHT_BATCHES * len(chain.joining))
    rewards = jnp.stack([jnp.ones_like(chain.drops), chain.drops], axis=-1)
    # A server that waits for more jobs before it starts would hold them for ever in so short a
    # chain. A discount far below rounding keeps that time finite, and with it all gradients.
    discount = lax.stop_gradient(epsilon(rewards) ** 1.5 * chain.service_rate)
    totals, _ = discounted(chain, jnp.full(2, discount), rewards)
    return LightTraffic(*(x.reshape(classes) for x in (chain.admitted.sum((0, 2)), *totals.T)))


def _after(way: Departure, values: Array) -> Array:
    """Average values, whose first axis is the phase, over the phase that follows a departure."""
    return applied(way.then[None, :, None, None, None], values)[0]


def _over_places(chain: JobChain, reward: Array, departs: Array) -> Array:
    """Sum the values of the jobs that join, if departures are alike and no length matters.

    After the service that it finds, a job waits through whole services, which are all alike. So
    its value is a geometric series in the discount over one of those.
    """
    total = (chain.admitted.sum(-1, keepdims=True) * reward[:, :, 0]).sum(0)
    size, way = chain.ways_to_leave()[0]
    if chain.levels <= size:
        return total
    whole_reward, whole = (_after(way, x)[:, 0] for x in (reward, departs))
    # These are the jobs that are still there after one service, after two, and so on.
    remaining = lax.cumsum(chain.admitted[..., size:], axis=2, reverse=True)[..., ::size]
    return total + whole_reward * (departs[:, :, 0] * _power_series(remaining, whole)).sum(0)


def _power_series(coefficients: Array, x: Array) -> Array:
    """Return Σ coefficients[phase, class, m] x[class, s]^m, by about 2 √m powers of each x."""
    count = coefficients.shape[-1]
    width = int(np.ceil(np.sqrt(count)))
    rows = jnp.pad(coefficients, ((0, 0), (0, 0), (0, width**2 - count)))
    rows = rows.reshape(*rows.shape[:2], width, width)
    stride, powers = lax.scan(lambda power, _: (power * x, power), jnp.ones_like(x), length=width)
    sums = contract("pcab,bcs->apcs", rows, powers)
    horner = lax.scan(lambda y, row: (y * stride + row, None), sums[-1] * 0, sums, reverse=True)
    return horner[0]


def _over_lengths(
    chain: JobChain, reward: Array, departs: list[Array], grows: dict[int, Array]
) -> Array:
    """Sum the values of the jobs that join, in any chain.

    The value at place n and length k needs that at (n, k + b) for an arrival of b jobs, and that
    at (n - m, k - m) for a departure of m. So the places are taken from the front backwards, and
    for each place the lengths from the longest down.
    """
    reward, departs, grows = jax.tree.map(
        lambda x: jnp.moveaxis(x, -2, 0), (reward, departs, grows)
    )
    ways, largest = chain.ways_to_leave(), len(chain.joining)
    is_last = np.arange(chain.levels) == chain.levels - 1

    def at_length(longer: list[Array], row: tuple) -> tuple[list[Array], Array]:
        """Take the values at the next `largest` lengths, and find the one at this length."""
        values, departs, grows, after_departures, is_last = row
        for size, matrix in grows.items():
            values += applied(matrix, longer[size - 1])
        for chance, after in zip(departs, after_departures, strict=True):
            values += chance * after
        # A batch that does not fit fills the queue, so the last length stands for all beyond it.
        return [values, *(jnp.where(is_last, values, x) for x in longer[:-1])], values

    def at_place(ahead: list[list[Array]], place: Array) -> tuple[list[list[Array]], Array]:
        """For each kind of departure, `ahead` has its [length, class, s] at the places before."""
        rows = reward, departs, grows, [history[-1] for history in ahead], is_last
        _, values = lax.scan(at_length, [jnp.zeros_like(reward[0])] * largest, rows, reverse=True)

        moved_on = []
        for (size, way), history in zip(ways, ahead, strict=True):
            after = jnp.pad(_after(way, jnp.moveaxis(values, 0, 1)), ((size, 0), (0, 0), (0, 0)))
            moved_on.append([after[: chain.levels], *history[:-1]])
        # On joining, the length is the job's place and the number of its batch behind it.
        lengths = (jnp.minimum(place + behind, chain.levels - 1) for behind in range(largest))
        return moved_on, jnp.stack([read_at(values, length) for length in lengths])

    step = at_place if chain.levels <= _MOST_LEVELS_KEPT else jax.checkpoint(at_place)
    has_left = [[jnp.zeros_like(reward[:, 0])] * size for size, _ in ways]
    _, on_joining = lax.scan(step, has_left, jnp.arange(chain.levels, dtype=jnp.int32))
    return (jnp.moveaxis(chain.joining, -1, 0)[..., None] * on_joining).sum((0, 1, 2))
