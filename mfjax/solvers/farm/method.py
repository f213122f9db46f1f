"""How the verbs treat supermarkets and fleets."""

import dataclasses
from collections import OrderedDict
from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.errors import InputError, check_count
from mfjax.models.farm import DEFAULT_LEVELS, MAX_LEVELS, Farm
from mfjax.models.fleet import Fleet
from mfjax.models.shapes import Shape
from mfjax.models.supermarket import Supermarket
from mfjax.models.tails import Moments, State, are_falling, falling
from mfjax.numerics.linear import blocks
from mfjax.queueing.measures import lost_flow
from mfjax.runtime.first_call import quick_to_compile
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    Real,
    as_floats,
    concrete_tree,
    epsilon,
    exact_products,
    is_concrete,
)
from mfjax.solvers.farm import (
    depth,
    finite,
    measure_check,
    newton,
    notes,
    recursion,
    reduction,
    starts,
)
from mfjax.solvers.farm.guess import guess
from mfjax.solvers.farm.path_depth import deep_enough_path
from mfjax.solvers.general import fixed_point
from mfjax.solvers.general.method import NEGLIGIBLE_SHARE, Method, PathRun, Workload
from mfjax.solvers.general.refined import refine
from mfjax.solvers.plan import Plan, with_retries
from mfjax.solvers.result import Equilibrium, Path, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of, has_answer

if TYPE_CHECKING:
    from mfjax.simulation.process import Process

# A CPU solves this many points at once, or as many as have this many entries in their blocks.
_MOST_LANES, _BATCH_ENTRIES = 32, 2**15
_REDUCTION_LANES = 256  # its arrays are scalars, of which this many outweigh the cost of a call


