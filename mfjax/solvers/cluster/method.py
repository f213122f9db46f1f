"""How the verbs treat a cluster."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count
from mfjax.models.cluster import MOST_OVERLOAD, Cluster
from mfjax.models.farm import DEFAULT_LEVELS
from mfjax.models.parameters import check_scalars
from mfjax.models.tails import State
from mfjax.queueing import servers_down
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    Real,
    concrete_tree,
    concrete_value,
    exact_products,
    is_concrete,
    ones_if_invalid,
)
from mfjax.solvers.cluster import measures, notes
from mfjax.solvers.cluster.average import average, table_up_to
from mfjax.solvers.cluster.queues import Queues
from mfjax.solvers.cluster.result import ClusterEquilibrium
from mfjax.solvers.farm import depth
from mfjax.solvers.farm.method import FarmMethod
from mfjax.solvers.general.method import PathRun, Workload
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path
from mfjax.solvers.status import Code, Status, first_of

OF_THE_CHAIN_ALONE = {"servers", "technicians", "mttr", "failure_scv"}
_FEW_PHASES = 4  # of service; with more, the first depth is halved


class ClusterMethod(FarmMethod):
    """At rest, the chain and the queues averaged over it. In time, the farm behind it."""

    def check_shapes(self, model: Any) -> None:
        check_scalars(model)

    def check_finite(self, model: Any, feature: str) -> None:
        """The farm behind it is always a system of N servers."""

    def check_second_term(self, model: Any) -> None:
        raise InputError(
            "terms=2 does not apply to a Cluster, whose average over the servers down holds only "
            "to order 1/N. Leave it out, or use `simulate`."
        )

    def size(self, model: Any, servers: Any) -> int:
        own = check_count("servers", model.servers)
        if servers is not None and servers != own:
            raise InputError(f"servers={servers:g} is not the cluster's own {own}. Leave it out.")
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
        if plan.servers is not None and concrete_value(plan.servers == model.servers) != np.True_:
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
        may_deepen = levels is None and is_concrete(model)
        retries = tuple(x for x in depth.usual_depths(farm, plan) if may_deepen and x > first)
        return Plan("levels", None, first, levels is not None, retries)

    def with_start(self, model: Any, plan: Plan, initial: Any) -> Plan:
        """A cluster has one equilibrium."""
        self.starting_state(model.assign({"failure_scv": None}), initial, None)
        return plan

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        if not model.has_traffic or not largest.keys() <= OF_THE_CHAIN_ALONE:
            return plan
        servers = np.asarray(largest.get("servers", model.servers), model.servers.dtype)
        return dataclasses.replace(plan, known=table_up_to(model, plan.levels, servers))

    def solve(self, model: Any, plan: Plan) -> Equilibrium:
        return _solve(model, plan.levels, plan.known)

    def has_endless_jobs(self, model: Any) -> bool:
        return model.can_be_unstable

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        most = min(1 - (percentile or 0), MOST_OVERLOAD)
        if result is None or not model.can_be_unstable:
            return model.load(most)
        return model.load_from(result.mean_servers_down, result.overload_probability, most)

    def explanation(self, status: Status, plan: Plan) -> str:
        if (seen := concrete_tree(status)) is None or seen.code.ndim:
            return ""
        if seen.code == Code.TOO_FEW_LEVELS:
            return (
                f"Too few levels: near overload the queues are longer than {plan.levels:,}. Raise "
                f"d1, give the servers a buffer, or pass `levels={8 * (plan.levels or 0)}`."
            )
        if not notes.is_told(seen.code):
            return ""
        servers = servers_down.summary(seen.model.chain(), seen.model.offered_load)
        return notes.explanation(seen.model, servers, Code(int(seen.code)))

    def workload(self, model: Any, plan: Plan) -> Workload:
        entries = depth.jacobian_entries(model.farm(), plan, plan.levels or DEFAULT_LEVELS)
        return Workload(max(entries, DEFAULT_LEVELS**2))

    def as_state(self, model: Any, initial: Any, levels: int | None) -> State:
        scv = model.failure_scv
        if isinstance(scv, jax.core.Tracer) or (scv is not None and scv > 0):
            raise InputError(
                f"failure_scv={concrete_value(scv)} cannot be followed over time: it tells how high the "
                "waves of failures are, but not how long they last. Leave it out, or use "
                "`equilibrium`."
            )
        return super().as_state(model.farm(), initial, levels)

    def measures_hold(self, model: Any, state: State) -> Real:
        return True

    def deep_enough(self, model: Any, run: PathRun, start: State) -> Path:
        return super().deep_enough(model.farm(), run, start)

    def fastest_rate(self, model: Any) -> float | None:
        return super().fastest_rate(model.farm())

    def in_time(self, model: Any) -> Any:
        return model.farm()


@partial(program, static_argnums=1)
@exact_products
def _solve(given: Cluster, levels: int | None, table: Queues | None) -> ClusterEquilibrium:
    is_valid = given.valid()
    cluster = ones_if_invalid(given, is_valid)
    values: dict[str, Array]
    if levels is None:
        servers = servers_down.summary(cluster.chain(), cluster.offered_load)
        state = measures.without_jobs(cluster, servers)
        values, arrivals, cases = {}, None, []
    else:
        found = average(cluster, levels, is_valid, table)
        servers, arrivals = found.servers, found.queues.arrivals
        state, values = measures.of_queues(cluster, found)
        cases = measures.doubts(cluster, found, values)

    values |= measures.of_servers(cluster, servers)
    code = first_of(*cases, *notes.cases(cluster, servers))
    result = ClusterEquilibrium.of(given, state, OrderedDict(values), code, levels or 0)
    return dataclasses.replace(result, _arrivals=arrivals)
