"""From the moves of a server to its flows, and to the mean-field equations.

A declared `Move` knows only named states. Here it is expanded into moves between *phases*, so that
services and repairs can have phase-type laws. A server then has three coordinates:

- the length of its queue;
- the phase of the service at the front of the queue;
- its *mode*: working, or one of the *other* modes. Those are the phases of repair, followed by
  the farm's own states.

Arrays keep the working mode apart from the other modes, because the share of working servers that
are empty follows from all the rest, and so is no part of a farm's state. Any axes in front of
those that a docstring names are those of the classes of a fleet.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.core.shapes import Law
from mfjax.core.tails import PhaseTails, masses, one_longer, over_phases, tails_of
from mfjax.farm.moves import Move, Moves, OwnStates

WORKING, OTHER = 0, 1
"""The two *sides* of the arrays: the working mode, and all other modes."""


class PhaseMove(NamedTuple):
    """A move between phases. Its rate from one phase to another is `rate` times both factors.

    Attributes:
        name: The name of the declared move that this is a part of.
        move: That move; or for a change of phase within it, one that changes nothing else.
        modes: Factors [from, to] among the modes of the two sides. With None the mode stays.
        service: Factors [from, to] among the phases of service. With None the phase stays.
        when_empty: Whether it is a move of empty servers, and not of busy ones. An arrival is a
            move of both, and has False.
    """

    name: str
    move: Move
    modes: Real = None
    service: Real = None
    when_empty: bool = False

    @property
    def rate(self) -> Real:
        """Return the rate by length. A constant one may have one entry, unless jobs join."""
        return self.move.rate

    @property
    def source(self) -> int:
        return _side(self.move.source)

    @property
    def target(self) -> int:
        return _side(self.move.target)

    @property
    def keeps_state(self) -> bool:
        return self.move.source == self.move.target

    @property
    def keeps_queue(self) -> bool:
        return not (self.move.joins or self.move.leaves or self.move.drops)


class Server(NamedTuple):
    """All that can happen to one server, while the farm around it is in some state.

    Attributes:
        moves: Its moves between phases.
        arrival_rate: λ. The rates of arrivals are multiples of this.
        first: The chances of the phase in which the service of a job begins.
        own: The farm's own states.
        repair_phases: The number of modes that make up the state "failed".
        shape: That of a rate which differs by class and by length.
    """

    moves: dict[str, PhaseMove]
    arrival_rate: Real
    first: Real
    own: OwnStates
    repair_phases: int
    shape: tuple[int, ...]

    @property
    def other_modes(self) -> int:
        return self.repair_phases + len(self.own.up) + len(self.own.down)

    @property
    def phases(self) -> int:
        """Count the pairs of a mode and a phase of service. Lists of them begin with working."""
        return len(self.first) * (1 + self.other_modes)

    def modes_of(self, state: str) -> range:
        """Return the places of a state's modes on its side."""
        if state == "working":
            return range(1)
        if state == "failed":
            return range(self.repair_phases)
        place = self.repair_phases + self.own.every_state[2:].index(state)
        return range(place, place + 1)

    def phases_of(self, side: int) -> slice:
        """Return the places of one side among all `phases`."""
        services = len(self.first)
        return slice(services, self.phases) if side == OTHER else slice(0, services)

    def factors(self, move: PhaseMove) -> Array:
        """Return both factors of a move as one matrix: [phase of its source's side, any phase]."""
        services, dtype = len(self.first), self.first.dtype
        stays = np.eye(self.other_modes if move.source == OTHER else 1, dtype=dtype)
        modes = stays if move.modes is None else move.modes
        service = np.eye(services, dtype=dtype) if move.service is None else move.service
        target = self.phases_of(move.target)
        return jnp.pad(
            jnp.kron(modes, service), ((0, 0), (target.start, self.phases - target.stop))
        )


def _side(state: str) -> int:
    return WORKING if state == "working" else OTHER


def server_with(
    moves: Moves,
    own: OwnStates,
    arrival_rate: Real,
    laws: tuple[Law, Law],
    shape: tuple[int, ...],
) -> Server:
    """Expand declared moves by the laws of service and of repair.

    The main part of each move keeps the move's name as its key.
    """
    service, repair = laws
    server = Server({}, arrival_rate, service.initial, own, len(repair.initial), shape)
    for name, move in moves.items():
        for role, part in _expanded(server, name, move, service, repair).items():
            if not (_is_zero(part.modes) or _is_zero(part.service)):
                server.moves[f"{name} [{role}]" if role else name] = part
    return server


