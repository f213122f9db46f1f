"""Clients that time out and try again: the attempts that they make, and the most traffic they can.

If an attempt is late with the chance p at an offered rate L, the traffic that gives rise to L is
L / (1 + p + ... + p^retries). That rises with L and then falls. Its peak is the tipping traffic,
and below that the healthy equilibrium is the least L.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster import measures, queues, servers_down
from mfjax.cluster.average import Weighing
from mfjax.cluster.model import Cluster
from mfjax.cluster.response_time import ClusterTimes
from mfjax.cluster.spread_table import Table
from mfjax.cluster.waits import Means, Places
from mfjax.core.runtime.tracing import Real, epsilon, stacked
from mfjax.numerics.probability.birth_death import log_exprel
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import floor_of
from mfjax.numerics.special.interpolation import Cubic

_GRID, _AT_PEAK, _AT_ROOT = 12, 12, 8  # loads that are solved: evenly spread, and by bisection
_STAGES = 256  # a queue that is about a timeout long has a narrow law of waits


def attempts(cluster: Cluster, late: Array) -> Array:
    """1 + p + ... + p^retries, for any real number of retries."""
    most, log_late = 1 + cluster.retry_count, jnp.log(late)
    return most * jnp.exp(log_exprel(most * log_late) - log_exprel(log_late))


def late_share(cluster: Cluster, times: ClusterTimes, loss: Real, admitted: Real) -> Array:
    """Of all attempts: those that outlast the timeout, are turned away or are dropped."""
    late = loss + admitted * times.tail(cluster.timeout)
    return jnp.clip(late, floor_of(late), 1)


def late_in(cluster: Cluster, means: Means, places: tuple[Places, ...]) -> Array:
    """The same in queues of one size."""
    classes, one = stacked(measures.job_class(cluster, means, places)), jnp.ones_like(means.wait)
    times = measures.times_of(cluster, classes, one[None], 0 * one, one, _STAGES)
    loss = means.turned_away + queues.times_of(cluster, means).dropped
    return late_share(cluster, times, loss, means.admitted)


def resolution_of(cluster: Cluster) -> Array:
    """The distance from a load of 1 within which nothing changes any more."""
    jobs = (1 if cluster.balancer == "round_robin" else cluster.servers) * cluster.collapsed_queue
    return lax.stop_gradient(jnp.clip(0.1 / jobs, 1000 * epsilon(cluster), 0.02))


class Balance(NamedTuple):
    """Of the healthy equilibrium; or beyond the tipping traffic, of the last."""

    late: Array
    offered: Array
    tipping: Array


class Feedback(NamedTuple):
    """Steady traffic at a number of servers that work.

    Near a load of 1 all changes on ever finer scales. So loads are told by a coordinate x that is
    logarithmic in their distance from 1, on either side, down to the `resolution`.
    """

    cluster: Cluster
    table: Table | None
    working: Array
    resolution: Array

    @classmethod
    def of(cls, cluster: Cluster, table: Table | None, levels: int) -> "Feedback":
        """At the mean number."""
        down = servers_down.summary(cluster.chain(), 0 * cluster.servers).down
        working = cluster.servers - down
        table = table or queues.table_of(cluster, levels, working)
        return cls(cluster, table, working, resolution_of(cluster))

    @property
    def capacity(self) -> Array:
        """In jobs a unit of time."""
        return self.working * queues.slots_of(self.cluster).capacity / self.cluster.service_time

    def load_at(self, x: Array) -> Array:
        return 1 + self.resolution * jnp.sinh(x)

    def coordinate(self, load: Real) -> Array:
        return jnp.arcsinh((load - 1) / self.resolution)

    @property
    def last(self) -> Array:
        """The coordinate of the highest load that has an equilibrium, and may be the healthy."""
        if self.cluster.buffer is None:
            return -jnp.ones_like(self.working)
        most = jnp.maximum(self.cluster.traffic / self.capacity, 1) * (2 + self.cluster.retry_count)
        return lax.stop_gradient(self.coordinate(most))

    def late_at(self, x: Array) -> Array:
        cluster = self.cluster.assign({"traffic": self.load_at(x) * self.capacity})
        found = stacked(queues.queues_at(cluster, self.table, self.working, levels=2))
        one = jnp.ones_like(x)[None]
        found = Weighing(None, one, one).average(cluster, self.table, found, self.working[None])
        return late_in(cluster, found.means, found.places)

    def balance(self) -> Balance:
        """From a fixed number of solves, so that one is compiled; and cubics through those."""
        cluster, target = self.cluster, self.cluster.traffic / self.capacity
        grid = jnp.linspace(self.coordinate(0), self.last, _GRID)

        def sampled(samples: _Samples, number: Array) -> tuple[_Samples, None]:
            seen, level = lax.stop_gradient((samples, target))
            gap = jnp.where(number < _GRID + _AT_PEAK, seen.beside_peak, seen.before(level))
            x = jnp.where(number < _GRID, grid[number], (seen.x[gap] + seen.x[gap + 1]) / 2)
            late = self.late_at(x)
            added = _Samples(x, jnp.log(late), self.load_at(x) / attempts(cluster, late))
            samples = jax.tree.map(lambda old, new: old.at[number].set(new), samples, added)
            return jax.tree.map(lambda column: column[samples.x.argsort()], samples), None

        count = _GRID + _AT_PEAK + _AT_ROOT
        unknown = jnp.full(count, jnp.inf, grid.dtype)
        samples, _ = lax.scan(sampled, _Samples(unknown, -unknown, -unknown), jnp.arange(count))

        at_peak = samples.cubic(samples.traffic, samples.beside_peak)
        has_peak = (samples.peak < count - 1) & (cluster.retry_count > 0)
        top = jnp.where(has_peak, at_peak.turn(samples.x[samples.peak], has_peak), samples.x[-1])
        tipping = jnp.where(has_peak, at_peak(top), 0)
        if cluster.buffer is None:  # a full cluster gets every attempt
            tipping = jnp.maximum(tipping, 1 / (1 + cluster.retry_count))

        gap = samples.before(target)
        log_late, low = samples.cubic(samples.log_late, gap), samples.x[gap]
        width = lax.stop_gradient(jnp.maximum(jnp.minimum(samples.x[gap + 1], top) - low, 0))

        def late_of(x: Array) -> Array:
            return jnp.exp(jnp.minimum(log_late(x), 0))

        def spare(share: Array) -> Array:
            x = low + share * width
            return target * attempts(cluster, late_of(x)) - self.load_at(x)

        late = late_of(low + width * falling_root(spare, 0 * width, 1, is_strict=False))
        is_endless = ~has_peak & (cluster.buffer is not None)
        tipping = jnp.where(is_endless, jnp.inf, tipping * self.capacity)
        most = self.capacity * self.load_at(top)
        offered = jnp.where(
            cluster.traffic > tipping, most, cluster.traffic * attempts(cluster, late)
        )
        return Balance(late, offered, tipping)


class _Samples(NamedTuple):
    """In the order of x. Those that are still to come are infinite.

    Attributes:
        traffic: Over the capacity.
    """

    x: Array
    log_late: Array
    traffic: Array

    @property
    def peak(self) -> Array:
        """The first after which the traffic falls."""
        return jnp.append(self.traffic[1:] < self.traffic[:-1], True).argmax()

    @property
    def beside_peak(self) -> Array:
        """The first end of the wider gap beside that; or of the last gap, if that is the peak."""
        peak, gaps = jnp.maximum(self.peak, 1), jnp.diff(self.x, append=jnp.inf)
        return peak - 1 + (jnp.isfinite(gaps[peak]) & (gaps[peak] > gaps[peak - 1]))

    def before(self, traffic: Array) -> Array:
        """The first end of the gap in which it reaches that; or else of one at the peak."""
        first = jnp.append(self.traffic >= traffic, True).argmax()
        return jnp.where(first > self.peak, self.beside_peak, jnp.maximum(first - 1, 0))

    def cubic(self, values: Array, gap: Array) -> Cubic:
        """Through the four that are nearest to it."""
        near = jnp.clip(gap - 1, 0, len(values) - 4) + jnp.arange(4)
        return Cubic(self.x[near], values[near])
