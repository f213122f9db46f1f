"""What a job meets at a server, tabulated by the mean queue. It does not depend on the traffic.

Well beyond the slots the front of the queues only shifts. So the table ends there; or with a long
buffer, it leaves out the lengths that are far from both the slots and the buffer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster.shaped_spread import shaped_spread
from mfjax.cluster.slots import Slots
from mfjax.cluster.spread import Spread, exponential_spread
from mfjax.cluster.waits import tails_of_points
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.special.elementary import floor_of, log
from mfjax.numerics.special.interpolation import Stencil, monotone_cubic

NODES = 128
_NEAREST = 1e-3  # that a node comes to an empty or a full server
_DENSE = 4  # jobs from an empty server, and from full slots, within which nodes are a job apart
_RAREST = 60.0  # minus the logarithm of the least chance that is told apart


class Axis(NamedTuple):
    """The nodes are dense where the table changes quickly: at its ends, and near the slots.

    Attributes:
        split: The mean queue at which lengths are left out.
        last: The buffer, less those lengths; None if there is none.
        span: The `measure` of the first and of the last node.
    """

    slots: Array
    d: Array
    split: Array
    last: Real
    span: Real = None

    @classmethod
    def of(cls, slots: Array, d: Array, split: Array, last: Real) -> "Axis":
        axis = cls(slots, d, split, last)
        return axis._replace(span=axis.measure(jnp.array(axis.ends, d.dtype)))

    @property
    def ends(self) -> tuple[Real, Array]:
        return _NEAREST, self.split + 1 if self.last is None else self.last - _NEAREST

    def measure(self, queue: Array, room: Array | None = None) -> Array:
        """It rises evenly from node to node. `room` is `last` - `queue`, with all its digits."""
        beyond = queue - self.slots
        x, start = beyond * self.d / 2, beyond + 8
        even = 3 * (start + jnp.sqrt(start**2 + 16)) / (self.split - self.slots).clip(min=32)
        # These are the inverse sinh of x, and the logarithms of the distances from the ends.
        # The constant factors keep the product above the floor of `log`.
        rise = jnp.where(x < 0, -x, x) + jnp.sqrt(x**2 + 1)
        ends = queue if self.last is None else queue / (self.last - queue if room is None else room)
        return log(ends * jnp.where(x < 0, 1 / rise, rise) * self.slots * self.d) + even

    def stencil(self, queue: Array) -> Stencil:
        low, high = self.span
        place = (self.measure(jnp.clip(queue, *self.ends)) - low) / (high - low)
        return Stencil.at(place * (NODES - 1), NODES)

    def nodes(self) -> tuple[Array, Array]:
        """The measure of each, and about its mean queue."""
        measures = jnp.linspace(self.span[0], self.span[1], NODES)
        frozen, wanted = lax.stop_gradient((self, measures))

        def halved(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            is_low = frozen.measure(middle) < wanted
            return jnp.where(is_low, middle, bracket[0]), jnp.where(is_low, bracket[1], middle)

        whole = tuple(jnp.full(NODES, x, self.d.dtype) for x in frozen.ends)
        return measures, lax.fori_loop(0, 24, halved, whole)[0]


class Row(NamedTuple):
    """Of the jobs that are admitted, but for `loss`.

    Attributes:
        time: The mean response time, by Little's law.
        place_time: The mean wait of those that wait.
        cut: The mass at the ends of the window, where it was cut; and more, if it is unsettled.
    """

    time: Array
    service: Array
    stretch_squared: Array
    place_time: Array
    delayed: Array
    loss: Array
    cut: Array

    @property
    def full(self) -> Array:
        """The chance that a job finds no free slot."""
        return self.loss + (1 - self.loss) * self.delayed


class Table(NamedTuple):
    """Each array has the nodes on its first axis.

    Attributes:
        rows: Their chances are held as log(-log p), which is nearly linear in the queue.
        left_out: How many lengths are; None with no buffer.
        places: [node, place, phase], of the jobs that wait.
        lengths: [node, length].
        times: Likewise: the mass of each length, over the throughput.
    """

    axis: Axis
    left_out: Array | None
    rows: Row
    places: Array
    lengths: Array
    times: Array

    @classmethod
    def of(cls, slots: Slots, d: Array, buffer: int | None, levels: int) -> "Table":
        """It reaches `levels` / 4 beyond the slots, and as far before the buffer."""
        reach, whole = max(levels // 4, 2), lax.stop_gradient(jnp.round(slots.size))
        last = None if buffer is None else jnp.minimum(buffer, whole + 2 * reach)
        split = whole + reach if last is None else jnp.maximum(last - reach, 0)
        axis = Axis.of(slots.size, d, split, last)
        upper = reach // 2 if slots.shape is None else reach
        width = min((5 if slots.shape is None else 6) * reach // 4 + upper, buffer or levels) + 1
        solve = exponential_spread if slots.shape is None else shaped_spread
        # Exponential tails fall by the power d from one length to the next.
        above = upper if slots.shape else jnp.minimum(2 + 18 / jnp.log(lax.stop_gradient(d)), upper)

        def node(measure: Array, queue: Array) -> tuple:
            top = jnp.ceil(queue + above)
            top = top if last is None else jnp.minimum(top, last)

            def miss(lengths: Array, masses: Array) -> Array:
                room = None if last is None else masses @ (last - lengths) + floor_of(d)
                return axis.measure(masses @ lengths + floor_of(d), room) - measure

            lengths = top - jnp.arange(width, dtype=top.dtype)[::-1]
            spread = solve(slots, d, lengths, miss, queue)
            return _entries(slots, spread, top == last, min(2 * reach + 2, buffer or levels))

        return cls(
            axis, None if buffer is None else buffer - axis.last, *jax.vmap(node)(*axis.nodes())
        )

    def at(self, queue: Array) -> tuple[Row, Stencil]:
        stencil = self.axis.stencil(queue)
        row = Row(*map(stencil.of, self.rows))
        # Beyond the first node, and the last before a buffer, chances go to their limits.
        fade = jnp.clip(queue / _NEAREST, 0, 1) ** 2
        delayed, loss = (fade * jnp.exp(-jnp.exp(x)) for x in (row.delayed, row.loss))
        if self.axis.last is None:
            loss = jnp.zeros_like(loss)
        else:
            loss += (1 - loss) * (1 - jnp.clip((self.axis.last - queue) / _NEAREST, 0, 1))
        time = row.service + fade * (row.time - row.service)
        return row._replace(time=time, delayed=delayed, loss=loss), stencil

    def is_sparse(self, queue: Array) -> Array:
        """How far the nodes are too far apart to give the law of a queue's length, from 0 to 1."""
        return jnp.clip(jnp.minimum(queue, self.axis.slots - queue) - _DENSE, 0, 1)

    def tails(self, flows: Array, by_mean: Array) -> Array:
        """How many servers hold k = 1, 2, ... jobs or more. The arguments are a `Mixture`'s."""
        shifts = jnp.array([0, 0 if self.left_out is None else self.left_out], flows.dtype)
        lengths, masses = self.lengths + shifts[:, None, None], flows[..., None] * self.times
        tails = tails_of_points(lengths.ravel(), masses.ravel(), len(by_mean))

        # The others lie about their mean as those of one node do.
        slots, counts = self.axis.slots, jnp.arange(len(by_mean) + 1, dtype=flows.dtype)
        stencil = self.axis.stencil(jnp.where(slots > 2 * _DENSE, slots - _DENSE, self.axis.split))
        lengths, masses = (x[stencil.first + 2] for x in (self.lengths, self.times))
        masses /= masses.sum()
        places = counts[1:, None] - lengths + masses @ lengths
        return tails + jnp.interp(places, counts[1:], by_mean) @ masses


