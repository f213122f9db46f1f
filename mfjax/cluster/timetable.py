"""What a cluster's two chains follow: the segments of a period, and bursts within those."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.cluster.model import Cluster
from mfjax.core.periodic import Periodic
from mfjax.core.runtime.tracing import PyTree, Real, taken
from mfjax.numerics.probability.modulated import Environment, Rates, Steps, midpoints
from mfjax.numerics.probability.span import Span

StepsAt = Callable[[Array, Array, Array], Steps]
"""From a segment, the factor of a burst and counts, to rates in the model's time."""


class Laws(NamedTuple):
    """Of a chain, for each case: [case, state of the bursts, point].

    Attributes:
        growth: The rate at which the count rises beyond each point, for all states together.
        is_found: Whether the search for the cycle succeeded.
    """

    chances: Array
    growth: Array
    is_found: Array


@dataclasses.dataclass(frozen=True)
class Timetable:
    """Of a `Periodic` cluster; or of a plain one, which has one segment.

    Its *cases* are the points of the cycle's path, and after those the mean of each segment.
    """

    model: Any

    @property
    def is_periodic(self) -> bool:
        return isinstance(self.model, Periodic)

    @property
    def cluster(self) -> Cluster:
        """With the mean of each list."""
        return self.model.model if self.is_periodic else self.model

    @property
    def shares(self) -> np.ndarray:
        return self.model.segments.shares if self.is_periodic else np.ones(1)

    @property
    def grid(self) -> Any:
        from mfjax.meanfield.cycle import Grid  # diffrax loads slowly

        return Grid.of(self.model)

    @property
    def cases(self) -> np.ndarray:
        """The segment of each."""
        return self.grid.cases if self.is_periodic else np.zeros(1, int)

    def changes(self, names: Iterable[str]) -> bool:
        return self.is_periodic and bool({*self.model.changing} & {*names})

    def at(self, segment: Real) -> Cluster:
        return self.model.in_segment(segment) if self.is_periodic else self.model

    def by_segment(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Of each segment and its row of `args`. What no list changes is worked out once."""
        return jax.vmap(function)(jnp.arange(len(self.shares)), *args)

    def by_case(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        return jax.vmap(function)(jnp.asarray(self.cases), *args)

    def of_segments(self, by_case: PyTree) -> PyTree:
        return taken(by_case, slice(-len(self.shares), None))

    def frame(self) -> Cluster:
        """A cluster of the most servers, which is overloaded when the cycle is so as a whole."""
        if not self.is_periodic:
            return self.model
        cluster, stacked, mean = self.cluster, self.model.stacked(), self.model.segments.mean
        frame = cluster.assign({"servers": stacked.servers.max()})
        if not cluster.has_traffic:
            return frame
        speeds = 1 / stacked.assign({"traffic": 1}).offered_load
        load = mean(stacked.offered_load + frame.servers - stacked.servers, speeds)
        return frame.assign({"traffic": load / frame.assign({"traffic": 1}).offered_load})


@dataclasses.dataclass(frozen=True)
class ModulatedChain:
    """One of a cluster's chains.

    Attributes:
        time: In which it takes a step or so.
        paces: For each state of the environment, a factor on the rates by which it falls.
    """

    timetable: Timetable
    environment: Environment
    steps_at: StepsAt
    time: Real
    paces: Real = 1

    def span(self, bend: Array, last: Real = None) -> Span:
        environment = self.environment.per(self._unit)
        return Span.of(self._steps, self.timetable.shares, environment, bend, last)

    def laws(self, points: Array, tolerance: Real, precision: float) -> Laws:
        """The last two are as for `periodic_chain.cycle`."""
        timetable, switches = self.timetable, self.environment.per(self._unit).switches
        rates = jax.vmap(lambda x: Rates.on(points, x, switches))(self._steps(midpoints(points)))
        if not timetable.is_periodic:
            chances = taken(rates, 0).stationary()[None]
            return Laws(chances, jnp.zeros_like(chances[:, 0]), jnp.array(True))

        from mfjax.numerics.ode.periodic_chain import cycle  # diffrax loads slowly

        grid = timetable.grid
        at_stops, means, is_found = cycle(rates, grid.stops, grid.edges, tolerance, precision)
        chances = jnp.concat([at_stops[grid.rows], means])
        flows = taken(rates, grid.cases).flow(chances).sum(1)
        return Laws(chances, flows * jnp.diff(points, append=points[-1]) / self._unit, is_found)

    @property
    def _unit(self) -> Array:
        if self.timetable.is_periodic:
            return self.timetable.model.period
        return lax.stop_gradient(self.time + self.environment.memory())

    def _steps(self, counts: Array) -> Steps:
        def in_segment(segment: Array) -> Steps:
            return jax.vmap(lambda x: self.steps_at(segment, x, counts))(factors)

        factors, unit = self.environment.factors / self.paces, self._unit * jnp.c_[self.paces]
        return jax.tree.map(lambda x: x * unit, self.timetable.by_segment(in_segment))
