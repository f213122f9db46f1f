"""Replications of a cluster, job by job, and the averages of their events."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count, spelt
from mfjax.models.cluster import Cluster
from mfjax.models.shapes import Law
from mfjax.models.tails import LightTraffic, Moments, PhaseTails, State
from mfjax.runtime.threads import cores
from mfjax.simulation import events
from mfjax.simulation.arrivals import Arrivals, Recorded, drawn_sizes, environment_of, failure_rate
from mfjax.simulation.attempts import laws_of, shape_of
from mfjax.simulation.census import placed
from mfjax.simulation.events import Clock, Rates, Rules, Servers, Totals
from mfjax.simulation.process import Sample, TimeScales
from mfjax.simulation.servers import rarest_visits
from mfjax.simulation.statistics import aligned
from mfjax.simulation.timed import UNSEEN

_BATCH = 2**15  # of jobs that are drawn at once, on average
_ROWS = _BATCH * 9 // 8  # in a call
_FIRST_ROOM, _ROOM_GROWTH = 2**4, 8  # of a queue; each size compiles anew
_FIRST_PLACES = 2**14  # in all queues together, if that gives each more room
_MOST_NUMBERS = 2**28  # in all replications, at eight bytes each
_TICKS = 2**20  # in a service time


class ClusterProcess:
    """Replications of a cluster."""

    absorbed = False
    steps_a_minute = 10**9
    period = 0.0

    def __init__(
        self,
        model: Cluster,
        servers: int,
        start: State,
        keys: Array,
        recorded: Recorded | None = None,
    ) -> None:
        self._size, self._slots = servers, check_count("slots", model.slot_count)
        _check_memory(len(keys) * servers * 2 * (self._slots + _FIRST_ROOM), model)
        farm, self._model, self.work, self.events = model.of_one_slot(), model, 0, 0
        self._service_time, self._buffer = float(1 / farm.service_rate), farm.buffer or 2**32
        shape, self.job_unit = shape_of(farm), self._service_time / _TICKS
        self._law, self._levels, self._now = laws_of(farm)[0], 0, 0.0
        jobs, _, conditions = shape.decoded(placed(start, np.array([servers]), self._law))
        self._rules = Rules(model.balancer, shape.d1, model.mtbf is not None or conditions.any())
        self._phase_shares = np.asarray(model.phase_shares(), float)
        self._environments = [*map(environment_of, (model.bursts, model.failure_bursts))]
        self._runs = []
        for random in map(np.random.default_rng, np.asarray(jax.random.key_data(keys))):
            arrivals = Arrivals(self._environments, recorded or Recorded(), random)
            held = jobs * (conditions == 0)
            self._runs.append(_Run(model, random, arrivals, held, conditions > 0, self._law))

    @property
    def time_scale(self) -> float:
        if not self._model.has_traffic:
            return float(self._model.mttr)
        return float(self._model.service_time / (1 + self._model.offered_load / self._size))

    @property
    def step_rate(self) -> float:
        return 2 * self._runs[0].arrivals.rate(self._model) * len(self._runs)

    @property
    def has_jobs(self) -> bool:
        held = self._snapshot()
        return bool(held.occupancy[:, 2:].any() or held.shared[:, 1:].any())

    @property
    def _traffic(self) -> float:
        return float(self._model.traffic or 0)

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        """A job keeps the size with which it came."""
        if any(model.slot_count != self._slots for model in models):
            raise InputError(f"slots cannot change in a simulation. Use {spelt('equilibrium')}.")
        farms, own = [model.of_one_slot() for model in models], (self._model, self._law)
        draws = max([self._rules.most_draws, *(shape_of(farm).d1 for farm in farms)])
        self._rules = self._rules._replace(most_draws=draws)
        choices = [(model, laws_of(farm)[0]) for model, farm in zip(models, farms, strict=True)]

        def switch(index: int | None) -> None:
            self._model, self._law = own if index is None else choices[index]

        return switch

    def average(self, duration: float) -> Sample:
        return self.sample_of(self.run_until(self._now + duration), duration)

    def sample_of(self, totals: Totals, duration: float) -> Sample:
        totals = jax.tree.map(lambda x: x / duration, totals)
        flows = dict(zip(events.COUNTS, totals.counts.T / self._size, strict=True))
        arrivals = self._traffic / self._size or 1
        return self._sample(totals, flows | {"turned_away": flows["turned_away"] / arrivals})

    def observe(self, duration: float) -> Sample:
        """Its shares of the jobs are of those that came on the way."""
        counts = dict(
            zip(events.COUNTS, self.run_until(self._now + duration).counts.T, strict=True)
        )
        totals = self._snapshot()
        model, held = self._model, np.arange(totals.occupancy.shape[1] - 1)
        busy, shares = np.minimum(held, self._slots), totals.occupancy[:, 1:] / self._size
        speeds = busy / (1 + model.slowdown_or_zero * (busy - 1).clip(0))
        served = shares @ speeds / (model.service_time or 1)
        dropped = failure_rate(model) * shares @ held
        turned_away, delayed = (
            counts[x] / counts["arrived"].clip(1) for x in ("turned_away", "delayed")
        )
        flows = {"served": served, "dropped": dropped, "turned_away": turned_away}
        sample = self._sample(totals, flows | {"delayed": delayed.clip(max=1) * (served + dropped)})
        return sample._replace(times=None)

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        model, (services, failures) = self._model, sample.rates.sum(0)
        stretch = 1 + model.slowdown_or_zero * (self._slots - 1)
        relaxation = np.linalg.inv(-self._law.generator).sum(1).max() * self._service_time * stretch
        service = "a service" if rarest_visits(self._law) == 1 else "the rarest phase of a service"
        rarest = [(services or np.inf, service)]
        if model.mtbf is not None:
            crew = (model.technicians or np.inf) / self._size
            relaxation = max(relaxation, model.mttr * max(1, sample.moments.down.mean() / crew))
            rarest.append((failures or np.inf, "a failure"))
        for bursts, kind in zip(self._environments, ("a burst", "a wave of failures"), strict=True):
            if len(bursts.shares) > 1:
                visits = np.min(bursts.shares * bursts.switches.sum(1)) * len(self._runs)
                relaxation = max(relaxation, bursts.memory())
                rarest.append((float(visits), kind))
        return TimeScales(float(relaxation), *min(rarest)[::-1])

    def least_half_widths(self, duration: float) -> dict[str, float]:
        """Too few jobs may be lost, or wait, for their number to vary."""
        arrivals = self._traffic * duration * len(self._runs)
        names = ["loss_probability", "wait_probability"] if arrivals else []
        return dict.fromkeys(names, UNSEEN / (arrivals or 1))

    def run_until(self, end: float) -> Totals:
        model, self._now = self._model, end
        rates = Rates(
            np.int64(model.d1 or 1),
            np.int64(model.buffer or 2**32),
            np.float64(model.slowdown_or_zero),
            np.float64(0 if model.mttr is None else 1 / model.mttr),
            np.float64(self._size if model.technicians is None else model.technicians),
            np.float64(self.job_unit),
        )

        def run(one: _Run) -> Totals:
            with jax.enable_x64(True):
                return one.run(self._rules, rates, model, self._law, end, len(self._runs))

        # One thread until the steps are compiled, or each would compile them.
        first = run(self._runs[0])
        with ThreadPoolExecutor(cores()) as pool:
            totals = _stacked([first, *pool.map(run, self._runs[1:])])
        self.work = self.events = self.events + int(totals.counts[:, 0].sum())
        return totals

    def _snapshot(self) -> Totals:
        return _stacked([run.snapshot() for run in self._runs])

    def _sample(self, totals: Totals, flows: dict[str, np.ndarray]) -> Sample:
        """`totals` are per unit of time, and `flows` per server too."""
        model, down = self._model, totals.occupancy[:, 0] / self._size
        tails = np.cumsum(totals.occupancy[:, :1:-1], 1)[:, ::-1] / self._size
        if model.balancer == "shared_queue":  # its jobs count as spread evenly
            longer = np.cumsum(totals.shared[:, :0:-1], 1)[:, ::-1] / self._size
            longer = np.add.reduceat(longer, np.arange(0, longer.shape[1], self._size), axis=1)
            tails = np.hstack([tails, longer])
        self._levels = max(np.flatnonzero(tails.any(0)).max(initial=0) + 2, self._levels)
        levels = min(2 ** int(self._levels - 1).bit_length(), self._buffer)
        waiting, busy = tails[:, self._slots :].sum(1), tails[:, : self._slots].sum(1)
        moments = Moments(
            busy=busy / self._slots,
            down=down,
            jobs=busy + waiting,
            jobs_squared=tails @ np.arange(1.0, 2 * tails.shape[1], 2),
            light_traffic=LightTraffic(
                1 + 0 * down, float(model.service_time or 1) + 0 * down, 0 * down
            ),
            waiting=waiting,
            **{name: flows[name] for name in ("served", "dropped", "turned_away", "delayed")},
        )
        tails = np.pad(tails, [(0, 0), (0, levels)])[:, None, :levels] * self._phase_shares[:, None]
        state = PhaseTails(tails, np.zeros_like(tails)[:, None], down[:, None])
        services = rarest_visits(self._law) * self._traffic + 0 * down
        rates = np.stack([services, failure_rate(model) * self._size * (1 - down)], axis=1)
        return Sample(state, moments, rates, totals.times.reshape(len(down), 3, -1))


class _Run:
    """One replication, which starts with these numbers of jobs."""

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
        size, count = len(jobs), int(model.slot_count)
        self._is_shared, mean = model.balancer == "shared_queue", model.service_time or 0
        busy, numbers = np.minimum(jobs, count).astype(np.int64), np.arange(size)
        waiting = (jobs - busy).sum(keepdims=True) if self._is_shared else jobs - busy
        room = _FIRST_ROOM
        while room <= waiting.max() + 1 or room * _ROOM_GROWTH * len(waiting) <= _FIRST_PLACES:
            room *= _ROOM_GROWTH

        def sized(counts: np.ndarray, width: int) -> np.ndarray:
            work = np.full((len(counts), width), np.inf)
            work[np.arange(width) < counts[:, None]] = mean * drawn_sizes(law, random, counts.sum())
            return work

        work, queued = np.sort(sized(busy, count)), sized(waiting, room).ravel()
        stretch = 1 + model.slowdown_or_zero * np.maximum(busy - 1.0, 0)
        departures = (work[:, 0] * stretch).view(np.int64) & -(2 ** (size - 1).bit_length())
        loads = np.where(
            is_down,
            events.NEVER,
            (busy if self._is_shared else busy + waiting) << events.JOBS_SHIFT,
        )
        order = np.argsort(is_down, kind="stable")
        self._servers = Servers(
            np.stack([work, np.zeros_like(work)], axis=1),
            np.stack([np.zeros(size), stretch, busy], axis=1),
            np.stack([np.zeros_like(queued), queued], axis=1),
            np.stack([0 * waiting, waiting], axis=1),
            order,
            np.argsort(order),
            events.tournament(departures | numbers),
            events.tournament(loads | numbers)
            if model.balancer in ("least_connections", "shared_queue")
            else [],
        )
        self._clock = Clock(
            np.float64(0), np.int64(size - is_down.sum()), np.int64(0), np.uint64(0)
        )

    def run(
        self, rules: Rules, rates: Rates, model: Cluster, law: Law, until: float, replications: int
    ) -> Totals:
        now, total = float(self._clock.now), jax.tree.map(np.negative, self.snapshot(by_age=True))
        batches = 1 + int(self.arrivals.rate(model) * (until - now) / _BATCH)
        for start, end in itertools.pairwise(np.linspace(now, until, batches + 1)):
            rows = self.arrivals.rows(model, law, start, end)
            while True:
                jobs, count = np.empty((_ROWS + 1, 2)), min(len(rows), _ROWS)
                jobs[:count], jobs[count] = rows[:count], np.inf
                stop = end if count == len(rows) else rows[count, 0]
                self._servers, clock, totals = events.advance(
                    rules, self._servers, self._clock, rates, self._seed, jobs, stop
                )
                self._clock, totals = jax.tree.map(np.asarray, (clock, totals))
                total, rows = sum_of([total, totals]), rows[totals.counts[1] :]
                self._make_room(replications, model)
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
        ends = np.array(self._servers.ends)
        if ends[:, 1].max() < len(self._servers.queues) // len(ends) - 1:
            return
        queues = np.array(self._servers.queues)
        _check_memory(replications * queues.size * _ROOM_GROWTH, model)
        # A ring that is repeated has its jobs in a row, from the same first place.
        queues = np.tile(queues.reshape(len(ends), -1, 2), (1, _ROOM_GROWTH, 1))
        self._servers = self._servers._replace(queues=queues.reshape(-1, 2))


def _widest_last(parts: list[Totals]) -> list[Totals]:
    return aligned([*parts, max(parts, key=lambda x: x.shared.shape[-1])])[:-1]


def sum_of(parts: list[Totals]) -> Totals:
    return Totals(*map(sum, zip(*_widest_last(parts), strict=True)))


def _stacked(parts: list[Totals]) -> Totals:
    return Totals(*map(np.stack, zip(*_widest_last(parts), strict=True)))


def _check_memory(numbers: int, model: Cluster) -> None:
    if numbers > _MOST_NUMBERS:
        raise InputError.of(
            "servers",
            f"{model.servers:g}",
            f"is more than can be simulated: their slots and queues would take "
            f"{8e-9 * numbers:.2g} GB. Use fewer {spelt('replications')}, or "
            f"{spelt('equilibrium')}.",
        )
