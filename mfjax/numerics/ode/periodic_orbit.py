"""The fixed point x = P(x) of a period map, with implicit derivatives.

If the system forgets its start within a period, iterating P finds it in two. Otherwise each step is
preconditioned, and accelerated by Anderson's method. With J the Jacobian of the mean field over a
period, P′ is about exp(J), and (1 - P′)⁻¹ about 1 - J⁻¹: exactly so for the slowest modes and the
fastest, and within 30% between. So the step is also an estimate of the error.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import Real, exact_products
from mfjax.core.runtime.undefined import refusing_derivatives
from mfjax.numerics.linear.anderson import Anderson
from mfjax.numerics.ode.period_map import Linearisation, PeriodMap, Record, accuracy

Linear = Callable[[Array], Array]

_MOST_PERIODS, _MOST_FOLLOWED = 200, 2000  # from near the orbit, and from anywhere
_QUICK = 0.03  # while each period shrinks the residual this much, the plain iteration is best
_NEAR = 1e-3  # the relative distance from which a path need not be followed
_LARGEST_CHANGE = 0.1  # relative, in one step along a path that is followed
_STAGNANT, _ROUNDED = 4, 10  # after so many steps without gain, so many tolerances will do
_FIRST_ORDER = (
    "A cycle has first derivatives only, so order=2 and jax.hessian do not apply to a Periodic. "
    "Take differences of its gradient."
)


class PeriodicSystem(PeriodMap):
    """A period map whose first integrals are those of its state."""

    @abc.abstractmethod
    def mean_solver(self, args: Array, x: Array, shift: Real) -> Linear:
        """`solver`, for the field averaged over the period."""

    @abc.abstractmethod
    def admissible(self, x: Array) -> Array:
        """A valid state near x."""

    def accuracy(self, like: Array) -> float:
        """Relative, of the orbit's start."""
        return accuracy(like)

    def centred(self, x: Array, cotangent: Array) -> Array:
        """Take from a cotangent of the state x its part along any total that the map conserves.

        That part has no effect on a gradient. But it would grow by the same amount in every
        period, and the iteration for the rest would then seem to have converged.
        """
        return cotangent


class Orbit(NamedTuple):
    """`anchor` is the state at which the mean field's Jacobian was taken."""

    period: Linearisation
    anchor: Array
    converged: Array

    @property
    def sizes(self) -> Array:
        """Of the entries of the state."""
        return abs(self.period.record.values[0, : len(self.anchor)]) + self.period.negligible


class _Search(NamedTuple):
    x: Array
    record: Record
    anchor: Array
    memory: Anderson
    progress: "_Progress"
    leap: Array  # the periods that a step along a followed path passes over


class _Progress(NamedTuple):
    """Of either iteration. Sizes are in tolerances."""

    periods: Array
    residual: Array
    is_plain: Array
    least_error: Array
    stagnant: Array
    converged: Array

    @classmethod
    def first(cls, like: Array) -> "_Progress":
        endless, zero = jnp.full((), jnp.inf, like.dtype), jnp.int32(0)
        return cls(zero, endless, jnp.array(True), endless, zero, jnp.array(False))

    def after(self, residual: Array, error: Array) -> "_Progress":
        stagnant = (self.stagnant + 1) * (error > self.least_error / 2)
        return _Progress(
            periods=self.periods + 1,
            residual=residual,
            is_plain=self.is_plain & (residual <= _QUICK * self.residual),
            least_error=jnp.fmin(error, self.least_error),
            stagnant=stagnant,
            converged=error <= jnp.where(stagnant >= _STAGNANT, _ROUNDED, 1),
        )


def find_orbit(
    system: PeriodicSystem,
    args: Array,
    x: Array,
    negligible: Array,
    is_near: bool,
    should_solve: Real,
) -> Orbit:
    """The orbit, without derivatives.

    Args:
        system: The map.
        args: Its arguments.
        x: Where to begin.
        negligible: The size below which errors in the state count as absolute.
        is_near: Whether x is a rest point of a like system, and there is one attractor. If not, the
            path from x is followed until it is near an orbit.
        should_solve: If false, no steps are taken.
    """
    args, x, negligible = lax.stop_gradient((args, x, negligible))
    fixed_solver = system.mean_solver(args, x, 0) if is_near else None

    def advance(last: _Search) -> _Search:
        record = system.integrate(args, last.x, negligible)
        end, mean = jnp.split(record.values[record.stops[-1], : 2 * len(x)], 2)
        anchor = last.anchor if is_near else mean
        residual, weights = end - last.x, 1 / (abs(last.x) + negligible)
        step = _preconditioned(fixed_solver or system.mean_solver(args, anchor, 0), residual)
        sizes = (_largest(part * weights) / system.accuracy(x) for part in (residual, step))
        progress = last.progress.after(*sizes)
        may_mix = ~progress.is_plain & (is_near or _largest(step * weights) <= _NEAR)
        memory = last.memory.with_step(last.x, step, may_mix)
        after, leap = end, last.leap
        if not is_near:
            # An implicit Euler step of the averaged system, which grows while it changes little.
            ahead = -system.mean_solver(args, anchor, 1 / leap)(residual)
            is_small = _largest(ahead * weights) <= _LARGEST_CHANGE
            after = end + jnp.where(is_small & ~progress.is_plain, ahead, 0)
            leap = jnp.clip(leap * jnp.where(is_small, 2, 0.25), 1e-3, 1e15)
        after = jnp.where(may_mix, system.admissible(memory.next_point(weights)), after)
        return _Search(after, record, anchor, memory, progress, leap)

    def unfinished(last: _Search) -> Array:
        may_go_on = last.progress.periods < (_MOST_PERIODS if is_near else _MOST_FOLLOWED)
        return should_solve & may_go_on & last.record.finished & ~last.progress.converged

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(system.integrate, args, x, negligible))
    nothing, leap = nothing._replace(finished=jnp.array(True)), jnp.full((), 1e-3, x.dtype)
    first = _Search(x, nothing, x, Anderson.empty(x), _Progress.first(x), leap)
    last = lax.while_loop(unfinished, advance, first)
    converged = last.progress.converged & last.record.finished
    return Orbit(Linearisation(args, last.record, negligible), last.anchor, converged)


