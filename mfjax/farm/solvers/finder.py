"""Finding the equilibrium of a supermarket or a fleet, one at a time or in batches."""

import dataclasses
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from jax import Array, lax

from mfjax.core.errors import spelt
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, as_floats, concrete_tree, exact_products, float_type
from mfjax.core.status import Code
from mfjax.core.tails import State, Tails, resized
from mfjax.farm.model import Farm
from mfjax.farm.solvers import depth, finite, losses, newton, recursion, reduction
from mfjax.farm.solvers.guess import guess
from mfjax.meanfield import fixed_point
from mfjax.meanfield.finder import RestPoints, result_at
from mfjax.meanfield.line import Line
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.strategies import Batching, Finder, Method, Stability, Workload
from mfjax.numerics.linear import blocks

# A CPU solves this many points at once, or as many as have this many entries in their blocks.
_MOST_LANES, _BATCH_ENTRIES = 32, 2**15
_REDUCTION_LANES = 256  # its arrays are scalars, of which this many outweigh the cost of a call
_SHORT_DEPTH = 16  # enough for the percentiles of most farms with two samples or more
_TRANSFORM_SIZE = 128  # the entries of one level in the transform of a response time
_LONG_REPAIR = 1000  # service times
_DISTINCT = 1e-3  # a share of the servers, by which two equilibria differ


class FarmFinder(Finder[Farm]):
    """The level recursion or Newton's method if there is one equilibrium, and otherwise the ODE."""

    def has_level_method(self, model: Farm) -> bool:
        return model.is_described

    def solve(self, method: Method, model: Farm, plan: Plan) -> Equilibrium:
        assert plan.levels is not None
        if recursion.sums_whole_tail(model, plan):
            return _whole_tail(method, model, plan.levels)
        if plan.is_trial and losses.applies(model):
            state, moments, code = losses.rest_point(model, plan.levels)
            return Equilibrium.of(model, state, method.measures.at_rest(model, moments), code)
        if _is_integrated(model, plan):
            state, code = fixed_point.rest_point(self.rest_problem(model, plan), plan.known)
        else:
            state, code = (reduction.rest_point if plan.is_trial else by_levels)(model, plan.levels)
        return result_at(method, model, state, state, code, plan.servers, plan.terms)

    def is_integrated(self, model: Farm, plan: Plan) -> bool:
        return _is_integrated(model, plan)

    def rest_problem(self, model: Farm, plan: Plan) -> fixed_point.RestProblem:
        start = _ode_start(model, plan.levels, plan.initial)
        return fixed_point.RestProblem(model, start, plan.integrator, is_farm=True)

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        model: Any = result.model
        may_lengthen = recursion.sums_whole_tail(model, plan) and not plan.levels_given
        return depth.lengthened(result) if may_lengthen else _with_second(result, plan)

    def curve(self, method: Method, model: Farm, line: Line, plan: Plan) -> RestPoints:
        return RestPoints.of(method, model, line, plan, model.initial_state(plan.levels or 0))

    def explanation(self, method: Method, model: Farm, code: Code, plan: Plan) -> str:
        """A note, if the paper's assumptions and not the farm make most of the answer."""
        services = np.max(model.service_rate / model.repair_rate)
        if code != Code.OK or services < _LONG_REPAIR:
            return ""
        result = self.completed(method.solve(as_floats(model), plan), plan)
        if (share := 1 - result.working[1:].sum() / result.mean_queue) > 0.5:
            return (
                f"{share:.0%} of the jobs in this farm wait at a failed server, through repairs "
                f"that last {services:,.0f} services. A load balancer with health checks would "
                f"send them elsewhere. For such a farm, use {spelt('Cluster')}."
            )
        return ""


def by_levels(model: Farm, levels: int) -> tuple[State, Array]:
    """The only equilibrium of the farm cut off at `levels`, and a status."""
    return (recursion.cut_off if recursion.applies(model) else newton.rest_point)(model, levels)


def _with_second(result: Equilibrium, plan: Plan) -> Equilibrium:
    """With a note, if empty or full queues lead elsewhere."""
    model, seen = cast(Farm, result.model), concrete_tree(result)
    is_checked = model.is_described and not model.has_one_attractor() and plan.servers is None
    if not (
        is_checked and seen and seen.code.ndim == 0 and seen.ok and _is_integrated(model, plan)
    ):
        return result
    told = ""
    if (load := _load(seen.model)) is not None and load >= 1:
        told = "This farm can also collapse: once its queues are long, they grow without bound."
    elif not recursion.applies(model):
        told = _second(seen.model, seen.state, plan)
    remedy = f" Follow its equilibria with {spelt('continuation')}."
    return dataclasses.replace(result, _explanation=told + remedy) if told else result


