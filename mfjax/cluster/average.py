"""The queues of a cluster, averaged over the number of its servers that work.

They change quickly with that number near overload, and slowly far from it. So they are solved at
each whole number near overload and near the whole cluster, and at fewer between. Numbers that are
too unlikely to count are not solved.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster import servers_down
from mfjax.cluster.jobs_held import places_in
from mfjax.cluster.model import Cluster
from mfjax.cluster.queues import Queues, Times, queues_at, slots_of
from mfjax.cluster.servers_down import Chain, Law, Summary, Threshold
from mfjax.cluster.spread_table import Table
from mfjax.cluster.waits import Means, Places
from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.probability.birth_death import Geometric
from mfjax.numerics.special.elementary import floor_of
from mfjax.numerics.special.interpolation import spline_weights, stencils, thinned_nodes

_NODES = 64  # on each side of overload
_FEW_SPARE = 6  # servers; with fewer, one more or less changes a tail severalfold


class Growth(NamedTuple):
    """The jobs by which a backlog grows in a service time, and the times that those will take."""

    waiting: Real
    in_service: Real
    jobs: Real


class Average(NamedTuple):
    """With no buffer, all but `servers` are of the time that is not overloaded.

    Attributes:
        servers: What the chain alone tells.
        working: The mean number of servers that work.
        tails: How many of those hold k = 1, 2, ... jobs or more.
        cut: About the relative error from the lengths that the table lacks.
        places: Of each kind of queue, with a first axis for those of that kind.
    """

    servers: Summary
    working: Array
    means: Means
    times: Times
    growth: Growth
    tails: Array
    cut: Array
    places: tuple[Places, ...]


class _Weights(NamedTuple):
    """For each node."""

    share: Array  # with a first axis for the four nearest whole sizes of the cluster
    relevance: Array  # above 0 if it counts, or would for a server more or less


class Weighing(NamedTuple):
    """The `Summary` of the law of the number down; and for each node its `_Weights`."""

    servers: Any
    shares: Array
    relevance: Array

    @property
    def is_needed(self) -> Array:
        return self.relevance > epsilon(self.shares) ** 0.85

    @classmethod
    def of(cls, cluster: Cluster, law: Law | None = None) -> "Weighing":
        chain = cluster.chain()
        threshold = Threshold.of(chain, cluster.offered_load)
        tally = partial(_tally, cluster.buffer is not None)
        sums, weights = servers_down.expected(chain, tally, threshold, law)
        shares = _blend(cluster, threshold.whole, sums.down) @ weights.share
        shares /= jnp.where((total := shares.sum()) > floor_of(total), total, 1)
        return cls(servers_down.finished(sums, chain, threshold), shares, weights.relevance)

    def average(
        self, cluster: Cluster, table: Table | None, queues: Queues, counts: Array
    ) -> Average:
        """`queues` are those at the nodes, where `counts` servers work."""
        shares = jnp.where(self.is_needed, self.shares, 0)
        means, times, tails, mixed = jax.tree.map(
            lambda x: jnp.tensordot(shares, x, 1),
            (queues.means, queues.times, queues.tails, queues.spread),
        )
        single, cut = jax.vmap(Places.scaled)(queues.single, shares), jnp.zeros_like(shares[0])
        places: tuple[Places, ...] = (single._replace(rate=single.rate * self.is_needed),)
        if table is not None and (spread := queues.spread) is not None:
            shifts = Geometric(spread.log_ratio, table.left_out)
            own = places_in(table, slots_of(cluster), mixed.delayed, shares * spread.moved, shifts)
            places, cut = (*places, jax.tree.map(lambda x: x[None], own)), abs(shares) @ spread.cut
            tails += table.tails(mixed.flows, mixed.by_mean)
        working = self.shares @ counts
        return Average(self.servers, working, means, times, Growth(0, 0, 0), tails, cut, places)


def queues_of(cluster: Cluster, table: Table | None, levels: int, is_needed: Array) -> Queues:
    """At each node."""
    solve = partial(queues_at, cluster, table, levels=levels)
    return lax.map(lambda x: where_needed(x[0], solve, x[1]), (is_needed, counts_of(cluster)))


def _sides(threshold: Threshold) -> tuple[Array, Array, Array]:
    """The distances of the nodes from `fewest` upwards; and downwards from the last number."""
    most = threshold.neighbours()[-1]
    last = jnp.minimum(threshold.fewest - 1, most)
    return thinned_nodes(most - threshold.fewest, _NODES), thinned_nodes(last, _NODES), last


def counts_of(cluster: Cluster) -> Array:
    """The numbers of working servers at the nodes."""
    threshold = Threshold.of(cluster.chain(), cluster.offered_load)
    above, below, last = _sides(threshold)
    counts = threshold.fewest + above
    return counts if cluster.buffer is None else jnp.concat([counts, jnp.maximum(last - below, 0)])


def _blend(cluster: Cluster, whole: Array, down: Array) -> Array:
    """A cluster of a fractional size is a blend of the four nearest whole ones.

    A cubic gives the smallest a negative weight. If that is near overload, its queues would
    outweigh the others', and make tails negative. So the spline tightens there.
    """
    spare = jnp.stack([whole - 1, whole]) - down - cluster.offered_load
    tensions = 2 + (_FEW_SPARE**2 / (spare**2 + 1e-8)) ** 1.5
    return spline_weights(cluster.servers - whole, tensions)


def _tally(
    has_buffer: bool, chain: Chain, threshold: Threshold, states: Array, chances: Array
) -> tuple[Summary, _Weights]:
    """Each state counts once for each of the four nearest whole sizes."""
    neighbour = np.repeat(range(4), len(states))[:, None]
    working = jnp.maximum(threshold.neighbours()[:, None] - states, 0).ravel()
    above, below, last = _sides(threshold)

    def by_node(nodes: Array, distances: Array, is_on_side: Array) -> _Weights:
        positions, weights = stencils(nodes, jnp.maximum(distances, 0))
        add = jnp.zeros((4, len(nodes)), nodes.dtype).at[neighbour, positions].add
        weights = jnp.tile(chances, 4)[:, None] * weights * is_on_side[:, None]
        return _Weights(add(weights), add(abs(weights)).sum(0))

    sides = [by_node(above, working - threshold.fewest, working >= threshold.fewest)]
    if has_buffer:
        sides.append(by_node(below, last - working, working < threshold.fewest))
    weights = jax.tree.map(lambda *x: jnp.concat(x, axis=-1), *sides)
    return servers_down.tally_summary(chain, threshold, states, chances), weights