def _expanded(
    server: Server, name: str, move: Move, service: Law, repair: Law
) -> dict[str, PhaseMove]:
    """Return the moves between phases that make up one declared move, by their roles in it."""
    modes = _mode_factors(server, move, repair)

    if move.joins:
        return {"": PhaseMove(name, move, modes)}

    # While a phase-type time runs, its phase changes and nothing else does.
    stays = Move(move.source, move.source, move.rate)
    main = PhaseMove(name, move, modes)
    parts = {}
    if move.is_service:
        same_mode = _mode_factors(server, stays, repair)
        parts["phase"] = PhaseMove(name, stays, same_mode, service.changes)
    if move.is_repair:
        parts["phase"] = PhaseMove(name, stays, _placed(server, stays, repair.changes))
    if move.leaves:
        ends = (
            service.exits
            if move.is_service
            else np.ones(len(service.initial), service.initial.dtype)
        )
        main = main._replace(service=ends[:, None] * service.initial)
    parts[""] = main

    of_busy = {} if move.when == "empty" else parts
    if move.when == "busy" or move.is_service:
        return of_busy
    of_empty = {
        f"{role} when empty".strip(): part._replace(
            move=part.move.replace(leaves=0, drops=False), service=None, when_empty=True
        )
        for role, part in parts.items()
    }
    return of_busy | of_empty


def _mode_factors(server: Server, move: Move, repair: Law) -> Real:
    """Return the factors [from, to] among modes, or None if every mode of the side stays."""
    dtype, count = server.first.dtype, len(server.modes_of(move.source))
    if move.source == move.target:
        is_whole_side = move.source == "working" or count == server.other_modes
        return None if is_whole_side else _placed(server, move, np.eye(count, dtype=dtype))
    ends = repair.exits if move.is_repair else np.ones(count, dtype)
    begins = repair.initial if move.target == "failed" else np.ones(1, dtype)
    return _placed(server, move, ends[:, None] * begins)


def _placed(server: Server, move: Move, factors: Real) -> Real:
    """Pad factors among the modes of two states with zeros, to cover both of their sides."""
    widths = []
    for state in move.source, move.target:
        modes, side = server.modes_of(state), 1 if state == "working" else server.other_modes
        widths.append((modes.start, side - modes.stop))
    if not np.any(widths):
        return factors
    # Factors that are known stay in NumPy, so that their zeros and ones can be skipped.
    return np.pad(factors, widths) if isinstance(factors, np.ndarray) else jnp.pad(factors, widths)


Flows = dict[str, Array]
"""For each move, its rate times a share of the servers: [mode, service phase, k].

The factors of the move are not yet applied. An arrival's flow is that of the servers with exactly
k = 0, ..., K - 1 jobs. The flow of busy servers is of those with at least k = 1, ..., K jobs, as
the state is. For empty servers, the last two axes have one entry.
"""


def occupancy(server: Server, state: PhaseTails) -> tuple[Array, Array]:
    """Return the shares of servers with exactly k = 0, ..., K jobs, on each side.

    An empty server counts as in the phase in which its next job will begin.
    """
    working, other = (
        jnp.concat([empty * server.first[:, None], masses(tails)], axis=-1)
        for empty, tails in zip(_empty(state), _tails(state), strict=True)
    )
    return working, other


def flows_of(server: Server, state: PhaseTails, given: Mapping[str, Array]) -> Flows:
    """Return the flows of all moves, of which some may be `given` already."""
    shares, empty, tails = occupancy(server, state), _empty(state), _tails(state)

    def flow(part: PhaseMove) -> Array:
        rate = part.rate[..., None, None, :]
        if part.move.joins:
            return server.arrival_rate * rate[..., :-1] * shares[part.source][..., :-1]
        if part.when_empty:
            return rate[..., :1] * empty[part.source]
        tail = tails[part.source]
        return rate * tail if rate.shape[-1] == 1 else tails_of(rate[..., 1:] * masses(tail))

    return {key: given[key] if key in given else flow(x) for key, x in server.moves.items()}


