"""Choosing how to solve: the method, the depth, and when to go deeper."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from mfjax.errors import InputError, check_count, check_names
from mfjax.models.base import Model, PopulationModel
from mfjax.models.farm import DEFAULT_LEVELS, Farm
from mfjax.models.supermarket import Supermarket
from mfjax.numerics.tracing import Real, can_see, visible, visible_tree
from mfjax.solvers.inspection import check_levels, start_of
from mfjax.solvers.levels import whole_tail
from mfjax.solvers.status import Code, Status

T = TypeVar("T")

LADDER = (32, 64, 128, 256, 512, 768, 1024)
"""The depths that are tried when none is given. Each compiles anew, so they are few."""

MAX_DENSE_SIZE = 4096
"""The largest state for which a Jacobian is formed whole: by the ODE, and by `servers=`."""

_MAX_BLOCK_ENTRIES = 2**25  # of a fleet's Jacobian blocks, at a depth that we choose
_COSTLY_DEFAULT_LEVELS = 64
_FEWEST_LEVELS = 16
_MANY_CLASSES = 20  # from which solving takes longer than compiling another depth


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that shape a compiled solve.

    Attributes:
        method: "levels" or "ode".
        levels: The depth of a farm's state.
        deepest: The depth to stop at, if going deeper was left to us.
        servers: N for the refined mean field. It is data: a new N compiles nothing.
    """

    method: str = dataclasses.field(metadata={"static": True})
    levels: int | None = dataclasses.field(metadata={"static": True})
    deepest: int = dataclasses.field(metadata={"static": True})
    servers: Real | None

    def sums_whole_tail(self, model: Model) -> bool:
        """Whether the measures are free of `levels`."""
        return isinstance(model, Supermarket) and self.method == "levels" and self.servers is None

    def deeper(self) -> "Plan | None":
        """The plan to try when this one had too few levels."""
        rungs = [rung for rung in LADDER if (self.levels or 0) < rung <= self.deepest]
        return dataclasses.replace(self, levels=rungs[0]) if rungs else None


def make_plan(
    model: Model, method: str, levels: int | None, servers: Any, anywhere: bool = False
) -> Plan:
    """Check the options and choose the first depth; `anywhere` if the values will change."""
    check_names([method], ["auto", "ode", "levels"], "method")
    has_levels = isinstance(model, Farm) and model.is_described
    if method == "levels" and not has_levels:
        raise InputError(
            f"method='levels' does not apply to {type(model).__name__}, whose equations are "
            "not made of a routing and a repair policy. Use method='ode' or method='auto'."
        )
    if servers is not None:
        check_population(model, "servers=")
        seen = visible(servers)
        servers = servers if seen is None else float(check_count("servers", seen))
    plan = Plan("levels" if has_levels and method != "ode" else "ode", None, 0, servers)
    levels = check_levels(model, levels)
    if not isinstance(model, Farm):
        return plan
    if plan.sums_whole_tail(model):
        return Plan(plan.method, levels or DEFAULT_LEVELS, 0 if levels else DEFAULT_LEVELS, None)

    room = _most_levels(model, plan, levels)
    if levels:
        return dataclasses.replace(plan, levels=levels)
    first, goes_on = (_shallowest(model), True) if anywhere else _first_depth(model, plan)
    return dataclasses.replace(plan, levels=min(first, room), deepest=room * goes_on)


def _most_levels(model: Farm, plan: Plan, levels: int | None) -> int:
    classes = np.size(model.service_rate)
    if plan.method == "levels" and plan.servers is None:
        return max(int((_MAX_BLOCK_ENTRIES / classes) ** 0.5 / 2), _FEWEST_LEVELS)
    if (size := 2 * classes * (levels or _FEWEST_LEVELS)) > MAX_DENSE_SIZE:
        raise InputError(
            f"With {classes} classes and levels={levels or _FEWEST_LEVELS} the state would hold "
            f"{size:,} numbers, and method='ode' and servers= take {MAX_DENSE_SIZE:,} at most. "
            "Merge classes, lower `levels`, or use the default method or `simulate`."
        )
    return MAX_DENSE_SIZE // (2 * classes)


def _shallowest(model: Farm) -> int:
    return LADDER[0] if np.size(model.service_rate) < _MANY_CLASSES else _FEWEST_LEVELS


def _first_depth(model: Farm, plan: Plan) -> tuple[int, bool]:
    """The depth to start from, and whether going deeper can help."""
    one_class = isinstance(model, Supermarket)
    if not can_see(model):
        cheap = one_class and plan.servers is None
        return DEFAULT_LEVELS if cheap else _COSTLY_DEFAULT_LEVELS, False
    if not (one_class and model.is_described):
        return _shallowest(model), True
    # The recursion tells cheaply how deep the tail goes.
    needed = int(_depth_of_tail(visible_tree(model)))
    rungs = [rung for rung in LADDER if rung >= needed]
    return (rungs[0], True) if rungs else (LADDER[0], False)


def jacobian_entries(model: Model, plan: Plan) -> int:
    """The size of the matrices that one solve holds."""
    state = jax.eval_shape(lambda model: start_of(model, plan.levels), model)
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    by_class = isinstance(model, Farm) and plan.method == "levels" and plan.servers is None
    return size**2 // (np.size(model.service_rate) if by_class else 1)


def depth_advice(status: Status, plan: Plan) -> str:
    """What to do about too few levels, if that is seen to be the status."""
    model = visible_tree(status.model)
    if visible(status.code) != Code.TOO_FEW_LEVELS or model is None or plan.levels is None:
        return ""
    if plan.method == "levels" and plan.servers is None:
        return ""
    most, needed = _most_levels(model, plan, plan.levels), plan.levels + 1
    has_recursion = isinstance(model, Supermarket) and model.is_described
    if has_recursion:
        needed = max(needed, int(_depth_of_tail(model)))
    if needed <= most:
        levels = min(most, max(2 * plan.levels, needed + needed // 8))
        return f"Too few levels to hold the tail of the queues. Pass `levels={levels}`."
    option = "`method='ode'`" if plan.servers is None else "`servers`"
    remedy = f"Leave out {option}" if model.is_described else "Lower the arrival rate"
    return (
        f"Too few levels: the tail of the queues needs {needed:,} or more, and {option} can hold "
        f"{most:,}. {remedy}{'' if plan.servers is None else ', or use `simulate`'}."
    )


def check_population(model: Model, feature: str) -> None:
    """Refuse a model that has no finite system behind it."""
    if not isinstance(model, PopulationModel):
        raise InputError(
            f"{feature} needs transitions, and {type(model).__name__} has only a vector field. "
            "Derive it from mf.PopulationModel."
        )
    if isinstance(model, Farm) and not model.is_described:
        raise InputError(
            f"{feature} does not apply to {type(model).__name__}: `as_printed` or overridden "
            "equations describe no system of N servers. Use the described system."
        )


def deepening(attempt: Callable[[Plan], T], plan: Plan) -> tuple[T, Plan]:
    """Go deeper while the result's `status` is seen to ask for more levels."""
    while True:
        result: Any = attempt(plan)
        if not (visible(result.status.code) == Code.TOO_FEW_LEVELS and (deeper := plan.deeper())):
            return result, plan
        plan = deeper


_depth_of_tail = jax.jit(lambda model: whole_tail(model)[1])
