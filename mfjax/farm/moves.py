"""Moves: the one description of a server, from which everything else about a farm is derived.

A server is in a named state, such as "working" or "failed", and holds a queue of jobs. A move
changes the state, the queue or both, at a rate. The paper's farm has a handful of moves, which
`usual_moves` lists, and a subclass of a farm adds or replaces some in its method `moves`.

This module has the declaration and its checks. `server` turns moves into equations, `job_chain`
into response times, `transitions` into the jumps of a finite farm, and `endless` into a capacity.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mfjax.core.errors import InputError, check_count, check_names
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, epsilon

MAX_BATCH = 32
"""The most jobs that join or leave in one move. A solve takes a time that is square in this."""


@public
@dataclasses.dataclass(frozen=True, eq=False)
class Move:
    """One way in which a server changes: its state, its queue, or both.

    A move out of "failed" is a *repair*, unless it is an arrival, and its time has the farm's
    `repair_shape`. Any other move by which jobs leave is a *service*, and has the `service_shape`.
    Several repairs, or several services, advance one such time at the sum of their rates. The time
    of any other move is exponential.

    Attributes:
        source: The state that the server leaves: "working", "failed", or one that the farm lists
            in `up_states` or `down_states`.
        target: The state that the server enters. It may be the same.
        rate: How often one such server makes the move. It is a number, or an expression of the
            `Level`, which has an entry for each length of the queue. If jobs join, the rate is a
            multiple of the farm's `arrival_rate`.
        when: "always", or only while the server is "busy" with at least one job, or "empty".
        joins: The number of jobs that join at the back of the queue. Those that do not fit in a
            buffer are turned away.
        leaves: The number of jobs that leave from the front as served, or all if there are fewer.
        drops: Whether all jobs at the server are lost. They count in `loss_probability`.

    Example:
        ```python
        class SwitchedOff(mf.Supermarket):
            up_states = ("off",)

            def moves(self, usual, level):
                return usual | {
                    "switch off": mf.Move("working", "off", rate=4, when="empty"),
                    "set up": mf.Move("off", "working", rate=3, when="busy"),
                }

        eq = mf.equilibrium(SwitchedOff(5, 9, 0, 5, mf.ShortestQueue(d1=1)))
        print(f"{eq.mean_queue:.4f} {eq.off_share:.4f}")
        ```

        ```text
        2.3848 0.3026
        ```
    """

    source: str
    target: str
    rate: Real
    _: dataclasses.KW_ONLY
    when: str = "always"
    joins: int = 0
    leaves: int = 0
    drops: bool = False

    def __post_init__(self) -> None:
        check_names([self.when], ["always", "busy", "empty"], "value of a move's `when`:")
        for name in "joins", "leaves":
            object.__setattr__(self, name, check_count(name, getattr(self, name), 0, MAX_BATCH))
        if bool(self.joins) + bool(self.leaves) + bool(self.drops) > 1:
            raise InputError(
                f"A move has joins={self.joins}, leaves={self.leaves} and drops={self.drops}. "
                "Give only one of them."
            )
        if self.when == "empty" and self.leaves:
            raise InputError(
                f"A move with when='empty' and leaves={self.leaves} invents jobs, since an empty "
                "server has none. Leave out one of the two."
            )

    @property
    def is_repair(self) -> bool:
        """Tell whether the time of this move has the `repair_shape`."""
        return self.source == "failed" and self.target != "failed" and not self.joins

    @property
    def is_service(self) -> bool:
        """Tell whether the time of this move has the `service_shape`. It then needs a job."""
        return bool(self.leaves) and not self.is_repair

    def replace(self, **changes: Any) -> "Move":
        """Return a copy of this move with other values for some of its attributes."""
        check_names(changes, vars(self), "attribute of a Move:")
        return dataclasses.replace(self, **changes)


Moves = dict[str, Move]


class OwnStates(NamedTuple):
    """The names of the states that a farm has beside "working" and "failed".

    Routing and `availability` take a server in an `up` state as working, and one in a `down`
    state as failed. A repair policy sees only the servers in the state "failed" itself.
    """

    up: tuple[str, ...] = ()
    down: tuple[str, ...] = ()

    @property
    def every_state(self) -> tuple[str, ...]:
        """List all states of a server, in the order in which arrays hold them."""
        return "working", "failed", *self.down, *self.up

    def is_down(self, state: str) -> bool:
        return state == "failed" or state in self.down

    def check(self) -> None:
        """Refuse names that are repeated, or that could not be part of the name of a measure."""
        for attribute, names in ("up_states", self.up), ("down_states", self.down):
            is_list = isinstance(names, tuple | list)
            if not (is_list and all(isinstance(x, str) and x.isidentifier() for x in names)):
                remedy = 'is not valid: list names without spaces, as ("off",).'
                raise InputError.of(attribute, repr(names), remedy)
        for name in self.every_state:
            if self.every_state.count(name) > 1:
                raise InputError(f"The farm has two states named {name!r}. Rename or remove one.")


class UsualRates(NamedTuple):
    """The rates of the usual moves, by the length of the queue on the last axis.

    Attributes:
        to_working: The jobs that routing sends to one working server, over the arrival rate.
        to_failed: The same for one failed server.
        service: The rate at which a working server completes services.
        repair: The rate at which a failed server is repaired.
        failure: The rate at which a busy server fails.
        idle_failure: The same for an empty server; None if no failed server is ever empty.
    """

    to_working: Real
    to_failed: Real
    service: Real
    repair: Real
    failure: Real
    idle_failure: Real


def usual_moves(
    rates: UsualRates, own: OwnStates, *, batch_size: int, service_batch: int, drops: bool
) -> Moves:
    """List the moves of the paper's server with its options, and the arrivals in every state."""
    moves = {}
    for state in own.every_state:
        jobs = rates.to_failed if own.is_down(state) else rates.to_working
        batches = jobs if batch_size == 1 else jobs / batch_size
        moves[arrival_name(state)] = Move(state, state, batches, joins=batch_size)

    moves["service"] = Move("working", "working", rates.service, leaves=service_batch)
    moves["failure"] = Move("working", "failed", rates.failure, when="busy", drops=drops)
    if rates.idle_failure is None:
        moves["repair"] = Move("failed", "working", rates.repair, when="busy")
    else:
        moves["repair"] = Move("failed", "working", rates.repair)
        moves["idle failure"] = Move("working", "failed", rates.idle_failure, when="empty")
    return moves