class FarmMethod(Method):
    """What supermarkets and fleets share."""

    valid_states = "have tails that fall from working[0] + failed[0] = 1 and stay at or above 0"

    def by_levels(self, model: Any, levels: int) -> tuple[State, Array]:
        """The equilibrium of the farm cut off at `levels`, by the quick method; and a status."""
        return newton.rest_point(model, levels)

    def has_quick_method(self, model: Farm) -> bool:
        """Whether `by_levels` finds the equilibrium that every start reaches."""
        return model.has_one_attractor()

    def with_start(self, model: Farm, plan: Plan, initial: Any) -> Plan:
        start = self.starting_state(model, initial, plan.levels if plan.levels_given else None)
        if model.has_one_attractor():
            return plan
        depths = [
            x
            for x in (plan.levels or 0, *plan.retries)
            if x >= start.levels or depth.fits(start, x)
        ]
        first, *retries = depths or [start.levels]
        start = depth.resized(start, first)
        return dataclasses.replace(plan, levels=first, retries=tuple(retries), initial=start)

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        return model.least_load()

    def misses_losses(self, model: Farm, fluctuations: Any, servers: Real) -> Real:
        return finite.misses_losses(model, fluctuations, servers)

    def needed_depth(self, model: Any) -> int | None:
        """How deep the tail goes, if that can be told cheaply. The values must be concrete."""
        return None

    def swamped(self, model: Any, state: State, code: Array, cut_short: Array) -> Array | None:
        """The classes whose queues grow without bound, if there are classes."""
        return None

    def verdict(self, model: Farm, state: State, code: Array) -> tuple[Array, Array | None]:
        """What the cut, or a subclass, has done to a state that was found; and `swamped`."""
        cut_short, piles_up = depth.judge(model, state)
        swamped = self.swamped(model, state, code, cut_short)
        verdict = first_of(
            (depth.is_overloaded(model, state), Code.UNSTABLE),
            (swamped is not None and swamped.any(), Code.UNSTABLE),
            (piles_up, Code.NO_EQUILIBRIUM),
            (cut_short, Code.TOO_FEW_LEVELS),
            (jnp.logical_not(self.measures_hold(model, state)), Code.INHERITED_MEASURES),
        )
        return verdict, swamped

    def check_shapes(self, model: Farm) -> None:
        model.check_shapes()

    def check_finite(self, model: Farm, feature: str) -> None:
        if not model.is_described:
            raise InputError(
                f"{feature} does not apply to {type(model).__name__}: `as_printed` or overridden "
                "equations describe no system of N servers. Use the described system."
            )

    def check_second_term(self, model: Farm) -> None:
        finite.check_levels(model)

    def weights(self, model: Farm, state: State, term: int, noise: float = 0) -> Array:
        return finite.weights(model, state, term, noise)

    def doubts(self, model: Farm, centre: State, mean: State, terms: int) -> Array:
        return finite.doubts(model, centre, mean, terms)

    def checked_levels(self, levels: Any) -> int | None:
        return None if levels is None else check_count("levels", levels, 2, MAX_LEVELS)

    def has_options(self, model: Farm) -> bool:
        return not model.is_plain

    def has_level_method(self, model: Farm) -> bool:
        return model.is_described

    def with_depth(self, model: Farm, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        if plan.terms == 1:
            return depth.choose(model, plan, levels, values_vary, self.needed_depth)
        may_refuse = levels is None or levels > finite.second_levels(model)
        is_known = may_refuse and not values_vary and is_concrete(model)
        needed = self._depth_for_two_terms(concrete_tree(model)) if is_known else None
        return depth.choose(model, plan, levels, values_vary, lambda _: needed)

    def _depth_for_two_terms(self, model: Any) -> int | None:
        """From the mean field, which is far quicker to compile at one depth after another.

        A tail that is too long for the second term is refused here.
        """
        plan = self.with_depth(model, Plan("levels"), None, False)
        result, plan = with_retries(partial(self.solve, model), plan)
        if not result.ok:
            return None
        tails = np.add(*jax.device_get(self.completed(result, plan).state.from_zero()))
        tail = tails.reshape(-1, tails.shape[-1]).max(0)[1:]
        finite.check_levels(model, tail)
        return int((tail > epsilon(model) ** 0.75).sum()) + 2

    def solve(self, model: Farm, plan: Plan) -> Equilibrium:
        assert plan.levels is not None
        if plan.method == "ode" or not self.has_quick_method(model):
            start = _ode_start(model, plan.levels, plan.initial)
            state, code = fixed_point.rest_point(model, start, plan.integrator, is_farm=True)
        else:
            state, code = self.by_levels(model, plan.levels)
        return _from_state(self, model, state, code, plan.servers, plan.terms)

    def explanation(self, status: Status, plan: Plan) -> str:
        note = notes.waits_at_failed_servers(
            status, lambda model: self.completed(self.solve(as_floats(model), plan), plan)
        )
        return note or depth.advice(status, plan, self.needed_depth)

    def workload(self, model: Farm, plan: Plan) -> Workload:
        assert plan.levels is not None
        entries = depth.jacobian_entries(model, plan, plan.levels)
        if plan.terms == 2:
            kept = min(plan.levels, finite.second_levels(model))
            entries += (depth.level_size(model) * kept) ** 3
        if depth.is_dense(model, plan) or depth.level_size(model) > blocks.SMALL:
            return Workload(entries, factors_batches=np.ndim(model.service_rate) > 0)
        is_integrated = plan.method == "ode" or not self.has_quick_method(model)
        lanes = 1 if is_integrated else _BATCH_ENTRIES // entries
        return Workload(entries, lanes=min(max(lanes, 1), _MOST_LANES))

    def as_state(self, model: Farm, initial: Any, levels: int | None) -> State:
        if initial is None:
            return model.initial_state(levels or DEFAULT_LEVELS)
        return starts.as_state(model, initial, levels)

    def is_valid_state(self, state: State) -> Array:
        return super().is_valid_state(state) & are_falling(state)

    def negligible(self, start: State) -> Real:
        return NEGLIGIBLE_SHARE  # of all servers, however small the start's last levels are

    def fastest_rate(self, model: Farm) -> float | None:
        """A queue's modes reach (√λ + √μ)², and a short one draws d1 times the mean traffic."""
        if not model.is_described:
            return None
        options = model.server_options
        service, repair = map(_fastest_phase, (options.service_shape, options.repair_shape))
        arrivals = model.arrival_rate * min(model.routing.d1, 4)
        queueing = (np.sqrt(arrivals) + np.sqrt(service * model.service_rate)) ** 2
        repairs = repair * model.repair_rate * model.repair.samples
        return float(np.max(queueing + repairs + model.failure_rate + options.idle_failure_rate))

    def has_linear_moments(self, model: Farm) -> bool:
        """All but the share that a full buffer turns away."""
        return model.server_options.buffer is None and type(model).moments is Farm.moments

    def admissible(self, state: State) -> State:
        return falling(state)

    def most_held(self, start: State) -> int:
        return start.levels

    def measures_hold(self, model: Farm, state: State) -> Real:
        return measure_check.measures_hold(model, state)

    def deep_enough(self, model: Farm, run: PathRun, start: State) -> Path:
        return deep_enough_path(model, run, start)

    def process(self, model: Farm, servers: int, start: State, keys: Array) -> "Process":
        from mfjax.simulation.servers import ServerProcess

        return ServerProcess(self.in_time(model), servers, start, keys)


class SupermarketMethod(FarmMethod):
    """The level recursion, for a farm with no options. It needs no cut-off for its measures."""

    def by_levels(self, model: Supermarket, levels: int) -> tuple[State, Array]:
        return (recursion.cut_off if model.is_plain else super().by_levels)(model, levels)

    def has_quick_method(self, model: Farm) -> bool:
        return model.has_one_attractor() or recursion.applies(model)

    def needed_depth(self, model: Supermarket) -> int | None:
        is_recursive = recursion.sums_whole_tail(model)
        return int(recursion.depth_of_tail(model)) if is_recursive else None

    def with_depth(self, model: Any, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        if _sums_whole_tail(model, plan):
            return depth.for_recursion(levels)
        return super().with_depth(model, plan, levels, values_vary)

    def for_batches(self, model: Supermarket, plan: Plan) -> Plan:
        may_try = bool(plan.retries) and plan.method == "levels" and plan.servers is None
        return dataclasses.replace(plan, is_trial=may_try and reduction.applies(model))

    def solve(self, model: Farm, plan: Plan) -> Equilibrium:
        if _sums_whole_tail(model, plan):
            return _whole_tail(model, plan.levels)
        if plan.is_trial:
            return _from_state(self, model, *reduction.rest_point(model, plan.levels), None, 1)
        return super().solve(model, plan)

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        may_lengthen = _sums_whole_tail(result.model, plan) and not plan.levels_given
        return depth.lengthened(result) if may_lengthen else result

    def workload(self, model: Farm, plan: Plan) -> Workload:
        if _sums_whole_tail(model, plan):
            return Workload(0)
        workload = super().workload(model, plan)
        return workload._replace(lanes=_REDUCTION_LANES) if plan.is_trial else workload

    def effort(self, parameters: Mapping[str, Real]) -> Real:
        return recursion.effort(parameters)


class FleetMethod(FarmMethod):
    """Newton's method, and which classes are to blame if there is no equilibrium."""

    load_is_exact = False  # failures in one class can swamp another

    def swamped(self, model: Fleet, state: State, code: Array, cut_short: Array) -> Array | None:
        if not model.is_described:
            return None
        return jnp.where(code == Code.UNSTABLE, model.swamped(), model.swamped(state) & cut_short)

    def mean_of(self, model: Fleet, name: str, value: Real) -> Real:
        return model.pool(value)

    def check_varied(self, names: Collection[str]) -> None:
        if "share" in names:
            raise InputError(
                "share cannot be varied, as it must sum to 1. Sweep it with `points=`."
            )


@partial(quick_to_compile, static_argnums=1)
def _ode_start(model: Farm, levels: int, initial: State | None) -> State:
    """With one attractor any start will do. From the empty farm, a long tail takes many steps."""
    frozen = lax.stop_gradient(model)
    if initial is not None:
        return depth.resized(initial, levels)
    is_free = model.is_described and model.has_one_attractor()
    return guess(frozen, levels) if is_free else frozen.initial_state(levels)


def _fastest_phase(shape: Shape | None) -> float:
    with jax.ensure_compile_time_eval():
        return 1 if shape is None else -np.asarray(_law(shape).generator).diagonal().min()


_law = program(lambda shape: shape.law())


def _sums_whole_tail(model: Any, plan: Plan) -> bool:
    return plan.method == "levels" and plan.servers is None and recursion.sums_whole_tail(model)


@partial(program, static_argnums=1)
@exact_products
def _whole_tail(model: Supermarket, levels: int) -> Equilibrium:
    moments, reached, code = recursion.whole_tail(model)
    state = recursion.tails(model, levels)
    return Equilibrium.of(model, state, _summary(model, moments), code, reached)


@partial(quick_to_compile, static_argnums=(0, 5))
@exact_products
def _from_state(
    method: FarmMethod, model: Farm, state: State, code: Array, servers: Real | None, terms: int
) -> Equilibrium:
    verdict, swamped = method.verdict(*lax.stop_gradient((model, state)), code)
    code = first_failure(code, verdict)
    if servers is None:
        moments, fluctuations = model.moments(state), None
    else:
        window = finite.window(model, state) if terms == 2 else None
        too_deep = first_of((terms == 2 and finite.is_beyond_window(model, state), Code.TOO_LARGE))
        weights = partial(method.weights, model)
        state, fluctuations, trust = refine(model, state, state, servers, weights, window)
        moments = fluctuations.mean(model.moments)
        doubts = method.doubts(model, fluctuations.centre, state, terms)
        # A state that is cut short may have any other fault because of that.
        misses_losses = method.misses_losses(*lax.stop_gradient((model, fluctuations, servers)))
        code = first_failure(
            code,
            too_deep,
            jnp.where(has_answer(doubts), 0, doubts),
            trust,
            doubts,
            first_of((misses_losses, Code.ROUGH)),
        )
    values = _summary(model, moments)
    return Equilibrium.of(model, state, values, code, state.levels, swamped, fluctuations)


def _summary(model: Farm, moments: Moments) -> OrderedDict[str, Array]:
    values = summary(model, moments)
    if model.is_described and {"flow_gap", "loss_probability"} <= {*values}:
        values["flow_gap"] = lost_flow(model.arrival_rate, values)
    elif "flow_gap" in values:  # one that is only rounding would have a wild elasticity
        rounding = 1000 * epsilon(model) * model.arrival_rate
        values["flow_gap"] = jnp.where(abs(values["flow_gap"]) <= rounding, 0, values["flow_gap"])
    return values