def _entries(slots: Slots, spread: Spread, is_whole: Real, places: int) -> tuple:
    """Those of one node."""
    lengths, masses, gaps = spread.lengths, spread.masses, slots.gaps
    busy = slots.busy(jnp.maximum(lengths, 1))
    served = masses * (lengths > 0) * slots.rate(busy)
    times = masses * (lengths > 0) / served.sum()

    # The chance of finding k or more, at k = c, c + 1, ...; which need not be whole.
    tails, whole = spread.log_found, jnp.floor(slots.size)
    wanted = whole + jnp.arange(-1, places + 3, dtype=whole.dtype)
    index = jnp.clip(wanted - lengths[0], 0, len(lengths) - 1).astype(jnp.int32)
    logs = log(jnp.maximum(-tails[index], epsilon(tails)))
    logs = logs.at[0].set(jnp.where(whole > 1, logs[0], 2 * logs[1] - logs[2]))
    fraction = slots.size - whole
    logs = monotone_cubic(jnp.stack([logs[i : i + places + 1] for i in range(4)]), fraction)
    rises = jnp.exp(logs[0]) - jnp.exp(logs[1:])
    beyond = jnp.where(logs[1:] > 60, 0, jnp.exp(jnp.minimum(rises, 0)))
    chances = -jnp.diff(beyond, prepend=1)
    by_place = chances[:, None] * spread.phases[index[1 : places + 1]]
    waits = by_place @ gaps.means + chances * jnp.arange(places, dtype=chances.dtype)

    def coded(minus_log: Array) -> Array:
        return jnp.log(jnp.clip(minus_log, epsilon(tails), _RAREST))

    row = Row(
        time=times @ lengths,
        service=times @ busy,
        stretch_squared=times @ (busy * slots.stretch(busy)),
        place_time=waits.sum() / slots.capacity,
        delayed=coded(jnp.exp(logs[0])),
        loss=coded(-spread.log_loss),
        cut=jnp.where(is_whole, 0, masses[-1])
        + masses[0] * (lengths[0] > 0)
        + spread.unsettled / 50,
    )
    return row, by_place, lengths, times
