"""The strategies of a cluster: the chain of its servers down, and the queues averaged over it."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count, spelt
from mfjax.models.cluster import MOST_OVERLOAD, Cluster
from mfjax.models.farm import DEFAULT_LEVELS
from mfjax.models.parameters import check_scalars
from mfjax.queueing import servers_down
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    Real,
    concrete_value,
    exact_products,
    is_concrete,
    ones_if_invalid,
)
from mfjax.solvers.cluster import measures, notes
from mfjax.solvers.cluster.average import average, table_up_to
from mfjax.solvers.cluster.queues import Queues
from mfjax.solvers.cluster.result import ClusterEquilibrium
from mfjax.solvers.depths import Depths
from mfjax.solvers.farm import depth
from mfjax.solvers.farm.truncation import FarmTruncation, usual_ladder
from mfjax.solvers.general.checks import Checks
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, first_of
from mfjax.solvers.strategies import Batching, Finder, Method, Stability, Workload

OF_THE_CHAIN_ALONE = {"servers", "technicians", "mttr", "failure_scv"}
_FEW_PHASES = 4  # of service; with more, the first depth is halved


class ClusterChecks(Checks[Cluster]):
    def shapes(self, model: Cluster) -> None:
        check_scalars(model)

    def finite(self, model: Cluster, feature: str) -> None:
        """The farm behind it is always a system of N servers."""

    def second_term(self, model: Cluster) -> None:
        raise InputError.of(
            "terms",
            "2",
            "does not apply to a Cluster, whose average over the servers down holds only to order "
            f"1/N. Leave it out, or use {spelt('simulate')}.",
        )

    def in_time(self, model: Cluster) -> None:
        scv = model.failure_scv
        if isinstance(scv, jax.core.Tracer) or (scv is not None and scv > 0):
            raise InputError.of(
                "failure_scv",
                str(concrete_value(scv)),
                "cannot be followed over time: it tells how high the waves of failures are, but "
                f"not how long they last. Leave it out, or use {spelt('equilibrium')}.",
            )

    def size(self, model: Cluster, servers: Any) -> int:
        own = check_count("servers", model.servers)
        if servers is not None and servers != own:
            raise InputError.of(
                "servers", f"{servers:g}", f"is not the cluster's own {own}. Leave it out."
            )
        return own

    def has_settings(self, model: Cluster) -> bool:
        return True


class ClusterFinder(Finder[Cluster]):
    def has_level_method(self, model: Cluster) -> bool:
        return True

    def planned(self, model: Cluster, plan: Plan) -> Plan:
        plan.integrator.refuse("a Cluster")
        if plan.method == "ode":
            raise InputError.of(
                "method",
                "'ode'",
                "does not apply to a Cluster, whose answer is an average over many equilibria. "
                f"Use {spelt('method', 'auto')}.",
            )
        if plan.servers is not None and concrete_value(plan.servers == model.servers) != np.True_:
            raise InputError.of(
                "servers",
                str(plan.servers),
                "does not apply: a Cluster is corrected for its own number of servers. Leave it "
                "out, or use model.replace(servers=...).",
            )
        return dataclasses.replace(plan, servers=None)

    def for_search(self, model: Cluster, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        if not model.has_traffic or not largest.keys() <= OF_THE_CHAIN_ALONE:
            return plan
        servers = np.asarray(largest.get("servers", model.servers), model.servers.dtype)
        return dataclasses.replace(plan, known=table_up_to(model, plan.levels, servers))

    def solve(self, method: Method, model: Cluster, plan: Plan) -> Equilibrium:
        return _solve(model, plan.levels, plan.known)

    def explanation(self, method: Method, model: Cluster, code: Code, plan: Plan) -> str:
        if not notes.is_told(code):
            return ""
        servers = servers_down.summary(model.chain(), model.offered_load)
        return notes.explanation(model, servers, code)


class ClusterTruncation(FarmTruncation):
    def depths(self, method: Method, model: Any, plan: Plan, given: int | None) -> Any:
        if not method.clock.mean(model).has_traffic:
            return None
        farm = method.system(model)
        first = DEFAULT_LEVELS // (1 if farm.server_options.phase_counts()[0] <= _FEW_PHASES else 2)
        ladder = [first, *(x for x in usual_ladder(farm, plan) if x > first)]
        return Depths(ladder, first, 0 if is_concrete(model) else None, farm.buffer)

    def advice(self, model: Any, plan: Plan) -> str:
        return (
            f"Too few levels: near overload the queues are longer than {plan.levels:,}. Raise d1, "
            f"give the servers a buffer, or pass {spelt('levels', 8 * (plan.levels or 0))}."
        )


class ClusterStability(Stability[Cluster]):
    def has_endless_jobs(self, model: Cluster) -> bool:
        return model.can_be_unstable

    def load(self, model: Cluster, percentile: float | None, result: Any = None) -> Real | None:
        most = min(1 - (percentile or 0), MOST_OVERLOAD)
        if result is None or not model.can_be_unstable:
            return model.load(most)
        return model.load_from(result.mean_servers_down, result.overload_probability, most)


class ClusterBatching(Batching[Cluster]):
    def workload(self, model: Cluster, plan: Plan) -> Workload:
        entries = depth.jacobian_entries(model.farm(), plan, plan.levels or DEFAULT_LEVELS)
        return Workload(max(entries, DEFAULT_LEVELS**2))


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
        cases = measures.status_cases(cluster, found, values)

    values |= measures.of_servers(cluster, servers)
    code = first_of(*cases, *notes.cases(cluster, servers))
    result = ClusterEquilibrium.of(given, state, OrderedDict(values), code, levels or 0)
    return dataclasses.replace(result, _arrivals=arrivals)
