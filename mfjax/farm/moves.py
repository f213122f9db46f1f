"""A server as a list of moves: from a state, to a state, at a rate.

A server has a queue length, a phase of service, and works or is in a phase of repair. The flows and
the equations here, the transitions, and the chain of one job are all read off that list. Any axes
in front are those of classes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.core.shapes import Law
from mfjax.core.tails import PhaseTails, masses, one_longer, over_phases, tails_of

WORKING, FAILED = 0, 1
ALL_LOST = -2
"""In place of a change in the number of jobs."""


class Move(NamedTuple):
    """One way in which a server that holds jobs changes. An arrival needs none to be there.

    Attributes:
        source: `WORKING` or `FAILED`.
        target: Likewise.
        jobs: +1, 0, -1 or `ALL_LOST`. A move that adds a job changes nothing else.
        rate: By the length k = 0, ..., K, or one entry for all. An arrival's is over λ.
        repair: [from, to]: factors on the rate among the phases of repair, of which a working
            server has one. With None the phase stays.
        service: The same among the phases of service.
        when_empty: Whether it is a move of a server with no job instead.
    """

    source: int
    target: int
    jobs: int
    rate: Real
    repair: Real = None
    service: Real = None
    when_empty: bool = False


class Server(NamedTuple):
    """`first` are the chances of the phase in which a job's service begins."""

    moves: dict[str, Move]
    arrival_rate: Real
    first: Real
    repair_phases: int

    def of_jobs(self, jobs: int) -> dict[str, Move]:
        """The moves that change the number of jobs by so many."""
        return {k: x for k, x in self.moves.items() if x.jobs == jobs and not x.when_empty}

    def phases_of(self, condition: int) -> slice:
        """Among all phases: those of service, and then those again in each phase of repair."""
        return slice(len(self.first), None) if condition == FAILED else slice(len(self.first))

    def factors(self, move: Move) -> Array:
        """[phase of its source, any phase]."""
        services, repairs, dtype = len(self.first), self.repair_phases, self.first.dtype
        stays = np.eye(repairs if move.source == FAILED else 1, dtype=dtype)
        repair = stays if move.repair is None else move.repair
        service = np.eye(services, dtype=dtype) if move.service is None else move.service
        widths = (services, 0) if move.target == FAILED else (0, services * repairs)
        return jnp.pad(jnp.kron(repair, service), ((0, 0), widths))


class Rates(NamedTuple):
    """Those of a server's moves, as `Move` has them. Idle servers may have None."""

    to_working: Real
    to_failed: Real
    service: Real
    repair: Real
    failure: Real
    idle_failure: Real = None


def server_with(arrival_rate: Real, rates: Rates, service: Law, repair: Law, drops: bool) -> Server:
    next_job = service.exits[:, None] * service.initial
    begun, repaired = repair.initial[None], repair.exits[:, None]
    moves = {
        "arrival": Move(WORKING, WORKING, +1, rates.to_working),
        "arrival while failed": Move(FAILED, FAILED, +1, rates.to_failed),
        "service phase": Move(WORKING, WORKING, 0, rates.service, service=service.changes),
        "completion": Move(WORKING, WORKING, -1, rates.service, service=next_job),
        "failure": Move(WORKING, FAILED, ALL_LOST * drops, rates.failure, begun),
        "repair phase": Move(FAILED, FAILED, 0, rates.repair, repair.changes),
        "repair": Move(FAILED, WORKING, 0, rates.repair, repaired),
    }
    if rates.idle_failure is not None:
        moves["idle failure"] = Move(WORKING, FAILED, 0, rates.idle_failure, begun, when_empty=True)
        moves |= {
            f"{x} when empty": moves[x]._replace(when_empty=True)
            for x in ("repair phase", "repair")
        }
    possible = {k: x for k, x in moves.items() if not (_is_zero(x.repair) or _is_zero(x.service))}
    return Server(possible, arrival_rate, service.initial, len(repair.initial))


Flows = dict[str, Array]
"""For each move, without its factors: [..., repair phase, service phase, k].

For an arrival it is of those that become the k-th job, and otherwise of the servers with at least
k, for k = 1, ..., K. For empty servers the last two axes have one entry.
"""