_load = program(lambda farm: farm.load())


def _second(model: Farm, state: State, plan: Plan) -> str:
    empty, ones = model.initial_state(state.levels), np.ones(state.from_zero()[0].shape)
    ones = as_floats(ones, float_type(model))
    starts = {"full": model.state_from(ones, 0 * ones)}
    starts |= {"empty": empty} if plan.initial is not None else {}
    starts |= {"failed": model.state_from(0 * ones, ones)} if np.any(model.failure_rate) else {}

    def tails(state: State) -> np.ndarray:
        return np.array(model.pool_tails(Tails(*state.from_zero())))

    for word, start in starts.items():
        problem = fixed_point.RestProblem(model, start, plan.integrator, is_farm=True)
        other, code = fixed_point.rest_point(problem)
        is_whole = model.holds_all(state.levels) or tails(other)[:, -1].sum() < _DISTINCT
        if code == Code.OK and is_whole and abs(tails(other) - tails(state)).max() > _DISTINCT:
            return (
                f"This farm has a second stable equilibrium, which it reaches if all servers start "
                f"{word}: a mean queue of {tails(other)[:, 1:].sum():.4g}, with "
                f"{tails(other)[0, 0]:.1%} of the servers up."
            )
    return ""


def _is_integrated(model: Farm, plan: Plan) -> bool:
    # With batches, Newton's method often fails from our guess, unless the ODE brings it nearer.
    options = model.server_options
    if plan.method == "ode" or options.batch_size > 1 or options.service_batch > 1:
        return True
    return not (model.has_one_attractor() or recursion.applies(model))


@partial(program, static_argnums=1)
def _ode_start(model: Farm, levels: int, initial: State | None) -> State:
    """With one attractor any start will do. From the empty farm, a long tail takes many steps."""
    if initial is not None:
        return resized(initial, levels)
    frozen, is_free = lax.stop_gradient(model), model.is_described and model.has_one_attractor()
    return guess(frozen, levels) if is_free else frozen.initial_state(levels)


@partial(program, static_argnums=(0, 2))
@exact_products
def _whole_tail(method: Method, model: Any, levels: int) -> Equilibrium:
    moments, reached, code = recursion.whole_tail(model)
    values = method.measures.at_rest(model, moments)
    return Equilibrium.of(model, recursion.tails(model, levels), values, code, reached)


class FarmBatching(Batching[Farm]):
    def planned(self, model: Farm, plan: Plan, varied: Collection[str]) -> Plan:
        may_try = not plan.levels_given and plan.method == "levels" and plan.servers is None
        is_trial = may_try and (reduction.applies(model) or losses.applies(model))
        return dataclasses.replace(plan, is_trial=is_trial)

    def for_response_times(self, model: Farm, plan: Plan) -> Plan:
        """Try a short state first, since the time of a percentile can be square in the depth."""
        if plan.levels_given or not recursion.sums_whole_tail(model, plan):
            return plan
        assert plan.levels is not None
        return dataclasses.replace(plan, levels=_SHORT_DEPTH, retries=(plan.levels, *plan.retries))

    def workload(self, model: Farm, plan: Plan) -> Workload:
        assert plan.levels is not None
        if recursion.sums_whole_tail(model, plan) and plan.levels == _SHORT_DEPTH:
            return Workload(_SHORT_DEPTH**2, state_entries=_TRANSFORM_SIZE)
        if recursion.sums_whole_tail(model, plan) or (plan.is_trial and losses.applies(model)):
            return Workload(0)
        entries = depth.jacobian_entries(model, plan, plan.levels)
        if plan.terms == 2:
            entries += (
                depth.level_size(model) * min(plan.levels, finite.second_levels(model))
            ) ** 3
        if _is_integrated(model, plan):
            size = depth.level_size(model) * plan.levels
            return Workload(entries, state_entries=size if plan.servers is None else entries)
        if depth.is_dense(model, plan) or depth.level_size(model) > blocks.SMALL:
            return Workload(entries, factors_batches=np.ndim(model.service_rate) > 0)
        lanes = min(_BATCH_ENTRIES // entries, _MOST_LANES)
        return Workload(entries, lanes=_REDUCTION_LANES if plan.is_trial else max(lanes, 1))

    def effort(self, parameters: Mapping[str, Real]) -> Real:
        return np.uint8(0) if "share" in parameters else recursion.effort(parameters)


class FarmStability(Stability[Farm]):
    def __init__(self, is_exact: bool) -> None:
        self.is_exact = is_exact

    def load(self, model: Farm, percentile: float | None, result: Any = None) -> Real | None:
        return model.least_load()
