"""The measures of a farm, and the moments that they are formed from."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from mfjax.core.runtime.tracing import Real
from mfjax.core.runtime.undefined import unknown_square
from mfjax.core.tails import LightTraffic, Moments, PhaseTails, State
from mfjax.farm.job_chain import job_chain, light_traffic_of, move_rates, traffic_of
from mfjax.farm.little import little
from mfjax.farm.moves import ALL_LOST, Flows, Server, total_flow

Pool = Callable[[Real], Real]


class Rates(NamedTuple):
    """Averaged moments, with `served` and `light_traffic`; and two more rates."""

    moments: Moments
    arrivals: Real
    failures: Real  # for each class


def moments_of(state: State) -> Moments:
    working, failed = state.from_zero()
    tail = (working + failed)[..., 1:]
    odd = jnp.arange(1, 2 * state.levels, 2, dtype=tail.dtype)
    squares = jnp.dot(tail, odd, precision="highest")
    return Moments(working[..., 1], failed[..., 0], tail.sum(-1), squares)


def with_flows(
    moments: Moments, server: Server, flows: Flows, state: PhaseTails, is_whole: bool
) -> Moments:
    """With the moments that only a farm with options needs."""
    admitted = traffic_of(server, state).arrivals(server)
    chain = job_chain(server, admitted, move_rates(server), is_whole)
    served, lost = total_flow(server, flows, -1)[..., 0], total_flow(server, flows, ALL_LOST)
    return moments._replace(
        served=served,
        dropped=jnp.zeros_like(served) if lost is None else lost.sum(-1),
        light_traffic=light_traffic_of(chain, moments.jobs.shape),
    )


def mean_moments(moments: Moments, mean: Callable[..., Real], arrivals: Real) -> Moments:
    """Over the segments of a period, which have these rates of `arrivals`."""
    means = jax.tree.map(mean, moments)
    if moments.turned_away is None:
        return means
    return means._replace(turned_away=mean(moments.turned_away, arrivals))


def of_farm(rates: Rates, pool: Pool, can_lose_jobs: bool) -> dict[str, Real]:
    """`pool` averages a value for each class over all servers."""
    *first, last = of_classes(rates, pool).items()
    served, dropped, light = _departures(rates.moments, pool)
    measures = dict([*first, ("flow_gap", rates.arrivals - served), last])
    if can_lose_jobs:
        turned_away = rates.moments.turned_away
        turned_away = 0 if turned_away is None else turned_away
        if_admitted = little(dropped, served + dropped, little(light.dropped, light.admitted, 0))
        measures["loss_probability"] = turned_away + (1 - turned_away) * if_admitted
        measures["loss_probability"] += unknown_square(rates.arrivals)
    return measures


def lost_flow(arrival_rate: Real, measures: Mapping[str, Real]) -> Real:
    """The `flow_gap` of a farm in the long run. Arrivals less throughput would lose digits."""
    return arrival_rate * measures.get("loss_probability", 0 * measures["flow_gap"])


def of_classes(rates: Rates, pool: Pool = lambda values: values) -> dict[str, Real]:
    """The measures that each class has too."""
    moments, (served, dropped, light) = rates.moments, _departures(rates.moments, pool)
    jobs = pool(moments.jobs)
    # The limit of light traffic is right only to first order in the arrival rate.
    time_if_empty = little(light.time, light.admitted, 0) + unknown_square(rates.arrivals)
    return {
        "mean_queue": jobs,
        "queue_variance": pool(moments.jobs_squared) - jobs**2,
        "availability": 1 - pool(moments.down),
        "failure_frequency": pool(rates.failures),
        "throughput": served,
        "mean_response_time": little(jobs, served + dropped, time_if_empty),
    }


def _departures(moments: Moments, pool: Pool) -> tuple[Real, Real, LightTraffic]:
    """The jobs that are served, those that are dropped, and what stands in if there are none."""
    served = pool(moments.served)
    dropped = jnp.zeros_like(served) if moments.dropped is None else pool(moments.dropped)
    assert moments.light_traffic is not None
    return served, dropped, LightTraffic(*map(pool, moments.light_traffic))
