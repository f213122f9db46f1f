"""How the verbs treat a cluster."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count
from mfjax.models import measures, servers_down
from mfjax.models.cluster import MOST_OVERLOAD, Cluster
from mfjax.models.farm import DEFAULT_LEVELS
from mfjax.models.tails import LightTraffic, PhaseTails, State
from mfjax.numerics.tracing import Real, can_see, epsilon, exact_products, visible, visible_tree
from mfjax.solvers.cluster import notes
from mfjax.solvers.cluster.average import Average, average, table_up_to
from mfjax.solvers.cluster.queues import Queues
from mfjax.solvers.cluster.result import ClusterEquilibrium
from mfjax.solvers.farm import depth
from mfjax.solvers.farm.method import SMOOTH_D1, FarmMethod
from mfjax.solvers.general.method import Workload
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path, summary
from mfjax.solvers.status import Code, Status, first_of

if TYPE_CHECKING:
    from mfjax.solvers.simulation.process import Process

_SETTLING_TIMES = 10  # in an outage; with fewer, the queues lag behind the number down
_ROUGH_SHARE = 0.05  # of the time, from which a rough 1/N term is worth a word
_OF_THE_CHAIN_ALONE = {"servers", "technicians", "mttr", "failure_scv"}
_FEW_PHASES = 4  # of service; with more, the first depth is halved


class ClusterMethod(FarmMethod):
    """At rest, the chain and the queues averaged over it. In time, the farm behind it."""

    def check_shapes(self, model: Any) -> None:
        for name, value in model.parameters.items():
            if shape := np.shape(value):
                raise InputError(
                    f"{name} has shape {shape}, but must be one number. "
                    "To solve many points use `mf.sweep` or `jax.vmap`."
                )

    def check_finite(self, model: Any, feature: str) -> None:
        """The farm behind it is always a system of N servers."""

    def size(self, model: Any, servers: Any) -> int:
        own = check_count("servers", model.servers)
        if servers is not None and servers != own:
            raise InputError(f"servers={servers} is not the cluster's own {own}. Leave it out.")
        return own

    def has_options(self, model: Any) -> bool:
        return True

    def has_level_method(self, model: Any) -> bool:
        return True

    def with_depth(self, model: Any, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        if plan.method == "ode":
            raise InputError(
                "method='ode' does not apply to a Cluster, whose answer is an average over many "
                "equilibria. Use method='auto'."
            )
        if plan.servers is not None and visible(plan.servers == model.servers) != np.True_:
            raise InputError(
                f"servers={plan.servers} does not apply: a Cluster is corrected for its own number "
                "of servers. Leave it out, or use model.replace(servers=...)."
            )
        plan = Plan("levels")
        if not model.has_traffic:
            return plan
        farm = model.farm()
        is_small = farm.server_options.phase_counts()[0] <= _FEW_PHASES
        first = levels or DEFAULT_LEVELS // (1 if is_small else 2)
        first = min(first, model.buffer or first)
        may_deepen = levels is None and can_see(model)
        retries = tuple(x for x in depth.usual_depths(farm, plan) if may_deepen and x > first)
        return Plan("levels", None, first, levels is not None, retries)

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        if not model.has_traffic or not largest.keys() <= _OF_THE_CHAIN_ALONE:
            return plan
        servers = np.asarray(largest.get("servers", model.servers), model.servers.dtype)
        return dataclasses.replace(plan, known=table_up_to(model, plan.levels, servers))

    def solve(self, model: Any, plan: Plan) -> Equilibrium:
        return _solve(model, plan.levels, plan.known)

    def has_endless_jobs(self, model: Any) -> bool:
        return model.can_be_unstable

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        if not model.can_be_unstable:
            return None
        if result is None:
            down, _, overload = servers_down.summary(model.chain(), model.offered_load)
        else:
            down, overload = result.mean_servers_down, result.overload_probability
        return model.load_from(down, overload, min(1 - (percentile or 0), MOST_OVERLOAD))

    def explanation(self, status: Status, plan: Plan) -> str:
        if (seen := visible_tree(status)) is None or seen.code.ndim:
            return ""
        if seen.code == Code.TOO_FEW_LEVELS:
            return (
                f"Too few levels: near overload the queues are longer than {plan.levels:,}. Raise "
                f"d1, give the servers a buffer, or pass `levels={8 * (plan.levels or 0)}`."
            )
        is_told = seen.code == Code.UNSTABLE or Code.OK < seen.code < Code.INVALID
        return notes.explanation(seen.model, Code(int(seen.code))) if is_told else ""

    def workload(self, model: Any, plan: Plan) -> Workload:
        entries = depth.jacobian_entries(model.farm(), plan, plan.levels or DEFAULT_LEVELS)
        return Workload(max(entries, DEFAULT_LEVELS**2))

    def as_state(self, model: Any, initial: Any, levels: int | None) -> State:
        scv = model.failure_scv
        if isinstance(scv, jax.core.Tracer) or (scv is not None and scv > 0):
            raise InputError(
                f"failure_scv={visible(scv)} cannot be followed over time: it tells how high the "
                "waves of failures are, but not how long they last. Leave it out, or use "
                "`equilibrium`."
            )
        return super().as_state(model.farm(), initial, levels)

    def measures_hold(self, model: Any, state: State) -> Real:
        return True

    def deep_enough(
        self,
        model: Any,
        integrate: Callable[[State], Path],
        start: State,
        stiff: bool,
        can_retry: bool,
    ) -> Path:
        return super().deep_enough(model.farm(), integrate, start, stiff, can_retry)

    def process(self, model: Any, servers: int, start: State, keys: Array) -> "Process":
        return super().process(model.farm(), servers, start, keys)


@partial(jax.jit, static_argnums=1)
@exact_products
def _solve(given: Cluster, levels: int | None, table: Queues | None) -> ClusterEquilibrium:
    # An invalid point gets harmless values, and its status from `Equilibrium.of`.
    is_valid = given.valid()
    cluster = jax.tree.map(lambda x: jnp.where(is_valid, x, 1), given)
    values: dict[str, Array]
    if levels is None:
        servers = servers_down.summary(cluster.chain(), cluster.offered_load)
        state = cluster.initial_state()._replace(empty_failed=servers.down[None] / cluster.servers)
        values, arrivals, cases = {}, None, []
    else:
        found = average(cluster, levels, is_valid, table)
        servers, arrivals = found.servers, found.queues.arrivals
        state, values = _queues(cluster, found)
        cases = _cases(cluster, found, values)

    values |= {
        "availability": 1 - servers.down / cluster.servers,
        "mean_servers_down": servers.down,
    }
    if cluster.mtbf is not None:
        values["mean_downtime"] = cluster.mttr * servers.down / servers.under_repair
    if cluster.has_traffic:
        values["overload_probability"] = servers.overload
    code = first_of(
        *cases,
        (notes.crew_falls_behind(cluster, servers), Code.CREW_FALLS_BEHIND),
        (cluster.has_traffic & (servers.overload >= notes.NOTABLE_OVERLOAD), Code.OVERLOAD),
    )
    result = ClusterEquilibrium.of(given, state, OrderedDict(values), code, levels or 0)
    return dataclasses.replace(result, _arrivals=arrivals)


def _queues(cluster: Cluster, found: Average) -> tuple[PhaseTails, dict[str, Array]]:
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


def _cases(cluster: Cluster, found: Average, values: dict[str, Array]) -> list[tuple[Real, Code]]:
    """Why there may be no answer, or only a rough one."""
    servers, queues, allowed = found.servers, found.queues, epsilon(cluster) ** 0.45
    spare = jnp.maximum(1 - values["utilisation"], 1 / (cluster.buffer or np.inf))
    settling = values["mean_response_time"] / spare
    is_brief = cluster.mtbf is not None and (
        cluster.mttr * servers.down < _SETTLING_TIMES * settling * servers.under_repair
    )
    converges_slowly = (cluster.d1 > 1) & (cluster.d1 < SMOOTH_D1)
    return [
        (cluster.can_be_unstable & (servers.overload > MOST_OVERLOAD), Code.UNSTABLE),
        (~(queues.unsolved <= allowed) | jnp.isnan(queues.tails).any(), Code.NOT_SETTLED),
        (queues.cut_off_error > allowed * values["mean_queue"], Code.TOO_FEW_LEVELS),
        (is_brief, Code.BRIEF_OUTAGES),
        (converges_slowly | (queues.rough > _ROUGH_SHARE), Code.ROUGH),
    ]