def monodromy(system: PeriodicSystem, orbit: Orbit) -> Array:
    """P′, as a matrix."""

    def column(change: Array) -> Array:
        return system.forwards(orbit.period, change, 0 * orbit.period.args, jnp.any)[0]

    return lax.map(column, jnp.eye(len(orbit.anchor), dtype=orbit.anchor.dtype)).T


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def values_on(system: PeriodicSystem, args: Array, orbit: Orbit) -> Array:
    """The state and the integrals at the stops, with first derivatives in `args`."""
    return orbit.period.record.at_stops()


@values_on.defjvp
@exact_products
def _values_jvp(system: PeriodicSystem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    args, orbit = refusing_derivatives(primals[0], InputError(_FIRST_ORDER)), primals[1]
    values = orbit.period.record.at_stops()
    orbit = orbit._replace(period=system.in_steps(orbit.period)._replace(args=args))
    # One direction at a time: each then takes only the steps on which it has not faded.
    forwards, backwards = (
        partial(jax.custom_batching.sequential_vmap(partial(function, system)), orbit)
        for function in (_forwards, _backwards)
    )
    # This is how JAX lets a linear function have a transpose of its own.
    _, changes = lax.custom_linear_solve(
        lambda pair: pair,
        (tangents[0], jnp.broadcast_to(0 * tangents[0][0, 0], values.shape)),
        solve=lambda _, pair: (pair[0], pair[1] + forwards(pair[0])),
        transpose_solve=lambda _, pair: (pair[0] + backwards(pair[1]), pair[1]),
    )
    return values, changes


def _forwards(system: PeriodicSystem, orbit: Orbit, of_args: Array) -> Array:
    solve = system.mean_solver(orbit.period.args, orbit.anchor, 0)
    return _response(partial(system.forwards, orbit.period), of_args, solve, 1 / orbit.sizes, 0)


def _backwards(system: PeriodicSystem, orbit: Orbit, of_stops: Array) -> Array:
    solve = jax.linear_transpose(
        system.mean_solver(orbit.period.args, orbit.anchor, 0), orbit.sizes
    )
    scale = _largest(of_stops[:, : len(orbit.sizes)] * orbit.sizes)

    def once_round(*arguments: Any) -> tuple[Array, Array]:
        of_start, of_args = system.backwards(orbit.period, *arguments)
        return system.centred(orbit.anchor, of_start), of_args

    return _response(once_round, of_stops, lambda x: solve(x)[0], orbit.sizes, scale)


class _Response(NamedTuple):
    x: Array
    tried: Array  # the x that `end` and `outputs` are for
    end: Array
    outputs: Array
    memory: Anderson
    progress: _Progress


def _response(
    once_round: Callable, source: Array, solve: Linear, weights: Array, least_scale: Real
) -> Array:
    """The outputs of a linear period map at its own fixed point; NaN if that is not found.

    After the first period, each carries only the change in the start, and ends once that has faded.
    """
    allowed = accuracy(weights)

    def advance(last: _Response) -> _Response:
        faded = allowed / 10 * jnp.maximum(_largest(last.x * weights), least_scale)
        more = once_round(
            last.x - last.tried,
            source * (last.progress.periods == 0),
            lambda x: _largest(x * weights) > faded,
        )
        end, outputs = last.end + more[0], last.outputs + more[1]
        residual = end - last.x
        step = _preconditioned(solve, residual)
        unit = allowed * jnp.maximum(_largest(end * weights), least_scale)
        sizes = (_largest(x * weights) / jnp.where(unit > 0, unit, 1) for x in (residual, step))
        progress = last.progress.after(*sizes)
        memory = last.memory.with_step(last.x, step, ~progress.is_plain)
        after = jnp.where(progress.is_plain, end, memory.next_point(weights))
        return _Response(after, last.x, end, outputs, memory, progress)

    def unfinished(last: _Response) -> Array:
        may_converge = (last.progress.periods < _MOST_PERIODS) & jnp.isfinite(last.end).all()
        return may_converge & ~last.progress.converged

    zero = jnp.zeros_like(weights)
    outputs = jax.eval_shape(lambda: once_round(zero, source, jnp.any)[1])
    first = _Response(
        zero, zero, zero, jnp.zeros_like(outputs), Anderson.empty(zero), _Progress.first(zero)
    )
    last = lax.while_loop(unfinished, advance, first)
    return jnp.where(last.progress.converged, last.outputs, jnp.nan)


def _preconditioned(solve: Linear, residual: Array) -> Array:
    step = residual - solve(residual)
    return jnp.where(jnp.isfinite(step).all(), step, residual)


def _largest(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, abs(values)).max()  # `max` can drop a NaN
