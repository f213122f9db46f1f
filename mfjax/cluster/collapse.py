"""How long a healthy cluster lasts, until chance throws it into a storm of retries.

The jobs that it holds rise at the traffic times the attempts that a request would make, were each
as late as one that comes now. The time to a collapse is that chain's first passage from no jobs to
queues that are six timeouts long, or full.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster import queues, servers_down
from mfjax.cluster.model import Cluster
from mfjax.cluster.retries import Balance, Feedback, attempts, late_in
from mfjax.cluster.spread_table import Table
from mfjax.cluster.waits import Backlogs, Means, Places
from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.tracing import epsilon, stacked, taken
from mfjax.numerics.probability.first_passage import log_first_passage
from mfjax.numerics.probability.modulated import Environment, Steps, midpoints
from mfjax.numerics.special.elementary import floor_of, log, power

_FREE, _WAITING = (np.linspace(0, 1, count) ** 2 for count in (33, 65))  # dense where slots fill
_OUTAGES = 32  # numbers of servers down that are told apart
_IN_TURN = 0.9  # a logarithm, by which simulations of round robin last longer than its chain


class Risk(NamedTuple):
    """Of a cluster whose clients time out.

    Attributes:
        log_time: Until the queues are that long.
        growth: The attempts that come to such queues, over the capacity. Above 1 they stay.
        clustering: About the factor by which `failure_probability` is too low, since the attempts
            of a request meet much the same queues.
    """

    balance: Balance
    log_time: Array
    growth: Array
    clustering: Array

    @classmethod
    def of(cls, cluster: Cluster, table: Table | None, levels: int) -> "tuple[Risk, Table | None]":
        """And the table that it took."""
        feedback = Feedback.of(cluster, table, levels)
        balance, (down, chances, delays) = feedback.balance(), _outages(cluster)

        def at(chance: Array, down: Array) -> tuple[Array, Array, Array]:
            own = feedback._replace(working=jnp.maximum(cluster.servers - down, 1))
            return where_needed(chance > 0, _passage, own, balance.offered)

        log_times, inflows, clustering = lax.map(lambda x: at(*x), (chances, down))
        log_times = jnp.logaddexp(log_times + jnp.log(cluster.service_time), log(delays))
        rates = jnp.where(chances > 0, log(chances) - log_times, -jnp.inf)
        usual = chances.argmax()
        growth = inflows[usual] * cluster.traffic / feedback.capacity
        return cls(balance, -jax.nn.logsumexp(rates), growth, clustering[usual]), feedback.table

    @property
    def time(self) -> Array:
        """Infinite if a collapse would not sustain itself, or if no float is so large."""
        is_finite = (self.growth > 1) & (self.log_time < np.log(jnp.finfo(self.growth).max) * 0.9)
        return jnp.where(is_finite, jnp.exp(jnp.where(is_finite, self.log_time, 0)), jnp.inf)


def _outages(cluster: Cluster) -> tuple[Array, Array, Array]:
    """Numbers of servers down, their chances, and about the time until so many are."""
    zero = jnp.zeros_like(cluster.servers)[None]
    if cluster.mtbf is None:
        return zero, 1 + zero, zero
    chain = cluster.chain()
    spare = lax.stop_gradient(jnp.ceil(jnp.maximum(cluster.servers - cluster.offered_load, 0)))
    stride = jnp.maximum(jnp.ceil(spare / (_OUTAGES - 1)), 1)
    firsts = stride * jnp.arange(_OUTAGES, dtype=zero.dtype)
    tails = servers_down.tail(chain, firsts) * (firsts < spare + stride)
    chances = -jnp.diff(tails, append=0)
    delays = (1 - tails) * cluster.mttr / chain.attended(jnp.maximum(firsts, 1))
    return firsts + (stride - 1) / 2, chances * (chances > epsilon(zero) ** 2), delays


class _Chain(NamedTuple):
    """In service times. All but the `points`, which are totals of jobs, are at their midpoints."""

    points: Array
    served: Array
    means: Means
    departures: Array  # so many in a row vary as much as the wait of a job that waits


def _passage(feedback: Feedback, offered: Array) -> tuple[Array, Array, Array]:
    """The logarithm of its time; the most attempts that are admitted a request; and clustering."""
    cluster, working = feedback.cluster, feedback.working
    slots, traffic = queues.slots_of(cluster), cluster.traffic * cluster.service_time
    kinds = [_pooled, _independent, _balanced][: 1 + (cluster.balancer != "shared_queue")
                                               + cluster.has_choice]  # fmt: skip
    kind = (working >= 1.5) * (1 + (queues.random_share(cluster, working) == 0))
    points, served, means, departures = lax.switch(kind, kinds, feedback)
    late = jax.vmap(partial(_late, cluster))(means, departures)

    shaped = slots.shaped_share_at(working, offered / feedback.capacity)
    variance = 1 + (slots.scv - 1) * shaped * power(means.delayed + 1e-12, 1 / 3) / 2
    bursts = cluster.bursts.environment() if cluster.bursts else Environment.constant(late.dtype)
    poisson = log(traffic * bursts.factors[:, None] * attempts(cluster, late) / served)
    steps = Steps.varying(served, poisson, poisson / variance, variance)
    log_time = log_first_passage(points, steps, bursts.per(cluster.service_time))
    log_time += _IN_TURN * (kind > 0) * (cluster.balancer == "round_robin")

    # The healthy chain tells how far lateness varies, and how soon the total forgets itself.
    gaps, totals = jnp.diff(points), midpoints(points)
    rises = gaps * log(offered * cluster.service_time * means.admitted / served) / variance
    law = jax.nn.softmax(rises.cumsum() - rises / 2 + jnp.log(gaps))
    memory = (law @ (totals - law @ totals) ** 2 + 1) / (offered + floor_of(law))
    together = law @ (late / (law @ late)) ** (1 + cluster.retry_count)
    clustering = together ** jnp.exp(-cluster.timeout * (cluster.retry_count + 2) / 3 / memory)
    return log_time, (attempts(cluster, late) * means.admitted).max(), lax.stop_gradient(clustering)


def _late(cluster: Cluster, means: Means, departures: Array) -> Array:
    slots = queues.slots_of(cluster)
    shaped = slots.shaped_share * (cluster.balancer != "shared_queue") * (departures > 1)
    front, floor = slots.gaps.first(shaped)[None], floor_of(departures)
    rate = departures * (means.delayed + floor) / (means.wait + floor)
    shifts = Backlogs((departures - 1)[None], None)
    places = Places(0 * front, front, None, means.delayed[None], shifts, rate, shaped)
    return late_in(cluster, means, (stacked(places),))


def _points(feedback: Feedback) -> Array:
    slots, most = feedback.cluster.slot_count, feedback.cluster.collapsed_queue
    free, waiting = (x.astype(feedback.working.dtype) for x in (1 - _FREE[::-1], _WAITING[1:]))
    room = jnp.maximum(most - slots, 0.5 / feedback.working)
    return feedback.working * jnp.concat([slots * free, slots + room * waiting])


def _pooled(feedback: Feedback) -> _Chain:
    """A shared queue, or a lone server."""
    slots, working, points = queues.slots_of(feedback.cluster), feedback.working, _points(feedback)
    totals = midpoints(points)
    stretch = slots.stretch(jnp.clip(totals / working, 1, slots.size))
    served, places = jnp.minimum(totals, working * slots.size), totals - working * slots.size
    delayed, places, one = jnp.clip(places, 0, 1), jnp.maximum(places, 1), jnp.ones_like(totals)
    wait = delayed * places / (working * slots.capacity)
    return _Chain(
        points, served / stretch, Means(0 * one, one, delayed, wait, stretch, stretch**2), places
    )


def _balanced(feedback: Feedback) -> _Chain:
    """A balancer with a choice."""
    assert feedback.table is not None
    held, points = (
        queues.jobs_held(feedback.cluster, feedback.table, feedback.working),
        _points(feedback),
    )
    means, _ = held.means(jnp.maximum(midpoints(points) - 1, 0))
    wait = means.wait / (means.delayed + floor_of(points))
    places = jnp.maximum(wait * held.slots.capacity, 1)
    # Far from the slots, the place that a job finds has Gumbel's law.
    widest = np.pi**2 / 6 / jnp.log(feedback.table.axis.d) ** 2
    variance = (places - 1) * widest / (places - 1 + widest)
    return _Chain(points, held.served(midpoints(points)), means, places**2 / (places + variance))


def _independent(feedback: Feedback) -> _Chain:
    """Servers that no choice evens out. Given their total, each is as at rest with its share.

    A few that take turns are more even than that, by a factor that was fitted to simulations.
    """
    cluster, working = feedback.cluster, feedback.working
    capacity, most = queues.slots_of(cluster).capacity, cluster.collapsed_queue
    evenness = (working - 1) / (working + 0.5) if cluster.balancer == "round_robin" else 1
    spare = evenness / (2 + most - cluster.slot_count)
    logs = jnp.linspace(0, jnp.log(spare), 2 * (len(_FREE) + len(_WAITING)) - 3)
    loads = 1 - jnp.exp(logs) if cluster.buffer is None else -logs * 2 / -logs[-1]

    def solved(load: Array) -> Means:
        offered = cluster.assign({"traffic": load * feedback.capacity})
        return queues.single_queue(offered, working, 1).solved(1)[0]

    means = jax.vmap(solved)(loads)
    means = means._replace(wait=means.wait * evenness)
    rates, between = working * capacity * loads, slice(1, None, 2)
    points, means = (rates * (means.wait + means.service))[::2], taken(means, between)
    return _Chain(
        points, rates[between] * means.admitted, means, jnp.ones_like(means.wait) / evenness**2
    )
