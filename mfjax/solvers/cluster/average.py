"""The queues of a cluster, averaged over the number of its servers that work.

They change quickly with that number near overload, and slowly far from it. So they are solved at
each whole number near overload and near the whole cluster, and at fewer between. Numbers that are
too unlikely to count are not solved.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.cluster import Cluster
from mfjax.numerics.special.elementary import floor_of
from mfjax.numerics.special.interpolation import cubic_weights, stencils, thinned_nodes
from mfjax.queueing import servers_down
from mfjax.queueing.servers_down import Chain, Law, Summary, Threshold
from mfjax.queueing.spread_table import Table
from mfjax.queueing.waits import Means, Places
from mfjax.runtime.batching import where_needed
from mfjax.runtime.tracing import epsilon
from mfjax.solvers.cluster.queues import Queues, Times, places_of, queues_at

_NODES = 64  # on each side of overload


class Average(NamedTuple):
    """With no buffer, all but `servers` are of the time that is not overloaded.

    Attributes:
        servers: What the chain alone tells.
        working: The mean number of servers that work.
        tails: How many of those hold k = 1, 2, ... jobs or more.
        cut: About the relative error from the lengths that the table lacks.
        spread: The places of the jobs that a balancer with a choice sends.
        single: Those of the others, for each node.
    """

    servers: Summary
    working: Array
    means: Means
    times: Times
    tails: Array
    cut: Array
    spread: Places | None
    single: Places


class _Weights(NamedTuple):
    """For each node."""

    share: Array
    relevance: Array  # above 0 if it counts, or would for a server more or less


class Weighing(NamedTuple):
    """What the law of the number down tells; and for each node its share, and whether it counts."""

    servers: Summary
    shares: Array
    is_needed: Array

    @classmethod
    def of(cls, cluster: Cluster, law: Law | None = None) -> "Weighing":
        chain = cluster.chain()
        threshold = Threshold.of(chain, cluster.offered_load)
        tally = partial(_tally, cluster.buffer is not None)
        sums, weights = servers_down.expected(chain, tally, threshold, law)
        is_needed, total = weights.relevance > epsilon(cluster) ** 0.85, weights.share.sum()
        shares = weights.share / jnp.where(total > floor_of(total), total, 1)
        return cls(servers_down.finished(sums, chain, threshold), shares, is_needed)

    def average(self, cluster: Cluster, table: Table | None, queues: Queues) -> Average:
        """`queues` are those at the nodes."""
        shares = jnp.where(self.is_needed, self.shares, 0)
        means, times, tails, mixed = jax.tree.map(
            lambda x: jnp.tensordot(shares, x, 1),
            (queues.means, queues.times, queues.tails, queues.spread),
        )
        single, spread, cut = jax.vmap(Places.scaled)(queues.single, shares), None, 0 * shares[0]
        single = single._replace(rate=single.rate * self.is_needed)
        if table is not None and queues.spread is not None:
            mixed = mixed._replace(
                moved=shares * queues.spread.moved, log_ratio=queues.spread.log_ratio
            )
            spread, cut = places_of(cluster, table, mixed), abs(shares) @ queues.spread.cut
            tails += table.tails(mixed.flows, mixed.by_mean)
        working = self.shares @ _counts(cluster)
        return Average(self.servers, working, means, times, tails, cut, spread, single)


def queues_of(cluster: Cluster, table: Table | None, levels: int, is_needed: Array) -> Queues:
    """At each node."""
    solve = partial(queues_at, cluster, table, levels=levels)
    return lax.map(lambda x: where_needed(x[0], solve, x[1]), (is_needed, _counts(cluster)))


def _sides(threshold: Threshold) -> tuple[Array, Array, Array]:
    """The distances of the nodes from `fewest` upwards; and downwards from the last number."""
    most = threshold.neighbours()[-1]
    last = jnp.minimum(threshold.fewest - 1, most)
    return thinned_nodes(most - threshold.fewest, _NODES), thinned_nodes(last, _NODES), last


def _counts(cluster: Cluster) -> Array:
    """The numbers of working servers at the nodes."""
    threshold = Threshold.of(cluster.chain(), cluster.offered_load)
    above, below, last = _sides(threshold)
    counts = threshold.fewest + above
    return counts if cluster.buffer is None else jnp.concat([counts, jnp.maximum(last - below, 0)])


def _tally(
    has_buffer: bool, chain: Chain, threshold: Threshold, states: Array, chances: Array
) -> tuple[Summary, _Weights]:
    """A cluster of a fractional size is a blend of the four nearest whole ones."""
    kernel = cubic_weights(chain.servers - threshold.whole)[::-1]
    shifted = jnp.stack([jnp.pad(chances, (i, 3 - i)) for i in range(4)])
    blended, near = (kernel[:, None] * shifted).sum(0), shifted.sum(0)
    working = threshold.neighbours()[-1] - states[0] - jnp.arange(len(near), dtype=near.dtype)
    working, (above, below, last) = jnp.maximum(working, 0), _sides(threshold)

    def by_node(nodes: Array, distances: Array, is_on_side: Array) -> _Weights:
        positions, weights = stencils(nodes, jnp.maximum(distances, 0))
        add, weights = jnp.zeros_like(nodes).at[positions].add, weights * is_on_side[:, None]
        return _Weights(add(blended[:, None] * weights), add(near[:, None] * abs(weights)))

    sides = [by_node(above, working - threshold.fewest, working >= threshold.fewest)]
    if has_buffer:
        sides.append(by_node(below, last - working, working < threshold.fewest))
    weights = jax.tree.map(lambda *x: jnp.concat(x), *sides)
    return servers_down.tally_summary(chain, threshold, states, chances), weights