def arrival_name(state: str) -> str:
    return "arrival" if state == "working" else f"arrival while {state}"


def rate_where_possible(move: Move, lengths: Real) -> Real:
    """Return the rate of a move at each of these lengths, with 0 where it cannot happen."""
    if move.when == "empty":
        return jnp.where(lengths == 0, move.rate, 0)
    if move.when == "busy" or move.is_service:
        return jnp.where(lengths > 0, move.rate, 0)
    return move.rate + jnp.zeros_like(lengths)


def checked_moves(
    moves: Any, usual: Moves, own: OwnStates, shape: tuple[int, ...], lengths: Real
) -> Moves:
    """Return a user's moves with their rates as arrays, if they can describe a server.

    Args:
        moves: What the farm's method `moves` returned.
        usual: What that method was given.
        own: The farm's own states.
        shape: The shape of a rate that differs by class and by length.
        lengths: The lengths of the `Level` that the method was given.
    """
    if not (isinstance(moves, Mapping) and all(isinstance(x, Move) for x in moves.values())):
        raise InputError(
            "`moves` must return a dict of mf.Move, as usual | {'name': mf.Move(...)}."
        )

    checked = {}
    for name, move in moves.items():
        for state in move.source, move.target:
            if state not in own.every_state:
                raise InputError(
                    f"The move {name!r} names the state {state!r}, and the farm has only "
                    f"{', '.join(own.every_state)}. List a new state in the class's `up_states` "
                    "or `down_states`."
                )
        if move.source == move.target and not (move.joins or move.leaves or move.drops):
            raise InputError(f"The move {name!r} changes nothing. Give it another target.")
        if move is not usual.get(name):
            move = move.replace(rate=_checked_rate(name, move.rate, shape, lengths.dtype))
            if move.joins:  # An arrival has a rate for each length, which then also says when.
                move = move.replace(rate=rate_where_possible(move, lengths), when="always")
        checked[name] = move

    for state in own.every_state[1:]:
        if not any(x.source == state != x.target for x in checked.values()):
            raise InputError(f"No move leaves the state {state!r}. Add one, or return `usual` too.")
    if not any(move.leaves for move in checked.values()):
        raise InputError("No move serves a job. Add one with leaves=1, or return `usual` too.")
    return checked


