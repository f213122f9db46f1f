"""A log's own jobs or failures, run through a cluster."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from mfjax.cluster import servers_down
from mfjax.cluster.model import TIMES, Cluster
from mfjax.cluster.simulation.layout import Log
from mfjax.cluster.simulation.segments import timetable_of
from mfjax.core.errors import InputError, spelt, warn_of_accuracy
from mfjax.core.periodic import Periodic
from mfjax.core.tails import State
from mfjax.core.units import written_time
from mfjax.logs.history import History, unrounded, within_period
from mfjax.logs.incidents import Outages
from mfjax.logs.jobs import Jobs
from mfjax.meanfield.simulation.process import Sample

_PIECE = 2**24  # events in all replications, between two reports of progress
_USUAL_EVENTS = 2**23  # in all replications together
_RELAXATIONS = 10  # of the servers down, before the first job comes
_MARGIN = 0.05  # of the incidents' window, by which the jobs may lie outside it
# A log fits the model if their mtbfs differ by no more than the larger of these.
_STANDARD_ERRORS = 2
_RELATIVE_DIFFERENCE = 0.05
_MOST_FAILURES = 10**7  # to which a log is scaled
_ALIKE = 7  # the ratio within which plain numbers are seen to be in a log's seconds


class Replay(NamedTuple):
    """Its times are in seconds, and count from `origin` on the logs' clock.

    Attributes:
        model: With the logs' means in place of what they replace.
        log: The events to replay.
        start: From here to `end` it measures. Before that only servers fail and are repaired.
        told: What is replayed, in a sentence.
    """

    model: Any
    log: Log
    origin: float
    start: float
    end: float
    told: str

    @classmethod
    def of(cls, model: Any, history: History, logged_servers: int | None) -> "Replay":
        outages, jobs, own = history.outages, history.jobs, cluster_in(model)
        changes: dict[str, Any] = {}
        arrivals, sizes, failures, told = None, None, None, []
        if outages is not None:
            failures, changes, words = _failures(outages, own, logged_servers)
            first, last = origin, _ = outages.window
            told.append(words)
        if jobs is not None:
            arrivals, sizes, more, words = _jobs(jobs)
            first, last, changes = arrivals[0], arrivals[-1], changes | more
            told.insert(0, words)
        _check_seconds(model, changes)
        model = changed(model, changes)
        if outages is None:
            origin = first - _lead_in(cluster_in(model))
        else:
            _check_together((first, last), outages.window)
            origin = min(origin, first)
            if logged_servers is None:
                _check_log_is_of(own, outages)

        arrivals, failures = (
            None if x is None else _strict(x - origin) for x in (arrivals, failures)
        )
        measured: Any = failures if arrivals is None else arrivals
        end = np.nextafter(max(measured[-1], last - origin), np.inf)
        words = f"A replay of {' and of '.join(told)}, over {written_time(last - first)}."
        parts = arrivals, sizes, failures
        log = Log(*(np.zeros(0) if x is None else np.array(x, float) for x in parts))
        return cls(model, log, origin, first - origin, end, words)

    @property
    def replications(self) -> int:
        """By default. They differ only in what the logs do not fix, as the balancer's draws."""
        cluster = cluster_in(self.model)
        rate = (cluster.traffic or 0) + cluster.servers / (cluster.mtbf or math.inf)
        return int(np.clip(_USUAL_EVENTS / (2 * rate * (self.end - self.start)), 2, 32))

    def process(self, start: State, keys: Array, max_events: int) -> Any:
        from mfjax.cluster.simulation.process import ClusterProcess  # numba loads slowly

        cluster = cluster_in(self.model)
        timetable = timetable_of(self.model)
        if isinstance(self.model, Periodic):
            phase = within_period(self.origin, float(self.model.period))
            timetable = timetable._replace(phase=float(phase))
        process = ClusterProcess(cluster, timetable, start, keys, self.log)
        needed = (self.end - self.start) * process.step_rate
        if not len(self.log.arrivals) and cluster.has_traffic and needed > max_events:
            raise InputError(
                f"The model's traffic makes {needed:.2g} events in the time of this incident log. "
                f"Leave out {spelt('traffic')} and {spelt('service_time')}, to replay the failures "
                f"alone, or raise {spelt('max_events')}."
            )
        return process

    def run(self, process: Any, report: Callable[[float], None]) -> tuple[Cluster, Sample, str]:
        """The cluster whose flows are those of the run, its averages, and any word of overload.

        Jobs that are left at the end are served too, and count in all that is told of jobs.
        """
        cluster, span = cluster_in(self.model), self.end - self.start
        if self.start:
            process.run_until(self.start)
            process.collect(self.start)
        pieces = math.ceil(span * process.step_rate / _PIECE)
        for end in np.linspace(self.start, self.end, pieces + 1)[1:]:
            process.run_until(end)
            report((end - self.start) / span)
        if len(self.log.arrivals):
            process.finish_jobs()

        sample, overload = process.collect(span), ""
        up = 1 - sample.moments.down
        if len(self.log.failures):
            cluster = cluster.assign({"mtbf": cluster.mtbf * up.mean()})
        if (
            cluster.has_traffic
            and cluster.buffer is None
            and cluster.offered_load >= cluster.servers * up.mean()
        ):
            overload = (
                f"The cluster is overloaded: the jobs would keep {cluster.offered_load:.4g} "
                "servers busy. The figures are of this log; a longer one would give longer waits."
            )
        return cluster, sample, overload


