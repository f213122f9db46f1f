"""The sizes of jobs, from a balancer's durations, which include the wait for a slot.

Where its own timer does not tell that wait, sizes are sought whose simulated response times are
the logged ones: their mean by a root search, and their shape by moving each quantile in turn.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from mfjax.cluster.model import Cluster
from mfjax.core.errors import AccuracyWarning, spelt
from mfjax.core.units import written_time
from mfjax.fitting.estimates import Estimate
from mfjax.fitting.replays import is_replayable
from mfjax.fitting.sizes import ServiceFit, fit_service
from mfjax.logs.jobs import Jobs
from mfjax.verbs.simulate import simulate

_PROBABILITIES = np.array([0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.95, 0.99])
_JOBS, _MOST_JOBS = 2**17, 2**20  # in a run of Poisson arrivals, and in one of the log's own
_ROUNDS = 5
_QUEUED = 0.01  # the share of the jobs with a logged wait, from which the queue is the balancer's
_FULLEST = 0.99  # a load


def fit_without_waits(jobs: Jobs, cluster: Cluster, is_poisson: bool) -> ServiceFit:
    """`cluster` has the log's traffic, and a service time of 1."""
    assert jobs.waits is not None
    is_known = ~np.isnan(jobs.durations)
    logged, waits = jobs.durations[is_known], np.broadcast_to(jobs.waits, is_known.shape)[is_known]
    is_shared = cluster.balancer == "shared_queue"
    if len(jobs.waits) > 1 and (is_shared or np.mean(waits > 0) > _QUEUED) and not cluster.slowdown:
        found = fit_service((logged - waits).clip(0))
        if not is_shared:
            found.notes.append(
                f"Jobs wait at the balancer. So pass {spelt('balancer', 'shared_queue')}."
            )
        return found._replace(method="The log's own timer tells the wait, which was taken off.")
    if cluster.slots is None or not is_replayable(cluster):
        found = fit_service(logged)
        found.notes.append(
            "These durations include any wait for a slot, which the model adds again. To take it "
            f"off, give a whole number of {spelt('slots')}, and the {spelt('balancer')}."
        )
        return found

    random, arrivals = np.random.default_rng(0), jobs.arrivals[:_MOST_JOBS]
    if is_poisson:
        arrivals = random.exponential(1 / cluster.traffic, _JOBS).cumsum()
    else:
        logged = logged[: is_known[:_MOST_JOBS].sum()]
    longest = (
        _FULLEST * cluster.servers / cluster.offered_load * (1 if cluster.buffer is None else 9)
    )
    count = int(np.clip(2 * _JOBS / len(arrivals), 2, 16))

    def run(model: Cluster, sizes: np.ndarray) -> Any:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return simulate(model, jobs=Jobs(arrivals, sizes), replications=count)

    def solved(run_at: Callable[[float], Any], guess: float) -> float:
        def excess(mean: float) -> float:
            return float(np.log(run_at(mean).mean_response_time / logged.mean()))

        return min(_root(excess, guess, longest), logged.mean())

    ranks, ratios = random.permutation(len(arrivals)) / len(arrivals), np.ones(len(_PROBABILITIES))
    drawn, wanted = np.quantile(logged, ranks), np.quantile(logged, _PROBABILITIES)
    mean = min(logged.mean(), 0.8 * longest)
    for _ in range(_ROUNDS):
        sizes = drawn * np.interp(ranks, _PROBABILITIES, ratios)
        sizes /= sizes.mean()
        mean = solved(lambda x, sizes=sizes: run(cluster, x * sizes), mean)  # type: ignore[misc]
        got = run(cluster, mean * sizes).response_time_quantile(_PROBABILITIES)
        ratios *= (wanted + 0.02 * mean) / (got + 0.02 * mean)

    found = fit_service(np.resize(mean * sizes, len(logged)))
    shaped = cluster.replace(service_shape=found.law.shape())
    mean = solved(lambda x: run(shaped.replace(service_time=x), np.nan * arrivals), mean)
    if mean >= longest:
        found.notes.append(
            "The logged times are longer than any wait of so many slots. Check the "
            f"{spelt('servers')} and the {spelt('slots')}, or whether the cluster was overloaded."
        )
    method = (
        f"The durations include the wait. The sizes are those that give their mean, "
        f"{written_time(logged.mean())}, behind the balancer {cluster.balancer!r}."
    )
    return found._replace(service_time=Estimate(mean, found.service_time[1]), method=method)


def _root(excess: Callable[[float], float], guess: float, longest: float) -> float:
    """`excess` rises at least as the logarithm does, which gives a bracket."""
    values = {guess: excess(guess)}
    other = min(guess * np.exp(-1.05 * values[guess]), longest)
    if abs(values[guess]) < 1e-3 or values.setdefault(other, excess(other)) * values[guess] > 0:
        return other
    return optimize.brentq(lambda x: values.get(x) or excess(x), guess, other, rtol=1e-3)
