"""What the jobs of a cluster meet on arrival, from which `response_time.py` gets their times.

A job that finds the slots full waits for a number of departures, its *place*. Times are in units
of the time that a job takes alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster.slots import Gaps
from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import tails_of
from mfjax.numerics.linear import blocks
from mfjax.numerics.probability.birth_death import Geometric

_LARGEST_LOG = 60  # of a term that is added up


class Means(NamedTuple):
    """Over all jobs that arrive. One that is turned away counts as 0 in all but the first.

    Attributes:
        delayed: Whether it waits.
        service: Its time in service, if it is not dropped.
        stretch_squared: The square of the factor by which the slowdown stretches that.
    """

    turned_away: Real
    admitted: Real
    delayed: Real
    wait: Real
    service: Real
    stretch_squared: Real


class Backlogs(NamedTuple):
    """Whole numbers of places by which a front has moved back, and the most that it can."""

    places: Array
    length: Real  # None if there is no buffer

    def transforms(self, log_z: Array) -> tuple[Array, Array]:
        """Return the mean of z to the power of each backlog; and for a real z, if that is finite.

        A backlog stands for all that lie between its neighbours. As single values they would make
        a staircase of the tail, on which its numerical inverse oscillates. So each is spread out
        as a gamma law, with the variance of a triangle that reaches to those neighbours.
        """
        padded = jnp.pad(self.places, 1, mode="edge")
        skipped = jnp.maximum((padded[2:] - padded[:-2]) / 2 - 1, 0)
        scales = (skipped**2 / 6 / jnp.maximum(self.places, 1))[:, None]
        converges = scales * log_z.real < 1
        spread = -jnp.log1p(-scales * log_z * converges) / jnp.where(scales > 0, scales, 1)
        logs = self.places[:, None] * jnp.where(scales > 0, spread, log_z)
        is_finite = converges & (logs.real < _LARGEST_LOG)
        return jnp.exp(jnp.where(is_finite, logs, 0)), is_finite


class Places(NamedTuple):
    """The chances of each place in a queue, among all jobs that arrive.

    Long queues take no more room than short ones: they are a `front` that has moved back by a
    geometric number of places, or by `Backlogs`. Near a full buffer they have moved back by all
    that they can.

    Attributes:
        near: [place, phase], from place 1 on.
        front: Likewise, with a sum of 1.
        far: Likewise, or None.
        shares: Of the jobs that meet the front, for each of the `shifts`.
        rate: Of departures.
        shaped: The share of the gaps between departures that have the jobs' shape.
    """

    near: Array
    front: Array
    far: Array | None
    shares: Array
    shifts: Geometric | Backlogs
    rate: Array
    shaped: Array

    def scaled(self, factor: Array) -> "Places":
        near, far, shares = jax.tree.map(lambda x: factor * x, (self.near, self.far, self.shares))
        return self._replace(near=near, far=far, shares=shares)

    def total(self) -> Array:
        return self.near.sum() + self.shares.sum() + (0 if self.far is None else self.far.sum())

    def transform(self, gaps: Gaps, s: Array) -> tuple[Array, Array]:
        """E[1 - exp(-s W)] of the wait W; and for a real s, whether that converges."""
        times = gaps.times(s / self.rate)
        left = blocks.contract("ijs,j->is", times, gaps.law.exits)
        gap = blocks.contract("i,is->s", gaps.first(self.shaped), left)
        # The transform of one gap is raised to the power of a backlog, which may be 1e12. It is
        # then within rounding of 1, so its logarithm comes from the chance that the rate s ends it.
        ended = blocks.contract("i,is->s", gaps.first(self.shaped), times.sum(1)) * s / self.rate
        is_near_one = abs(ended) < 0.5
        log_gap = jnp.where(is_near_one, jnp.log1p(-ended * is_near_one), jnp.log(gap))
        tables = jnp.stack([x for x in (self.near, self.front, self.far) if x is not None])
        powers = lax.cumprod(jnp.where(np.arange(len(self.near))[:, None] > 0, gap, 1))
        near, front, *far = (blocks.contract("tpi,is->tps", tables, left) * powers).sum(1)

        is_used, length = self.shares[:, None] != 0, self.shifts.length
        if isinstance(self.shifts, Backlogs):
            by_shift, is_finite = self.shifts.transforms(log_gap)
        else:
            is_used |= self.shifts.log_ratio[:, None] != 0  # a share of 0 may still have a slope
            shifts = Geometric(jnp.where(is_used, self.shifts.log_ratio[:, None], -1), length)
            by_shift = shifts.transform(jnp.where(is_used, log_gap, -1))
            is_finite = (length is not None) | (shifts.log_ratio + log_gap.real < 0)
        value = near + front * (self.shares[:, None] * by_shift).sum(0)
        converges = (times.sum(1).real > 0).all(0) & (~is_used | is_finite).all(0)
        if far:
            value += far[0] * jnp.exp(jnp.where(tables[2].any(), log_gap, 0) * length)
        return self.total() - value, converges | (self.total() == 0)


def tails_of_points(lengths: Array, masses: Array, extent: int) -> Array:
    """For k = 1, ..., `extent`. A length that is not whole is split between its neighbours."""
    lengths = jnp.clip(lengths, 0, extent)
    whole = jnp.floor(lengths).astype(jnp.int32)
    more = masses * (lengths - whole)
    by_length = jnp.zeros(extent + 2, masses.dtype).at[whole].add(masses - more)
    return tails_of(by_length.at[whole + 1].add(more))[1:-1]
