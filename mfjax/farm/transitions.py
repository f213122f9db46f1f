"""The moves of a farm as single jumps of one server, each from one place to another.

The series in 1/N needs them as the jumps of a population model, and the simulator of moves draws
from them.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import PhaseTails, State, masses
from mfjax.farm.server import OTHER, Flows, PhaseMove, Server


class Place(NamedTuple):
    """The coordinates of one server. The phase of service does not count if it holds no job.

    Mode 0 is working, and the other modes follow from 1.
    """

    mode: Any
    service: Any
    length: Any


class Jumps(NamedTuple):
    """The jumps of one move between one pair of phases: one for each length that it may meet."""

    part: PhaseMove
    source: Place
    target: Place
    rates: Array  # [..., length]


def jumps_of(server: Server, flows_by_length: Mapping[str, Array]) -> Iterator[Jumps]:
    """List each move, from every pair of phases to every other that it can reach.

    `flows_by_length` are as `Flows`, but all are of the servers with exactly k jobs.
    """
    longest = server.shape[-1] - 1
    for key, part in server.moves.items():
        move, flow = part.move, flows_by_length[key]
        shortest = 0 if move.joins or part.when_empty else 1
        before = shortest + np.arange(flow.shape[-1])
        after = 0 * before if move.drops else np.clip(before + move.joins - move.leaves, 0, longest)

        modes, services = map(_possible, (part.modes, part.service), flow.shape[-3:-1])
        for (m, to_m, by_mode), (j, to_j, by_service) in itertools.product(modes, services):
            source = Place(1 + m if part.source == OTHER else 0, j, before)
            target = Place(1 + to_m if part.target == OTHER else 0, to_j, after)
            if not part.keeps_queue or source[:2] != target[:2]:
                yield Jumps(part, source, target, by_mode * by_service * flow[..., m, j, :])


def listed(jumps: list[Jumps], values: list[Any], classes: int) -> np.ndarray:
    """Give each single jump the value of its group: group by group, class by class, by length."""
    shapes = ((classes, group.rates.shape[-1]) for group in jumps)
    return np.concat([np.broadcast_to(*pair).ravel() for pair in zip(values, shapes, strict=True)])


def transitions_of(server: Server, flows: Flows, like: State, shares: Array) -> tuple[Array, Array]:
    """Return the jumps of the flattened state and their rates. `shares` are of the classes."""
    by_length = {
        key: flows[key] if part.move.joins or part.when_empty else masses(flows[key])
        for key, part in server.moves.items()
    }
    jumps, classes = list(jumps_of(server, by_length)), shares.size
    owners = listed(jumps, [np.arange(classes)[:, None]] * len(jumps), classes)
    entry_owners, entries = _entries(like)

    def is_counted(places: list[Place]) -> Array:
        """Tell whether a server in each place counts in each entry of the state."""
        coordinates = [listed(jumps, list(x), classes) for x in zip(*places, strict=True)]
        mode, service, length, owner = (jnp.asarray(x)[:, None] for x in (*coordinates, owners))
        in_tail = (service == entries.service) & (length >= entries.length)
        counts = jnp.where(entries.length == 0, length == 0, in_tail)
        return (counts & (mode == entries.mode) & (owner == entry_owners)).astype(shares.dtype)

    changes = is_counted([x.target for x in jumps]) - is_counted([x.source for x in jumps])
    rates = jnp.concat([x.rates.ravel() for x in jumps])
    # A class with a share f of the servers moves 1/f as far, and f as often.
    share = shares.ravel()[owners]
    return changes / share[:, None], rates * share


def _possible(factors: Real, phases: int) -> list[tuple[int, int, Real]]:
    """List the row, the column and the value of each factor that is not known to be 0."""
    if factors is None:
        return [(i, i, 1) for i in range(phases)]
    is_known = isinstance(factors, np.ndarray)
    return [
        (i, j, factors[i, j]) for i, j in np.ndindex(factors.shape) if not is_known or factors[i, j]
    ]


def _entries(like: State) -> tuple[np.ndarray, Place]:
    """Return the class of each entry of the flattened state, and the shortest place in it."""
    *classes, modes, services, levels = jax.eval_shape(type(like).by_phase, like).failed.shape
    owner, mode, service, k = np.indices((int(np.prod(classes)), 1 + modes, services, levels))
    # An array that holds its own coordinates is arranged as the state is, and then flattened.
    grid = np.stack([owner, mode, service, k + 1])
    empty = np.stack([owner, mode, service, k])[:, :, 1:, 0, 0]
    arranged = like.from_phases(PhaseTails(grid[:, :, 0], grid[:, :, 1:], empty))
    owners, *places = np.concat([part.reshape(4, -1) for part in arranged], axis=1)
    return owners, Place(*places)