def occupancy(server: Server, state: PhaseTails) -> tuple[Array, Array]:
    """The shares of working and of failed servers with exactly k = 0, ..., K jobs, by phase.

    An empty server counts as in the phase in which its next job will begin.
    """
    working, failed = (
        jnp.concat([empty * server.first[:, None], masses(tails)], axis=-1)
        for empty, tails in zip(_empty(state), _tails(state), strict=True)
    )
    return working, failed


def flows_of(server: Server, state: PhaseTails, given: Mapping[str, Array]) -> Flows:
    """Those that are not `given`."""
    shares, empty, tails = occupancy(server, state), _empty(state), _tails(state)

    def flow(move: Move) -> Array:
        rate = move.rate[..., None, None, :]
        if move.jobs == 1:
            return server.arrival_rate * rate[..., :-1] * shares[move.source][..., :-1]
        if move.when_empty:
            return rate[..., :1] * empty[move.source]
        tail = tails[move.source]
        return rate * tail if rate.shape[-1] == 1 else tails_of(rate[..., 1:] * masses(tail))

    return {name: given[name] if name in given else flow(x) for name, x in server.moves.items()}


def outflow(move: Move, flow: Array) -> Array:
    """What leaves each phase of the source."""
    flow = flow if _is_one(move.repair) else move.repair.sum(1)[:, None, None] * flow
    return flow if _is_one(move.service) else move.service.sum(1)[:, None] * flow


def inflow(move: Move, flow: Array) -> Array:
    """The same, by the phase that it enters."""
    return _through(move.repair, _through(move.service, flow, -2), -3)


def total_flow(server: Server, flows: Flows, jobs: int) -> Real:
    """By k, of all moves that change the number of jobs by so many; None if there are none."""
    parts = [over_phases(outflow(x, flows[k]), -3, -2) for k, x in server.of_jobs(jobs).items()]
    return _total(parts) if parts else None


def field_of(server: Server, flows: Flows) -> PhaseTails:
    """The mean-field equations."""
    tails: tuple[list, list] = [], []
    empty: tuple[list, list] = [], []  # the idle servers are no part of the state
    exchange: tuple[list, list] = [], []
    for name, move in server.moves.items():
        flow = flows[name]
        if move.jobs == 1:
            tails[move.source].append(flow)
            empty[move.source].append(-over_phases(flow[..., 0], -1))
            continue
        left, entered = -outflow(move, flow), inflow(move, flow)
        if move.when_empty:
            empty[move.source].append(left[..., 0, 0])
            empty[move.target].append(entered[..., 0, 0])
            continue
        changed = exchange if move.jobs == 0 and move.service is None else tails
        changed[move.source].append(left)
        if move.jobs != ALL_LOST:
            changed[move.target].append(one_longer(entered) if move.jobs else entered)
        if move.jobs:
            empty[move.target].append(over_phases(entered[..., 0], -1))

    # What the failed servers gain, the working ones lose. It is rounded once, so that fast
    # failures and repairs cancel exactly in the sum of the two.
    gained = _total(exchange[FAILED])
    working = _total(tails[WORKING])[..., 0, :, :] - over_phases(gained, -3)
    return PhaseTails(working, _total(tails[FAILED]) + gained, _total(empty[FAILED]))


def _tails(state: PhaseTails) -> tuple[Array, Array]:
    return state.working[..., None, :, :], state.failed


def _empty(state: PhaseTails) -> tuple[Array, Array]:
    working, _ = state.from_zero()
    idle = working[..., :1] - working[..., 1:2]
    return idle[..., None, None], state.empty_failed[..., None, None]


def _through(factors: Real, flow: Array, axis: int) -> Array:
    """A product along a short axis. Written out, XLA can fuse it."""
    if _is_one(factors):
        return flow
    rows = factors.reshape(*factors.shape, *(1,) * (-1 - axis))
    return _total(
        [row * part for row, part in zip(rows, jnp.split(flow, len(rows), axis), strict=True)]
    )


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _is_zero(factors: Any) -> bool:
    return isinstance(factors, np.ndarray) and not factors.any()


def _is_one(factors: Any) -> bool:
    return factors is None or (isinstance(factors, np.ndarray) and factors.tolist() == [[1]])