def outflow(part: PhaseMove, flow: Array) -> Array:
    """Apply the factors of a move to its flow, by the phase that the servers leave."""
    flow = flow if _is_one(part.modes) else part.modes.sum(1)[:, None, None] * flow
    return flow if _is_one(part.service) else part.service.sum(1)[:, None] * flow


def inflow(part: PhaseMove, flow: Array) -> Array:
    """Apply the factors of a move to its flow, by the phase that the servers enter."""
    return _through(part.modes, _through(part.service, flow, -2), -3)


class Events(NamedTuple):
    """The jobs that are served and dropped, and the servers that go down, in a unit of time."""

    served: Array
    dropped: Array
    failures: Array


def events_of(server: Server, flows: Flows) -> Events:
    """Add up the flows, for one server of each class."""
    served = dropped = failures = jnp.zeros(server.shape[:-1], server.first.dtype)
    for key, part in server.moves.items():
        move, flow = part.move, over_phases(outflow(part, flows[key]), -3, -2)
        # A move takes a k-th job from just those servers that hold at least k.
        if move.leaves:
            served += flow[..., : move.leaves].sum(-1)
        if move.drops:
            dropped += flow.sum(-1)
        if server.own.is_down(move.target) and not server.own.is_down(move.source):
            failures += flow.sum(-1) if move.joins else flow[..., 0]
    return Events(served, dropped, failures)


def field_of(server: Server, flows: Flows) -> PhaseTails:
    """Return the mean-field equations: the rates of change of the tails."""
    # Each of these has a list of terms for each side.
    tails: tuple[list, list] = [], []
    empty: tuple[list, list] = [], []  # those of the working side are not needed
    # These are terms of the tails too, from moves that only change the mode. Those of the working
    # side are not needed either, since they follow from the others.
    exchange: tuple[list, list] = [], []

    for key, part in server.moves.items():
        move, left, entered = part.move, outflow(part, flows[key]), inflow(part, flows[key])
        if move.joins:
            # A batch of b lifts a server into the tail at k if it held k - b, ..., k - 1 jobs.
            tails[part.target].append(_total([_shifted(entered, -i) for i in range(move.joins)]))
            empty[part.source].append(-over_phases(left[..., 0], -1))
            if not part.keeps_state:  # then the tails that it was in already go with it
                tails[part.source].append(-one_longer(tails_of(left)))
                tails[part.target].append(one_longer(tails_of(entered)))
        elif part.when_empty:
            empty[part.source].append(-left[..., 0, 0])
            empty[part.target].append(entered[..., 0, 0])
        elif part.keeps_queue:
            terms = exchange if part.service is None else tails
            terms[part.source].append(-left)
            terms[part.target].append(entered)
        elif move.drops:
            tails[part.source].append(-left)
            empty[part.target].append(over_phases(entered[..., 0], -1))
        else:
            still_busy = _shifted(entered, move.leaves)
            tails[part.source].append(-left)
            tails[part.target].append(still_busy)
            empty[part.target].append(over_phases(entered[..., 0] - still_busy[..., 0], -1))

    working, other = _total(tails[WORKING])[..., 0, :, :], _total(tails[OTHER])
    if exchange[OTHER]:
        # What the other modes gain, the working mode loses. It is rounded once, so that fast
        # failures and repairs cancel exactly in the sum of the two.
        gained = _total(exchange[OTHER])
        working, other = working - over_phases(gained, -3), other + gained
    return PhaseTails(working, other, _total(empty[OTHER]))


def _tails(state: PhaseTails) -> tuple[Array, Array]:
    return state.working[..., None, :, :], state.failed


def _empty(state: PhaseTails) -> tuple[Array, Array]:
    working, _ = state.from_zero()
    idle = working[..., :1] - working[..., 1:2]
    return idle[..., None, None], state.empty_failed[..., None, None]


def _shifted(array: Array, steps: int) -> Array:
    """Return the entries at k + `steps` along the last axis, with zeros beyond both ends."""
    count = min(abs(steps), array.shape[-1])
    if not count:
        return array
    zeros = jnp.zeros_like(array[..., :count])
    parts = [array[..., count:], zeros] if steps > 0 else [zeros, array[..., :-count]]
    return jnp.concat(parts, axis=-1)


def _through(factors: Real, flow: Array, axis: int) -> Array:
    """Multiply by a matrix along a short axis. It is written out, so that XLA can fuse it."""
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
