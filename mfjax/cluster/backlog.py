"""The queues of a cluster in bursts or in a cycle, where a backlog outlasts what caused it.

The jobs that are held form a modulated chain. It is solved at each node of `average`, as if so many
servers stayed down throughout; and each time weighs the nodes by its own law of the number down.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster import queues
from mfjax.cluster.average import Average, Growth, Weighing, counts_of
from mfjax.cluster.measures import job_class
from mfjax.cluster.response_time import JobClass
from mfjax.cluster.servers_down import Summary
from mfjax.cluster.spread_table import Table
from mfjax.cluster.timetable import Laws, ModulatedChain, Timetable
from mfjax.cluster.waits import Means, Places
from mfjax.core.runtime.batching import added_where_needed
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, taken
from mfjax.numerics.probability.modulated import Environment, Steps
from mfjax.numerics.probability.span import Span
from mfjax.numerics.special.elementary import floor_of, ratio

OF_THE_TABLE = "d1", "slots", "slowdown", "service_scv"
_OF_THE_SERVERS = *OF_THE_TABLE, "servers", "service_time", "mtbf"
_POINTS_AT_REST, _POINTS_IN_CYCLE, _BINS = 1024, 384, 256
_TOLERANCE, _LOOSEST, _PRECISION = 1e-3, 0.3, 1e-4
_LIKELY, _UNLIKELY = 1e-2, 1e-8  # chances of a node


class ModulatedQueue(Protocol):
    """What a chain of jobs tells for each of its `totals`, in units of the service time."""

    @property
    def traffic(self) -> Array: ...

    def steps(self, totals: Array) -> Steps:
        """To each from one job less, and back."""

    def means(self, totals: Array) -> tuple[Means, Array]:
        """Of a job that finds each; and about their relative error."""

    def beyond_front(self, totals: Array) -> Array:
        """The places by which the front of the queue has moved back."""

    def places(self, totals: Array, arrivals: Array, bins: Array) -> Places:
        """Of so many jobs that find each. `bins` are for `beyond_front`."""

    def held(self, totals: Array, departures: Array, extent: int) -> PyTree:
        """What gives the tails of the servers' queues, from the rate of jobs that leave each."""


class _Sums(NamedTuple):
    """For each case, over the nodes."""

    means: Means
    times: queues.Times
    growth: Growth
    cut: Array
    held: PyTree


class Backlog(NamedTuple):
    """The average of each case; the classes of jobs, which are one or one for each segment."""

    found: Average
    classes: JobClass
    is_found: Array


def backlog_of(
    timetable: Timetable, known: Table | None, levels: int, weighings: Weighing, should_solve: Real
) -> Backlog:
    """`weighings` are by case."""
    cluster, frame = timetable.cluster, timetable.frame()
    jobs = job_shares(timetable, timetable.of_segments(weighings.servers))
    down = timetable.of_segments(weighings.servers.down)
    table_in: Any
    if timetable.changes([*OF_THE_TABLE, *["servers"] * (known is None)]):
        tables = timetable.by_segment(partial(_table, timetable, levels), down)
        table_in = partial(taken, tables)
    else:
        table: Any = known or queues.table_of(cluster, levels, cluster.servers - down.mean())
        table_in = lambda _: table  # noqa: E731
    mixing = (
        jnp.eye(len(jobs), dtype=jobs.dtype) if timetable.changes(_OF_THE_SERVERS) else jobs[None]
    )
    node = partial(_Node, timetable, table_in, queues.extent_of(cluster, levels), mixing)

    # A balancer with a choice has a second kind of queue, for one server or for too few choices.
    counts, kinds = counts_of(frame), 1 + cluster.has_choice
    missing = jnp.tile(frame.servers - counts, kinds)
    is_single = jnp.arange(len(missing)) < len(counts)
    blend = jax.vmap(lambda *x: node(*x).blend())(missing, is_single)
    weights = jnp.tile(weighings.shares.T, (kinds, 1)) * blend
    is_likely = jnp.tile(weighings.relevance.T, (kinds, 1)) > max(_UNLIKELY, epsilon(jobs) ** 0.85)
    is_needed = (is_likely & (blend != 0)).any(1) & should_solve
    (sums, failures), places = added_where_needed(
        is_needed, lambda x: node(*x[:2]).solved(x[2]), (missing, is_single, weights)
    )

    if cluster.buffer is not None:  # with no server, all are turned away
        idle = timetable.by_case(
            lambda segment, x: (x * ~has_servers(timetable, segment)).sum(), weighings.shares
        )
        sums = sums._replace(means=sums.means._replace(turned_away=sums.means.turned_away + idle))

    def tails_in(segment: Array, held: list) -> Array:
        return held[0] + (table_in(segment).tails(*held[1]) if cluster.has_choice else 0)

    tails = timetable.by_case(tails_in, sums.held)
    spare = timetable.by_case(lambda segment: frame.servers - timetable.at(segment).servers)
    working = (weighings.shares * jnp.maximum(counts - spare[:, None], 0)).sum(1)
    found = Average(
        weighings.servers, working, sums.means, sums.times, sums.growth, tails, sums.cut, ()
    )
    means = jax.tree.map(lambda x: mixing @ x, timetable.of_segments(sums.means))
    by_kind = [
        taken(x, slice(i * len(counts), (i + 1) * len(counts))) for i, x in enumerate(places)
    ]
    classes = jax.vmap(lambda segment, *x: job_class(timetable.at(segment), *x), (0, 0, 1))(
        jnp.arange(len(mixing)), means, tuple(by_kind)
    )
    return Backlog(found, classes, failures == 0)


