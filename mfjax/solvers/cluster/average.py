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

from mfjax.models import servers_down
from mfjax.models.cluster import MAX_SERVERS, Cluster
from mfjax.models.servers_down import Chain, Summary, Threshold
from mfjax.numerics.batching import largest_in_batch
from mfjax.numerics.interpolation import cubic_weights, geometric_nodes, stencils
from mfjax.numerics.tracing import epsilon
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


def average(cluster: Cluster, levels: int, should_solve: Array) -> Average:
    chain, has_buffer = cluster.chain(), cluster.buffer is not None
    threshold = Threshold.of(chain, cluster.offered_load)
    sums, weights = servers_down.expected(chain, partial(_tally, has_buffer), threshold)
    offsets = np.concat([_DISTANCES, -1 - _DISTANCES]) if has_buffer else _DISTANCES
    counts = threshold.fewest + offsets.astype(threshold.fewest.dtype)

    def solved(count: Array) -> Queues:
        # Nodes below one server continue the totals as a straight line.
        queues = queues_at(cluster, jnp.maximum(count, 1), levels)
        arrivals = queues.arrivals * jnp.minimum(count, 1)
        turned_away = arrivals.at[0, -1].add(1 - jnp.minimum(count, 1))
        return queues._replace(tails=count * queues.tails, arrivals=turned_away)

    # Nothing is kept for the way back, or the nodes that are skipped would cost too.
    solve = jax.jit(jax.checkpoint(solved))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, counts[0]))

    def add(total: Queues, node: tuple[Array, _Weights]) -> tuple[Queues, None]:
        count, weight = node
        counts_at_all = should_solve & (weight.relevance > epsilon(count) ** 0.85)
        branch = largest_in_batch(counts_at_all.astype(jnp.int32))
        queues = lax.switch(branch, [lambda _: nothing, solve], count)
        queues = jax.tree.map(lambda x: jnp.where(counts_at_all, x, 0), queues)
        factors = Queues(weight.share, weight.share, *[lax.stop_gradient(abs(weight.share))] * 3)
        return jax.tree.map(lambda a, b, c: a + b * c, total, factors, queues), None

    shares = weights.share / weights.share.sum()
    queues, _ = lax.scan(add, nothing, (counts, weights._replace(share=shares)))
    return Average(servers_down.finished(sums, chain, threshold), (shares * counts).sum(), queues)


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
