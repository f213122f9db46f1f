"""How the verbs treat a periodic supermarket or fleet."""

import dataclasses
from collections import OrderedDict
from functools import partial
from typing import Any

import jax
from jax import lax

from mfjax.errors import check_count
from mfjax.models.farm import DEFAULT_LEVELS, MAX_DEPTH, compiled_capacity
from mfjax.queueing.measures import lost_flow
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    Real,
    concrete_tree,
    concrete_value,
    exact_products,
    is_concrete,
    select,
)
from mfjax.solvers.farm import depth
from mfjax.solvers.farm.saturation import saturation
from mfjax.solvers.general.shooting import PeriodicMethod, result_of
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, Status, first_failure, first_of

_DEPTHS = 16, 32, 128, 1024  # each compiles anew
_MOST_ENTRIES = 8192  # in the state, at a depth that we choose
_MOST_GIVEN_ENTRIES = 2**17  # with more, a period could record only a few hundred steps
_USUAL_TAIL = 24  # levels beyond the backlog, if that cannot be told cheaply


class PeriodicFarmMethod(PeriodicMethod):
    """The search begins at the equilibrium of a farm with constant rates and the same load."""

    @property
    def load_is_exact(self) -> bool:  # type: ignore[override]
        return self.steady.load_is_exact

    def with_depth(self, model: Any, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        plan, depths = super().with_depth(model, plan, levels, values_vary), _depths(model)
        if levels is not None:
            check_count("levels", levels, 2, _MOST_GIVEN_ENTRIES // depth.level_size(model.model))
        if levels is not None or not is_concrete(model):
            first = min(levels or DEFAULT_LEVELS, model.model.server_options.buffer or MAX_DEPTH)
            return dataclasses.replace(plan, levels=first, levels_given=levels is not None)
        needed = min(self._needed_depth(model), model.model.server_options.buffer or MAX_DEPTH)
        enough = [x for x in depths if x >= needed] or (depths if values_vary else depths[:1])
        return dataclasses.replace(plan, levels=enough[0], retries=tuple(enough[1:]))

    def _needed_depth(self, model: Any) -> int:
        """At a guess; none if it is unstable. The values must be concrete."""
        if not model.model.is_described:
            return _USUAL_TAIL
        (equivalent, backlog), load = jax.device_get(_with_load(concrete_tree(model)))
        if load is not None and not load < 1:
            return 0
        tail = self.steady.needed_depth(equivalent) or _USUAL_TAIL
        return tail + int(min(1.1 * backlog, 1e15))

    def solve(self, model: Any, plan: Plan) -> Equilibrium:
        return _solve(self, model, plan.levels, plan.is_stiff, plan.initial)

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        if result is not None:
            return result._load
        return _with_load(model)[1] if model.model.is_described else None

    def explanation(self, status: Status, plan: Plan) -> str:
        code, model = concrete_value(status.code), concrete_tree(status.model)
        if code is None or model is None or code.ndim:
            return ""
        if code == Code.UNSTABLE:
            farm = saturation(model).equivalent
            return (
                f"The cycle is unstable: it cannot clear its work, and queues grow from period to "
                f"period. The mean arrival_rate is {farm.arrival_rate:.7g}, and it must be below "
                f"{compiled_capacity(farm):.4g}. Lower it, or add service or repair capacity."
            )
        if code == Code.TOO_FEW_LEVELS:
            return self._advice(model, plan.levels or 0)
        return super().explanation(status, plan)

    def _advice(self, model: Any, tried: int) -> str:
        needed, most = max(self._needed_depth(model), tried + 1), _depths(model)[-1]
        if needed <= most:
            return depth.ask_for_levels(needed, tried, most)
        cause, remedy = "the queues grow", "Lower the arrival rate, or raise d1"
        if model.model.is_described and (backlog := saturation(model).backlog) > needed / 2:
            cause = f"overloaded slots pile up about {backlog:,.0f} jobs at each server, which is"
            remedy = "Lower the peak, or give the servers a buffer"
        return (
            f"Too few levels: {cause} beyond the {most:,} that a cycle holds. {remedy}. For "
            "health-checked servers, whose queues settle within each slot, use `Cluster`."
        )


def _depths(model: Any) -> list[int]:
    farm = model.model
    most = max(_MOST_ENTRIES // depth.level_size(farm), _DEPTHS[1])
    if farm.jacobian_structure() is None:
        most = DEFAULT_LEVELS
    return sorted({min(x, most, farm.server_options.buffer or x) for x in _DEPTHS})


@program
def _with_load(model: Any) -> tuple[Any, Real | None]:
    found = saturation(model)
    return found, found.equivalent.least_load()


@partial(program, static_argnums=(0, 2, 3))
@exact_products
def _solve(
    method: PeriodicFarmMethod, model: Any, levels: int, is_stiff: bool, initial: Any
) -> Equilibrium:
    from mfjax.solvers.general.cycle import cycle_of  # diffrax loads slowly

    steady, farm, load = method.steady, lax.stop_gradient(model.model), None
    start, is_described = farm.initial_state(levels), farm.is_described
    before, is_near = first_of(), is_described and farm.has_one_attractor()
    start = start if initial is None else depth.resized(initial, levels)
    if is_described:
        found, load = _with_load(model)
        farm = lax.stop_gradient(found.equivalent)
        if is_near:
            at_rest, _ = steady.by_levels(farm, levels)
            start = select(steady.is_valid_state(at_rest), at_rest, start)
        overflows = (found.backlog > levels) & is_near & (not farm.holds_all(levels))
        before = first_of(
            (~model.valid(), Code.INVALID),
            (load is not None and ~(load < 1), Code.UNSTABLE),
            (overflows, Code.TOO_FEW_LEVELS),
        )
    cycle = cycle_of(steady, model, start, is_near, is_stiff, before == Code.OK)

    slots = len(model.slots.shares)
    mean = lax.stop_gradient(jax.tree.map(lambda x: model.slots.mean(x[-slots:]), cycle.states))
    code = first_failure(before, cycle.code, steady.verdict(farm, mean, before)[0])
    result = result_of(model, cycle, code, start.levels)
    values = OrderedDict(result.values)
    if is_described and "flow_gap" in values:
        values["flow_gap"] = lost_flow(model.model.arrival_rate, values)
    return dataclasses.replace(result, values=values, _load=load)
