"""The measures of a cluster, from its averages; and why those may not hold."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster.average import Average
from mfjax.cluster.model import MOST_OVERLOAD, Cluster
from mfjax.cluster.queues import FEWEST_CHOICES, failure_rate_of, slots_of
from mfjax.cluster.response_time import ClusterTimes, JobClass
from mfjax.cluster.servers_down import Summary
from mfjax.cluster.waits import Means, Places
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.status import Code
from mfjax.core.tails import PhaseTails
from mfjax.numerics.special.elementary import floor_of, ratio

_SETTLING_TIMES = 10  # in an outage; with fewer, the queues lag behind the number down
_MOST_CUT = 3e-3  # a relative error, which is small beside that of the method
_MOST_STAGES = 2**14
_MOST_SLOWDOWN, _NARROWEST_SCV, _WIDEST_SCV = 0.3, 0.2, 12
_MOST_DROPS = 0.02  # the service time over the mtbf
_LONG_BACKLOG = 10_000  # jobs, which are ten for each point of the chain
_MANY_BURSTS = 5  # the standard deviation of the load in bursts, over the spare share of capacity
_NEARLY_WHOLE = 1e-4  # as two thirds of 15 servers are, after rounding


def of_servers(cluster: Cluster, servers: Summary) -> dict[str, Array]:
    values = {"availability": 1 - servers.down / cluster.servers, "mean_servers_down": servers.down}
    if cluster.mtbf is not None:
        values["mean_downtime"] = cluster.mttr * servers.down / servers.under_repair
    if cluster.has_traffic:
        values["overload_probability"] = servers.overload
    return values


def without_jobs(cluster: Cluster, servers: Summary) -> PhaseTails:
    """The mean state of a cluster that has no traffic."""
    return cluster.initial_state()._replace(empty_failed=servers.down[None] / cluster.servers)


def of_queues(cluster: Cluster, found: Average) -> tuple[PhaseTails, dict[str, Array]]:
    """The mean state, as shares of all servers, and the measures of its queues."""
    means, times, up = found.means, found.times, found.working / cluster.servers
    tails = lax.cummin(jnp.clip(found.tails / cluster.servers, 0, up))
    tails = cluster.phase_shares()[:, None] * tails
    state = PhaseTails(tails, jnp.zeros_like(tails)[None], (1 - up)[None])

    def of_admitted(x: Array) -> Array:
        return _at_least_zero(x) / jnp.maximum(means.admitted, floor_of(x))

    wait, in_service = of_admitted(times.waiting), ratio(times.in_service, means.admitted)
    loss = _at_least_zero(means.turned_away + times.dropped)
    load = cluster.traffic * cluster.service_time * means.admitted
    busy = load * in_service - found.growth.in_service
    late = found.servers.overload * cluster.can_be_unstable
    return state, {
        "mean_response_time": cluster.service_time * (wait + in_service),
        "mean_wait": cluster.service_time * wait,
        "wait_probability": late + (1 - late) * of_admitted(means.delayed),
        "loss_probability": loss,
        "utilisation": ratio(busy, found.working * cluster.slot_count),
        "mean_queue": (busy + load * wait - found.growth.waiting) / cluster.servers,
        "throughput": cluster.traffic * (1 - loss) - found.growth.jobs / cluster.service_time,
    }


def _at_least_zero(x: Array) -> Array:
    """Interpolation may take one that is all but 0 below that."""
    return jnp.where(x < 0, 0, x)


def job_class(cluster: Cluster, means: Means, places: tuple[Places, ...]) -> JobClass:
    slots, factor = slots_of(cluster), 1 / jnp.maximum(means.admitted, floor_of(means.admitted))
    places = tuple(x.scaled(factor) for x in places)
    stretches = ratio(means.service, means.admitted)[None]
    if cluster.slowdown is not None:
        variance = ratio(means.stretch_squared, means.admitted) / stretches**2 - 1
        spread = jnp.sqrt(_at_least_zero(variance) + epsilon(variance) ** 0.5)
        stretches *= 1 + jnp.concat([spread, -spread]) / jnp.sqrt(1 + spread**2)
    failure_rate = failure_rate_of(cluster)
    waiting = failure_rate * (cluster.balancer != "shared_queue")
    return JobClass(places, slots.gaps, stretches, cluster.service_time, failure_rate, waiting)


def times_of(
    cluster: Cluster, classes: JobClass, shares: Array, late: Array, mean: Array, stages: int = 16
) -> ClusterTimes:
    # In a full buffer, all jobs wait for about as many departures.
    places = (cluster.buffer or 0) * (64 if cluster.balancer == "shared_queue" else 1)
    stages = min(max(max(places, 16) * classes.gaps.law.initial.shape[-1], stages), _MOST_STAGES)
    return ClusterTimes(classes, shares, late * cluster.can_be_unstable, mean, stages)


def is_unstable(cluster: Cluster, servers: Summary) -> Array:
    return cluster.can_be_unstable & (servers.overload > MOST_OVERLOAD)


def status_cases(
    cluster: Cluster, servers: Summary, cut: Array, values: dict[str, Array]
) -> list[tuple[Real, Code]]:
    """Why there may be no answer, or only a rough one."""
    spare = jnp.maximum(1 - values["utilisation"], 1 / (cluster.buffer or np.inf))
    settling = values["mean_response_time"] / spare
    is_brief = cluster.mtbf is not None and (
        cluster.mttr * servers.down < _SETTLING_TIMES * settling * servers.under_repair
    )
    return [
        (is_unstable(cluster, servers), Code.UNSTABLE),
        (jnp.isnan(values["mean_response_time"]), Code.NOT_SETTLED),
        (cut > _MOST_CUT, Code.TOO_FEW_LEVELS),
        (is_brief, Code.BRIEF_OUTAGES),
        (functools.reduce(jnp.logical_or, weaknesses(cluster).values()), Code.ROUGH),
    ]


def weaknesses(cluster: Cluster) -> dict[str, Real]:
    """The cases in which the p99 was seen to be off by over 10%, and whether each is this one."""
    slots, d1 = slots_of(cluster), 2 if cluster.d1 is None else cluster.d1
    has_choice = cluster.has_choice & (cluster.servers > 1) & (d1 > 1)
    is_pooled = (slots.size > 1) | (cluster.balancer == "shared_queue")
    is_few = has_choice & (cluster.servers < 3 * slots.scv) & (slots.scv > _WIDEST_SCV)
    is_regular = (cluster.balancer == "round_robin") & (cluster.servers > 1)
    has_no_room = jnp.floor(cluster.servers + _NEARLY_WHOLE) <= cluster.offered_load
    return {
        "its whole servers alone would be overloaded": has_no_room & cluster.can_be_unstable,
        f"d1 is between 1 and {FEWEST_CHOICES}": has_choice & (d1 < FEWEST_CHOICES),
        "the slowdown is strong": (slots.slowdown > _MOST_SLOWDOWN) & (slots.size > 1),
        "job sizes vary very much": is_few | is_pooled & (slots.scv > _WIDEST_SCV),
        "job sizes hardly vary": is_regular & (slots.scv < _NARROWEST_SCV),
        "failures drop many jobs": failure_rate_of(cluster) > _MOST_DROPS,
        "the backlogs of many bursts pile up": _is_backlog_blurred(cluster),
    }


def _is_backlog_blurred(cluster: Cluster) -> Real:
    """Tell whether a backlog is so long that a burst crosses only a few points of its chain."""
    if cluster.bursts is None or cluster.buffer is not None:
        return False
    bursts, spare = cluster.bursts.environment(), 1 - cluster.offered_load / cluster.servers
    variance = bursts.shares @ (bursts.factors - 1) ** 2
    # In heavy traffic, the backlog is about the variance of the arrivals over the spare capacity.
    is_long = cluster.traffic * bursts.memory() * variance > _LONG_BACKLOG * spare
    return is_long & (jnp.sqrt(variance) > _MANY_BURSTS * spare)
