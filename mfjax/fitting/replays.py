"""A fitted model beside a replay of its logs, and where the two disagree."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from mfjax.cluster import servers_down
from mfjax.cluster.model import Cluster
from mfjax.core.errors import AccuracyWarning, spelt
from mfjax.core.runtime.tracing import as_floats, float_type
from mfjax.core.units import written_time
from mfjax.logs.incidents import Outages
from mfjax.logs.jobs import Jobs
from mfjax.verbs.replay import changed, cluster_in
from mfjax.verbs.simulate import simulate

DOWN = "servers_down_p99"

_JOBS, _FAILURES = 2**19, 2**15  # in all replications of a run, unless the log has more
_MOST_SLOTS, _MOST_OUTAGES = 10**5, 10**6  # that are replayed
_TIMES_AGREE, _COUNTS_AGREE = 0.25, 0.35


class Compared(NamedTuple):
    """A measure. Two values agree if they differ by no more than `tolerance`."""

    replay: float
    model: float
    tolerance: float


def is_replayable(cluster: Cluster) -> bool:
    is_whole = all(float(x or 1).is_integer() for x in (cluster.d1, cluster.slots))
    return is_whole and cluster.servers * cluster.slot_count <= _MOST_SLOTS


def without_failures(model: Any) -> Any:
    return changed(
        model,
        dict.fromkeys(
            ["mtbf", "mttr", "lead_time", "technicians", "failure_scv", "failure_bursts"]
        ),
    )


def compare_jobs(model: Any, jobs: Jobs) -> dict[str, Compared]:
    """With a replay; or with the durations themselves, if those are a balancer's.

    Nothing fails. The model is simulated, which takes far less compiling than a solve.
    """
    cluster = cluster_in(model := without_failures(model))
    is_fixed = {*getattr(model, "changing", ())} <= {"traffic"}
    is_stable = cluster.offered_load < cluster.servers or cluster.buffer is not None
    if not (is_replayable(cluster) and is_fixed and is_stable):
        return {}
    durations = jobs.durations[~np.isnan(jobs.durations)]
    if cluster is model and cluster.bursts is None:  # any stretch is then like any other
        jobs = jobs._replace(arrivals=jobs.arrivals[:_JOBS], durations=jobs.durations[:_JOBS])
    span, rounds = np.ptp(jobs.arrivals), max(_JOBS / len(jobs.arrivals), 2)
    count = int(min(rounds, 8))
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        run = simulate(model, warmup=0, horizon=span * rounds / count, replications=count)
        if jobs.waits is None:
            replay = simulate(model, jobs=jobs, replications=count)
            logged = {"mean_response_time": replay.mean_response_time}
            logged |= {name: replay.percentiles[name] for name in ("p99", "wait_p99")}
        else:
            logged = {"mean_response_time": durations.mean()}
            logged |= {f"p{p}": np.percentile(durations, p) for p in (50, 95, 99)}
    fitted = run.values | run.percentiles

    def compared(name: str) -> Compared:
        # One log strays by chance. In bursts it may stray so far that this is worth a warning too.
        chance = run.half_width[name] * np.sqrt(rounds) * (cluster.bursts is None)
        tolerance = max(_TIMES_AGREE * max(logged[name], cluster.service_time), 1.5 * chance)
        return Compared(float(logged[name]), float(fitted[name]), float(tolerance))

    return {name: compared(name) for name in logged}


def compare_failures(cluster: Cluster, outages: Outages) -> dict[str, Compared]:
    alone = Cluster(
        cluster.servers,
        cluster.mtbf,
        cluster.mttr,
        cluster.technicians,
        lead_time=cluster.lead_time,
        in_seconds=True,
    )
    if cluster.servers > _MOST_SLOTS or len(outages.starts) > _MOST_OUTAGES:
        return {}
    count = int(np.clip(_FAILURES / len(outages.starts), 2, 32))
    replay = simulate(alone, incidents=outages, logged_servers=alone.servers, replications=count)
    logged = replay.servers_down_quantile(0.99)
    fitted = servers_down.quantile(as_floats(cluster).chain(), np.array(0.99, float_type(cluster)))
    return {DOWN: Compared(float(logged), float(fitted), max(_COUNTS_AGREE * logged, 2))}


def shown(name: str, value: float) -> str:
    return f"{value:g}" if name == DOWN else str(written_time(value))


def disagreement(compared: dict[str, Compared], other: str) -> str:
    """In words; or nothing."""
    told = "; ".join(
        f"{name} is {shown(name, x.model)} by the model and {shown(name, x.replay)} there"
        for name, x in compared.items()
        if abs(x.model - x.replay) > x.tolerance
    )
    return told and (
        f"The model disagrees with {other}: {told}. Confirm any design by "
        f"{spelt('simulate')} with {spelt('jobs')} or {spelt('incidents')}."
    )