def has_servers(timetable: Timetable, segment: Array) -> Array:
    """Whether each node leaves any working in this segment."""
    frame = timetable.frame()
    return counts_of(frame) > frame.servers - timetable.at(segment).servers


def job_shares(timetable: Timetable, by_segment: Summary) -> Array:
    """Of each segment, leaving out the time in which too few work for the cycle as a whole."""
    traffic = timetable.by_segment(lambda segment: timetable.at(segment).traffic)
    jobs = timetable.shares.astype(traffic.dtype) * (traffic + (traffic.sum() == 0))
    jobs *= jnp.maximum(1 - by_segment.overload * timetable.cluster.can_be_unstable, epsilon(jobs))
    return jobs / jobs.sum()


def _table(timetable: Timetable, levels: int, segment: Array, down: Array) -> Table | None:
    cluster = timetable.at(segment)
    return queues.table_of(cluster, levels, cluster.servers - down)


@dataclasses.dataclass(frozen=True)
class _Node:
    """One kind of queue, while some servers are `missing`.

    Attributes:
        mixing: [class, segment]. Segments whose servers are alike make one class of jobs.
    """

    timetable: Timetable
    table_in: Callable[[Array], Table]
    extent: int
    mixing: Array
    missing: Array
    is_single: Array

    def blend(self) -> Array:
        """The weight of this kind in each case."""

        def in_segment(segment: Array) -> Array:
            single = queues.random_share(self.timetable.at(segment), self._working(segment))
            is_any = self.timetable.at(segment).servers > self.missing
            return jnp.where(self.is_single, single, 1 - single) * is_any

        return self.timetable.by_case(in_segment)

    def solved(self, weights: Array) -> tuple[tuple[_Sums, Array], list[Places]]:
        """With the weight of each case; and 1 if no cycle was found. Then the places, by kind."""
        timetable, cluster = self.timetable, self.timetable.cluster
        bursts = cluster.bursts
        environment = bursts.environment() if bursts else Environment.constant(weights.dtype)
        paces = self._paces(environment)
        chain = ModulatedChain(timetable, environment, self._steps, cluster.service_time, paces)
        sizes = timetable.by_segment(self._sizes)
        span = chain.span(sizes[0].mean(), None if cluster.buffer is None else sizes[1].max())
        points = span.points(_POINTS_IN_CYCLE if timetable.is_periodic else _POINTS_AT_REST)
        # An unlikely node takes longer steps. They blur its backlog, but keep the mean of that.
        looser = (_LIKELY / lax.stop_gradient(abs(weights).max())) ** (2 / 3)
        laws = chain.laws(points, jnp.clip(looser * _TOLERANCE, _TOLERANCE, _LOOSEST), _PRECISION)

        def of_kind(is_single: bool) -> tuple[_Sums, Places]:
            read = partial(self._of_case, is_single, environment, points)
            sums, delayed = timetable.by_case(read, weights, laws.chances, laws.growth)
            return sums, self._places(is_single, environment, span, points, weights, laws, delayed)

        def beside_others(is_single: bool) -> tuple[_Sums, list[Places]]:
            both = [of_kind(x) if x == is_single else _zeros(partial(of_kind, x)) for x in kinds]
            sums = both[kinds.index(is_single)][0]
            return sums._replace(held=[x.held for x, _ in both]), [x for _, x in both]

        kinds = [True, False][: 1 + cluster.has_choice]
        sums, places = self._by_kind(beside_others)
        return (sums, 1 - laws.is_found.astype(weights.dtype)), places

    def _paces(self, environment: Environment) -> Real:
        """Only the slots that are usually free fill with young jobs in a burst."""
        cluster = self.timetable.cluster
        if cluster.bursts is None or cluster.service_shape is None:
            return 1
        free = 1 - cluster.offered_load / jnp.maximum(cluster.servers - self.missing, 1)
        paces = queues.slots_of(cluster).paces(environment.per(cluster.service_time))
        return 1 + (paces - 1) * jnp.maximum(free, 0)

    def _by_kind(self, function: Callable[[bool], PyTree]) -> PyTree:
        if not self.timetable.cluster.has_choice:
            return function(True)
        return lax.cond(self.is_single, partial(function, True), partial(function, False))

    def _working(self, segment: Array) -> Array:
        working = self.timetable.at(segment).servers - self.missing
        return jnp.where(working < 1, 1, working)

    def _sharing(self, is_single: Real, segment: Array) -> Array:
        """The servers behind the chain."""
        is_alone = is_single & (self.timetable.cluster.balancer != "shared_queue")
        return jnp.where(is_alone, 1, self._working(segment))

    def _sizes(self, segment: Array) -> tuple[Array, Array]:
        """The jobs that fill the slots, and the buffers."""
        cluster, servers = self.timetable.at(segment), self._sharing(self.is_single, segment)
        return servers * cluster.slot_count, servers * (cluster.buffer or 0)

    def _queue(self, is_single: bool, segment: Array, traffic: Array) -> ModulatedQueue:
        cluster, working = (
            self.timetable.at(segment).assign({"traffic": traffic}),
            self._working(segment),
        )
        if is_single:
            return queues.single_queue(cluster, working, self._sharing(True, segment))
        return queues.jobs_held(cluster, self.table_in(segment), working)

    def _steps(self, segment: Array, factor: Array, totals: Array) -> Steps:
        cluster = self.timetable.at(segment)
        steps = self._by_kind(
            lambda x: self._queue(x, segment, factor * cluster.traffic).steps(totals)
        )
        return Steps(*(x / cluster.service_time for x in steps))

    def _of_case(
        self,
        is_single: bool,
        environment: Environment,
        points: Array,
        segment: Array,
        weight: Array,
        chances: Array,
        growth: Array,
    ) -> tuple[_Sums, Array]:
        """And the share of its jobs that wait in each state of the bursts."""
        cluster, arrivals = self.timetable.at(segment), environment.factors[:, None] * chances
        queue_at = partial(self._queue, is_single, segment)
        met = jax.vmap(lambda x: queue_at(x * cluster.traffic).means(points))(environment.factors)
        by_state, cut = jax.tree.map(lambda x: (arrivals * x).sum(1), met)
        means, queue = Means(*(x.sum() for x in by_state)), queue_at(cluster.traffic)

        # Jobs leave each total as they come to it, but for those by which the count grows.
        own, count = (
            queue.means(points)[0],
            self._working(segment) / self._sharing(is_single, segment),
        )
        growth *= count * cluster.service_time
        departures = count * queue.traffic * arrivals.sum(0) * own.admitted - growth
        waiting, in_service = (growth @ ratio(x, own.admitted) for x in (own.wait, own.service))
        sums = _Sums(
            means,
            queues.times_of(cluster, means),
            Growth(waiting, in_service, growth.sum()),
            cut.sum(),
            queue.held(points, departures, self.extent),
        )
        return jax.tree.map(lambda x: weight * x, sums), by_state.delayed

    def _places(
        self,
        is_single: bool,
        environment: Environment,
        span: Span,
        points: Array,
        weights: Array,
        laws: Laws,
        delayed: Array,
    ) -> Places:
        """For each class."""
        timetable, factors = self.timetable, environment.factors
        weights, chances, delayed = timetable.of_segments((weights, laws.chances, delayed))
        arrivals = self.mixing @ (weights[:, None] * jnp.maximum(factors @ chances, 0))
        # The phases of a queue are taken at the mean traffic of the jobs that wait.
        traffic = (
            timetable.by_segment(lambda segment: timetable.at(segment).traffic)[:, None] * factors
        )
        waiting = abs(weights[:, None] * delayed) + floor_of(delayed)
        traffic = self.mixing @ (waiting * traffic).sum(1) / (self.mixing @ waiting.sum(1))

        def of_class(segment: Array, arrivals: Array, traffic: Array) -> Places:
            queue, zero = self._queue(is_single, segment, traffic), jnp.zeros_like(span.low)
            usual, high = jnp.ceil(lax.stop_gradient(queue.beyond_front(jnp.stack(span[1:3]))))
            bins = Span(zero, usual, high, zero + jnp.inf, zero[None]).points(_BINS)
            return queue.places(points, arrivals, bins)

        return jax.vmap(of_class)(jnp.arange(len(self.mixing)), arrivals, traffic)


def _zeros(function: Callable[[], PyTree]) -> PyTree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function))
