"""The flows of a farm, as the jumps and rates of a population model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.models.tails import PhaseTails, State, masses
from mfjax.queueing.moves import Flows, Server
from mfjax.runtime.tracing import Real

_WORKING = -1  # in place of a phase of repair


class _Place(NamedTuple):
    """The state of one server. The phase of service does not count if it holds no job."""

    repair: Any
    service: Any
    length: Any


class _Move(NamedTuple):
    source: _Place
    target: _Place
    rates: Array  # [..., k]


def transitions_of(server: Server, flows: Flows, like: State, shares: Array) -> tuple[Array, Array]:
    """The jumps of the flattened state, and their rates. `shares` are those of the classes."""
    moves = list(_moves(server, flows, empty_servers_fail=isinstance(like, PhaseTails)))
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


def _moves(server: Server, flows: Flows, empty_servers_fail: bool) -> Iterator[_Move]:
    service, repair = server.service, server.repair
    services, repairs = range(len(service.initial)), range(len(repair.initial))
    k = np.arange(1, flows.service.shape[-1] + 1)
    serving, failing, repairing = (masses(x) for x in (flows.service, flows.failures, flows.repair))
    repair_steps = [(c, _WORKING, rate) for (c,), rate in _possible(repair.exits)]
    repair_steps += [(c, to, rate) for (c, to), rate in _possible(repair.changes)]

    for j in services:
        busy = _Place(_WORKING, j, k)
        yield _Move(busy._replace(length=k - 1), busy, flows.to_working[..., j, :])
        for c in repairs:
            yield _Move(_Place(c, j, k - 1), _Place(c, j, k), flows.to_failed[..., c, j, :])
        for (to,), chance in (
            _possible(service.initial) if _may_be_positive(service.exits, j) else ()
        ):
            rates = service.exits[j] * chance * serving[..., j, :]
            yield _Move(busy, _Place(_WORKING, to, k - 1), rates)
        for (c,), chance in _possible(repair.initial):
            yield _Move(busy, _Place(c, j, 0 if server.drops else k), chance * failing[..., j, :])
        for c, to, rate in repair_steps:
            yield _Move(_Place(c, j, k), _Place(to, j, k), rate * repairing[..., c, j, :])
    for (j, to), rate in _possible(service.changes):
        yield _Move(_Place(_WORKING, j, k), _Place(_WORKING, to, k), rate * serving[..., j, :])

    if empty_servers_fail:
        for (c,), chance in _possible(repair.initial):
            yield _Move(_Place(_WORKING, 0, 0), _Place(c, 0, 0), chance * flows.idle_failures)
        for c, to, rate in repair_steps:
            yield _Move(_Place(c, 0, 0), _Place(to, 0, 0), rate * flows.empty_repair[..., c, None])


def _may_be_positive(weights: Real, index: Any) -> bool:
    return not isinstance(weights, np.ndarray) or bool(weights[index])


def _possible(weights: Real) -> list[tuple[tuple[int, ...], Real]]:
    """The indices and values of the entries that are not known to be 0, nor on a diagonal."""
    indices = (i for i in np.ndindex(weights.shape) if len({*i}) == len(i))
    return [(index, weights[index]) for index in indices if _may_be_positive(weights, index)]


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
