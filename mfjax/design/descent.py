"""One compiled descent to a constrained optimum, stepped by optax.

A pass of the loop solves the model once, and either takes the step or shortens it. That
keeps the search among stable designs with any optimiser, and keeps the program small.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from mfjax.design.box import Box
from mfjax.design.merit import LAST_PENALTY, Merit, Point
from mfjax.design.problem import Goal, Problem
from mfjax.design.steering import LONGEST_STEP, Course, Pilot
from mfjax.models.base import Model
from mfjax.numerics.tracing import Real, epsilon, exact_products, select
from mfjax.solvers.status import Code, has_answer

_SHORTEST_TRIAL = 1e-4  # over less, a kink would pass for a curvature
_HANDOVER = 1e-3  # how near a user's optimiser must come before L-BFGS finishes
_OVERSHOOT = 2.0  # of the limit on the nearness to saturation, which is a logarithm


def accepted_error(eps: float) -> float:
    """The error in the optimality conditions below which they are said to hold."""
    return eps**0.4


class Descent(NamedTuple):
    """Where a descent ended."""

    x: Real
    outputs: Real
    multipliers: Real
    violations: Real  # of each constraint, as a distance in the unit box
    error: Real  # in the optimality conditions, likewise
    flat: Real  # for each output, whether it has no slope in any parameter
    steps: Real  # none if the start has no equilibrium
    finished: Real  # rather than out of steps
    wants_levels: Real
    history: Real  # a row for each step: objective, largest violation, x


class _State(NamedTuple):
    point: Point
    merit: Merit
    course: Course
    stride: Array  # the length of the last step
    bend: Array  # the objective's curvature along it
    stalls: Array
    result: Descent


@partial(jax.jit, static_argnums=(1, 2))
@exact_products
def descend(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    model: Model,
    box: Box,
    goal: Goal,
    starts: Array,
) -> Descent:
    """Descend from every row of `starts`, as one batch. None is the default optimiser."""
    run = partial(_Loop(problem, optimizer, model, box, goal).run, max_steps)
    if len(starts) == 1:
        return jax.tree.map(lambda x: x[None], run(starts[0]))
    return jax.vmap(run)(starts)


@dataclasses.dataclass
class _Loop:
    problem: Problem
    chosen: optax.GradientTransformation | None
    model: Model
    box: Box
    goal: Goal

    def __post_init__(self) -> None:
        self.eps = epsilon(self.box)
        self.target = _HANDOVER if self.chosen else self.eps**0.6
        self.pilot = Pilot(self.chosen)
        self.mixing = jnp.vstack([self.goal.weights, jnp.diag(self.goal.signs)[1:]])
        self.limits = self.goal.signs * self.goal.limits

    def run(self, max_steps: int, start: Array) -> Descent:
        def body(carry: tuple[_State, Array, int]) -> tuple[_State, Array, int]:
            state, history, tries = self._try(carry[0]), *carry[1:]
            return state, history.at[state.result.steps - 1].set(state.result.history), tries + 1

        state = self._blank(start)
        state, history, _ = lax.while_loop(
            lambda carry: ~carry[0].result.finished & (carry[2] < max_steps),
            body,
            (state, jnp.zeros((max_steps, 2 + len(start)), start.dtype), 0),
        )
        return state.result._replace(history=history)

    def _blank(self, start: Array) -> _State:
        u, values = self.box.coordinates(start), 0 * self.limits
        zero, no, count = values[0], jnp.array(False), jnp.int32(0)
        point = Point(u, values, jnp.outer(values, u), values, values != 0)
        row = jnp.append(values[:2], start)
        return _State(
            point,
            Merit.first(self.limits),
            self.pilot.blank(point),
            zero + LONGEST_STEP / 4,
            zero,
            count,
            Descent(
                x=start,
                outputs=values,
                multipliers=values[1:],
                violations=values[1:],
                error=zero + jnp.inf,
                flat=point.flat,
                steps=count,
                finished=no,
                wants_levels=no,
                history=row,
            ),
        )

    def _look(self, u: Array) -> tuple[Point, Array, Array]:
        def outputs(x: Array) -> tuple[Array, tuple[Array, Array]]:
            outputs, code = self.problem.outputs(self.model, x)
            return outputs, (outputs, code)

        x, dx = self.box.position(u)
        jacobian, (raw, code) = jax.jacrev(outputs, has_aux=True)(x)
        values = self.mixing @ raw
        slopes, flat = self.mixing @ jacobian * dx, (jacobian == 0).all(1)
        return Point(u, values - self.limits, slopes, abs(values), flat), raw, code

    def _try(self, state: _State) -> _State:
        """Solve the model at the proposed step; take it, or propose a shorter one."""
        here, merit, course, result = state.point, state.merit, state.course, state.result
        there, outputs, code = self._look(
            jnp.clip(here.u + course.fraction * course.direction, 0, 1)
        )
        result = result._replace(wants_levels=result.wants_levels | (code == Code.TOO_FEW_LEVELS))
        usable = has_answer(code) & (there.values[-1] < _OVERSHOOT)
        usable &= jnp.isfinite(there.values).all() & jnp.isfinite(there.slopes).all()

        first, weights = result.steps == 0, merit.weights(here.values)
        slope = weights @ here.slopes @ (there.u - here.u)
        rise = merit(there.values) - merit(here.values)
        rounding = 300 * self.eps * weights @ here.sizes
        coasting = bool(self.chosen) & (slope >= 0)  # on momentum: the optimiser's own business
        accept = usable & (first | coasting | (rise <= 1e-4 * jnp.minimum(slope, 0) + rounding))
        stride = abs(there.u - here.u).max()
        stalled = ~first & (stride <= 4 * self.eps)

        parabola = jnp.clip(slope / (2 * (slope - rise)), 0.01, 0.5)
        shorter = course.fraction * jnp.where(usable & (rise > slope), parabola, 0.3)
        # A start at the optimum has only the steps that fail to tell its curvature by.
        unknown = usable & (result.steps == 1) & (stride > _SHORTEST_TRIAL)
        retry = state._replace(
            bend=jnp.where(unknown, _curvature(here, there), state.bend),
            course=course._replace(fraction=shorter),
            result=result._replace(finished=first),
        )
        point, outputs = select(stalled, (here, result.outputs), (there, outputs))
        moved = self._move(state._replace(result=result), point, outputs, stalled)
        return select(accept | stalled, moved, retry)

    def _move(self, state: _State, point: Point, outputs: Array, stalled: Array) -> _State:
        """Go to `point`, end the round if it is done, and set the next course."""
        first = state.result.steps == 0
        stride = abs(point.u - state.point.u).max()
        bend = jnp.where(stride > self.eps**0.6, _curvature(state.point, point), state.bend)
        scales = point.scales(bend)
        merit = state.merit._replace(scales=jnp.where(first, scales, state.merit.scales))

        found = merit.conditions(point, scales)
        error = jnp.maximum(found.drift, found.residual)
        solved = stalled | (found.drift <= 0.1 * jnp.minimum(found.residual, 0.01))
        noisy = merit.amplifies_rounding(found, self.target)
        solved |= noisy
        # The objective's scale only weighs it against active constraints. In a narrow valley it
        # swings from step to step, and each change would wipe the optimiser's memory.
        moved = abs(jnp.log(scales / merit.scales)) > 4
        outgrown = moved[1:].any() | moved[0] & found.multipliers.any()
        merit = merit._replace(scales=jnp.where(outgrown, scales, merit.scales))
        merit = select(solved, merit.next_round(found, scales, self.target), merit)

        crawling = (stride < self.eps**0.5) & ~found.held_back
        stalls = (state.stalls + stalled) * crawling
        stuck = stalls >= jnp.where(found.residual <= accepted_error(self.eps), 3, 12)
        stride = jnp.where(stride > 0, stride, state.stride)
        afresh, merit_at = first | solved | outgrown, partial(self._merit_at, merit)
        course = self.pilot.steer(state.course, point, merit, merit_at, afresh, 2 * stride)

        x = self.box.position(point.u)[0]
        result = state.result._replace(
            x=x,
            outputs=outputs,
            multipliers=found.multipliers,
            violations=found.excess,
            error=error,
            flat=point.flat,
            steps=state.result.steps + ~stalled,
            finished=(error <= self.target) & ~noisy | stuck | (merit.penalty > LAST_PENALTY),
            history=jnp.hstack([outputs[0], point.values[1:-1].max(initial=0), x]),
        )
        return _State(point, merit, course, stride, bend, stalls, result)

    def _merit_at(self, merit: Merit, u: Array) -> Array:
        """For line searches, which know no bounds and may step where there is no answer."""
        x, _ = self.box.position(jnp.where((u >= 0) & (u <= 1), u, jnp.clip(u, 0, 1)))
        value = merit(self.mixing @ self.problem.outputs(self.model, x)[0] - self.limits)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _curvature(here: Point, there: Point) -> Array:
    """Of the objective, between two points."""
    return abs(there.slopes[0] - here.slopes[0]).max() / abs(there.u - here.u).max()