def _checked_rate(name: str, rate: Any, shape: tuple[int, ...], dtype: np.dtype) -> Real:
    try:
        array = jnp.atleast_1d(jnp.asarray(rate, dtype))
        jnp.broadcast_to(array, shape)
    except (TypeError, ValueError):
        raise InputError(
            f"The rate of the move {name!r} is {rate!r}. Pass a number, or an expression of "
            "`level`. In a fleet, a value for each class is a column, as `values[:, None]`."
        ) from None
    return array


def rules_of(moves: Moves, usual: Moves, lengths: Real) -> Iterator[tuple[Real, str]]:
    """Test the rates of a user's moves. Each test gives whether it holds, and a message if not.

    Routing alone decides where jobs go. So in every state and at every length, the moves must let
    just as many jobs join as the usual ones do.
    """
    for name, move in moves.items():
        if move is usual.get(name):
            continue
        rate = rate_where_possible(move, lengths)
        message = f"The rate of the move {name!r} is negative or not finite. Keep it at 0 or more."
        yield ((rate >= 0) & (rate < jnp.inf)).all(), message

    for usual_name, routed in usual.items():
        if not routed.joins:
            continue
        arrivals = {name: x for name, x in moves.items() if x.joins and x.source == routed.source}
        if len(arrivals) == 1 and arrivals.get(usual_name) is routed:
            continue
        joining = sum(x.joins * x.rate for x in arrivals.values())
        wanted = routed.joins * routed.rate
        message = (
            f"In the state {routed.source!r}, the arrivals {[*arrivals]} lose or invent jobs. "
            f"Their `rate` times `joins` must add up to that of usual[{usual_name!r}], at every "
            "length. To send jobs elsewhere, change the routing; to turn them away, use `buffer`."
        )
        yield (abs(joining - wanted) <= epsilon(lengths) ** 0.5 * wanted).all(), message


def states_left_only_by_arrivals(moves: Moves, own: OwnStates) -> list[str]:
    """List the states that a server with jobs leaves only when more jobs come, if at all."""

    def is_way_out(move: Move, state: str) -> bool:
        return move.source == state != move.target and move.when != "empty" and not move.joins

    return [s for s in own.every_state[1:] if not any(is_way_out(x, s) for x in moves.values())]


def way_out_of_unreached_lengths(state: str, moves: Moves, lengths: Real, rate: Real) -> Move:
    """Make a move out of a state, at just those lengths which no server has in that state.

    A server that an arrival wakes is never asleep with jobs. But the equations have entries for
    such servers, and hardly any job is routed to a long queue, so nothing would ever leave those
    entries. That makes the Jacobian singular. This move mends that, and no server ever makes it.

    Which lengths can be reached must not depend on the state of the farm at the moment. So they are
    read off the rates in a made-up farm with as many lengths, which has servers at all of them.

    Args:
        state: One of `states_left_only_by_arrivals`.
        moves: The moves in the made-up farm.
        lengths: The lengths 0, ..., K.
        rate: Any rate of the farm's own order of magnitude.
    """
    longest: Real = 0
    for move in moves.values():
        if move.target == state and not move.drops and (move.joins or move.source != state):
            is_possible = rate_where_possible(move, lengths) > 0
            after = jnp.where(is_possible, lengths + move.joins - move.leaves, 0)
            longest = jnp.maximum(longest, after.max(-1, keepdims=True))
    return Move(state, "working", rate * (lengths > longest), when="busy")