def cluster_in(model: Any) -> Cluster:
    cluster = model.model if isinstance(model, Periodic) else model
    if not isinstance(cluster, Cluster):
        raise InputError(
            f"Only a Cluster can replay a log, and this is a {type(cluster).__name__}. Describe "
            f"the system by {spelt('servers')}, {spelt('slots')} and {spelt('balancer')}."
        )
    return cluster


def _jobs(jobs: Jobs) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any], str]:
    """The arrivals and the sizes; what they replace in the model; and words for them."""
    if len(jobs.arrivals) < 2 or jobs.arrivals[0] == jobs.arrivals[-1]:
        raise InputError("A replay needs jobs that come at two times at least. Use a longer log.")
    arrivals, rounding = _unrounded(jobs.arrivals)
    changes = {"traffic": len(arrivals) / (arrivals[-1] - arrivals[0]), "bursts": None}
    sizes, is_unknown = jobs.durations.copy(), np.isnan(jobs.durations)
    if is_unknown.all():
        return arrivals, None, changes, f"{len(sizes):,} arrivals{rounding} with the model's sizes"
    if not sizes[~is_unknown].any():
        raise InputError("No job of the log takes any time. Name another column as the duration.")
    if jobs.waits is not None:
        sizes = (sizes - jobs.waits).clip(0)
    if jobs.waits is not None and not jobs.waits.any():
        warn_of_accuracy(
            "These durations include any wait at a server, which a replay adds again. If jobs did "
            f"wait, use the sizes that {spelt('fit')} finds, given the {spelt('slots')}."
        )
    sizes[is_unknown] = np.random.default_rng(0).choice(sizes[~is_unknown], is_unknown.sum())
    changes |= {"service_time": sizes.mean(), "service_shape": None}
    return arrivals, sizes, changes, f"{len(sizes):,} jobs{rounding} with their own sizes"


def _failures(
    outages: Outages, cluster: Cluster, logged_servers: int | None
) -> tuple[np.ndarray, dict[str, Any], str]:
    """Return the times of the failures, what they replace in the model, and words for them."""
    first, last = outages.window
    starts = outages.starts.clip(first)
    if not len(starts) or first == last:
        raise InputError("A replay needs outages at two times at least. Use a longer log.")
    failures, rounding = _unrounded(np.sort(starts))
    fleet = logged_servers or cluster.servers
    words = f"{len(starts):,} failures{rounding} among {fleet:,.0f} servers"
    if logged_servers is not None and logged_servers < outages.servers:
        raise InputError.of(
            "logged_servers",
            str(logged_servers),
            f"is fewer than the {outages.servers} that the log names. Count those that never "
            "failed too.",
        )
    if fleet != cluster.servers:
        failures = _scaled(failures, cluster.servers / fleet)
        words += f", scaled to {len(failures):,} among {cluster.servers:,.0f},"
    changes = {"mtbf": cluster.servers * (last - first) / len(failures)}
    changes |= {"mttr": outages.mean_length} if cluster.mttr is None else {}
    changes |= {"failure_scv": None, "failure_bursts": None}
    return failures, changes, f"{words} with the model's repairs"


