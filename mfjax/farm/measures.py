"""The measures of a farm, and the moments that they are formed from."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from mfjax.core.moments import LightTraffic, Moments, loss_probability, mean_response_time
from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import State
from mfjax.farm.job_chain import job_chain, joining_of, light_traffic_of, move_rates, traffic_of
from mfjax.farm.level import Level
from mfjax.farm.repair import Repair
from mfjax.farm.routing import Routing
from mfjax.farm.server import Flows, Server, events_of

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
    moments: Moments, server: Server, flows: Flows, state: State, is_whole: bool
) -> Moments:
    """Add the moments that only a farm with options needs."""
    joining = joining_of(server, traffic_of(server, state.by_phase()))
    chain = job_chain(server, joining, move_rates(server), is_whole)
    events = events_of(server, flows)
    return moments._replace(
        served=events.served,
        dropped=events.dropped,
        light_traffic=light_traffic_of(chain, moments.jobs.shape),
    )


def shares_by_state(server: Server, state: State) -> dict[str, Real]:
    """Return the share of the servers in each state but "working"."""
    _, tails, empty = state.by_phase()
    by_mode = tails[..., 0].sum(-1) + empty
    modes = {name: server.modes_of(name) for name in server.own.every_state[1:]}
    return {name: by_mode[..., x.start : x.stop].sum(-1) for name, x in modes.items()}


def shares_of_own_states(server: Server, state: State) -> dict[str, Real]:
    return {name: x for name, x in shares_by_state(server, state).items() if name != "failed"}


def of_farm(rates: Rates, pool: Pool, can_lose_jobs: bool) -> dict[str, Real]:
    """`pool` averages a value for each class over all servers."""
    items, pooled = [*of_classes(rates, pool).items()], _pooled(rates.moments, pool)
    after_throughput = [name for name, _ in items].index("throughput") + 1
    items.insert(after_throughput, ("flow_gap", rates.arrivals - pooled.served))
    measures = dict(items)
    if can_lose_jobs:
        measures["loss_probability"] = loss_probability(pooled, rates.arrivals)
    return measures


def lost_flow(arrival_rate: Real, measures: Mapping[str, Real]) -> Real:
    """The `flow_gap` of a farm in the long run. Arrivals less throughput would lose digits."""
    return arrival_rate * measures.get("loss_probability", 0 * measures["flow_gap"])


def of_classes(rates: Rates, pool: Pool = lambda values: values) -> dict[str, Real]:
    """The measures that each class has too."""
    moments, pooled = rates.moments, _pooled(rates.moments, pool)
    return {
        "mean_queue": pooled.jobs,
        "queue_variance": pool(moments.jobs_squared) - pooled.jobs**2,
        "availability": 1 - pool(moments.down),
        "failure_frequency": pool(rates.failures),
        "throughput": pooled.served,
        "mean_response_time": mean_response_time(pooled, rates.arrivals),
        **{f"{name}_share": pool(x) for name, x in (moments.in_own_states or {}).items()},
    }


def _pooled(moments: Moments, pool: Pool) -> Moments:
    """Average over the classes of servers those moments that tell what becomes of jobs."""
    served = pool(moments.served)
    assert moments.light_traffic is not None
    return moments._replace(
        jobs=pool(moments.jobs),
        served=served,
        dropped=jnp.zeros_like(served) if moments.dropped is None else pool(moments.dropped),
        light_traffic=LightTraffic(*map(pool, moments.light_traffic)),
    )


def light_traffic(
    rates: tuple[Real, Real, Real],
    routing: Routing,
    repair: Repair,
    pool: Callable[[Real], Real],
    throughput: Real,
) -> LightTraffic:
    """The mean response time of a farm with no options, to first order in the throughput.

    Little's law is 0/0 in an empty farm; this is its limit, with the right slope.

    Args:
        rates: Of service, failure and repair, for each class.
        routing: The farm's policy.
        repair: Likewise.
        pool: The average over all servers of a value for each class.
        throughput: Of the whole farm.
    """
    service_rate, failure_rate, repair_rate = rates
    zero = jnp.zeros((), jnp.result_type(throughput))
    slope = jax.jacfwd(lambda r: repair.repairs(r, r))(zero)
    # What follows is multiplied by the throughput, so its own derivatives vanish with that.
    routing, frozen = lax.stop_gradient((routing, repair))
    curvature = jax.jacfwd(jax.jacfwd(lambda r: frozen.repairs(r, r)))(zero)
    to_working, to_failed = routing.intensities(Level(zero, zero, zero, zero, zero))

    service_time, repair_time = 1 / service_rate, 1 / (repair_rate * slope)
    outage = service_time * failure_rate * repair_time
    alone = service_time + outage
    # How often a job joins a lone job, and how long it then waits in addition.
    joins = to_working * service_time + to_failed * outage
    slower_repairs = -curvature / (2 * slope) * outage**2
    waiting = joins * alone + to_failed * outage * repair_time + slower_repairs
    by_class = alone + throughput * waiting
    # Classes that hold a job for longer turn more jobs away to the others.
    avoided = alone - joins
    admitted = 1 + throughput * (pool(avoided) - avoided)
    return LightTraffic(admitted, admitted * by_class, 0 * admitted)
