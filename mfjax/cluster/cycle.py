"""The cycle of a periodic cluster, and the result that holds it."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster import measures, notes, servers_down
from mfjax.cluster.average import Weighing
from mfjax.cluster.backlog import backlog_of, has_servers, job_shares
from mfjax.cluster.model import Cluster
from mfjax.cluster.result import ClusterEquilibrium
from mfjax.cluster.servers_down import Law, Summary
from mfjax.cluster.timetable import ModulatedChain, Timetable
from mfjax.core.display import show
from mfjax.core.moments import little
from mfjax.core.result import with_unit
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, epsilon, exact_products, ones_if_invalid, taken
from mfjax.core.status import Code, first_of
from mfjax.core.tails import PhaseTails
from mfjax.meanfield.cycle import PeriodicEquilibrium
from mfjax.meanfield.plan import Plan
from mfjax.numerics.probability.modulated import Environment, Steps
from mfjax.numerics.probability.span import Span

_OF_THE_SPEED = "servers", "slots", "slowdown", "service_time"
_TOLERANCE, _PRECISION = 3e-5, 1e-7  # of the chain of the servers down
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)  # of the gamma variable
_UNLIKELY = 1e-9  # a chance of a wave
_STAGES = 1024  # a backlog that drains ends the tail of the waits sharply
_MOST_STRADDLING = 2e-3  # of the jobs: those that are there when the servers change


class PeriodicClusterEquilibrium(PeriodicEquilibrium, ClusterEquilibrium):
    """Its percentiles are of all jobs in a period, so a busy segment counts for more."""

    _laws: Law | None = None  # for each segment, if the chain moves
    _late: Array | None = None  # the share of the jobs that come while the whole is overloaded
    _servers: Summary | None = None  # for each segment, even if there is no answer

    def _of_servers_down(self, function: Callable, argument: Array) -> Array:
        model: Any = self.model
        if (laws := self._laws) is None:
            return function(model.model.chain(), argument)
        chances = laws.chances * model.segments.shares.astype(argument.dtype)[:, None]
        law = Law(laws.states.ravel(), chances.ravel())
        return function(Timetable(model).frame().chain(), argument, law)


@program
@exact_products
def solve(given: Any, plan: Plan) -> PeriodicClusterEquilibrium:
    is_valid = given.valid()
    timetable = Timetable(model := ones_if_invalid(given, is_valid))
    points, chances, is_found = _servers_down(timetable, plan)

    def law_in(segment: Array, chances: Array | None) -> Law | None:
        """Where servers are switched off, no more can be down than are left."""
        most = jnp.ceil(lax.stop_gradient(timetable.at(segment).servers))
        return None if chances is None else Law(jnp.minimum(points, most), chances)

    def summary_in(segment: Array, chances: Array | None) -> Summary:
        cluster = timetable.at(segment)
        return servers_down.summary(cluster.chain(), cluster.offered_load, law_in(segment, chances))

    servers = timetable.by_case(summary_in, chances)
    cluster, mean = _mean(model, timetable.of_segments(servers))
    extras: dict[str, Any] = {"_servers": timetable.of_segments(servers)}
    extras["_laws"] = timetable.by_segment(law_in, timetable.of_segments(chances))
    status_cases: list[tuple[Real, Code]] = [(~is_found, Code.NOT_SETTLED)]
    if plan.levels is None:
        states = timetable.by_case(lambda x, y: measures.without_jobs(timetable.at(x), y), servers)
        values, whole = OrderedDict[str, Array](), OrderedDict[str, Array]()
        state = jax.tree.map(model.segments.mean, timetable.of_segments(states))
    else:
        weighings = timetable.by_case(lambda *x: _weighing(timetable, x[0], law_in(*x)), chances)
        states, values, state, whole, cases, more = _with_jobs(timetable, plan, weighings, is_valid)
        status_cases, extras = status_cases + cases, extras | more
        mean = mean._replace(overload=jnp.maximum(*_overload(model, extras["_servers"])))
    code = first_of(*status_cases, *notes.cases(cluster, mean))
    whole |= measures.of_servers(*_mean(model, extras["_servers"]))
    result = PeriodicClusterEquilibrium.of(given, state, whole, code, plan.levels or 0)
    values = timetable.by_case(
        lambda segment, *x: _of_case(timetable.at(segment), *x), servers, values
    )
    return dataclasses.replace(result.with_cycle(timetable.grid, states, values), **extras)


def explanation(model: Any, by_segment: Summary, code: Code) -> str:
    """The values must be concrete."""
    (cluster, mean), worst = (
        jax.device_get(_mean(model, by_segment)),
        int(np.argmax(by_segment.overload)),
    )
    told = notes.explanation(cluster, mean._replace(overload=0), code)
    if code == Code.ROUGH and Timetable(model).changes(_OF_THE_SPEED):
        told += " A job is taken to go on at the pace that the servers had when it came."
    if code == Code.UNSTABLE:
        return f"{notes.overload(cluster, mean, is_unstable=True)} {told}".strip()
    if not cluster.has_traffic:
        return told
    time, jobs = map(float, _overload(model, by_segment))
    if max(time, jobs) < notes.NOTABLE_OVERLOAD:
        return told
    start, end = (show(with_unit(model, "period", t, 4), 4) for t in model.edges[worst : worst + 2])
    segment, servers = model.in_segment(worst), taken(jax.device_get(by_segment), worst)
    outcome = "Its backlog drains in the time that follows, and counts in every figure."
    return (
        f"{told} Overload takes {100 * time:.3g}% of the period, in which {100 * jobs:.3g}% of the "
        f"jobs come. The worst is from {start} to {end}, which is "
        f"{notes.shortage(segment, servers)} "
        f"{outcome if cluster.buffer is None else 'The buffers then turn the excess away.'}"
    ).strip()


def _overload(model: Any, by_segment: Summary) -> tuple[Array, Array]:
    """Its shares of the time and of the jobs."""
    mean = partial(model.segments.mean, by_segment.overload)
    return mean(), mean(model.stacked().traffic)


def _servers_down(timetable: Timetable, plan: Plan) -> tuple[Any, Array | None, Array]:
    """Numbers down, their chances in each case if the chain moves, and whether those were found."""
    if plan.chain_states is None:
        return None, None, jnp.array(True)
    cluster, most = timetable.cluster, timetable.frame().servers

    def chain_in(wave: Real) -> ModulatedChain:
        def steps_at(segment: Array, factor: Array, counts: Array) -> Steps:
            own = timetable.at(segment)
            chain = own.chain()
            chain = chain._replace(technicians=most + 1) if own.technicians is None else chain
            steps = chain.steps(wave * factor, counts, "technicians" in plan.whole)
            return Steps(*(x / own.mttr for x in steps))

        return ModulatedChain(timetable, environment, steps_at, cluster.mttr)

    def in_wave(wave: Real) -> tuple[Array, Array]:
        laws = chain_in(wave).laws(points, _TOLERANCE, _PRECISION)
        return laws.chances.sum(1), laws.is_found

    bursts = cluster.failure_bursts
    environment = bursts.environment() if bursts else Environment.constant(most.dtype)
    bend = jnp.minimum(cluster.chain().technicians, most * cluster.chain().odds)
    if cluster.failure_scv is None:
        points = chain_in(1).span(bend, most).points(plan.chain_states)
        chances, is_found = in_wave(1)
    else:
        waves, weights = _waves(cluster.failure_scv)
        span = chain_in(waves[-1]).span(bend, most)
        points = Span(0 * span.low, *span[1:]).points(plan.chain_states)
        chances, is_found = lax.map(jax.checkpoint(in_wave), waves)
        chances = jnp.tensordot(weights, chances, 1)
    # What is left is the integrator's error, for which no queues need be solved.
    chances -= lax.stop_gradient(chances) * (chances < 10 * epsilon(chances) ** 0.85)
    return points, chances, is_found.all()


def _waves(scv: Array) -> tuple[Array, Array]:
    """Nodes and weights for the gamma variable, in a power of it whose density is smooth."""
    scv = scv + lax.stop_gradient(jnp.maximum(epsilon(scv) ** 0.5 - scv, 0))
    frozen, cut = lax.stop_gradient(scv), -math.log(_UNLIKELY)
    power, reach = jnp.minimum(1 / 3, 1 / frozen), cut * frozen + jnp.sqrt(2 * cut * frozen)
    low, high = jnp.exp(-reach * power), (1 + reach) ** power
    nodes = (low + high) / 2 + (high - low) / 2 * _NODES.astype(scv.dtype)
    logarithms = jnp.log(nodes) / power
    weights = (
        _WEIGHTS.astype(scv.dtype) * jnp.exp((logarithms - jnp.expm1(logarithms)) / scv) / nodes
    )
    return jnp.exp(jnp.maximum(logarithms, -2 * cut)), weights / weights.sum()


def _weighing(timetable: Timetable, segment: Array, law: Law | None) -> Weighing:
    """Of the whole cycle's nodes. One that leaves this segment no server counts as overloaded."""
    weighing = Weighing.of(timetable.frame(), law)
    if not timetable.cluster.can_be_unstable:
        return weighing
    shares, overload = weighing.shares * has_servers(timetable, segment), weighing.servers.overload
    lost = (weighing.shares - shares).sum()
    servers = weighing.servers._replace(overload=overload + (1 - overload) * lost)
    return weighing._replace(servers=servers, shares=shares / jnp.maximum(1 - lost, epsilon(lost)))


