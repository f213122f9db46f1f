"""Replications of a cluster that run side by side, and their averages over stretches of time."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mfjax.cluster.bursts import environment_of
from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation.layout import NONE, Log
from mfjax.cluster.simulation.replication import (
    MOST_BYTES,
    Replication,
    Totals,
    generators_of,
    initial_jobs,
    on_threads,
)
from mfjax.cluster.simulation.segments import NO_LOG, Timetable, inputs_of, service_law_of
from mfjax.core.moments import LightTraffic, Moments
from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import PhaseTails, State
from mfjax.meanfield.simulation.process import Collapses, Sample, TimeScales, rarest_visits
from mfjax.meanfield.simulation.timed import UNSEEN

_MOST_TAIL_ENTRIES = 2**22  # in all replications; the measures count longer queues too


class Counts(NamedTuple):
    """What a whole cluster holds and does: at an instant, or on average over a time.

    Attributes:
        servers: Up or down.
        down: The servers that are down.
        slots_up: The slots of the servers that are up.
        slots_busy: The jobs in service.
        jobs: Those and the jobs that wait.
        failures: The rate at which servers fail.
        served: The rate at which jobs are served.
        tails: The servers with at least k = 1, 2, ... jobs.
    """

    servers: Real
    down: Real
    slots_up: Real
    slots_busy: Real
    jobs: Real
    failures: Real
    served: Real
    tails: Real


class ClusterProcess:
    """Replications of a cluster, as a `Process` that `lengths.steady_state` can run.

    Args:
        cluster: The cluster with the mean of each parameter that changes.
        timetable: The clusters that it is in turn.
        start: The state at time 0.
        keys: One random key for each replication.
        log: Any events to replay.
    """

    absorbed = False
    steps_a_minute = 10**9

    def __init__(
        self, cluster: Cluster, timetable: Timetable, start: State, keys: Array, log: Log = NO_LOG
    ) -> None:
        self.cluster, self.inputs = cluster, inputs_of(timetable, log)
        self.initial = initial_jobs(timetable.clusters[self.inputs.first_segment], start)
        self.clusters, self.generators = timetable.clusters, generators_of(keys)
        self.job_unit = 1 / float(self.inputs.rules["tick_rate"][0])
        self.period = float(timetable.edges[-1]) if timetable.edges[-1] < np.inf else 0.0
        self._law, self._phase_shares = service_law_of(cluster), np.asarray(cluster.phase_shares())
        self._bursts = [environment_of(x) for x in (cluster.bursts, cluster.failure_bursts)]
        self._now, self._levels, self.work, self.events = 0.0, 2, 0, 0

    @functools.cached_property
    def _runs(self) -> list[Replication]:
        share = MOST_BYTES // len(self.generators)
        return [Replication(self.inputs, self.initial, x, 1, share) for x in self.generators]

    @property
    def time_scale(self) -> float:
        cluster = self.cluster
        if not cluster.has_traffic:
            return float(cluster.mttr)
        return float(cluster.service_time / (1 + cluster.offered_load / cluster.servers))

    @property
    def step_rate(self) -> float:
        segments = self.inputs.segments
        lengths = np.diff(segments["end"], prepend=0)
        weights = np.where(lengths < np.inf, lengths, len(lengths) == 1)
        arrivals = segments["traffic"] + segments["servers"] * segments["failure_rate"]
        switches = sum(x.shares @ x.switches.sum(1) for x in self._bursts)
        changes = len(segments) / self.period if self.period else 0
        rate = 2 * np.average(arrivals, weights=weights) + switches + changes
        return float(rate * len(self.generators))

    @property
    def collapses(self) -> Collapses:
        return Collapses([run.collapses for run in self._runs], self._now)

    def average(self, duration: float) -> Sample:
        self.run_until(self._now + duration, restarts=True)
        return self.collect(duration)

    def run_until(self, end: float, restarts: bool = False) -> None:
        """If it `restarts`, a replication that collapses begins again from empty."""
        self._now = end
        self._for_each(lambda run, is_cancelled: run.run_until(end, is_cancelled, restarts))

    def finish_jobs(self) -> None:
        """At the end of a log of jobs, run on until none is left.

        That time counts for the jobs, but not for the servers.
        """

        def finish(run: Replication, is_cancelled: threading.Event) -> None:
            totals, time_by_down = run.run.totals.copy(), run.run.time_by_down.copy()
            run.run_while(
                lambda: run.state["jobs"] or run.state["first_awaited"] != NONE, is_cancelled
            )
            for name in "servers", "down", "slots_up", "failures":
                run.run.totals[name] = totals[name]
            run.run.time_by_down[...] = time_by_down

        self._for_each(finish)

    def _for_each(self, function: Callable[[Replication, threading.Event], None]) -> None:
        on_threads(function, self._runs, cores())

    def collect(self, duration: float) -> Sample:
        """Return the averages since the last call, which was so long ago."""
        levels = _MOST_TAIL_ENTRIES // (len(self._runs) * len(self._phase_shares))
        counts, tallies, histograms = [], [], []
        for run in self._runs:
            totals = run.collect()
            counts.append(self._mean_counts(totals, duration, levels))
            tallies.append(totals.tallies)
            histograms.append(np.vstack([totals.histograms[0], totals.time_by_down]) / duration)
            self.work = self.events = self.events + int(totals.totals["events"][0])

        sample, tally = self.sample_of(self.cluster, counts), np.concat(tallies)
        server_time = duration * np.array([x.servers for x in counts])
        flows = {name: tally[name] / server_time for name in ("dropped", "delayed")}
        flows["turned_away"] = tally["turned_away"] / tally["arrived"].clip(1)
        if self.cluster.timeout is not None:
            flows |= {name: tally[name] / server_time for name in ("requests", "retried", "failed")}
        return sample._replace(moments=sample.moments._replace(**flows), times=np.stack(histograms))

    def _mean_counts(self, totals: Totals, duration: float, levels: int) -> Counts:
        by_length, by_held = totals.time_by_length / duration, totals.time_by_held / duration
        names = "servers", "down", "slots_up", "slots_busy", "failures"
        return Counts(
            **{name: totals.totals[name][0] / duration for name in names},
            jobs=by_length @ np.arange(len(by_length)) + by_held @ np.arange(len(by_held)),
            served=totals.tallies["served"][0] / duration,
            tails=tails_of(self.cluster, by_length, by_held)[:levels],
        )

    def sample_of(self, cluster: Cluster, by_replication: list[Counts]) -> Sample:
        """Form the state and the moments, as if no job had waited or been lost."""
        longest = max(len(x.tails) for x in by_replication)
        self._levels = max(self._levels, 2 ** longest.bit_length())  # few sizes, which never shrink
        levels = min(self._levels, cluster.longest_queue or self._levels)
        padded = (x._replace(tails=np.pad(x.tails, (0, levels))[:levels]) for x in by_replication)
        counts = jax.tree.map(lambda *parts: np.stack(parts), *padded)

        down, zero = counts.down / counts.servers, np.zeros(len(by_replication))
        # Servers that are being taken away may still be busy, beyond the slots of those that stay.
        utilisation = np.minimum(counts.slots_busy / counts.slots_up.clip(1e-300), 1)
        tails = np.minimum(counts.tails / counts.servers[:, None], 1 - down[:, None])
        moments = Moments(
            busy=utilisation * (1 - down),
            down=down,
            jobs=counts.jobs / counts.servers,
            jobs_squared=tails @ np.arange(1.0, 2 * levels, 2),
            served=counts.served / counts.servers,
            dropped=zero,
            turned_away=zero,
            light_traffic=LightTraffic(1 + zero, float(cluster.service_time or 1) + zero, zero),
            waiting=np.maximum(counts.jobs - counts.slots_busy, 0) / counts.servers,
            delayed=zero,
            failures=counts.failures / counts.servers,
        )
        by_phase = tails[:, None] * self._phase_shares[:, None]
        state = PhaseTails(by_phase, np.zeros_like(by_phase)[:, None], down[:, None])
        services = rarest_visits(self._law) * float(cluster.traffic or 0) + zero
        return Sample(state, moments, np.stack([services, counts.failures], axis=1))

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        cluster, (services, failures) = self.cluster, sample.rates.sum(0)
        stretch = 1 + cluster.slowdown_or_zero * (cluster.slot_count - 1)
        longest_service = np.linalg.inv(-self._law.generator).sum(1).max()
        relaxation = longest_service * (cluster.service_time or cluster.mttr) * stretch
        service = "a service" if rarest_visits(self._law) == 1 else "the rarest phase of a service"
        rarest = [(services or np.inf, service)]
        if cluster.mtbf is not None:
            crew = (cluster.technicians or np.inf) / cluster.servers
            backlog = sample.moments.down.mean() / crew / cluster.chain().stages
            relaxation = max(relaxation, cluster.mttr * max(1, backlog) + (cluster.lead_time or 0))
            rarest.append((failures or np.inf, "a failure"))
        for bursts, kind in zip(self._bursts, ("a burst", "a wave of failures"), strict=True):
            if len(bursts.shares) > 1:
                visits = np.min(bursts.shares * bursts.switches.sum(1)) * len(self.generators)
                relaxation = max(relaxation, bursts.memory())
                rarest.append((float(visits), kind))
        rate, kind = min(rarest)
        return TimeScales(float(relaxation), kind, rate)

    def least_half_widths(self, duration: float) -> dict[str, float]:
        """Too few jobs may be lost, or wait, for their number to vary."""
        arrivals = float(self.cluster.traffic or 0) * duration * len(self.generators)
        names = ["loss_probability", "wait_probability"] if arrivals else []
        return dict.fromkeys(names, UNSEEN / (arrivals or 1))


def tails_of(cluster: Cluster, by_length: np.ndarray, by_held: np.ndarray) -> np.ndarray:
    """Count the servers with at least k = 1, 2, ... jobs.

    Args:
        cluster: For its servers and slots.
        by_length: The servers with exactly 0, 1, ... jobs.
        by_held: The chances that shared queues hold 0, 1, ... jobs. Those jobs count as spread
            evenly over the servers, behind their slots.
    """
    tails = np.cumsum(by_length[:0:-1])[::-1]
    if len(by_held) > 1:
        at_least, slots = np.cumsum(by_held[:0:-1])[::-1], round(cluster.slot_count)
        spread = np.add.reduceat(at_least, np.arange(0, len(at_least), round(cluster.servers)))
        tails = np.pad(tails.astype(float), (0, slots + len(spread)))
        tails[slots : slots + len(spread)] += spread
    return np.trim_zeros(tails, "b")
