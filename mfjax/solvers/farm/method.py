"""How the verbs treat supermarkets and fleets."""

import abc
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.errors import InputError, check_count
from mfjax.models.farm import DEFAULT_LEVELS, Farm
from mfjax.models.fleet import Fleet
from mfjax.models.supermarket import Supermarket
from mfjax.models.tails import Moments, Tails, are_falling
from mfjax.numerics.tracing import Real, epsilon, exact_products
from mfjax.solvers.farm import depth, newton, recursion, starts
from mfjax.solvers.general import fixed_point
from mfjax.solvers.general.method import NEGLIGIBLE_SHARE, Method, Workload
from mfjax.solvers.general.refined import refine
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of

if TYPE_CHECKING:
    from mfjax.solvers.simulation.process import Process

_SMOOTH_D1 = 1.5  # between 1 and this, the 1/N term converges slowly in the depth


class FarmMethod(Method, abc.ABC):
    """What supermarkets and fleets share."""

    valid_states = "have tails that fall from working[0] + failed[0] = 1 and stay at or above 0"

    @abc.abstractmethod
    def by_levels(self, model: Any, levels: int) -> tuple[Tails, Array]:
        """The equilibrium of the farm cut off at `levels`, by the quick method; and a status."""

    def needed_depth(self, model: Any) -> int | None:
        """How deep the tail goes, if that can be told cheaply. The values must be visible."""
        return None

    def swamped(self, model: Any, state: Tails, code: Array, cut_short: Array) -> Array | None:
        """The classes whose queues grow without bound, if there are classes."""
        return None

    def check_shapes(self, model: Farm) -> None:
        model.check_shapes()

    def check_finite(self, model: Farm, feature: str) -> None:
        if not model.is_described:
            raise InputError(
                f"{feature} does not apply to {type(model).__name__}: `as_printed` or overridden "
                "equations describe no system of N servers. Use the described system."
            )

    def checked_levels(self, levels: Any) -> int | None:
        return None if levels is None else check_count("levels", levels, minimum=2)

    def has_level_method(self, model: Farm) -> bool:
        return model.is_described

    def with_depth(self, model: Farm, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        return depth.choose(model, plan, levels, values_vary, self.needed_depth)

    def solve(self, model: Farm, plan: Plan) -> Equilibrium:
        assert plan.levels is not None
        if plan.method == "ode":
            state, code = fixed_point.rest_point(model, model.initial_state(plan.levels))
        else:
            state, code = self.by_levels(model, plan.levels)
        return _from_state(self, model, state, code, plan.servers)

    def explanation(self, status: Status, plan: Plan) -> str:
        return depth.advice(status, plan, self.needed_depth)

    def workload(self, model: Farm, plan: Plan) -> Workload:
        return Workload(depth.jacobian_entries(model, plan), np.ndim(model.service_rate) > 0)

    def as_state(self, model: Farm, initial: Any, levels: int | None) -> Tails:
        if initial is None:
            return model.initial_state(levels or DEFAULT_LEVELS)
        state = starts.as_tails(model, initial)
        return state if levels is None else depth.resized(state, levels)

    def is_valid_state(self, state: Tails) -> Array:
        return super().is_valid_state(state) & are_falling(state)

    def negligible(self, start: Tails) -> Real:
        return NEGLIGIBLE_SHARE  # of all servers, however small the start's last levels are

    def measures_hold(self, model: Farm, state: Tails) -> Real:
        return model.measures_hold(state)

    def deep_enough(
        self, integrate: Callable[[Tails], Path], start: Tails, stiff: bool, can_retry: bool
    ) -> Path:
        return depth.deep_enough_path(integrate, start, stiff, can_retry)

    def process(self, model: Farm, servers: int, start: Tails, keys: Array) -> "Process":
        from mfjax.solvers.simulation.servers import ServerProcess

        return ServerProcess(model, servers, start, keys)


class SupermarketMethod(FarmMethod):
    """The level recursion, which needs no cut-off unless a Jacobian is to be formed."""

    def by_levels(self, model: Supermarket, levels: int) -> tuple[Tails, Array]:
        return recursion.cut_off(model, levels)

    def needed_depth(self, model: Supermarket) -> int | None:
        return int(recursion.depth_of_tail(model)) if model.is_described else None

    def with_depth(self, model: Farm, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        if depth.is_dense(plan):
            return super().with_depth(model, plan, levels, values_vary)
        return Plan("levels", levels=levels or DEFAULT_LEVELS, levels_given=levels is not None)

    def solve(self, model: Farm, plan: Plan) -> Equilibrium:
        if depth.is_dense(plan):
            return super().solve(model, plan)
        return _whole_tail(model, plan.levels)

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        return result if depth.is_dense(plan) or plan.levels_given else depth.lengthened(result)

    def workload(self, model: Farm, plan: Plan) -> Workload:
        return super().workload(model, plan) if depth.is_dense(plan) else Workload(0)

    def effort(self, parameters: Mapping[str, Real]) -> Real:
        return depth.rank(parameters)


class FleetMethod(FarmMethod):
    """Newton's method, class by class."""

    load_is_exact = False  # failures in one class can swamp another

    def by_levels(self, model: Fleet, levels: int) -> tuple[Tails, Array]:
        return newton.rest_point(model, levels)

    def swamped(self, model: Fleet, state: Tails, code: Array, cut_short: Array) -> Array | None:
        if not model.is_described:
            return None
        return jnp.where(code == Code.UNSTABLE, model.swamped(), model.swamped(state) & cut_short)

    def check_varied(self, names: Collection[str]) -> None:
        if "share" in names:
            raise InputError(
                "share cannot be varied, as it must sum to 1. Sweep it with `points=`."
            )


@partial(jax.jit, static_argnums=1)
@exact_products
def _whole_tail(model: Supermarket, levels: int) -> Equilibrium:
    moments, reached, code = recursion.whole_tail(model)
    state = recursion.tails(model, levels)
    return Equilibrium.of(model, state, _summary(model, moments), code, reached)


@partial(jax.jit, static_argnums=0)
@exact_products
def _from_state(
    method: FarmMethod, model: Farm, state: Tails, code: Array, servers: Real | None
) -> Equilibrium:
    frozen = lax.stop_gradient((model, state))
    cut_short, piles_up = depth.judge(*frozen, refined=servers is not None)
    swamped = method.swamped(*frozen, code, cut_short)
    verdict = first_of(
        (swamped is not None and swamped.any(), Code.UNSTABLE),
        (piles_up, Code.NO_EQUILIBRIUM),
        (cut_short, Code.TOO_FEW_LEVELS),
        (jnp.logical_not(method.measures_hold(*frozen)), Code.INHERITED_MEASURES),
    )
    code = first_failure(code, verdict)
    if servers is None:
        moments = model.moments(state)
    else:
        state, moments, trust = refine(model, state, state, servers, depth.occupied(state))
        rough = (model.routing.d1 > 1) & (model.routing.d1 < _SMOOTH_D1)
        code = first_failure(code, trust, first_of((rough, Code.ROUGH)))
    return Equilibrium.of(model, state, _summary(model, moments), code, state.levels, swamped)


def _summary(model: Farm, moments: Moments) -> OrderedDict[str, Array]:
    values = summary(model, moments)
    if "flow_gap" in values:  # one that is only rounding would have a wild elasticity
        rounding = 1000 * epsilon(model) * model.arrival_rate
        values["flow_gap"] = jnp.where(abs(values["flow_gap"]) <= rounding, 0, values["flow_gap"])
    return values
