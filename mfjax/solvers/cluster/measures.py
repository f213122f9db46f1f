"""The measures of a cluster, from its averages; and why those may not hold."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.models.cluster import MOST_OVERLOAD, Cluster
from mfjax.models.tails import LightTraffic, PhaseTails
from mfjax.queueing import measures
from mfjax.queueing.servers_down import Summary
from mfjax.runtime.tracing import Real, epsilon
from mfjax.solvers.cluster.average import Average
from mfjax.solvers.farm import finite
from mfjax.solvers.result import summary
from mfjax.solvers.status import Code

_SETTLING_TIMES = 10  # in an outage; with fewer, the queues lag behind the number down
_ROUGH_SHARE = 0.05  # of the time, from which a rough 1/N term is worth a word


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
    tails, down = found.queues.tails / cluster.servers, 1 - found.working / cluster.servers
    state = PhaseTails(jnp.maximum(tails, 0), jnp.zeros_like(tails)[None], down[None])
    farm, one = cluster.farm(), jnp.ones_like(down)
    service, _ = farm.server_options.laws(tails.dtype)
    moments = measures.moments_of(state)
    turned_away = jnp.clip(found.queues.arrivals[:, -1].sum(), 0, 1)
    moments = moments._replace(
        served=farm.service_rate * service.exits @ tails[:, 0],
        dropped=farm.failure_rate * moments.jobs,
        turned_away=turned_away * farm.holds_all(state.levels),
        light_traffic=LightTraffic(one, cluster.service_time, 0 * one),
    )
    values = dict(summary(cluster, moments))
    return state, values | {"throughput": cluster.traffic * (1 - values["loss_probability"])}


def status_cases(
    cluster: Cluster, found: Average, values: dict[str, Array]
) -> list[tuple[Real, Code]]:
    """Why there may be no answer, or only a rough one."""
    servers, queues, allowed = found.servers, found.queues, epsilon(cluster) ** 0.45
    spare = jnp.maximum(1 - values["utilisation"], 1 / (cluster.buffer or np.inf))
    settling = values["mean_response_time"] / spare
    is_brief = cluster.mtbf is not None and (
        cluster.mttr * servers.down < _SETTLING_TIMES * settling * servers.under_repair
    )
    converges_slowly = finite.converges_slowly(cluster.d1, 1)
    return [
        (cluster.can_be_unstable & (servers.overload > MOST_OVERLOAD), Code.UNSTABLE),
        (~(queues.unsolved <= allowed) | jnp.isnan(queues.tails).any(), Code.NOT_SETTLED),
        (queues.cut_off_error > allowed * values["mean_queue"], Code.TOO_FEW_LEVELS),
        (is_brief, Code.BRIEF_OUTAGES),
        (converges_slowly | (queues.rough > _ROUGH_SHARE), Code.ROUGH),
    ]
