"""The cycle of a periodic cluster, and the result that holds it."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.display import show
from mfjax.models.cluster import Cluster
from mfjax.models.tails import PhaseTails
from mfjax.queueing import servers_down
from mfjax.queueing.little import little
from mfjax.queueing.servers_down import Law, Summary
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, epsilon, exact_products, ones_if_invalid, taken
from mfjax.solvers.cluster import measures, notes, periodic_chain
from mfjax.solvers.cluster.average import Average, Weighing, queues_of
from mfjax.solvers.cluster.queues import table_of
from mfjax.solvers.cluster.result import ClusterEquilibrium
from mfjax.solvers.general.cycle import Grid, PeriodicEquilibrium
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import with_unit
from mfjax.solvers.status import Code, first_failure, first_of

_WHILE_OVERLOADED = dict.fromkeys(["mean_response_time", "mean_wait", "mean_queue"], jnp.inf)
_WHILE_OVERLOADED["utilisation"] = 1


class PeriodicClusterEquilibrium(PeriodicEquilibrium, ClusterEquilibrium):
    """Its percentiles are of all jobs in a period, so a busy slot counts for more."""

    _laws: Law | None = None  # for each slot, if the chain moves
    _late: Array | None = None
    _servers: Summary | None = None  # for each slot, even if there is no answer

    def _of_servers_down(self, function: Callable, argument: Array) -> Array:
        model: Any = self.model
        if self._laws is None:
            return function(model.model.chain(), argument)
        largest = model.model.chain()._replace(servers=jnp.max(model.parameters["servers"]))
        law = Law(self._laws.states[0], model.slots.mean(self._laws.chances))
        return function(largest, argument, law)


@program
@exact_products
def solve(given: Any, plan: Plan) -> PeriodicClusterEquilibrium:
    is_valid, grid = given.valid(), Grid.of(given)
    model = ones_if_invalid(given, is_valid)
    cases, laws, code = _cases(model, plan, is_valid)
    clusters, of_slots = taken(model.stacked(), cases), slice(-len(model.slots.shares), None)
    extras: dict[str, Any]
    values: OrderedDict[str, Array]
    whole: OrderedDict[str, Array]
    status_cases: list[tuple[Real, Code]]
    if plan.levels is None:
        servers = lax.map(lambda case: _summary(*case), (clusters, laws))
        states, values = jax.vmap(measures.without_jobs)(clusters, servers), OrderedDict()
        state = jax.tree.map(model.slots.mean, taken(states, of_slots))
        whole, status_cases, extras = OrderedDict(), [], {}
    else:
        found = _averages(model, plan, cases, laws, is_valid & (code == Code.OK))
        servers, (states, values) = found.servers, jax.vmap(_of_queues)(clusters, found)
        by_slot = taken((found, states, values), of_slots)
        state, whole, status_cases, extras = _over_period(model, *by_slot)

    extras |= {"_laws": taken(laws, of_slots), "_servers": taken(servers, of_slots)}
    cluster, mean = _mean(model, taken(servers, of_slots))
    whole |= measures.of_servers(cluster, mean)
    code = first_failure(code, first_of(*status_cases, *notes.cases(cluster, mean)))
    result = PeriodicClusterEquilibrium.of(given, state, whole, code, plan.levels or 0)
    by_case = states, jax.vmap(_of_case)(clusters, servers, values)
    by_case = by_case if laws else taken(by_case, grid.cases)
    return dataclasses.replace(result.with_cycle(grid, *by_case), **extras)


def explanation(model: Any, by_slot: Summary, code: Code) -> str:
    """The values must be concrete."""
    (cluster, mean), worst = jax.device_get(_mean(model, by_slot)), int(np.argmax(by_slot.overload))
    if code == Code.UNSTABLE or not cluster.has_traffic or mean.overload < notes.NOTABLE_OVERLOAD:
        return notes.explanation(cluster, mean, code)
    start, end = (show(with_unit(model, "period", t, 4), 4) for t in model.edges[worst : worst + 2])
    slot, servers = model.in_slot(worst), taken(jax.device_get(by_slot), worst)
    told = notes.explanation(cluster, mean._replace(overload=0), code)
    return (
        f"{told} Overload takes {100 * mean.overload:.3g}% of the period, and no backlog is "
        f"carried from slot to slot. The worst is from {start} to {end}. "
        f"{notes.overload(slot, servers, is_unstable=False)}"
    ).strip()


def _cases(model: Any, plan: Plan, should_solve: Array) -> tuple[np.ndarray, Law | None, Array]:
    """The slot and the law of each case; the last are the slots' averages. And a status.

    If the chain is at rest, those are the only cases.
    """
    if plan.chain_states is None:
        return np.arange(len(model.slots.shares)), None, first_of()
    cases = Grid.of(model).cases
    law, code = periodic_chain.laws(model, plan, should_solve)
    # Where servers are switched off, no more can be down than are left.
    servers = jnp.ceil(lax.stop_gradient(model.stacked().servers))[cases, None]
    excess = (law.chances * (law.states > servers)).sum(1, keepdims=True)
    chances = law.chances * (law.states <= servers) + excess * (law.states == servers)
    return cases, Law(jnp.broadcast_to(law.states, chances.shape), chances), code


def _summary(cluster: Cluster, law: Law | None) -> Summary:
    return servers_down.summary(cluster.chain(), cluster.offered_load, law)


def _averages(
    model: Any, plan: Plan, cases: np.ndarray, laws: Law | None, should_solve: Array
) -> Average:
    stacked = model.stacked()
    clusters = taken(stacked, cases)
    weighings = lax.map(lambda case: Weighing.of(*case), (clusters, laws))
    is_needed = (np.arange(cases.max() + 1)[:, None] == cases)[..., None] & weighings.is_needed
    working = stacked.servers - weighings.servers.down[-len(is_needed) :]
    levels, is_needed = plan.levels or 0, is_needed.any(1) & should_solve

    def of_slot(slot: tuple[Cluster, Array, Array]) -> tuple:
        table = plan.known or table_of(slot[0], levels, slot[1])
        return table, queues_of(slot[0], table, levels, slot[2])

    by_slot = lax.map(of_slot, (stacked, working, is_needed))
    return lax.map(
        lambda x: x[0].average(x[1], *taken(by_slot, x[2])), (weighings, clusters, cases)
    )


def _is_overloaded(cluster: Cluster, servers: Summary) -> Array:
    """Throughout, so that the queues have no average."""
    return cluster.can_be_unstable & (servers.overload > 1 - epsilon(cluster) ** 0.5)


def _of_queues(cluster: Cluster, found: Average) -> tuple[PhaseTails, OrderedDict]:
    state, values = measures.of_queues(cluster, found)
    return state, OrderedDict(values)


def _of_case(cluster: Cluster, servers: Summary, of_queues: OrderedDict) -> OrderedDict:
    values, is_overloaded = (
        of_queues | measures.of_servers(cluster, servers),
        _is_overloaded(cluster, servers),
    )
    for name in _WHILE_OVERLOADED.keys() & values.keys():
        values[name] = jnp.where(is_overloaded, _WHILE_OVERLOADED[name], values[name])
    if cluster.mtbf is not None:  # over the failures, since there may be no repairs for a while
        values["mean_downtime"] = little(
            servers.down, (cluster.servers - servers.down) / cluster.mtbf, 0
        )
    return values


def _mean(model: Any, by_slot: Summary) -> tuple[Cluster, Summary]:
    """A cluster with the same mean flows as the cycle, and the mean of its servers."""
    stacked, mean, cluster = model.stacked(), model.slots.mean, model.model
    if cluster.mtbf is not None:
        rates = {
            "mtbf": mean(1 / stacked.mtbf, stacked.servers - by_slot.down),
            "mttr": mean(1 / stacked.mttr, by_slot.under_repair),
        }
        cluster = cluster.assign({name: 1 / rate for name, rate in rates.items()})
    if cluster.has_traffic:
        cluster = cluster.assign({"service_time": mean(stacked.service_time, stacked.traffic)})
    return cluster, jax.tree.map(mean, by_slot)


def _over_period(
    model: Any, found: Average, states: PhaseTails, values: OrderedDict
) -> tuple[PhaseTails, OrderedDict, list[tuple[Real, Code]], dict[str, Any]]:
    """From the slots: the mean state, the queues' measures, statuses, and more for the result."""
    stacked, mean, (cluster, servers) = (
        model.stacked(),
        model.slots.mean,
        _mean(model, found.servers),
    )
    settled = 1 - found.servers.overload * cluster.can_be_unstable
    settled *= ~jax.vmap(_is_overloaded)(stacked, found.servers)
    # With no traffic at all, the slots count alike.
    jobs = settled * (stacked.traffic + (stacked.traffic.sum() == 0))
    admitted = jobs * found.means.admitted
    offered = 1 if cluster.buffer is None else found.means.admitted
    loss = mean(values["loss_probability"], jobs)
    whole = {
        "mean_response_time": mean(values["mean_response_time"], admitted),
        "mean_wait": mean(values["mean_wait"], admitted),
        "wait_probability": mean(values["wait_probability"], stacked.traffic * offered),
        "loss_probability": loss,
        "utilisation": mean(values["utilisation"], settled * found.working * stacked.slot_count),
        "mean_queue": mean(values["mean_queue"], settled * stacked.servers),
        "throughput": cluster.traffic * (1 - loss),
    }

    def by_time(x: Array) -> Array:
        return mean(x, settled.reshape(-1, *(1,) * (x.ndim - 1)))

    cannot_clear = cluster.can_be_unstable & (
        cluster.offered_load >= cluster.servers - servers.down
    )
    status_cases = [
        (cannot_clear, Code.UNSTABLE),
        *measures.status_cases(cluster, servers, by_time(found.cut), whole),
    ]
    shares = admitted * model.slots.shares.astype(loss.dtype)
    classes, late = (
        jax.vmap(measures.job_class)(stacked, found),
        mean(found.servers.overload, stacked.traffic),
    )
    times = measures.times_of(
        cluster, classes, shares / shares.sum(), late, whole["mean_response_time"]
    )
    extras = {"_times": times, "_late": late}
    return jax.tree.map(by_time, states), OrderedDict(whole), status_cases, extras
