"""The moves of a farm, as the jumps and rates of a population model."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import State, masses
from mfjax.farm.moves import ALL_LOST, FAILED, Flows, Server

_WORKING = -1  # in place of a phase of repair


class _Place(NamedTuple):
    """The state of one server. The phase of service does not count if it holds no job."""

    repair: Any
    service: Any
    length: Any


class _Jump(NamedTuple):
    source: _Place
    target: _Place
    rates: Array  # [..., k]


def transitions_of(server: Server, flows: Flows, like: State, shares: Array) -> tuple[Array, Array]:
    """The jumps of the flattened state, and their rates. `shares` are those of the classes."""
    moves = list(_jumps(server, flows))
    classes = np.arange(shares.size)

    def listed(parts: list[Any]) -> np.ndarray:
        """A value for each transition: move by move, and within a move class by class."""
        shapes = ((len(classes), move.rates.shape[-1]) for move in moves)
        return np.concat(
            [np.broadcast_to(*pair).ravel() for pair in zip(parts, shapes, strict=True)]
        )

    def places(side: list[_Place]) -> _Place:
        return _Place(*(listed(list(parts)) for parts in zip(*side, strict=True)))

    owners, (entry_owners, entries) = listed([classes[:, None]] * len(moves)), _entries(like)

    def is_counted(place: _Place) -> Array:
        """Whether a server in each place counts in each entry of the state."""
        repair, service, length, owner = (jnp.asarray(x)[:, None] for x in (*place, owners))
        in_tail = (service == entries.service) & (length >= entries.length)
        counts = jnp.where(entries.length == 0, length == 0, in_tail)
        return (counts & (repair == entries.repair) & (owner == entry_owners)).astype(shares.dtype)

    sources, targets = places([m.source for m in moves]), places([m.target for m in moves])
    rates = jnp.concat([move.rates.ravel() for move in moves])
    # A class with a share f of the servers moves 1/f as far, and f as often.
    share = shares.ravel()[owners]
    return (is_counted(targets) - is_counted(sources)) / share[:, None], rates * share


def _jumps(server: Server, flows: Flows) -> Iterator[_Jump]:
    """Each move, from every pair of phases to every other that it can reach."""
    for name, move in server.moves.items():
        is_by_length = move.jobs == 1 or move.when_empty
        flow = flows[name] if is_by_length else masses(flows[name])
        before = 0 if move.when_empty else np.arange(flow.shape[-1]) + (move.jobs != 1)
        after = 0 if move.jobs == ALL_LOST else before + move.jobs
        repairs, services = map(_possible, (move.repair, move.service), flow.shape[-3:-1])
        for (c, to_c, by_repair), (j, to_j, by_service) in itertools.product(repairs, services):
            source = _Place(c if move.source == FAILED else _WORKING, j, before)
            target = _Place(to_c if move.target == FAILED else _WORKING, to_j, after)
            if move.jobs or source[:2] != target[:2]:
                yield _Jump(source, target, by_repair * by_service * flow[..., c, j, :])


def _possible(factors: Real, phases: int) -> list[tuple[int, int, Real]]:
    """From, to and the factor, of the entries that are not known to be 0."""
    if factors is None:
        return [(i, i, 1) for i in range(phases)]
    is_known = isinstance(factors, np.ndarray)
    return [
        (i, j, factors[i, j]) for i, j in np.ndindex(factors.shape) if not is_known or factors[i, j]
    ]


def _entries(like: State) -> tuple[np.ndarray, _Place]:
    """The class of each entry of the flattened state, and the shortest place that it counts."""
    *classes, repairs, services, levels = jax.eval_shape(type(like).by_phase, like).failed.shape
    count = int(np.prod(classes))
    owner, repair, service, k = np.indices((count, repairs, services, levels))
    failed = np.stack([owner, repair, service, k + 1])
    working, empty_failed = failed[:, :, 0].copy(), failed[..., 0, 0].copy()
    working[1], empty_failed[3] = _WORKING, 0
    parts = (working, failed, empty_failed)[: len(like)]
    owners, *places = np.concat([part.reshape(4, -1) for part in parts], axis=1)
    return owners, _Place(*places)
