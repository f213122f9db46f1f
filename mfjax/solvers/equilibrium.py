"""`equilibrium`: the state in which a model comes to rest."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.display import Table
from mfjax.errors import InputError, check_names
from mfjax.models.base import Model
from mfjax.models.farm import DEFAULT_LEVELS, Farm, Tails
from mfjax.models.supermarket import Supermarket
from mfjax.numerics.tracing import PyTree, Real, epsilon, visible, visible_tree
from mfjax.solvers import depth, ode
from mfjax.solvers import levels as recursion
from mfjax.solvers.inspection import check_levels, prepared
from mfjax.solvers.result import Result, summary
from mfjax.solvers.status import Code, Status, first_of

T = TypeVar("T")


class Equilibrium(Result):
    """A model at rest. Its measures are attributes: `eq.mean_queue`, `eq.availability`, ...

    Attributes:
        depth: For a farm, the number of levels that the measures include.
    """

    depth: Array

    def blocks(self) -> list[str | Table]:
        table = Table(["measure", "value"], list(self.values.items()))
        return [*self.status.remarks(), table]


class Plan(NamedTuple):
    """The choices that shape a compiled solve."""

    method: str
    levels: int | None
    automatic: bool  # whether the depth was left to us
    cut: bool  # whether the measures come from a state that is cut at `levels`

    def deeper(self) -> "Plan | None":
        """The plan to try when this one had too few levels."""
        levels = depth.next_rung(self.levels) if self.automatic and self.levels else None
        return None if levels is None else self._replace(levels=levels)


def equilibrium(
    model: Model, *, method: str = "auto", levels: int | None = None, throw: bool = True
) -> Equilibrium:
    """The state x with f(x) = 0 that a model settles in, and its measures.

    Derivatives of any order come from dx/dθ = -(∂f/∂x)⁻¹ ∂f/∂θ, not from the solver's steps.

    Args:
        model: Any model.
        method: "levels" is the quick way for farms; "ode" integrates any model; "auto"
            takes "levels" wherever it applies.
        levels: The longest queue that the state holds. If the values can be seen it is
            chosen to suit them; under `jit` or `vmap` it is 128. The level recursion of a
            `Supermarket` sums the whole tail, and this only sets how much of it is kept.
        throw: Whether to raise when there is no answer. If not, the result has a `status`,
            and NaN values and gradients.

    Raises:
        InputError: If an argument or a parameter is not valid.
        SolveError: If there is no answer. Under `jit` or `vmap`, JAX's runtime error instead.

    Example:
        ```python
        model = mf.paper_model("IV")
        mf.equilibrium(model).mean_queue
        jax.grad(lambda m: mf.equilibrium(m).mean_queue)(model).parameters["d1"]
        ```
    """
    model = prepared(model)
    result, plan = deepening(partial(solve, model), make_plan(model, method, levels))
    result = with_whole_tail(result, plan)
    return result.enforced() if throw else result


def make_plan(model: Model, method: str, levels: int | None, anywhere: bool = False) -> Plan:
    """Choose the method and the first depth to try; `anywhere` if the values will change."""
    check_names([method], ["auto", "ode", "levels"], "method")
    has_levels = isinstance(model, Farm) and model.is_described
    if method == "levels" and not has_levels:
        raise InputError(
            f"method='levels' does not apply to {type(model).__name__}, whose equations are "
            "not made of a routing and a repair policy. Use method='ode' or 'auto'."
        )
    method = "levels" if has_levels and method != "ode" else "ode"
    cut = isinstance(model, Farm) and method == "ode"
    if (levels := check_levels(model, levels)) or not isinstance(model, Farm):
        return Plan(method, levels, False, cut)
    if cut and anywhere:
        return Plan(method, depth.LADDER[0], True, cut)
    if cut and (seen := visible_tree(model)) is not None:
        return Plan(method, *_first_rung(seen), cut)
    return Plan(method, DEFAULT_LEVELS, True, cut)


def deepening(attempt: Callable[[Plan], T], plan: Plan) -> tuple[T, Plan]:
    """Go deeper while the result's `status` is seen to ask for more levels."""
    while True:
        result: Any = attempt(plan)
        if not (needs_more_levels(result.status.code) and (deeper := plan.deeper())):
            return result, plan
        plan = deeper


def needs_more_levels(code: Real) -> bool:
    """Whether any point is seen to have had too few levels."""
    return (seen := visible(code)) is not None and bool((seen == Code.TOO_FEW_LEVELS).any())


def solve(model: Model, plan: Plan) -> Equilibrium:
    """`equilibrium` as a pure function: one depth, and no errors."""
    if not plan.cut and isinstance(model, Supermarket):
        return _by_recursion(model, plan.levels)
    return _from_state(model, *ode.rest_point(model, plan.levels))


@partial(jax.jit, static_argnums=1)
def _by_recursion(model: Supermarket, levels: int) -> Equilibrium:
    moments, reached, code = recursion.whole_tail(model)
    return _report(model, recursion.tails(model, levels), moments, code, reached)


@jax.jit
def _from_state(model: Model, state: PyTree, code: Array) -> Equilibrium:
    levels = state.levels if isinstance(state, Tails) else 0
    return _report(model, state, model.moments(state), code, jnp.int32(levels))


def _report(model: Model, state: PyTree, moments: PyTree, code: Array, depth: Array) -> Equilibrium:
    code = first_of((~jnp.asarray(model.valid()), Code.INVALID), (True, code))
    values = summary(model, moments)
    if isinstance(model, Farm):  # a gap that is only rounding would have a wild elasticity
        noise = abs(values["flow_gap"]) <= 1000 * epsilon(model) * model.arrival_rate
        values["flow_gap"] = jnp.where(noise, 0, values["flow_gap"])
    values, state = Status(code, model).mask((values, state))
    return Equilibrium(values, state, model, code, depth)


def _first_rung(model: Model) -> tuple[int, bool]:
    """The depth to start from, and whether going deeper can help."""
    if not (isinstance(model, Supermarket) and model.is_described):
        return depth.LADDER[0], True
    # The recursion tells cheaply how deep the tail goes.
    if (needed := visible(_recursion_depth(model))) is None:
        return DEFAULT_LEVELS, False
    rung = depth.next_rung(int(0.9 * needed))
    return rung or depth.LADDER[0], rung is not None


_recursion_depth = jax.jit(lambda model: recursion.whole_tail(model)[1])
_more_tails = jax.jit(recursion.tails, static_argnums=1)


def with_whole_tail(result: Equilibrium, plan: Plan) -> Equilibrium:
    """Lengthen the tails to the depth that the measures took, if that can be seen."""
    if plan.cut or not plan.automatic:
        return result
    reached = visible(result.depth)
    if reached is None or reached < result.state.levels or not result.ok:
        return result
    # Fixed-size pieces joined on the host: no depth compiles anything new.
    xp: Any = jnp if isinstance(result.state.working, jax.core.Tracer) else np
    pieces = [jax.tree.map(xp.asarray, result.state)]
    for _ in range(reached // (DEFAULT_LEVELS - 1)):
        last = jax.tree.map(lambda x: x[-1], pieces[-1])
        pieces.append(jax.tree.map(xp.asarray, _more_tails(result.model, DEFAULT_LEVELS, last)))
    state = jax.tree.map(lambda x, *rest: xp.concat([x, *(y[1:] for y in rest)]), *pieces)
    return dataclasses.replace(result, state=jax.device_put(state))
