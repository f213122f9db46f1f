"""Solving a cluster: first the chain of its servers down, then its queues averaged over that."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.cluster import measures, notes, retries, servers_down
from mfjax.cluster.average import Weighing, counts_of, queues_of
from mfjax.cluster.backlog import OF_THE_TABLE, backlog_of
from mfjax.cluster.branch import OfferedLoads
from mfjax.cluster.collapse import Risk
from mfjax.cluster.model import BURSTS, MOST_OVERLOAD, Cluster
from mfjax.cluster.queues import is_table_fixed, table_of
from mfjax.cluster.result import ClusterEquilibrium, chain_of
from mfjax.cluster.spread_table import Table
from mfjax.cluster.timetable import Timetable
from mfjax.core.errors import InputError, spelt
from mfjax.core.parameters import check_scalars
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import (
    Real,
    concrete_tree,
    concrete_value,
    exact_products,
    is_concrete,
    ones_if_invalid,
    stacked,
    taken,
)
from mfjax.core.status import Code, first_of, has_answer
from mfjax.core.tails import DEFAULT_LEVELS
from mfjax.meanfield.checks import Checks
from mfjax.meanfield.line import Line
from mfjax.meanfield.plan import Depths, Plan
from mfjax.meanfield.queue_states import QueueTruncation
from mfjax.meanfield.strategies import Batching, Finder, Method, Stability, Workload

_LADDER = DEFAULT_LEVELS, 512, 2048
_OF_THE_JOBS = {"traffic", "service_time", "timeout", "retries"} | {
    f"burst_{name}" for name in ("factor", "share", "spell")
}
_NEGLIGIBLE = 1e-6  # a share of the requests
_OF_RETRIES = 1e-8  # the roughness of their measures, as the loads that are solved change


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
                "not how long they last. Give failure_bursts in its place, or use "
                f"{spelt('equilibrium')}.",
            )

    def equations(self, model: Cluster, has_schedule: bool) -> None:
        model.farm()
        for name in [name for name in (*BURSTS, "timeout") if getattr(model, name) is not None][:1]:
            raise InputError(
                f"A cluster with {name} has no equations over time, since its path depends on "
                f"chance. Use {spelt('simulate')} with {spelt('times')}, or leave that out."
            )
        if isinstance(model.slots, jax.core.Tracer) or (has_schedule and model.slots is not None):
            raise InputError.of(
                "slots",
                "1",
                f"cannot be varied along a path. Leave it out, or use {spelt('simulate')}.",
            )

    def same_size(self, model: Cluster, servers: Any) -> None:
        reason = (
            "a Cluster is corrected for its own number of servers. Leave it out, or use "
            "model.replace(servers=...)."
        )
        if isinstance(servers, jax.core.Tracer) and not isinstance(model.servers, jax.core.Tracer):
            raise InputError(f"servers is traced, but {reason}")
        given, own = concrete_value(servers), concrete_value(model.servers)
        if given is not None and own is not None and given != own:
            raise InputError.of(
                "servers", f"{given:g}", f"is not the cluster's own {own:.10g}, and {reason}"
            )

    def size(self, model: Cluster, servers: Any) -> int:
        if servers is not None:
            self.same_size(model, servers)
        return math.ceil(model.servers)

    def has_settings(self, model: Cluster) -> bool:
        return True


class ClusterFinder(Finder[Cluster]):
    has_long_program = True

    def has_level_method(self, model: Cluster) -> bool:
        return True

    def planned(self, model: Cluster, plan: Plan) -> Plan:
        model.check_has_equations()
        plan.integrator.refuse("a Cluster")
        if plan.method == "ode":
            raise InputError.of(
                "method",
                "'ode'",
                "does not apply to a Cluster, whose answer is an average over many equilibria. "
                f"Use {spelt('method', 'auto')}.",
            )
        if plan.servers is not None:
            ClusterChecks().same_size(model, plan.servers)
        return dataclasses.replace(plan, servers=None)

    def for_search(self, model: Cluster, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        return with_table(model, plan, largest)

    def solve(self, method: Method, model: Cluster, plan: Plan) -> Equilibrium:
        if plan.initial is not None and model.timeout is not None:
            raise InputError(
                "initial does not apply to a cluster with a timeout, whose answer is the healthy "
                f"equilibrium. For the others, use {spelt('continuation')}."
            )
        return _solve(model, plan.levels, plan.known)

    def curve(self, method: Method, model: Cluster, line: Line, plan: Plan) -> OfferedLoads:
        def solve(cluster: Cluster, *known: Any) -> Equilibrium:
            return _solve(cluster, plan.levels, *known)

        return OfferedLoads.of(model, line, plan.levels or 0, solve)

    def error(self, model: Cluster) -> float:
        return 0 if model.timeout is None else _OF_RETRIES

    def completed(self, result: Any, plan: Plan) -> Equilibrium:
        seen = None if result._risk is None else concrete_tree(result)
        if seen is None or seen.code.ndim:
            return result
        told = _explanation(seen.model, Code(int(seen.code)), seen._risk)
        return dataclasses.replace(result, _explanation=told)

    def explanation(self, method: Method, model: Cluster, code: Code, plan: Plan) -> str:
        needs_risk = model.timeout is not None and plan.levels and notes.is_told(code)
        return _explanation(model, code, _risk(model, None, plan.levels) if needs_risk else None)


class ClusterTruncation(QueueTruncation[Cluster]):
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
    def may_fold(self, model: Cluster) -> bool:
        return False

    def has_endless_jobs(self, model: Cluster) -> bool:
        return model.can_be_unstable

    def load(self, model: Cluster, percentile: float | None, result: Any = None) -> Real | None:
        most = min(1 - (percentile or 0), MOST_OVERLOAD)
        if model.timeout is not None and result is None:  # a guide: the load with all retries
            up = model.servers - servers_down.summary(model.chain(), model.offered_load).down
            return model.offered_load * (1 + model.retry_count) / up
        load = model.load(most) if result is None or not model.can_be_unstable else None
        if result is not None and model.can_be_unstable:
            load = model.load_from(result.mean_servers_down, result.overload_probability, most)
        if model.timeout is None:
            return load
        return jnp.maximum(model.traffic / result.tipping_traffic, 0 if load is None else load)


class ClusterBatching(Batching[Cluster]):
    def planned(self, model: Cluster, plan: Plan, varied: Collection[str]) -> Plan:
        return with_table(model, plan, varied)

    def workload(self, model: Cluster, plan: Plan) -> Workload:
        is_plain = model.service_shape is None and model.bursts is None
        return Workload(DEFAULT_LEVELS**2 * (1 if is_plain else 16))


def with_table(cluster: Cluster, plan: Plan, varied: Collection[str]) -> Plan:
    """With the table of its servers, if that is the same for all values of these parameters."""
    if not (cluster.has_traffic and cluster.has_choice) or {*OF_THE_TABLE} & {*varied}:
        return plan
    working = cluster.servers
    if not is_table_fixed(cluster):
        if not {*varied} <= _OF_THE_JOBS:
            return plan
        working = working - servers_down.summary(chain_of(cluster), cluster.offered_load).down
    return dataclasses.replace(plan, known=_table(cluster, plan.levels, working))


_table = program(exact_products(table_of), static_argnums=1)
_risk = program(exact_products(lambda *args: Risk.of(*args)[0]), static_argnums=2)


def _explanation(cluster: Cluster, code: Code, risk: Risk | None) -> str:
    told = "" if risk is None else notes.of_retries(cluster, jax.device_get(risk), code)
    if not notes.is_told(code) or code == Code.COLLAPSED:
        return told
    cluster = cluster if risk is None else cluster.assign({"traffic": risk.balance.offered})
    servers = servers_down.summary(cluster.chain(), cluster.offered_load)
    return f"{told} {notes.explanation(cluster, servers, code)}".strip()


@partial(program, static_argnums=1)
@exact_products
def _solve(
    given: Cluster, levels: int | None, table: Table | None, offered: Array | None = None
) -> ClusterEquilibrium:
    """`offered` is the rate of attempts, if that is not to be the healthy one."""
    is_valid = given.valid()
    cluster = ones_if_invalid(given, is_valid)
    values: dict[str, Array]
    risk = None
    if cluster.timeout is not None and levels is not None and offered is None:
        risk, table = Risk.of(cluster, table, levels)
        offered = risk.balance.offered
    cluster = cluster if offered is None else cluster.assign({"traffic": offered})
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
            found = weighing.average(cluster, table, queues, counts_of(cluster))
            classes = stacked(measures.job_class(cluster, found.means, found.places))
        else:
            timetable = Timetable(cluster)
            found, classes, _ = backlog_of(timetable, table, levels, stacked(weighing), is_valid)
            found = taken(found, 0)
        state, values = measures.of_queues(cluster, found)
        cases = measures.status_cases(cluster, servers, found.cut, values)
        shares, mean = jnp.ones_like(classes.service_time), values["mean_response_time"]
        times = measures.times_of(cluster, classes, shares, servers.overload, mean)
        if cluster.timeout is not None:
            loss, admitted = values["loss_probability"], found.means.admitted
            if risk is not None and cluster.mtbf is cluster.bursts is None:
                late = risk.balance.late
            else:
                late = retries.late_share(cluster, times, loss, admitted)
            values["attempts"] = retries.attempts(cluster, late)
            values["failure_probability"] = late ** (1 + cluster.retry_count)
        if risk is not None:
            values |= {"tipping_traffic": risk.balance.tipping, "time_to_collapse": risk.time}
            cases = _with_retries(given, risk, late, cases)

    values |= measures.of_servers(cluster, servers)
    code = first_of(*cases, *notes.cases(cluster, servers))
    result = ClusterEquilibrium.of(given, state, OrderedDict(values), code, levels or 0)
    return dataclasses.replace(result, _times=times, _risk=risk)


def _with_retries(cluster: Cluster, risk: Risk, late: Array, cases: list) -> list:
    """The statuses. `late` has any bursts and outages in it, which the balance does not."""
    own, retried = risk.balance.late, cluster.retry_count > 0
    failures = jnp.maximum(own ** (1 + cluster.retry_count) * risk.clustering, late - 2 * own)
    is_hopeful = failures > 3 * late ** (1 + cluster.retry_count) + _NEGLIGIBLE
    failing = [case for case in cases if not has_answer(case[1])]
    return [
        (cluster.traffic > risk.balance.tipping, Code.COLLAPSED),
        *failing,
        (notes.collapses_soon(cluster, risk) & (risk.growth > 1), Code.MAY_COLLAPSE),
        *cases[len(failing) :],
        (is_hopeful & retried, Code.LATE_TOGETHER),
    ]