def _of_case(cluster: Cluster, servers: Summary, of_queues: OrderedDict) -> OrderedDict:
    values = of_queues | measures.of_servers(cluster, servers)
    if cluster.mtbf is not None:  # over the failures, since there may be no repairs for a while
        values["mean_downtime"] = little(
            servers.down, (cluster.servers - servers.down) / cluster.mtbf, 0
        )
    return values


def _mean(model: Any, by_segment: Summary) -> tuple[Cluster, Summary]:
    """A cluster with the same mean flows as the cycle, and the mean of its servers."""
    stacked, mean, cluster = model.stacked(), model.segments.mean, model.model
    if cluster.mtbf is not None:
        rates = {
            "mtbf": mean(1 / stacked.mtbf, stacked.servers - by_segment.down),
            "mttr": mean(1 / stacked.mttr, by_segment.under_repair),
        }
        cluster = cluster.assign({name: 1 / rate for name, rate in rates.items()})
    if cluster.has_traffic:
        cluster = cluster.assign({"service_time": mean(stacked.service_time, stacked.traffic)})
    return cluster, jax.tree.map(mean, by_segment)


def _with_jobs(
    timetable: Timetable, plan: Plan, weighings: Weighing, is_valid: Array
) -> tuple[PhaseTails, OrderedDict, PhaseTails, OrderedDict, list, dict[str, Any]]:
    """The state and the measures of each case, and of the period; statuses; and more to keep."""
    model, by_segment = timetable.model, timetable.of_segments(weighings.servers)
    stacked, mean, (cluster, servers) = (
        model.stacked(),
        model.segments.mean,
        _mean(model, by_segment),
    )
    # The time in which too few work for the cycle as a whole is left out, as in a plain cluster.
    settled = 1 - by_segment.overload * cluster.can_be_unstable
    shares = job_shares(timetable, by_segment)
    jobs = shares / timetable.shares.astype(shares.dtype)
    should_solve = is_valid & ~measures.is_unstable(cluster, servers)
    backlog = backlog_of(timetable, plan.known, plan.levels or 0, weighings, should_solve)

    def of_queues(segment: Array, found: Any) -> tuple[PhaseTails, OrderedDict]:
        state, values = measures.of_queues(timetable.at(segment), found)
        return state, OrderedDict(values)

    by_case = timetable.by_case(of_queues, backlog.found)
    found, (states, values) = timetable.of_segments((backlog.found, by_case))
    admitted, loss = jobs * found.means.admitted, mean(values["loss_probability"], jobs)
    offered = 1 if cluster.buffer is None else found.means.admitted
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

    exposed = "mean_response_time" if timetable.changes(_OF_THE_SPEED[2:]) else "mean_wait"
    straddling = mean(values[exposed] / jnp.diff(model.edges).astype(jobs.dtype), admitted)
    is_rough = timetable.changes(_OF_THE_SPEED) & (straddling > _MOST_STRADDLING)
    cases = [
        (~backlog.is_found, Code.NOT_SETTLED),
        *measures.status_cases(cluster, servers, by_time(found.cut), whole),
        (is_rough, Code.ROUGH),
    ]
    shares *= found.means.admitted / (shares @ found.means.admitted)
    shares = shares.reshape(len(backlog.classes.service_time), -1).sum(1)
    late = mean(by_segment.overload, stacked.traffic)
    times = measures.times_of(
        cluster, backlog.classes, shares, late, whole["mean_response_time"], _STAGES
    )
    state, extras = jax.tree.map(by_time, states), {"_times": times, "_late": late}
    return by_case[0], by_case[1], state, OrderedDict(whole), cases, extras
