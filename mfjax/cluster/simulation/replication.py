"""One replication of a cluster: its state between the compiled calls."""

import itertools

import jax
import numpy as np

from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation import events
from mfjax.cluster.simulation.arrivals import Arrivals
from mfjax.cluster.simulation.events import Clock, Rates, Rules, Servers, Totals
from mfjax.core.errors import InputError, spelt
from mfjax.core.shapes import Law
from mfjax.meanfield.simulation.statistics import aligned

_BATCH = 2**15  # of jobs that are drawn at once, on average
_ROWS = _BATCH * 9 // 8  # in a call
FIRST_ROOM, _ROOM_GROWTH = 2**4, 8  # of a queue; each size compiles anew
_FIRST_PLACES = 2**14  # in all queues together, if that gives each more room
_MOST_NUMBERS = 2**28  # in all replications, at eight bytes each


class Replication:
    """It starts with these numbers of jobs.

    Attributes:
        collapses: The time of each. With `restarts` it then begins again, with no jobs and all
            servers up.
    """

    def __init__(
        self,
        model: Cluster,
        random: np.random.Generator,
        arrivals: Arrivals,
        jobs: np.ndarray,
        is_down: np.ndarray,
        law: Law,
    ) -> None:
        self.arrivals, self._seed = arrivals, random.bit_generator.random_raw(1)[0]
        self.collapses: list[float] = []
        self._spare_sizes = np.zeros(0)
        self._fill(
            model, law, jobs, is_down, Clock(np.float64(0), 0, np.int64(0), np.uint64(0), (), 0)
        )

    def _fill(
        self, model: Cluster, law: Law, jobs: np.ndarray, is_down: np.ndarray, clock: Clock
    ) -> None:
        size, count, now = len(jobs), int(model.slot_count), float(clock.now)
        self._is_shared, times_out = model.balancer == "shared_queue", model.timeout is not None
        busy, numbers = np.minimum(jobs, count).astype(np.int64), np.arange(size)
        waiting = (jobs - busy).sum(keepdims=True) if self._is_shared else jobs - busy
        room = FIRST_ROOM
        while room <= waiting.max() + 1 or room * _ROOM_GROWTH * len(waiting) <= _FIRST_PLACES:
            room *= _ROOM_GROWTH

        def sized(counts: np.ndarray, width: int) -> np.ndarray:
            work = np.full((len(counts), width), np.inf)
            work[np.arange(width) < counts[:, None]] = self.arrivals.sizes(model, law, counts.sum())
            return work

        work, queued = np.sort(sized(busy, count)), sized(waiting, room).ravel()
        stretch = 1 + model.slowdown_or_zero * np.maximum(busy - 1.0, 0)
        departures = (now + work[:, 0] * stretch).view(np.int64) & -(2 ** (size - 1).bit_length())
        loads = np.where(
            is_down,
            events.NEVER,
            (busy if self._is_shared else busy + waiting) << events.JOBS_SHIFT,
        )
        order = np.argsort(is_down, kind="stable")
        self._servers = Servers(
            np.stack([work, np.zeros_like(work), *[np.full_like(work, -1)] * times_out], axis=1),
            np.stack([np.full(size, now), stretch, busy], axis=1),
            np.stack([np.zeros_like(queued), queued, *[np.full_like(queued, -1)] * times_out], 1),
            np.stack([0 * waiting, waiting], axis=1),
            order,
            np.argsort(order),
            events.tournament(departures | numbers),
            events.tournament(loads | numbers)
            if model.balancer in ("least_connections", "shared_queue")
            else [],
            np.zeros((_first_deadlines(model), 2)) if times_out else None,
        )
        ring = tuple(np.array([0, 0, jobs.sum()], np.int64)) * times_out
        working, none = np.int64(size - is_down.sum()), np.int64(0)
        self._clock = clock._replace(working=working, ring=ring, in_lead=none)

    @property
    def awaits_deadlines(self) -> bool:
        return bool(self._clock.ring) and self._clock.ring[0] < self._clock.ring[1]

    def run(
        self,
        rules: Rules,
        rates: Rates,
        model: Cluster,
        law: Law,
        until: float,
        replications: int,
        restarts: bool,
    ) -> Totals:
        now, total = float(self._clock.now), jax.tree.map(np.negative, self.snapshot(by_age=True))
        batches = 1 + int(self.arrivals.rate(model) * (until - now) / _BATCH)
        for start, end in itertools.pairwise(np.linspace(now, until, batches + 1)):
            rows = self.arrivals.rows(model, law, start, end)
            while True:
                jobs, count = np.empty((_ROWS + 1, 2 + rules.times_out)), min(len(rows), _ROWS)
                jobs[:count, :2], jobs[count] = rows[:count], np.inf
                if rules.times_out:
                    more = self.arrivals.sizes(model, law, len(jobs) - len(self._spare_sizes))
                    jobs[:, 2] = self._spare_sizes = np.append(self._spare_sizes, more)
                if self.collapses and not restarts:
                    rates = rates._replace(collapse=np.float64(np.inf))
                stop = end if count == len(rows) else rows[count, 0]
                self._servers, clock, totals = events.advance(
                    rules, self._servers, self._clock, rates, self._seed, jobs, stop
                )
                self._clock, totals = jax.tree.map(np.asarray, (clock, totals))
                total, rows = sum_of([total, totals]), rows[totals.counts[1] :]
                self._spare_sizes = self._spare_sizes[totals.counts[-2] :]
                self._make_room(replications, model)
                if rules.times_out and self._clock.ring[2] >= rates.collapse:
                    self.collapses.append(float(self._clock.now))
                    if restarts:
                        total = sum_of([total, self.snapshot(by_age=True)])
                        none = np.zeros(len(self._servers.order), int)
                        self._fill(model, law, none, none > 0, self._clock)
                if self._clock.now >= end:
                    break
        return sum_of([total, self.snapshot(by_age=True)])

    def snapshot(self, by_age: bool = False) -> Totals:
        """The servers in each state now; or the time since each last changed, which no call has."""
        servers, lengths = self._servers, np.array(self._servers.ends)[:, 1]
        since, _, busy = np.array(servers.status).T
        held = busy.astype(int) + (0 if self._is_shared else lengths)
        cells = np.where(np.array(servers.places) < self._clock.working, held + 1, 0)
        room = len(servers.queues) // len(lengths)
        size = 2 + servers.slots.shape[2] + room * (not self._is_shared)
        occupancy = np.bincount(cells, self._clock.now - since if by_age else None, size)
        shared = (np.arange(1 + room) == lengths[0]) * (1.0 - by_age)
        return Totals(np.zeros(len(events.COUNTS)), occupancy, shared, np.zeros(3 * events.BINS))

    def _make_room(self, replications: int, model: Cluster) -> None:
        ends, ring, deadlines = (
            np.array(self._servers.ends),
            self._clock.ring,
            self._servers.deadlines,
        )
        if ring and ring[1] - ring[0] >= len(deadlines) - 1:
            check_memory(replications * deadlines.size * _ROOM_GROWTH, model)
            self._servers = self._servers._replace(deadlines=np.tile(deadlines, (_ROOM_GROWTH, 1)))
        if ends[:, 1].max() < len(self._servers.queues) // len(ends) - 1:
            return
        queues = np.array(self._servers.queues)
        check_memory(replications * queues.size * _ROOM_GROWTH, model)
        # A ring that is repeated has its jobs in a row, from the same first place.
        queues = np.tile(queues.reshape(len(ends), -1, queues.shape[1]), (1, _ROOM_GROWTH, 1))
        self._servers = self._servers._replace(queues=queues.reshape(-1, queues.shape[2]))


def _first_deadlines(model: Cluster) -> int:
    """Room for the attempts of one timeout, in few sizes."""
    attempts = 2 * (1 + model.retry_count) * model.traffic * model.timeout
    check_memory(attempts, model)
    return _ROOM_GROWTH ** max(int(np.ceil(np.log(attempts + 1) / np.log(_ROOM_GROWTH))), 4)


def _widest_last(parts: list[Totals]) -> list[Totals]:
    return aligned([*parts, max(parts, key=lambda x: x.shared.shape[-1])])[:-1]


def sum_of(parts: list[Totals]) -> Totals:
    return Totals(*map(sum, zip(*_widest_last(parts), strict=True)))


def stack_of(parts: list[Totals]) -> Totals:
    return Totals(*map(np.stack, zip(*_widest_last(parts), strict=True)))


def check_memory(numbers: int, model: Cluster) -> None:
    if numbers > _MOST_NUMBERS:
        raise InputError.of(
            "servers",
            f"{model.servers:g}",
            f"is more than can be simulated: their slots and queues would take "
            f"{8e-9 * numbers:.2g} GB. Use fewer {spelt('replications')}, or "
            f"{spelt('equilibrium')}.",
        )
