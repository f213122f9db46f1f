"""One period of an ODE whose parameters are constant within each segment; and its linearisation.

Time runs from 0 to 1. diffrax integrates the state, and beside it some integrals. Derivatives take
the same steps again from the states that were recorded, forwards or backwards. So they cost as many
steps as were taken, where diffrax's own reverse mode would take four times as long to compile.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.core.runtime.xla import one_kernel, read_at
from mfjax.numerics.ode.controllers import StopAt
from mfjax.numerics.ode.explicit import STABLE_STEP, StableExplicit, explicit_step
from mfjax.numerics.ode.implicit import StructuredESDIRK, with_integrals
from mfjax.numerics.ode.solvers import BySegment

MOST_RECORDED = 2**26  # numbers; half a gigabyte
# Steps also end here after each change, in units of the time to the first stop. A state at rest
# would otherwise step over the transients of its derivatives.
_FIRST_STEPS = np.array([1 / 8, 1 / 4, 1 / 2, 3 / 4, 3 / 2])


def tolerance(like: PyTree) -> float:
    """Relative, for each step. Averages over a period have two or three digits more."""
    return max(1e-6, 10 * epsilon(like))


def accuracy(like: PyTree) -> float:
    """Relative, of a fixed point of the map."""
    return max(3e-8, 10 * epsilon(like))


def suits_explicit_steps(rate: float, segments: int) -> bool:
    """For a fastest mode of this rate, in units of the period."""
    return rate / STABLE_STEP < 0.75 * _most_steps(segments, is_stiff=False)


def _most_steps(segments: int, is_stiff: bool) -> int:
    """In one period. Each is recorded, so an allowance that is not used has a cost."""
    return 4096 + 256 * segments if is_stiff else 2048 + 64 * segments


class Record(NamedTuple):
    """The start, and the end of every step, padded with infinity.

    Attributes:
        values: The state, and after it the integrals since time 0.
        stops: The rows that are at the stops.
    """

    times: Array
    values: Array
    stops: Array
    finished: Array

    @classmethod
    def of(cls, solution: Any, stops: np.ndarray) -> "Record":
        rows = jnp.searchsorted(solution.ts, stops).astype(jnp.int32)
        finished = solution.result == diffrax.RESULTS.successful
        return cls(solution.ts, solution.ys, rows * finished, finished)

    def at_stops(self) -> Array:
        return self.values[self.stops]


@dataclasses.dataclass(frozen=True)
class PeriodMap(abc.ABC):
    """`args` have a first axis for the segments, and `local` is their part for one segment.

    Attributes:
        stops: The times at which values are wanted, from 0 to 1.
        edges: The positions among those at which a segment begins or ends.
        is_stiff: Whether steps are implicit.
    """

    stops: tuple[float, ...]
    edges: tuple[int, ...]
    is_stiff: bool

    @abc.abstractmethod
    def rates(self, local: Array, x: Array) -> tuple[Array, Array]:
        """Of the state, and of the integrals."""

    @abc.abstractmethod
    def solver(self, local: Array, x: Array, shift: Real) -> Callable[[Array], Array]:
        """Solves (J - shift) y = b, for the Jacobian of the state's rates."""

    def integrate(self, args: Array, x: Array, negligible: Array) -> Record:
        """Errors count as absolute where the state is below `negligible`."""
        size, rtol, segments = len(x), tolerance(x), len(self.edges) - 1
        y = jnp.pad(x, (0, len(jax.eval_shape(self.rates, args[0], x)[1])))
        stops, edges = np.array(self.stops, x.dtype), np.array(self.edges)
        begins = stops[edges[:-1], None]
        early = begins + (stops[edges[:-1] + 1, None] - begins) * _FIRST_STEPS.astype(x.dtype)
        solver = StableExplicit(partial(self._field, size), rtol, rtol * negligible, size)
        solver = self._implicit(size, negligible) if self.is_stiff else solver
        controller = diffrax.PIDController(
            rtol, rtol * negligible, norm=lambda error: jnp.sqrt(jnp.mean(error[:size] ** 2))
        )
        solution = diffrax.diffeqsolve(
            self._term(size),
            BySegment(solver, lambda t0, _: jnp.sum(t0 >= begins[1:], dtype=jnp.int32)),
            t0=jnp.zeros((), x.dtype),
            t1=jnp.ones((), x.dtype),
            dt0=None,
            y0=y,
            args=[args, jnp.int32(0)],
            saveat=diffrax.SaveAt(t0=True, steps=True),
            stepsize_controller=StopAt(
                controller, early[0, 0], jnp.asarray(np.union1d(stops[1:], early[early < 1]))
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=min(_most_steps(segments, self.is_stiff), MOST_RECORDED // len(y)),
            throw=False,
        )
        return Record.of(solution, stops)

    def in_steps(self, period: "Linearisation") -> "Linearisation":
        """With a record of every step, if `integrate` keeps fewer."""
        return period

    def forwards(
        self, at: "Linearisation", change: Array, of_args: Array, matters: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """From changes in the start and in `args`, those in the end and in the values at stops.

        A change in the state is dropped once it no longer `matters`, and nothing adds to it.
        """
        size, tangent = len(change), self._compiled(self._tangent, len(change))

        def interval(dy: Array, where: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            segment, first, last = where

            def step(row: Array, dy: Array) -> Array:
                return tangent((at.step(segment, row), (read_at(of_args, segment), dy)))

            is_alive = matters(dy[:size]) | read_at(of_args, segment).any()
            dy = lax.fori_loop(first, first + is_alive * (last - first), step, dy)
            return (dy.at[:size].multiply(is_alive),) * 2

        first = jnp.pad(change, (0, at.record.values.shape[1] - size))
        last, rest = lax.scan(interval, first, self._intervals(at.record))
        return last[:size], jnp.vstack([first, rest])

    def backwards(
        self, at: "Linearisation", of_end: Array, of_stops: Array, matters: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The transpose of `forwards`."""
        size, cotangents = len(of_end), self._compiled(self._cotangents, len(of_end))

        def interval(weights: Array, where: tuple[tuple, Array]) -> tuple[Array, Array]:
            (segment, first, last), of_stop = where

            def step(count: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
                of_local, weights = cotangents((at.step(segment, last - 1 - count), sums[1]))
                return sums[0] + of_local, weights

            sums = jnp.zeros_like(at.args[0]), (weights := weights + of_stop)
            is_alive = matters(weights[:size]) | weights[size:].any()
            of_local, weights = lax.fori_loop(0 * last, is_alive * (last - first), step, sums)
            return weights * is_alive, of_local

        intervals = self._intervals(at.record)
        last = jnp.pad(of_end, (0, of_stops.shape[1] - size))
        first, by_interval = lax.scan(interval, last, (intervals, of_stops[1:]), reverse=True)
        return (first + of_stops[0])[:size], jnp.zeros_like(at.args).at[intervals[0]].add(
            by_interval
        )

    def _intervals(self, record: Record) -> tuple[Array, Array, Array]:
        """From each stop to the next: the segment, and the first and last row of the record."""
        segments = np.repeat(np.arange(len(self.edges) - 1, dtype=np.int32), np.diff(self.edges))
        return jnp.asarray(segments), record.stops[:-1], record.stops[1:]

    def _tangent(self, size: int, inputs: tuple) -> Array:
        (local, y, *step), tangents = inputs
        return jax.jvp(partial(self._step, size, *step), (local, y), tangents)[1]

    def _cotangents(self, size: int, inputs: tuple) -> tuple[Array, Array]:
        (local, y, *step), weights = inputs
        return jax.vjp(partial(self._step, size, *step), local, y)[1](weights)

    def _step(self, size: int, length: Array, negligible: Array, local: Array, y: Array) -> Array:
        args = [local[None], 0]
        if not self.is_stiff:
            return explicit_step(partial(self._field, size), args, y, length)
        solver = self._implicit(size, negligible, differentiable=True)
        return solver.step(self._term(size), 0 * length, length, y, args, None, True)[0]

    def _compiled(self, step: Callable, size: int) -> Callable:
        return partial(step, size) if self.is_stiff else one_kernel(partial(step, size))

    def _field(self, size: int, args: list, y: Array) -> Array:
        """`args` are those of all segments, and the number of one."""
        local = args[0][0] if len(args[0]) == 1 else read_at(*args)
        return jnp.concat(_rates(self, local, y[:size]))

    def _term(self, size: int) -> diffrax.ODETerm:
        return diffrax.ODETerm(lambda t, y, args: self._field(size, args, y))

    def _implicit(self, size: int, negligible: Array, differentiable: bool = False) -> Any:
        def solver_at(t: Real, y: Array, args: list, shift: Real) -> Callable[[Array], Array]:
            return with_integrals(self.solver(read_at(*args), y[:size], shift), size, shift)

        rtol = tolerance(negligible)
        return StructuredESDIRK(
            diffrax.Kvaerno5(), solver_at, rtol, rtol * negligible, differentiable
        )


_rates = jax.jit(lambda period_map, local, x: period_map.rates(local, x), static_argnums=0)


class Linearisation(NamedTuple):
    """The period about which derivatives are taken."""

    args: Array
    record: Record
    negligible: Array

    def step(self, segment: Array, row: Array) -> tuple[Array, Array, Array, Array]:
        """Of the step that began at a row: its `args`, its start, its length; and more."""
        times, values = self.record.times, self.record.values
        length = read_at(times, row + 1) - read_at(times, row)
        return read_at(self.args, segment), read_at(values, row), length, self.negligible
