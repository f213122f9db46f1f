"""The equilibria of a cluster as a curve. Its one unknown is the load that retries bring."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from mfjax.cluster.model import Cluster
from mfjax.cluster.retries import Feedback, attempts, resolution_of
from mfjax.cluster.spread_table import Table
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.tracing import epsilon
from mfjax.meanfield.line import Line
from mfjax.numerics.arclength import Linearised

_NOT_OF_THE_TABLE = {"traffic", "service_time", "timeout", "retries"}


@dataclasses.dataclass(frozen=True)
class OfferedLoads:
    """An `arclength.Curve` of the coordinates of `Feedback`. With no timeout it stays at 0."""

    model: Cluster
    line: Line
    levels: int
    solve: Callable[..., Equilibrium]
    table: Table | None

    @classmethod
    def of(cls, model: Cluster, line: Line, levels: int, solve: Callable) -> "OfferedLoads":
        is_fixed = model.timeout is not None and {*line.first} <= _NOT_OF_THE_TABLE
        table = Feedback.of(model, None, levels).table if is_fixed else None
        return cls(model, line, levels, solve, table)

    @property
    def noise(self) -> float:
        return epsilon(self.model) ** 0.6

    def feedback(self, t: Array) -> Feedback:
        """Its coordinate is the same all along."""
        own = Feedback.of(self.model.assign(self.line.at(t)), self.table, self.levels)
        ends = (resolution_of(self.model.assign(x)) for x in self.line)
        return own._replace(resolution=jnp.minimum(*ends))

    def start(self) -> Array:
        zero = jnp.zeros_like(self.model.servers)
        if self.model.timeout is None:
            return jnp.stack([zero, zero])
        feedback = self.feedback(zero)
        return jnp.stack([feedback.coordinate(feedback.cluster.traffic / feedback.capacity), zero])

    def at(self, point: Array) -> Equilibrium:
        """Its jobs are all the attempts."""
        cluster = self.model.assign(self.line.at(point[1]))
        if cluster.timeout is None:
            return self.solve(cluster, None)
        feedback = self.feedback(point[1])
        offered = jnp.maximum(feedback.load_at(point[0]), 0) * feedback.capacity
        return self.solve(cluster, feedback.table, offered)

    def residual(self, point: Array) -> Array:
        if self.model.timeout is None:
            return -point[:1]
        x, feedback = point[0], self.feedback(point[1])
        cluster = feedback.cluster
        load = cluster.traffic * attempts(cluster, feedback.late_at(x)) / feedback.capacity
        is_bounded = (cluster.buffer is not None) | (x <= feedback.last)
        return (load - feedback.load_at(x))[None] * jnp.where(is_bounded, 1, jnp.nan)

    def linearised(self, point: Array) -> Linearised:
        """By differences, which compile far sooner. They only guide the steps."""
        steps = self.noise**0.5 * jnp.stack([-1, jnp.where(point[1] < 0.5, 1, -1)])
        moves = jnp.pad(jnp.diag(steps), [(1, 0), (0, 0)]).astype(point.dtype)
        value, *others = lax.map(self.residual, point + moves)
        by_x, by_t = ((x - value) / moves[1 + i, i] for i, x in enumerate(others))
        return Linearised(value, by_t, lambda right: right / by_x, lambda: by_x[0] < 0)
