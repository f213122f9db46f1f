"""A server of several slots, in units of the time that a job takes alone.

While its slots are full, the jobs of a server leave as from one slot that is as quick as all. The
times between them vary less than the sizes of the jobs, since several are served side by side. So
only a share of those times has the shape of a job's size, and the others are exponential.
That share is 1 for one slot, and otherwise was fitted to simulations.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.markov import occupation_times
from mfjax.core.runtime.tracing import Real
from mfjax.core.shapes import Law
from mfjax.numerics.probability.modulated import Environment
from mfjax.numerics.special.interpolation import spline_weights


class Slots(NamedTuple):
    """Its `size`, the number of slots, may be fractional. `shape` is None for exponential sizes."""

    size: Array
    slowdown: Array
    shape: Law | None

    def busy(self, jobs: Array) -> Real:
        """min(jobs, size), as a cubic between whole sizes."""
        whole = jnp.floor(self.size)
        weights = spline_weights(self.size - whole)
        return sum(weights[i] * jnp.minimum(jobs, whole + i - 1) for i in range(4))

    def stretch(self, busy: Array) -> Array:
        """How many times longer a job takes while so many slots are busy."""
        return 1 + self.slowdown * (busy - 1)

    def rate(self, busy: Array) -> Array:
        return busy / self.stretch(busy)

    @property
    def capacity(self) -> Array:
        return self.rate(self.size)

    @property
    def scv(self) -> Real:
        if self.shape is None:
            return 1
        times = occupation_times(self.shape.changes, self.shape.exits)
        return 2 * self.shape.initial @ times @ times.sum(1) - 1

    @property
    def shaped_share(self) -> Array:
        """Of the gaps between departures, behind a balancer that soon corrects a long queue."""
        return 1 / (1 + 0.4 * jnp.minimum(self.scv, 1) * (self.size - 1))

    def shaped_share_at(self, servers: Real, load: Array) -> Array:
        """The same for a queue in front of so many servers. Near overload it lasts longer."""
        spare = jnp.minimum((1 - load) ** 2, 1)
        return 1 / (1 + 0.35 * self.scv**0.5 * (servers * self.size - 1) * spare)

    def paces(self, bursts: Environment) -> Array:
        """The rate at which a job in service ends, in each state, if there are slots for all.

        A burst fills the slots with young jobs. If sizes vary much, those end sooner than most.
        """
        assert self.shape is not None
        states, phases = (jnp.eye(len(x), dtype=x.dtype) for x in (bursts.shares, self.shape.exits))
        rates = jnp.kron(bursts.switches, phases) + jnp.kron(states, self.shape.changes)
        times = occupation_times(rates, jnp.tile(self.shape.exits, len(states)))
        held = jnp.kron(bursts.shares * bursts.factors, self.shape.initial) @ times
        held = held.reshape(len(states), -1)
        return held @ self.shape.exits / held.sum(1)

    @property
    def gaps(self) -> "Gaps":
        return Gaps.of(self.shape, self.size.dtype)


class Gaps(NamedTuple):
    """The phases of a time between departures: those of the shape, and last an exponential one."""

    law: Law

    @classmethod
    def of(cls, shape: Law | None, dtype: np.dtype) -> "Gaps":
        if shape is None:
            return cls(Law(jnp.zeros(1, dtype), -jnp.ones((1, 1), dtype)))
        generator = jnp.pad(shape.generator, (0, 1)).at[-1, -1].set(-1)
        return cls(Law(jnp.pad(shape.initial, (0, 1)).astype(dtype), generator.astype(dtype)))

    @property
    def phases(self) -> int:
        return len(self.law.initial)

    def first(self, share: Array) -> Array:
        """[..., phase]: where one begins, if it has the shape with the chance `share`."""
        is_last = np.arange(self.phases) == self.phases - 1
        return jnp.where(is_last, 1 - share[..., None] * (self.phases > 1), 0) + (
            share[..., None] * self.law.initial
        )

    def times(self, s: Array) -> Array:
        """[i, j, ...]: the time in phase j from phase i, if it is also ended at the rate s."""
        more = (None,) * s.ndim
        return occupation_times(self.law.changes[..., *more], self.law.exits[:, *more] + s)

    @property
    def means(self) -> Array:
        """What is left of one, from each phase."""
        return self.times(jnp.zeros((), self.law.initial.dtype)).sum(1)

    def next_level(self, entering: Array, first: Array, times: Array, arrivals: Array) -> Array:
        """[..., phase]: the time at a queue length for each entry from below, by phase.

        A queue that grows beyond it comes back with a new gap, which begins as `first` does.
        `times` are [..., i, j], at the rate of `arrivals`.
        """
        direct, again = ((x[..., None] * times).sum(-2) for x in (entering, first))
        returns = arrivals * direct.sum(-1) / (again * self.law.exits).sum(-1)
        return direct + returns[..., None] * again
