"""The jobs that a cluster holds, as a flow-equivalent birth-death chain.

Their total M wanders; and given M, the balancer spreads them about as the mean field does at a
mean queue of M/N (K. M. Chandy, U. Herzog and L. Woo, Parametric Analysis of Queuing Networks,
1975). So M rises with the jobs that are admitted, and falls at the throughput of that mean field.

The constants here are corrections of order 1/N, which were fitted to simulations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mfjax.cluster.slots import Slots
from mfjax.cluster.spread_table import NODES, Row, Table
from mfjax.cluster.waits import Backlogs, Means, Places, tails_of_points
from mfjax.core.runtime.tracing import Real, taken
from mfjax.numerics.probability.birth_death import Geometric, States
from mfjax.numerics.probability.modulated import Steps
from mfjax.numerics.probability.span import histogram
from mfjax.numerics.special.elementary import log, power
from mfjax.numerics.special.interpolation import Stencil

_POINTS = 256  # of the chain, in a zone


class Mixture(NamedTuple):
    """The nodes of a table that the arrivals meet.

    The zones are before and after the lengths that the table leaves out.

    Attributes:
        cut: About the relative error from where the table ends.
        delayed: [zone, node]: of all jobs, those that wait.
        moved: Those that come while the front of the queues is between the zones.
        log_ratio: Of the chances of one length more, there.
        flows: [zone, node]: the jobs that are admitted, where the nodes are dense.
        by_mean: The other servers: how many have a mean queue of k = 1, 2, ... or more.
    """

    means: Means
    cut: Array
    delayed: Array
    moved: Array
    log_ratio: Array
    flows: Array
    by_mean: Array


class _Zone(NamedTuple):
    """As a `Mixture`, of some consecutive totals; and the logarithms of the chances of its ends."""

    sums: tuple[Means, Array]
    delayed: Array
    flows: Array
    by_mean: Array
    first: Array
    last: Array


class JobsHeld(NamedTuple):
    """In units of the time that a job takes alone.

    Attributes:
        distinct: From 0 for draws with replacement, to 1 for a balancer that sees all servers.
    """

    table: Table
    slots: Slots
    servers: Array
    traffic: Array
    failure_rate: Real
    distinct: Real

    def solved(self, extent: int) -> Mixture:
        """`extent` is the longest queue to keep."""
        table, servers, capacity = self.table, self.servers, self.slots.capacity
        left_out, split = table.left_out, table.axis.split * servers
        deaths = servers * capacity + self.failure_rate * split
        log_ratio = jnp.log(self.traffic / deaths) / self._variance(1)
        between = Geometric(log_ratio, None if left_out is None else left_out * servers)
        if left_out is None:
            near = far = self._zone(extent, 0 * split, split, 0)
            log_far: Real = -jnp.inf
        else:
            zones: Any = [0 * split, split + 1], [split, table.axis.last * servers], [0, left_out]
            both = jax.vmap(lambda *x: self._zone(extent, *x))(*map(jnp.array, zones))
            near, far = taken(both, 0), taken(both, 1)
            step = self._log_ratio(split + 1, left_out)[0]
            log_far = near.last + between.length * log_ratio + step - far.first
        shares = jax.nn.softmax(jnp.stack([0 * split, near.last + between.log_sum(), log_far]))

        # Between the zones the front only shifts, and the servers work at their capacity.
        front, at_front = table.at(table.axis.split)
        shift, lengths = (between.mean() + 1) / servers, Geometric(servers * log_ratio, left_out)
        idle = abs(1 - table.axis.split / front.time / capacity)
        cut = front.cut + jnp.minimum(idle * shift, idle * servers * 100)
        sums = _means(front, shift / capacity), cut
        means, cut = jax.tree.map(lambda *x: shares @ jnp.stack(x), near.sums, sums, far.sums)
        moved = shares[1] * shift / jnp.maximum(lengths.mean(), 1)
        unmoved = at_front.spread(shares[1] - moved, NODES)
        further = between.tail(servers * (jnp.arange(extent, dtype=split.dtype) + 0.5) - split - 1)
        by_mean = jnp.stack([near.by_mean, self.traffic / capacity * further, far.by_mean])
        return Mixture(
            means,
            cut,
            jnp.stack([shares[0] * near.delayed + unmoved, shares[2] * far.delayed]),
            moved,
            lengths.log_ratio,
            jnp.stack([shares[0] * near.flows, shares[2] * far.flows]),
            shares @ by_mean,
        )

    def _zone(self, extent: int, first: Array, last: Array, shift: Real) -> _Zone:
        """Its queues are longer by `shift` than the table has them."""
        table, servers = self.table, self.servers
        log_ratio = Partial(
            lambda q, first, y, x: q._log_ratio(first + x, y)[0], self, first, shift
        )
        states = States.likely(log_ratio, last - first, _POINTS)
        totals = first + states.counts
        log_ratios, own = self._log_ratio(totals, shift)
        # Where the total varies more, it spends less time in each state, as a diffusion does.
        law = states.law(log_ratios, 1 / self._variance(own.full))

        means, row, stencil = self._met(totals, own, shift)
        flows, queues = self.traffic * law.chances * means.admitted, (totals + 0.5) / servers
        sparse = flows * table.is_sparse(queues)
        return _Zone(
            jax.tree.map(lambda x: law.chances @ x, (means, row.cut)),
            stencil.spread(law.chances * means.delayed, NODES),
            stencil.spread(flows - sparse, NODES),
            tails_of_points(queues, sparse * row.time / queues, extent),
            law.first,
            law.last,
        )

    def _met(self, totals: Array, own: Row, shift: Real) -> tuple[Means, Row, Stencil]:
        # With many choices an arrival meets longer queues than those of its total; with two, not.
        more = own.full * (1.73 - 3.6 / self.table.axis.d - 0.35 * self.distinct)
        row, stencil = self.table.at((totals + more) / self.servers)
        return _means(row._replace(loss=own.loss), shift / self.slots.capacity), row, stencil

    def _log_ratio(self, totals: Array, shift: Real) -> tuple[Array, Row]:
        """Of the chance of each total to that of one less; and the table's row for that total."""
        counts = jnp.maximum(totals, 1)
        row, before = self._with_last(totals)
        deaths = counts / row.time + self.failure_rate * (counts + shift * self.servers)
        return log(self.traffic * (1 - before.loss) / deaths) / self._variance(before.full), row

    # As a `ModulatedQueue`.

    def served(self, totals: Array) -> Array:
        counts, _, is_between = self._in_table(totals)
        own = counts / self._row(counts).time
        return jnp.where(is_between, self.servers * self.slots.capacity, own)

    def steps(self, totals: Array) -> Steps:
        counts, _, _ = self._in_table(totals)
        row, before = self._with_last(counts)
        deaths = self.served(totals) + self.failure_rate * totals
        poisson = log(self.traffic * (1 - before.loss) / deaths)
        variances = self._variance(before.full), self._variance(row.full)
        steps = Steps.varying(deaths, poisson, poisson / variances[0], 1)
        return Steps(*map(jnp.multiply, steps, variances))

    def means(self, totals: Array) -> tuple[Means, Array]:
        counts, shift, _ = self._in_table(totals)
        means, row, _ = self._met(counts, self._row(counts), shift)
        idle = abs(1 - counts / (self.servers * row.time * self.slots.capacity))
        return means, row.cut + idle * jnp.minimum(shift, 100)

    def beyond_front(self, totals: Array) -> Array:
        return self._in_table(totals)[1]

    def places(self, totals: Array, arrivals: Array, bins: Array) -> Places:
        table, (counts, shift, is_between) = self.table, self._in_table(totals)
        means, _, stencil = self._met(counts, self._row(counts), shift)
        delayed = arrivals * means.delayed
        by_node = self._by_zone(counts, stencil, delayed * ~is_between)
        moved = histogram(bins, shift, delayed * is_between)
        return places_in(table, self.slots, by_node, moved, Backlogs(bins, table.left_out))

    def held(self, totals: Array, departures: Array, extent: int) -> tuple[Array, Array]:
        counts, shift, is_between = self._in_table(totals)
        _, row, stencil = self._met(counts, self._row(counts), shift)
        queues = (counts + 0.5) / self.servers
        sparse = departures * jnp.maximum(self.table.is_sparse(queues), is_between)
        by_mean = tails_of_points(queues + shift, sparse * row.time / queues, extent)
        return self._by_zone(counts, stencil, departures - sparse), by_mean

    def _in_table(self, totals: Array) -> tuple[Array, Array, Array]:
        """Without the lengths that the table leaves out; how many those are; and if it is amid."""
        beyond, left_out = totals / self.servers - self.table.axis.split, self.table.left_out
        is_between = (beyond > 0) & (left_out is None or beyond <= left_out)
        shift = jnp.where(is_between, beyond, (beyond > 0) * (0 if left_out is None else left_out))
        split = self.table.axis.split * self.servers
        return jnp.where(is_between, split, totals - shift * self.servers), shift, is_between

    def _by_zone(self, counts: Array, stencil: Stencil, amounts: Array) -> Array:
        if self.table.left_out is None:
            return jnp.pad(stencil.spread(amounts, NODES)[None], [(0, 1), (0, 0)])
        is_far = counts > self.table.axis.split * self.servers
        return jnp.stack([stencil.spread(amounts * x, NODES) for x in (~is_far, is_far)])

    # For both.

    def _row(self, totals: Array) -> Row:
        """A balancer that draws no server twice is slower to turn a job away."""
        row, _ = self.table.at(totals / self.servers)
        if self.table.left_out is None:
            return row
        return row._replace(loss=row.loss * power(row.loss, self.distinct))

    def _with_last(self, totals: Array) -> tuple[Row, Row]:
        """The rows of these totals, and of one job fewer."""
        rows = self._row(jnp.stack([totals, jnp.maximum(totals - 1, 0)]))
        return taken(rows, 0), taken(rows, 1)

    def _variance(self, full: Real) -> Real:
        """Of the total's steps, over that for exponential sizes. A shape counts as slots fill."""
        if (slots := self.slots).shape is None:
            return 1
        load = self.traffic / (self.servers * slots.capacity)
        share = power(full + 1e-12, 1 / 3)
        return 1 + (slots.scv - 1) * slots.shaped_share_at(self.servers, load) * share / 2


def places_in(
    table: Table, slots: Slots, delayed: Array, moved: Array, shifts: Geometric | Backlogs
) -> Places:
    """`delayed` is as in a `Mixture`, and `moved` has an entry for each of the `shifts`."""
    near, far = jnp.tensordot(delayed, table.places, 1)
    front = table.axis.stencil(table.axis.split).of(table.places)
    far = None if table.left_out is None else far
    return Places(near, front, far, moved, shifts, slots.capacity, slots.shaped_share)


def _means(row: Row, further: Real) -> Means:
    """Of the jobs that meet `row`, where those that wait do so for `further` more."""
    admitted = 1 - row.loss
    delayed, service = admitted * row.delayed, admitted * row.service
    wait = delayed * (row.place_time + further)
    return Means(row.loss, admitted, delayed, wait, service, admitted * row.stretch_squared)
