"""The strategies of a cluster: the chain of its servers down, and the queues averaged over it."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count, spelt
from mfjax.models.cluster import BURSTS, MOST_OVERLOAD, Cluster
from mfjax.models.farm import DEFAULT_LEVELS
from mfjax.models.parameters import check_scalars
from mfjax.queueing import servers_down
from mfjax.queueing.spread_table import Table
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    PyTree,
    Real,
    concrete_value,
    exact_products,
    is_concrete,
    ones_if_invalid,
    taken,
)
from mfjax.solvers.cluster import measures, notes
from mfjax.solvers.cluster.average import Weighing, queues_of
from mfjax.solvers.cluster.backlog import OF_THE_TABLE, backlog_of
from mfjax.solvers.cluster.queues import is_table_fixed, table_of
from mfjax.solvers.cluster.result import ClusterEquilibrium
from mfjax.solvers.cluster.timetable import Timetable
from mfjax.solvers.depths import Depths
from mfjax.solvers.farm.truncation import FarmTruncation
from mfjax.solvers.general.checks import Checks
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, first_of
from mfjax.solvers.strategies import Batching, Finder, Method, Stability, Workload

_LADDER = DEFAULT_LEVELS, 512, 2048


class ClusterChecks(Checks[Cluster]):
    def shapes(self, model: Cluster) -> None:
        check_scalars(model)

    def finite(self, model: Cluster, feature: str) -> None:
        """The farm behind it is always a system of N servers."""

    def second_term(self, model: Cluster) -> None:
        raise InputError.of(
            "terms",
            "2",
            "does not apply to a Cluster, which is solved for its own number of servers, by no "
            "series. Leave it out.",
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

    def equations(self, model: Cluster, has_schedule: bool) -> None:
        model.farm()
        for name in [name for name in BURSTS if getattr(model, name) is not None][:1]:
            raise InputError(
                f"A cluster with {name} has no equations over time, since its path depends on when "
                f"they come. Use {spelt('simulate')} with {spelt('times')}, or leave them out."
            )
        if isinstance(model.slots, jax.core.Tracer) or (has_schedule and model.slots is not None):
            raise InputError.of("slots", "1", "cannot be varied along a path. Leave it out.")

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
        return with_table(model, plan, largest)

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
        return Depths(_LADDER, _LADDER[0], 0 if is_concrete(model) else None, None)

    def advice(self, model: Any, plan: Plan) -> str:
        return (
            f"Too few levels: the servers' queues differ by more than {plan.levels:,} hold. "
            f"Raise d1, or pass {spelt('levels', 4 * (plan.levels or 0))}."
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
        is_plain = model.service_shape is None and model.bursts is None
        return Workload(DEFAULT_LEVELS**2 * (1 if is_plain else 16))


def with_table(cluster: Cluster, plan: Plan, varied: Iterable[str]) -> Plan:
    """With the table of its servers, if that is the same for all values of these parameters."""
    if not cluster.has_traffic or not is_table_fixed(cluster) or {*OF_THE_TABLE} & {*varied}:
        return plan
    return dataclasses.replace(plan, known=_table(cluster, plan.levels, cluster.servers))


_table = program(exact_products(table_of), static_argnums=1)


@partial(program, static_argnums=1)
@exact_products
def _solve(given: Cluster, levels: int | None, table: Table | None) -> ClusterEquilibrium:
    is_valid = given.valid()
    cluster = ones_if_invalid(given, is_valid)
    values: dict[str, Array]
    if levels is None:
        servers = servers_down.summary(cluster.chain(), cluster.offered_load)
        state = measures.without_jobs(cluster, servers)
        values, times, cases = {}, None, []
    else:
        weighing = Weighing.of(cluster)
        servers = weighing.servers
        if cluster.bursts is None:
            table = table or table_of(cluster, levels, cluster.servers - servers.down)
            queues = queues_of(cluster, table, levels, weighing.is_needed & is_valid)
            found = weighing.average(cluster, table, queues)
            classes = _stacked(measures.job_class(cluster, found.means, found.places))
        else:
            timetable = Timetable(cluster)
            found, classes, _ = backlog_of(timetable, table, levels, _stacked(weighing), is_valid)
            found = taken(found, 0)
        state, values = measures.of_queues(cluster, found)
        cases = measures.status_cases(cluster, servers, found.cut, values)
        shares, mean = jnp.ones_like(classes.service_time), values["mean_response_time"]
        times = measures.times_of(cluster, classes, shares, servers.overload, mean)

    values |= measures.of_servers(cluster, servers)
    code = first_of(*cases, *notes.cases(cluster, servers))
    result = ClusterEquilibrium.of(given, state, OrderedDict(values), code, levels or 0)
    return dataclasses.replace(result, _times=times)


def _stacked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[None], tree)
