"""The queues of a cluster at a given number of working servers, under each balancer."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster.jobs_held import JobsHeld, Mixture
from mfjax.cluster.model import MAX_SLOTS, Cluster
from mfjax.cluster.single_queue import SingleQueue
from mfjax.cluster.slots import Slots
from mfjax.cluster.spread_table import Table
from mfjax.cluster.waits import Means, Places
from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.core.tails import DEFAULT_LEVELS
from mfjax.numerics.special.elementary import floor_of, ratio

FEWEST_CHOICES = 1.25
"""Below this `d1`, a cluster is a blend of one with so many and one with random routing."""

_MOST_CHOICES = 1e4  # beyond which nothing changes but the rounding
_NEAR_BOUND = 0.02  # within this share of the shared queue, an answer is blended with that
_LONGEST_STATE = 2048  # that is kept to hold a whole buffer


class Times(NamedTuple):
    """As `Means`, but a job that is dropped counts only until then."""

    waiting: Real
    in_service: Real
    dropped: Real


class Queues(NamedTuple):
    """In units of the service time. All are sums over jobs or over servers, and can be averaged.

    Attributes:
        spread: Of the jobs that a balancer with a choice sends; None if it has none.
        single: Of the others.
        tails: Of the servers that those reach: how many hold k = 1, 2, ... jobs or more.
    """

    means: Means
    times: Times
    spread: Mixture | None
    single: Places
    tails: Array


def slots_of(cluster: Cluster) -> Slots:
    # Not 0 * servers, which would bring derivatives of all the queues into a search for servers.
    zero, shape = jnp.zeros_like(cluster.servers), cluster.service_shape
    law = None if shape is None else jax.tree.map(lambda x: zero + x, shape.law())
    return Slots(zero + cluster.slot_count, zero + cluster.slowdown_or_zero, law)


def extent_of(cluster: Cluster, levels: int) -> int:
    """The longest queue in its state."""
    usual = levels + MAX_SLOTS * (cluster.slots is not None)
    holds_buffer = cluster.buffer is not None and cluster.buffer <= max(usual, _LONGEST_STATE)
    return (cluster.buffer or usual) if holds_buffer else usual


def table_of(cluster: Cluster, levels: int, working: Real) -> Table | None:
    """`working` is the mean number of servers that do."""
    if not cluster.has_choice:
        return None
    servers = jnp.maximum(working, 2)
    if cluster.balancer == "shortest":  # many draws do no better than a look at all servers
        d = jnp.minimum(cluster.d1, _draws_with_replacement(servers, 1))
    else:
        d = _draws_with_replacement(_draws(cluster, servers), _distinct(cluster, servers))
    d = jnp.where(d < FEWEST_CHOICES, FEWEST_CHOICES, jnp.minimum(d, _MOST_CHOICES))
    return Table.of(slots_of(cluster), d, cluster.buffer, max(levels, DEFAULT_LEVELS))


def is_table_fixed(cluster: Cluster) -> bool:
    """Whether it is the same for any number of servers. The values must be concrete."""
    return cluster.balancer == "shortest" and cluster.d1 < _draws_with_replacement(2, 1)


def _draws(cluster: Cluster, servers: Array) -> Array:
    return servers if cluster.d1 is None else jnp.minimum(cluster.d1, servers)


def _distinct(cluster: Cluster, servers: Array) -> Real:
    """The share of the other servers that a job is sure to see."""
    return (cluster.balancer != "shortest") * (_draws(cluster, servers) - 1) / (servers - 1)


def _draws_with_replacement(draws: Real, distinct: Real) -> Real:
    """That spread jobs as well as these do. It was fitted to simulations."""
    return draws * (1 + 0.87 * distinct) * (draws / 2) ** (-distinct / 3)


def queues_at(cluster: Cluster, table: Table | None, working: Array, levels: int) -> Queues:
    servers, is_any = jnp.maximum(working, 1), jnp.minimum(working, 1)
    is_shared, extent = cluster.balancer == "shared_queue", extent_of(cluster, levels)
    if table is None:
        found = single_queue(cluster, servers, servers if is_shared else 1).solved(extent)
        share, spread = is_any, None
    else:
        found, share, spread = _with_choice(cluster, table, extent, servers)
        share *= is_any
    means, tails = _scaled(found[0], share), found[2] * share * working
    means = means if spread is None else jax.tree.map(jnp.add, means, spread.means)
    means = means._replace(turned_away=means.turned_away + 1 - is_any)
    single = found[1].scaled(share)._replace(rate=found[1].rate * (share > 0))
    return Queues(means, times_of(cluster, means), spread, single, tails)


def times_of(cluster: Cluster, means: Means) -> Times:
    is_shared = cluster.balancer == "shared_queue"  # jobs that wait there are safe from failures
    drops = failure_rate_of(cluster) * (means.service + means.wait * (not is_shared))
    kept = 1 / (1 + ratio(drops, means.admitted))
    return Times(means.wait * (1 if is_shared else kept), means.service * kept, drops * kept)


def failure_rate_of(cluster: Cluster) -> Array:
    return cluster.service_time * (0 if cluster.mtbf is None else 1 / cluster.mtbf)


def _traffic(cluster: Cluster) -> Array:
    """With none at all, ratios of chances would have no slope."""
    traffic = cluster.traffic * cluster.service_time
    return traffic + lax.stop_gradient(jnp.maximum(epsilon(traffic) ** 0.5 - traffic, 0))


def single_queue(cluster: Cluster, servers: Array, pooled: Real) -> SingleQueue:
    turns = servers if cluster.balancer == "round_robin" else None
    rates = _traffic(cluster) * pooled / servers, failure_rate_of(cluster)
    return SingleQueue(slots_of(cluster), *rates, pooled, turns, cluster.buffer)


def jobs_held(cluster: Cluster, table: Table, servers: Array) -> JobsHeld:
    slots, rates = slots_of(cluster), (_traffic(cluster), failure_rate_of(cluster))
    return JobsHeld(table, slots, servers, *rates, _distinct(cluster, jnp.maximum(servers, 2)))


def random_share(cluster: Cluster, servers: Array) -> Array:
    """The weight of queues that no choice evens out. Too few choices are blended with none."""
    chosen = 1 if cluster.d1 is None else (cluster.d1 - 1) / (FEWEST_CHOICES - 1)
    chosen = jnp.where(cluster.has_choice & (servers > 1), chosen, 0).astype(servers.dtype)
    return jnp.where(chosen < 1, 1 - chosen, 0)


def _with_choice(cluster: Cluster, table: Table, extent: int, servers: Array) -> tuple:
    """Return a single queue, its weight in the blend, and the balancer's own part of the blend.

    With too few choices the single queue is that of one server under random routing. Otherwise it
    is the shared queue, which no balancer can beat, but which many choices may come near.
    """
    spread = where_needed(servers > 1, partial(jobs_held(cluster, table, servers).solved, extent))
    of_random = random_share(cluster, servers)
    is_random = of_random > 0
    # With two choices and few slots a balancer stays far from the shared queue, which is then not
    # solved: `where_needed` gives zeros for it, and so a weight of 0.
    may_be_near = (table.axis.d > 2) | (cluster.slot_count > 16)

    def solve(pooled: Array) -> tuple:
        return single_queue(cluster, servers, pooled).solved(extent)

    single = where_needed(is_random | may_be_near, solve, jnp.where(is_random, 1, servers))
    own, shared = spread.means, single[0]
    share = jnp.where(is_random, of_random, _shared_weight(cluster, servers, own, shared))

    # However rare losses are, the shared queue has the fewest.
    least_loss = jnp.where(is_random, 0, shared.turned_away)
    loss = jnp.where(own.turned_away < least_loss, least_loss, own.turned_away)
    spread = spread._replace(means=own._replace(turned_away=loss))
    # All that a mixture holds is an amount to be weighed, but for the ratio of a geometric law.
    return single, share, _scaled(spread, 1 - share)._replace(log_ratio=spread.log_ratio)


def _shared_weight(cluster: Cluster, servers: Array, own: Means, shared: Means) -> Array:
    """Return the shared queue's weight: 1 if the balancer's `own` is as good, 0 if 2% worse.

    While the buffers are seldom full, the two are compared by their waits. Once they fill, turning
    more jobs away shortens the waits, and so the two are compared by their losses.
    """

    def nearness(value: Array, bound: Array) -> Array:
        share = ((1 + _NEAR_BOUND) * bound - value) / (_NEAR_BOUND * bound + floor_of(bound))
        return jnp.where(bound > 0, jnp.clip(share, 0, 1), 0)

    by_wait = nearness(own.wait, shared.wait)
    if cluster.buffer is None:
        return by_wait

    def fullness(means: Means) -> Array:
        """Tell how far jobs that find no free slot meet a full buffer, from 0 to 1.

        At a load of 1 every place in a queue is as likely as the last, and this reaches 1.
        """
        places = 1 + servers * (cluster.buffer - cluster.slot_count)
        return jnp.minimum(places * ratio(means.turned_away, means.delayed + means.turned_away), 1)

    by_loss = nearness(own.turned_away, shared.turned_away)
    return jnp.maximum(by_wait * (1 - fullness(own)), by_loss * fullness(shared))


def _scaled(tree: PyTree, factor: Real) -> PyTree:
    return jax.tree.map(lambda x: factor * x, tree)