def _check_log_is_of(cluster: Cluster, outages: Outages) -> None:
    """Ask how many servers the log is of, if it does not seem to be of this many.

    A log does not show the servers that never failed. If its failures were spread over a larger
    fleet, each server would be more reliable than the logged ones.
    """
    reason = ""
    if outages.servers > cluster.servers:
        reason = f"it names {outages.servers:,}"
    elif cluster.mtbf is not None:
        logged_mtbf = outages.estimates(cluster.servers, has_window=True)["mtbf"]
        by_chance = max(_STANDARD_ERRORS / math.sqrt(len(outages.starts)), _RELATIVE_DIFFERENCE)
        if abs(cluster.mtbf / logged_mtbf - 1) > by_chance:
            reason = (
                f"that would make the mtbf {written_time(logged_mtbf)}, where the model has "
                f"{written_time(cluster.mtbf)}"
            )
    if reason:
        raise InputError.of(
            "servers",
            f"{cluster.servers:.0f}",
            f"does not seem to be the number that the incident log is of: {reason}. Say how many "
            f"it is of, with {spelt('logged_servers')}. Its failures are then scaled to this "
            "cluster.",
        )


def _scaled(failures: np.ndarray, ratio: float) -> np.ndarray:
    """Give the times of failure of a fleet `ratio` times as large, which meets the same waves."""
    count = max(round(ratio * len(failures)), 1)
    if count > _MOST_FAILURES:
        raise InputError(
            f"Scaled to this cluster, the log has {count:,} failures, and a replay takes "
            f"{_MOST_FAILURES:,}. Use a shorter {spelt('window')}, or simulate the fitted model."
        )
    if count <= len(failures):  # a smaller fleet is a random part of the logged one
        return np.sort(np.random.default_rng(0).choice(failures, count, replace=False))
    # The further failures are spread between the logged ones, so they are dense where those are.
    ranks = np.arange(len(failures))
    return np.interp(np.linspace(0, ranks[-1], count), ranks, failures)


def _unrounded(times: np.ndarray) -> tuple[np.ndarray, str]:
    times, tick = unrounded(times)
    return times, f" (each spread within the {written_time(tick)} it is rounded to)" * bool(tick)


def _strict(times: np.ndarray) -> np.ndarray:
    return times + np.spacing(max(times[-1], 1.0)) * 2 * np.arange(len(times))


def changed(model: Any, changes: dict[str, Any]) -> Any:
    """In seconds. A change takes the place of any list."""
    cluster = cluster_in(model).replace(**changes, in_seconds=True)
    lists = model.lists if isinstance(model, Periodic) else {}
    lists = {k: x for k, x in lists.items() if k in cluster.parameters and k not in changes}
    return Periodic(cluster, model.period, **lists) if lists else cluster


def _check_seconds(model: Any, changes: dict[str, Any]) -> None:
    """Plain times that the logs do not replace must be in seconds, as the logs are."""
    cluster = cluster_in(model)
    kept = [name for name in TIMES if name in cluster.parameters and name not in changes]
    if cluster.in_seconds or not (kept or isinstance(model, Periodic)):
        return
    shared = [name for name in TIMES if name in cluster.parameters and name in changes]
    if not shared or any(
        not 1 / _ALIKE < getattr(cluster, x) / changes[x] < _ALIKE for x in shared
    ):
        name = (kept or ["period"])[0]
        raise InputError.of(
            name,
            f"{np.mean(getattr(model, name)):g}",
            "has no unit, but a log is replayed in seconds. Give every time and rate a unit, as "
            "'4h' or '90/s'.",
        )


def _lead_in(cluster: Cluster) -> float:
    if cluster.mtbf is None:
        return 0.0
    down = servers_down.summary(cluster.chain(), 0 * cluster.servers).down
    return _RELAXATIONS * float(
        cluster.mttr * max(cluster.chain().stages, down / (cluster.technicians or math.inf))
    )


def _check_together(jobs: tuple[float, float], window: tuple[float, float]) -> None:
    if (gap := max(window[0] - jobs[0], jobs[1] - window[1])) > _MARGIN * (window[1] - window[0]):
        raise InputError(
            f"The jobs lie up to {written_time(gap)} outside the time of the incident log, "
            f"so it does not tell what failed then. Replay one log at a time, or give the time for "
            f"which that one was kept as {spelt('window')}."
        )
