"""The cycle of a periodic supermarket or fleet."""

import dataclasses
from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mfjax.core.errors import check_count, spelt
from mfjax.core.periodic import Periodic
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_tree, exact_products, is_concrete, select
from mfjax.core.status import Code, first_failure, first_of
from mfjax.core.tails import DEFAULT_LEVELS, resized
from mfjax.farm.measures import lost_flow
from mfjax.farm.model import Farm, compiled_capacity
from mfjax.farm.solvers import depth, recursion
from mfjax.farm.solvers.finder import by_levels
from mfjax.farm.solvers.saturation import saturation
from mfjax.farm.solvers.truncation import FarmTruncation
from mfjax.meanfield.plan import Depths, Plan, ask_for_levels
from mfjax.meanfield.shooting import Shooting, result_of
from mfjax.meanfield.strategies import Method, Stability

_DEPTHS = 16, 32, 128, 1024  # each compiles anew
_MOST_ENTRIES = 8192  # in the state, at a depth that we choose
_MOST_GIVEN_ENTRIES = 2**17  # with more, a period could record only a few hundred steps
_USUAL_TAIL = 24  # levels beyond the backlog, if that cannot be told cheaply


class FarmShooting(Shooting):
    """The search begins at the equilibrium of a farm with constant rates and the same load."""

    def solve(self, method: Method, model: Periodic, plan: Plan) -> Equilibrium:
        return _solve(method, model, plan.levels, plan.is_stiff, plan.initial)

    def explanation(self, method: Method, model: Periodic, code: Code, plan: Plan) -> str:
        if code != Code.UNSTABLE:
            return super().explanation(method, model, code, plan)
        farm = saturation(model).equivalent
        return (
            f"The cycle is unstable: it cannot clear its work, and queues grow from period to "
            f"period. The mean arrival_rate is {farm.arrival_rate:.7g}, and it must be below "
            f"{compiled_capacity(farm):.4g}. Lower it, or add service or repair capacity."
        )


class FarmCycleStability(Stability[Periodic]):
    def __init__(self, is_exact: bool) -> None:
        self.is_exact = is_exact

    def load(self, model: Periodic, percentile: float | None, result: Any = None) -> Real | None:
        if result is not None:
            return result._load
        return _with_load(model)[1] if _has_known_load(model.model) else None


class CycleTruncation(FarmTruncation):
    def depths(self, method: Method, model: Any, plan: Plan, given: int | None) -> Depths:
        farm, ladder = model.model, _ladder(model.model)
        if given:
            check_count("levels", given, 2, _MOST_GIVEN_ENTRIES // depth.level_size(farm))
        needed = _needed_depth(model) if is_concrete(model) and not given else None
        needed = 0 if plan.values_vary and (needed or 0) > ladder[-1] else needed
        return Depths(ladder, DEFAULT_LEVELS, needed, farm.server_options.buffer)

    def advice(self, model: Any, plan: Plan) -> str:
        tried = plan.levels or 0
        needed, most = max(_needed_depth(model), tried + 1), _ladder(model.model)[-1]
        if needed <= most:
            return ask_for_levels(needed, tried, most)
        cause, remedy = "the queues grow", "Lower the arrival rate, or raise d1"
        if _has_known_load(model.model) and (backlog := saturation(model).backlog) > needed / 2:
            cause = (
                f"overloaded segments pile up about {backlog:,.0f} jobs at each server, which is"
            )
            remedy = "Lower the peak, or give the servers a buffer"
        return (
            f"Too few levels: {cause} beyond the {most:,} that a cycle holds. {remedy}. For "
            "health-checked servers, whose queues settle within each segment, use "
            f"{spelt('Cluster')}."
        )


def _has_known_load(farm: Farm) -> bool:
    """Tell whether `saturation` applies, which knows only the usual failures and repairs."""
    return farm.is_described and farm.has_usual_cycle


def _ladder(farm: Farm) -> list[int]:
    most = max(_MOST_ENTRIES // depth.level_size(farm), _DEPTHS[1])
    return [min(x, most if farm.is_banded() else DEFAULT_LEVELS) for x in _DEPTHS]


def _needed_depth(model: Periodic) -> int:
    """At a guess; none if it is unstable. The values must be concrete."""
    if not _has_known_load(model.model):
        return _USUAL_TAIL
    (equivalent, backlog), load = jax.device_get(_with_load(concrete_tree(model)))
    if load is not None and not load < 1:
        return 0
    needed = (recursion.needed_depth(equivalent) or _USUAL_TAIL) + int(min(1.1 * backlog, 1e15))
    return min(needed, equivalent.server_options.buffer or needed)


@program
def _with_load(model: Any) -> tuple[Any, Real | None]:
    found = saturation(model)
    return found, found.equivalent.least_load()


@partial(program, static_argnums=(0, 2, 3))
@exact_products
def _solve(
    method: Method, model: Periodic, levels: int, is_stiff: bool, initial: Any
) -> Equilibrium:
    from mfjax.meanfield.cycle import cycle_of  # diffrax loads slowly

    farm, load = lax.stop_gradient(model.model), None
    start, is_described = farm.initial_state(levels), farm.is_described
    before, is_near = first_of(), is_described and farm.has_one_attractor()
    start = start if initial is None else resized(initial, levels)
    if _has_known_load(farm):
        found, load = _with_load(model)
        farm = lax.stop_gradient(found.equivalent)
        if is_near:
            at_rest, _ = by_levels(farm, levels)
            start = select(method.states.is_valid(at_rest), at_rest, start)
        overflows = (found.backlog > levels) & is_near & (not farm.holds_all(levels))
        before = first_of(
            (~model.valid(), Code.INVALID),
            (load is not None and ~(load < 1), Code.UNSTABLE),
            (overflows, Code.TOO_FEW_LEVELS),
        )
    cycle = cycle_of(method, model, start, is_near, is_stiff, before == Code.OK)

    segments = len(model.segments.shares)
    mean = lax.stop_gradient(
        jax.tree.map(lambda x: model.segments.mean(x[-segments:]), cycle.states)
    )
    verdict, _ = method.cut_off.verdict(farm, mean, mean, before)
    inherited = first_of(
        (jnp.logical_not(method.measures.hold(farm, mean)), Code.INHERITED_MEASURES)
    )
    code = first_failure(before, cycle.code, verdict, inherited)
    result = result_of(model, cycle, code, start.levels)
    values = OrderedDict(result.values)
    if is_described and "flow_gap" in values:
        values["flow_gap"] = lost_flow(model.model.arrival_rate, values)
    return dataclasses.replace(result, values=values, _load=load)
