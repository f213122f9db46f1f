"""Replications of a cluster, job by job, and the averages of their events."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array

from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation import events
from mfjax.cluster.simulation.arrivals import Arrivals, Recorded, environment_of, failure_rate
from mfjax.cluster.simulation.events import Rates, Rules, Totals
from mfjax.cluster.simulation.replication import FIRST_ROOM, Replication, check_memory, stack_of
from mfjax.core.errors import InputError, check_count, spelt
from mfjax.core.moments import LightTraffic, Moments
from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.placement import with_these_settings
from mfjax.core.shapes import Law
from mfjax.core.tails import PhaseTails, State
from mfjax.meanfield.simulation.process import (
    Collapses,
    Sample,
    TimeScales,
    rarest_visits,
    whole_samples,
)
from mfjax.meanfield.simulation.rounding import placed
from mfjax.meanfield.simulation.timed import UNSEEN

_TICKS = 2**20  # in a service time
_NEARLY_FULL = 0.9
_INSTANT = 1e-9  # repair times, for a lead time of 0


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
        check_memory(len(keys) * servers * 2 * (self._slots + FIRST_ROOM), model)
        self._model, self.work, self.events = model, 0, 0
        self._service_time = float(model.service_time if model.has_traffic else model.mttr)
        self._buffer, self.job_unit = model.longest_queue or 2**32, self._service_time / _TICKS
        self._law, self._levels, self._now = _law_of(model), 0, 0.0
        # A server's code counts through its jobs, the phase of its service, and up or down.
        rest, conditions = np.divmod(placed(start, np.array([servers]), self._law), 2)
        jobs = rest // len(self._law.initial)
        can_fail = model.mtbf is not None or bool(conditions.any())
        has = (x is not None for x in (model.timeout, model.lead_time))
        self._rules = Rules(model.balancer, _draws(model), can_fail, *has)
        self._phase_shares = np.asarray(model.phase_shares(), float)
        self._environments = [*map(environment_of, (model.bursts, model.failure_bursts))]
        self._runs = []
        for random in map(np.random.default_rng, np.asarray(jax.random.key_data(keys))):
            arrivals = Arrivals(self._environments, recorded or Recorded(), random)
            held = jobs * (conditions == 0)
            self._runs.append(Replication(model, random, arrivals, held, conditions > 0, self._law))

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
        is_awaited = any(run.awaits_deadlines for run in self._runs)
        return bool(is_awaited or held.occupancy[:, 2:].any() or held.shared[:, 1:].any())

    @property
    def collapses(self) -> Collapses:
        return Collapses([run.collapses for run in self._runs], self._now)

    @property
    def _traffic(self) -> float:
        return float(self._model.traffic or 0)

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        """A job keeps the size with which it came."""
        if any(model.slot_count != self._slots for model in models):
            raise InputError(f"slots cannot change in a simulation. Use {spelt('equilibrium')}.")
        own = self._model, self._law
        draws = max([self._rules.most_draws, *map(_draws, models)])
        self._rules = self._rules._replace(most_draws=draws)
        choices = [(model, _law_of(model)) for model in models]

        def switch(index: int | None) -> None:
            self._model, self._law = own if index is None else choices[index]

        return switch

    def average(self, duration: float) -> Sample:
        return self.sample_of(self.run_until(self._now + duration, restarts=True), duration)

    def sample_of(self, totals: Totals, duration: float) -> Sample:
        totals = jax.tree.map(lambda x: x / duration, totals)
        flows = dict(zip(events.COUNTS, totals.counts.T / self._size, strict=True))
        arrivals = self._traffic / self._size + flows["retried"] + (self._traffic == 0)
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
        flows |= {name: counts[name] for name in ("arrived", "retried", "failed")}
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
            repair = model.mttr * max(1, sample.moments.down.mean() / crew / model.chain().stages)
            relaxation = max(relaxation, repair + (model.lead_time or 0))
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

    def run_until(self, end: float, restarts: bool = False) -> Totals:
        """If it `restarts`, a replication that collapses is emptied."""
        model, self._now = self._model, end
        rates = Rates(
            np.int64(model.d1 or 1),
            np.int64(model.buffer or 2**32),
            np.float64(model.slowdown_or_zero),
            np.float64(0 if model.mttr is None else 1 / model.mttr),
            np.float64(self._size if model.technicians is None else model.technicians),
            np.float64(self.job_unit),
            np.float64(model.timeout or 0),
            np.float64(check_count("retries", model.retry_count, 0)),
            np.float64(_collapse(model)),
            np.float64(1 / (model.lead_time or _INSTANT * (model.mttr or 1))),
        )

        @with_these_settings
        def run(one: Replication) -> Totals:
            with jax.enable_x64(True):
                return one.run(self._rules, rates, model, self._law, end, len(self._runs), restarts)

        # One thread until the steps are compiled, or each would compile them.
        first = run(self._runs[0])
        with ThreadPoolExecutor(cores()) as pool:
            totals = stack_of([first, *pool.map(run, self._runs[1:])])
        self.work = self.events = self.events + int(totals.counts[:, 0].sum())
        return totals

    def _snapshot(self) -> Totals:
        return stack_of([run.snapshot() for run in self._runs])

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
        if self._rules.times_out:
            retried, failed = (1.0 * flows[name] for name in ("retried", "failed"))
            requests = flows["arrived"] - retried
            moments = moments._replace(requests=requests, retried=retried, failed=failed)
        tails = np.pad(tails, [(0, 0), (0, levels)])[:, None, :levels] * self._phase_shares[:, None]
        state = PhaseTails(tails, np.zeros_like(tails)[:, None], down[:, None])
        services = rarest_visits(self._law) * self._traffic + 0 * down
        rates = np.stack([services, failure_rate(model) * self._size * (1 - down)], axis=1)
        return Sample(state, moments, rates, totals.times.reshape(len(down), 3, -1))


def _law_of(model: Cluster) -> Law:
    return Law(*(np.asarray(x, float) for x in model.service_law()))


def _draws(model: Cluster) -> int:
    """Count the servers that the balancer draws for a job."""
    has_draws = model.has_traffic and model.d1 is not None
    return whole_samples("d1", float(model.d1)) if has_draws else 1


def _collapse(model: Cluster) -> float:
    """The jobs that make one. There is none if it would not sustain itself."""
    if model.timeout is None or not model.traffic:
        return np.inf
    waiting = float(model.collapsed_queue - model.slot_count)
    spare = max(model.timeout - waiting * model.offered_load / model.traffic, 0)
    late = np.exp(-spare / model.service_time)  # about, of the jobs that find so long a queue
    if model.offered_load * (late ** np.arange(1 + model.retry_count)).sum() <= model.servers:
        return np.inf
    return float(model.servers * (model.slot_count + _NEARLY_FULL ** bool(model.buffer) * waiting))
