"""The queues of a cluster, averaged over the number of its servers that work.

They change quickly with that number near overload, and slowly far from it. So they are solved at
each whole number near overload and at ever fewer beyond, and interpolated between. Numbers that
are too unlikely to count are not solved.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.models.cluster import MAX_SERVERS, Cluster
from mfjax.numerics.special.elementary import floor_of
from mfjax.numerics.special.interpolation import (
    cubic_weights,
    farthest_node,
    geometric_nodes,
    stencils,
)
from mfjax.queueing import servers_down
from mfjax.queueing.servers_down import Chain, Law, Summary, Threshold
from mfjax.runtime.batching import largest_in_batch
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, epsilon, exact_products
from mfjax.solvers.cluster.queues import Queues, queues_at

_DISTANCES = geometric_nodes(MAX_SERVERS)  # from overload, in servers


class Average(NamedTuple):
    """With no buffer, all but `servers` are of the time that is not overloaded.

    Attributes:
        servers: What the chain alone tells.
        working: The mean number of servers that work.
        queues: Its tails count servers. The others are for one server, or one job.
    """

    servers: Summary
    working: Array
    queues: Queues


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
        chain, (threshold, _) = cluster.chain(), _nodes(cluster)
        tally = partial(_tally, cluster.buffer is not None)
        sums, weights = servers_down.expected(chain, tally, threshold, law)
        is_needed, total = weights.relevance > epsilon(cluster) ** 0.85, weights.share.sum()
        shares = weights.share / jnp.where(total > floor_of(total), total, 1)
        return cls(servers_down.finished(sums, chain, threshold), shares, is_needed)

    def average(self, cluster: Cluster, table: Queues) -> Average:
        def mean(values: Array) -> Array:
            # The sizes of errors must not cancel.
            factors = self.shares if values.ndim > 1 else lax.stop_gradient(abs(self.shares))
            return jnp.where(self.is_needed, jnp.moveaxis(values, 0, -1), 0) @ factors

        return Average(self.servers, self.shares @ _nodes(cluster)[1], jax.tree.map(mean, table))


def average(cluster: Cluster, levels: int, should_solve: Array, table: Queues | None) -> Average:
    """`table` is from `table_up_to`, if the queues at the nodes are known already."""
    weighing = Weighing.of(cluster)
    table = table or table_of(cluster, levels, weighing.is_needed & should_solve)
    return weighing.average(cluster, table)


@partial(program, static_argnums=1)
@exact_products
def table_up_to(cluster: Cluster, levels: int, servers: Real) -> Queues:
    """The queues at every node that a cluster of up to so many servers can need."""
    threshold, counts = _nodes(cluster)
    reach = jnp.where(counts < threshold.fewest, threshold.fewest, servers + 2 - threshold.fewest)
    return table_of(cluster, levels, abs(counts - threshold.fewest) <= farthest_node(reach))


def _nodes(cluster: Cluster) -> tuple[Threshold, Array]:
    """The numbers of working servers at which queues are solved."""
    threshold = Threshold.of(cluster.chain(), cluster.offered_load)
    offsets = _DISTANCES if cluster.buffer is None else np.concat([_DISTANCES, -1 - _DISTANCES])
    return threshold, threshold.fewest + offsets.astype(threshold.fewest.dtype)


def table_of(cluster: Cluster, levels: int, is_needed: Array) -> Queues:
    def solved(count: Array) -> Queues:
        # Nodes below one server continue the totals as a straight line.
        queues = queues_at(cluster, jnp.maximum(count, 1), levels)
        arrivals = queues.arrivals * jnp.minimum(count, 1)
        turned_away = arrivals.at[0, -1].add(1 - jnp.minimum(count, 1))
        return queues._replace(tails=count * queues.tails, arrivals=turned_away)

    # Nothing is kept for the way back, or the nodes that are skipped would cost too.
    solve, (_, counts) = jax.jit(jax.checkpoint(solved)), _nodes(cluster)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, counts[0]))

    def at(node: tuple[Array, Array]) -> Queues:
        count, branch = node
        return lax.switch(largest_in_batch(branch), [lambda _: nothing, solve], count)

    return lax.map(at, (counts, is_needed.astype(jnp.int32)))


def _tally(
    has_buffer: bool, chain: Chain, threshold: Threshold, states: Array, chances: Array
) -> tuple[Summary, _Weights]:
    """A cluster of a fractional size is a blend of the four nearest whole ones."""
    kernel = cubic_weights(chain.servers - threshold.whole)[::-1]
    shifted = jnp.stack([jnp.pad(chances, (i, 3 - i)) for i in range(4)])
    blended, near = (kernel[:, None] * shifted).sum(0), shifted.sum(0)
    working = threshold.neighbours()[-1] - states[0] - jnp.arange(len(near), dtype=near.dtype)
    spare = jnp.maximum(working, 0) - threshold.fewest

    is_overloaded = spare < 0
    positions, weights = stencils(_DISTANCES, jnp.where(is_overloaded, -1 - spare, spare))
    positions += is_overloaded[:, None] * len(_DISTANCES)  # with no buffer, beyond the last node
    nothing = jnp.zeros(len(_DISTANCES) * (1 + has_buffer), near.dtype)
    by_node = _Weights(
        share=nothing.at[positions].add(blended[:, None] * weights, mode="drop"),
        relevance=nothing.at[positions].add(near[:, None] * abs(weights), mode="drop"),
    )
    return servers_down.tally_summary(chain, threshold, states, chances), by_node
