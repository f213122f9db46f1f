"""A simulated cluster over time: its state at given times, and the fate of the jobs in between.

Measures of the servers and of the queues are those of an instant. But a wait or a loss belongs to a
job, and is known only later. So every job is counted in the *window* in which it came, which ends
at one of the times. A replication runs on beyond the last time, until all those jobs have left.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, sparse

from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation.layout import FAILURES, RESPONSE_TIMES, SHARED_QUEUE, UP, WAITS
from mfjax.cluster.simulation.process import ClusterProcess, Counts, tails_of
from mfjax.cluster.simulation.replication import MOST_BYTES, Replication, on_threads
from mfjax.cluster.simulation.segments import service_law_of
from mfjax.core.runtime.batching import cores
from mfjax.core.shapes import Law
from mfjax.core.tails import State
from mfjax.meanfield.simulation.process import Collapses, Sample
from mfjax.meanfield.simulation.result import HalfWidths
from mfjax.meanfield.simulation.statistics import aligned, estimate
from mfjax.meanfield.simulation.timed import UNSEEN, TimedWindows
from mfjax.numerics.probability.jackknife import half_width

_AGES = np.append(0, np.geomspace(1e-4, 1e3, 400))  # of a job in service, over the mean size
_MOST_AT_ONCE = 8  # replications, among which the bound on memory is shared
_MOST_TAIL_ENTRIES, _FEWEST_LEVELS = 2**23, 16  # at all times, in all replications


class RecordedPath(NamedTuple):
    """The estimates at each time, and what tells whether they can be trusted.

    Attributes:
        samples: The states and rates of all replications, at each time.
        unfinished: The jobs and requests of the windows whose fate was never seen.
    """

    values: OrderedDict[str, Any]
    state: State
    half_width: dict[str, np.ndarray]
    samples: list[Sample]
    collapses: Collapses
    unfinished: int


class _Record(NamedTuple):
    """One replication: for each time, its segment, its counts, a tally and two histograms."""

    segments: list[int]
    counts: list[Counts]
    tallies: np.ndarray
    histograms: list[sparse.csr_array]
    collapses: list[float]


def record_path(
    process: ClusterProcess,
    times: np.ndarray,
    report: Callable[[float], None],
) -> RecordedPath:
    """Run each replication through all of the times."""
    clusters, replications, done = process.clusters, len(process.generators), []
    at_once = min(replications, _MOST_AT_ONCE)
    phases = len(process.inputs.laws.phase_time[0])
    levels = max(_MOST_TAIL_ENTRIES // (len(times) * replications * phases), _FEWEST_LEVELS)

    _, examples = np.unique(process.inputs.segments["laws"], return_index=True)
    hazard = functools.cache(lambda row: _hazard_rates(service_law_of(clusters[examples[row]])))

    def record(random: np.random.Generator, is_cancelled: threading.Event) -> _Record:
        windows, most_bytes = len(times) + 1, MOST_BYTES // at_once
        run = Replication(process.inputs, process.initial, random, windows, most_bytes)
        segments, counts = [], []
        for window, time in enumerate(times):
            run.state["window"] = window
            run.run_until(time, is_cancelled)
            segments.append(int(run.state["segment"]))
            counts.append(_counts_now(run, clusters[segments[-1]], levels, hazard))
            done.append(window)
            report(len(done) / (len(times) * replications))
        _finish_windows(run, is_cancelled)
        histograms = [sparse.csr_array(run.run.histograms[:-1, i]) for i in (RESPONSE_TIMES, WAITS)]
        return _Record(segments, counts, run.run.tallies[:-1], histograms, run.collapses)

    records = on_threads(record, process.generators, min(cores(), at_once))
    at_times = [clusters[segment] for segment in records[0].segments]
    by_time = zip(*(x.counts for x in records), strict=True)
    samples = [process.sample_of(x, [*counts]) for x, counts in zip(at_times, by_time, strict=True)]
    rows = [estimate(*pair) for pair in zip(at_times, samples, strict=True)]
    values, state, widths = jax.tree.map(lambda *parts: np.stack(parts), *aligned(rows))

    if process.cluster.mtbf is not None:  # A failure that no replication met may still happen.
        segments = process.inputs.segments
        most_failures = times * (segments["servers"] * segments["failure_rate"]).max()
        unseen = np.minimum(UNSEEN / replications, most_failures) * (values["availability"] == 1)
        widths["mean_servers_down"] = np.maximum(widths["mean_servers_down"], unseen)
        servers = np.array([x.servers for x in at_times])
        widths["availability"] = np.maximum(widths["availability"], unseen / servers)

    tallies = np.stack([x.tallies for x in records])
    if process.cluster.has_traffic:
        values, widths = _with_measures_of_jobs(values, widths, tallies, at_times)
        responses, waits = (
            TimedWindows([x.histograms[i] for x in records], process.job_unit, i == WAITS)
            for i in (RESPONSE_TIMES, WAITS)
        )
        widths = HalfWidths.with_jobs(widths, responses, waits)
    collapses = Collapses([x.collapses for x in records], float(times[-1]))
    unfinished = _unfinished(tallies, process.cluster.timeout is not None)
    return RecordedPath(values, state, widths, samples, collapses, unfinished)


def _counts_now(run: Replication, cluster: Cluster, levels: int, hazard: Callable) -> Counts:
    arrays, state = run.run, run.state
    segment, busy = arrays.segments[state["segment"]], arrays.servers["busy"]
    up = arrays.conditions.firsts[0, UP + 1] - arrays.conditions.firsts[0, UP]
    wave = arrays.laws.factors[segment["laws"], FAILURES, state["burst_states"][FAILURES]]
    by_length, by_held = np.bincount(arrays.servers["jobs"]), np.bincount([state["held"]])
    return Counts(
        servers=np.float64(segment["servers"]),
        down=np.float64(segment["servers"] - up),
        slots_up=np.float64(up) * segment["slots"],
        slots_busy=busy.sum(dtype=float),
        jobs=np.float64(state["jobs"]),
        failures=up * segment["failure_rate"] * wave,
        served=_completion_rate(run, hazard),
        tails=tails_of(cluster, by_length, by_held)[:levels].copy(),
    )


def _completion_rate(run: Replication, hazard: Callable[[int], np.ndarray]) -> float:
    """Return the rate at which jobs are done now, given the service that each has had so far.

    `hazard` gives `_hazard_rates` for a row of the laws. A job keeps the law with which it came.
    """
    arrays, servers = run.run, run.run.servers
    owners, places = np.nonzero(np.arange(arrays.in_service.shape[1]) < servers["busy"][:, None])
    slots = arrays.in_service[owners, places]
    came_in = arrays.jobs["segment"][slots["job"]]
    means, rows = arrays.segments["service_time"][came_in], arrays.segments["laws"][came_in]
    ages = (arrays.jobs["size"][slots["job"]] - slots["done_at"] + servers["work"][owners]) / means

    rates = np.zeros(len(ages))
    for row in np.unique(rows):
        rates[rows == row] = np.interp(ages[rows == row], _AGES, hazard(row))
    slowdown = arrays.segments["slowdown"][run.state["segment"]]
    return (rates / means / (1 + slowdown * (servers["busy"][owners] - 1))).sum()


def _hazard_rates(law: Law) -> np.ndarray:
    """Return the rate at which a time of this law ends, if it has lasted for each of `_AGES`."""
    # Taking out the slowest decay changes no ratio, and keeps the chances from underflowing.
    slowest = np.linalg.eigvals(law.generator).real.max() * np.eye(len(law.initial))
    phases = law.initial @ linalg.expm(_AGES[:, None, None] * (law.generator - slowest))
    return phases @ law.exits / phases.sum(1)


def _finish_windows(run: Replication, is_cancelled: threading.Event) -> None:
    """Run on until the jobs of all windows have left. New ones come while they could matter."""
    arrays, state = run.run, run.state
    segments, has_timeout = arrays.segments, arrays.segments["timeout"][0] < np.inf
    state["window"], state["stops_at_collapse"] = len(arrays.tallies) - 1, False

    # Later jobs slow earlier ones down, or overtake them through another proxy's queue.
    can_overtake = arrays.rules["balancer"][0] == SHARED_QUEUE and len(arrays.proxies) > 1
    if not (segments["slowdown"].any() or can_overtake):
        if has_timeout:  # They also get ahead of the later attempts of earlier requests.
            last_retry = (segments["retries"] * segments["timeout"]).max()
            run.run_until(state["now"] + last_retry, is_cancelled)
        state["has_arrivals"], state["next_arrival"] = False, np.inf
    run.run_while(lambda: _unfinished(arrays.tallies[:-1], has_timeout), is_cancelled)


def _unfinished(tallies: np.ndarray, has_timeout: bool) -> int:
    jobs = tallies["arrived"] - tallies["turned_away"] - tallies["served"] - tallies["dropped"]
    requests = tallies["requests"] - tallies["answered"] - tallies["failed"]
    return int(jobs.sum() + has_timeout * requests.sum())


def _with_measures_of_jobs(
    values: OrderedDict, widths: dict, tallies: np.ndarray, clusters: list[Cluster]
) -> tuple[OrderedDict, dict]:
    """Put in the measures of the jobs of each window. `tallies` are [replication, window]."""
    left, requests = tallies["served"] + tallies["dropped"], tallies["requests"]
    lost = tallies["turned_away"] + tallies["dropped"]
    # Each is a total over a count. Where the count is 0, it is what a lone job would meet.
    ratios: dict[str, tuple[Any, Any, Any]] = {
        "mean_response_time": (tallies["response_time"], left, [x.service_time for x in clusters]),
        "mean_wait": (tallies["waiting_time"], left, 0),
        "wait_probability": (tallies["delayed"], left, 0),
        "loss_probability": (lost, tallies["arrived"], 0),
    }
    if clusters[0].timeout is not None:
        ratios["attempts"] = requests + tallies["retried"], requests, 1
        ratios["failure_probability"] = tallies["failed"], requests, 0

    values, widths = OrderedDict(values), dict(widths)
    for name, (total, count, if_none) in ratios.items():
        all_totals, all_counts = total.sum(0), count.sum(0)
        values[name] = np.where(all_counts > 0, all_totals / all_counts.clip(1), if_none)
        others = all_counts - count
        without_one = np.where(others > 0, (all_totals - total) / others.clip(1), values[name])
        widths[name] = half_width(without_one)
        if name.endswith("probability"):  # An event that was never seen may still have a chance.
            unseen = np.minimum(UNSEEN / all_counts.clip(1), 1) * (all_counts > 0)
            widths[name] = np.maximum(widths[name], unseen)

    # Keep the order that the measures have in a run to a steady state.
    for name in "availability", "mean_servers_down", "mean_downtime":
        if name in values:
            values.move_to_end(name)
    return values, widths
