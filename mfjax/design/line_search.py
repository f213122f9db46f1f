"""One compiled descent to a constrained optimum, by a backtracking line search.

A pass of the loop solves the model once, and either takes the step or shortens it. That
keeps the search among stable designs with any optimiser, and keeps the program small.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.model import Model
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, epsilon, exact_products, select
from mfjax.core.status import Code, has_answer
from mfjax.design.augmented_lagrangian import LAST_PENALTY, Lagrangian, Optimality, Point
from mfjax.design.formulation import Problem, StandardForm
from mfjax.design.scaling import Box
from mfjax.design.step_direction import LONGEST_STEP, Directions, Optimizer, Step
from mfjax.verbs.methods import method_for

_HANDOVER = 1e-3  # how near a user's optimiser must come before L-BFGS finishes
_OVERSHOOT = 2.0  # of the limit on the nearness to saturation, which is a logarithm

_MANY_OUTPUTS = 32  # as a limit along a path has; forward mode may then be quicker

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_SOLVE_ROUNDINGS = 300  # the error of an equilibrium, within which a rise is no rise
_BACKTRACK_RANGE = 0.01, 0.5  # for the minimum of the parabola through a step that failed
_BLIND_BACKTRACK = 0.3  # when that step had no equilibrium
_SHORTEST_TRIAL = 1e-4  # over less, a kink would pass for a curvature

# A round ends once its dual error is this share of its primal error, or of the cap on that.
_ROUND_ACCURACY, _PRIMAL_ERROR_CAP = 0.1, 0.01
_STALE_SCALE = 4  # the change in a scale's logarithm at which it is renewed within a round
_STALLS_IF_FEASIBLE, _STALLS_IF_NOT = 3, 12  # the latter lets the penalty grow to its last
_CRAWL, _CRAWLING_SOLVES = 1e-4, 80  # so many within that distance, and it is not converging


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
    curable: Real  # the last status on the way that another plan may cure
    history: Real  # a row for each step: objective, largest violation, x
    equilibrium: Equilibrium | None  # as `Problem.outputs` gives it


class _State(NamedTuple):
    point: Point
    lagrangian: Lagrangian
    step: Step
    length: Array  # of the last step that was taken
    curvature: Array  # the objective's, along it
    stalls: Array
    result: Descent  # with only the last row of its history


class _Progress(NamedTuple):
    state: _State
    history: Array
    solves: Real
    anchor: Array  # where it last was, before it moved further than a crawl does
    crawled: Real  # solves since then


@functools.partial(program, static_argnums=(1, 2))
@exact_products
def descend(
    problem: Problem,
    optimizer: Optimizer | None,
    max_steps: int,
    model: Model,
    box: Box,
    form: StandardForm,
    starts: Array,
) -> Descent:
    """Descend from every row of `starts`, as one batch. None is the default optimiser."""
    run = functools.partial(_LineSearch(problem, optimizer, model, box, form).run, max_steps)
    if len(starts) == 1:
        return jax.tree.map(lambda x: x[None], run(starts[0]))
    return jax.vmap(run)(starts)


@dataclasses.dataclass
class _LineSearch:
    problem: Problem
    optimizer: Optimizer | None
    model: Model
    box: Box
    form: StandardForm

    def __post_init__(self) -> None:
        self.eps = epsilon(self.box)
        target, self.accepted = self.problem.tolerances(self.model)
        self.target = _HANDOVER if self.optimizer else target
        self.noise = method_for(self.model).finder.error(self.model)
        self.directions = Directions(self.optimizer)
        # From the problem's outputs to the objective and the constraints' left-hand sides.
        self.mixing = jnp.vstack([self.form.weights, jnp.diag(self.form.signs)[1:]])
        self.limits = self.form.signs * self.form.limits

    def run(self, max_steps: int, start: Array) -> Descent:
        def advance(last: _Progress) -> _Progress:
            state = self._try_step(last.state)
            history = last.history.at[state.result.steps - 1].set(state.result.history)
            stays = abs(state.point.u - last.anchor).max() < _CRAWL
            anchor = jnp.where(stays, last.anchor, state.point.u)
            return _Progress(state, history, last.solves + 1, anchor, (last.crawled + 1) * stays)

        def unfinished(last: _Progress) -> Array:
            may_go_on = (last.solves < max_steps) & (last.crawled < patience)
            return may_go_on & ~last.state.result.finished

        # A relaxation that ends on a kink, as at a whole technician, is better branched on.
        is_relaxation = self.problem.plan.whole and not self.optimizer
        patience = _CRAWLING_SOLVES + 5 * len(start) if is_relaxation else max_steps
        history, first = jnp.zeros((max_steps, 2 + len(start)), start.dtype), self._init(start)
        last = lax.while_loop(unfinished, advance, _Progress(first, history, 0, first.point.u, 0))
        return last.state.result._replace(history=last.history)

    def _init(self, start: Array) -> _State:
        """A state whose step is zero, so that the first pass solves the model at the start."""
        u, zeros = self.box.coordinates(start), 0 * self.limits
        zero, no = zeros[0], jnp.array(False)
        point = Point(u, zeros, jnp.outer(zeros, u), zeros, zeros != 0)
        shapes = jax.eval_shape(self.problem.outputs, self.model, start)[2]
        result = Descent(
            x=start,
            outputs=zeros,
            multipliers=zeros[1:],
            violations=zeros[1:],
            error=zero + jnp.inf,
            flat=point.flat,
            steps=jnp.int32(0),
            finished=no,
            curable=jnp.int8(Code.OK),
            history=jnp.append(zeros[:2], start),
            equilibrium=jax.tree.map(jnp.zeros_like, shapes),
        )
        return _State(
            point=point,
            lagrangian=Lagrangian.first(self.limits, len(u)),
            step=self.directions.init(point),
            length=zero + LONGEST_STEP / 4,
            curvature=zero,
            stalls=jnp.int32(0),
            result=result,
        )

    def _evaluate(self, u: Array) -> tuple[Point, Array, Array, Equilibrium | None]:
        """The point at u, and what `Problem.outputs` gives there."""

        def outputs(x: Array) -> tuple[Array, tuple]:
            found = self.problem.outputs(self.model, x)
            return found[0], found

        x, dx = self.box.position(u)
        is_forward = self.problem.prefers_forward_mode(self.model)
        is_tall = len(self.limits) > max(len(x), 0 if is_forward else _MANY_OUTPUTS)
        differentiate = jax.jacfwd if is_tall else jax.jacrev
        jacobian, (raw, code, equilibrium) = differentiate(outputs, has_aux=True)(x)
        values, slopes = self.mixing @ raw, self.mixing @ jacobian * dx
        sizes = abs(self.mixing) @ (abs(raw) * self.problem.roundings(self.model))
        point = Point(u, values - self.limits, slopes, sizes, (jacobian == 0).all(1))
        return point, raw, code, equilibrium

    def _try_step(self, state: _State) -> _State:
        """Solve the model at the proposed step; take it, or propose a shorter one."""
        here, lagrangian, step = state.point, state.lagrangian, state.step
        trial = jnp.clip(here.u + step.fraction * step.direction, 0, 1)
        there, outputs, code, equilibrium = self._evaluate(trial)
        is_curable = (code == Code.TOO_FEW_LEVELS) | (code == Code.NOT_UNIQUE)
        result = state.result._replace(curable=jnp.where(is_curable, code, state.result.curable))
        usable = has_answer(code) & (there.values[-1] < _OVERSHOOT)
        usable &= jnp.isfinite(there.values).all() & jnp.isfinite(there.slopes).all()

        first, weights = result.steps == 0, lagrangian.weights(here.values)
        slope = weights @ here.slopes @ (there.u - here.u)
        rise = lagrangian(there.values) - lagrangian(here.values)
        rounding = _SOLVE_ROUNDINGS * self.eps * weights @ here.sizes
        decreases = rise <= _SUFFICIENT_DECREASE * jnp.minimum(slope, 0) + rounding
        on_momentum = bool(self.optimizer) & (slope >= 0)  # a user's optimiser may go uphill
        accept = usable & (first | on_momentum | decreases)
        length = abs(there.u - here.u).max()
        stalled = ~first & (length <= max(4 * self.eps, self.noise / 10))

        is_kept = first | accept & ~stalled
        result = result._replace(equilibrium=select(is_kept, equilibrium, result.equilibrium))

        parabola = jnp.clip(slope / (2 * (slope - rise)), *_BACKTRACK_RANGE)
        backtrack = jnp.where(usable & (rise > slope), parabola, _BLIND_BACKTRACK)
        # A start at the optimum has only the steps that fail to tell its curvature by.
        informative = usable & (result.steps == 1) & (length > _SHORTEST_TRIAL)
        shortened = state._replace(
            step=step._replace(fraction=step.fraction * backtrack),
            curvature=jnp.where(informative, _curvature(here, there), state.curvature),
            result=result._replace(finished=first),
        )
        point, outputs = select(stalled, (here, result.outputs), (there, outputs))
        taken = self._take_step(state._replace(result=result), point, outputs, stalled)
        return select(accept | stalled, taken, shortened)

    def _take_step(self, state: _State, point: Point, outputs: Array, stalled: Array) -> _State:
        """Go to `point`, end the round if it is done, and find the next direction."""
        first = state.result.steps == 0
        length = abs(point.u - state.point.u).max()
        measurable = length > self.eps**0.6
        curvature = jnp.where(measurable, _curvature(state.point, point), state.curvature)
        scales = point.scales(curvature)
        lagrangian = _rescaled(state.lagrangian, scales, first)

        found = lagrangian.optimality(point, scales)
        error = jnp.maximum(found.dual_error, found.primal_error)
        noisy = lagrangian.amplifies_rounding(found, self.target)
        wanted = _ROUND_ACCURACY * jnp.minimum(found.primal_error, _PRIMAL_ERROR_CAP)
        round_ends = stalled | noisy | (found.dual_error <= wanted)
        stale = _has_stale_scales(lagrangian, scales, found)
        lagrangian = _rescaled(lagrangian, scales, stale)
        next_round = lagrangian.next_round(found, scales, self.target)
        lagrangian = select(round_ends, next_round, lagrangian)

        barely_moved = (length < max(self.eps**0.5, 100 * self.noise)) & ~found.at_margin
        stalls = (state.stalls + stalled) * barely_moved
        feasible = found.primal_error <= self.accepted
        stuck = stalls >= jnp.where(feasible, _STALLS_IF_FEASIBLE, _STALLS_IF_NOT)
        is_fixed = (self.box.lower == self.box.upper).all()
        stuck |= is_fixed & (found.excess[:-1] > self.accepted).any()
        length = jnp.where(length > 0, length, state.length)
        restart, value_at = (
            first | round_ends | stale,
            functools.partial(self._value_at, lagrangian),
        )
        step = self.directions.next(state.step, point, lagrangian, value_at, restart, 2 * length)

        x, _ = self.box.position(point.u)
        converged = (error <= self.target) & ~noisy
        result = state.result._replace(
            x=x,
            outputs=outputs,
            multipliers=found.multipliers,
            violations=found.excess,
            error=error,
            flat=point.flat,
            steps=state.result.steps + ~stalled,
            finished=converged | stuck | (lagrangian.penalty > LAST_PENALTY),
            history=jnp.hstack([outputs[0], point.values[1:-1].max(initial=0), x]),
        )
        return _State(point, lagrangian, step, length, curvature, stalls, result)

    def _value_at(self, lagrangian: Lagrangian, u: Array) -> Array:
        """For optax's line searches, which know no bounds and may step where there is no answer."""
        x, _ = self.box.position(jnp.where((u >= 0) & (u <= 1), u, jnp.clip(u, 0, 1)))
        outputs, *_ = self.problem.outputs(self.model, x)
        value = lagrangian(self.mixing @ outputs - self.limits)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)


def _curvature(here: Point, there: Point) -> Array:
    """Of the objective, between two points."""
    return abs(there.slopes[0] - here.slopes[0]).max() / abs(there.u - here.u).max()


def _rescaled(lagrangian: Lagrangian, scales: Array, when: Array) -> Lagrangian:
    return lagrangian._replace(scales=jnp.where(when, scales, lagrangian.scales))


def _has_stale_scales(lagrangian: Lagrangian, scales: Array, found: Optimality) -> Array:
    """The objective's scale only weighs it against active constraints, so it counts only then.

    In a narrow valley it swings from step to step, and each change wipes the optimiser's memory.
    """
    changed = abs(jnp.log(scales / lagrangian.scales)) > _STALE_SCALE
    return changed[1:].any() | changed[0] & found.multipliers.any()
