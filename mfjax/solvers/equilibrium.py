"""`equilibrium`: the state in which a model comes to rest."""

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.display import Table
from mfjax.models.base import Model, PopulationModel
from mfjax.models.farm import DEFAULT_LEVELS, Farm, Tails
from mfjax.models.supermarket import Supermarket
from mfjax.numerics.tracing import PyTree, Real, epsilon, exact_products, visible
from mfjax.solvers import classes, ode
from mfjax.solvers import levels as recursion
from mfjax.solvers.cut import check_cut
from mfjax.solvers.inspection import prepared
from mfjax.solvers.plan import Plan, deepening, depth_advice, make_plan
from mfjax.solvers.refined import refine
from mfjax.solvers.result import Result, measure_tables, summary
from mfjax.solvers.status import Code, Status, first_of


class Equilibrium(Result):
    """A model at rest. Its measures are attributes: `eq.mean_queue`, `eq.availability`, ...

    Attributes:
        depth: For a farm, the number of levels that the measures include.
    """

    depth: Array
    _swamped: Array | None

    @property
    def status(self) -> Status:
        """Why there is no answer, and what to do about it."""
        return dataclasses.replace(super().status, swamped=self._swamped)

    def blocks(self) -> list[str | Table]:
        return [*self.status.remarks(), *measure_tables(self.measures, self.by_class, self.model)]


def equilibrium(
    model: Model,
    *,
    method: str = "auto",
    servers: int | None = None,
    levels: int | None = None,
    throw: bool = True,
) -> Equilibrium:
    """The state x with f(x) = 0 that a model settles in, and its measures.

    Derivatives of any order come from dx/dθ = -(∂f/∂x)⁻¹ ∂f/∂θ, not from the solver's steps.

    Args:
        model: Any model.
        method: "levels" is the quick way for farms; "ode" integrates any model; "auto"
            takes "levels" wherever it applies.
        servers: N, to correct the mean field for a system of that size (to order 1/N).
        levels: The longest queue that the state holds. If the values can be seen it is
            chosen to suit them; under `jit` or `vmap` it is 128, or 64 for a `Fleet` or with
            `servers`. The level recursion of a `Supermarket` sums the whole tail, and this
            only sets how much of it is kept.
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
    result, plan = deepening(partial(solve, model), make_plan(model, method, levels, servers))
    result = with_whole_tail(result, plan)
    if advice := depth_advice(result.status, plan):
        result = dataclasses.replace(result, _explanation=advice)
    return result.enforced() if throw else result


def solve(model: Model, plan: Plan) -> Equilibrium:
    """`equilibrium` as a pure function: one depth, and no errors."""
    if plan.sums_whole_tail(model):
        return _by_recursion(model, plan.levels)
    if plan.method == "ode":
        state, code = ode.rest_point(model, plan.levels)
    elif isinstance(model, Supermarket):
        state, code = _cut_recursion(model, plan.levels)
    else:
        state, code = classes.rest_point(model, plan.levels)
    return _from_state(model, state, code, plan.servers)


@partial(jax.jit, static_argnums=1)
@exact_products
def _by_recursion(model: Supermarket, levels: int) -> Equilibrium:
    moments, reached, code = recursion.whole_tail(model)
    return _report(model, recursion.tails(model, levels), moments, code, reached)


@partial(jax.jit, static_argnums=1)
@exact_products
def _cut_recursion(model: Supermarket, levels: int) -> tuple[Tails, Array]:
    state = recursion.tails(model, levels)
    first = jax.tree.map(lambda tail: tail[0], state)
    return state, first_of((~recursion.is_stable(first), Code.UNSTABLE))


@jax.jit
@exact_products
def _from_state(model: Model, state: PyTree, code: Array, servers: Real | None) -> Equilibrium:
    swamped, levels = None, 0
    if isinstance(model, Farm):
        code, swamped = check_cut(*lax.stop_gradient((model, state)), code, servers is not None)
        levels = state.levels
    if servers is None:
        moments = model.moments(state)
    else:
        assert isinstance(model, PopulationModel)
        state, moments, trust = refine(model, state, servers)
        code = first_of((code != Code.OK, code), (True, trust))
    return _report(model, state, moments, code, jnp.int32(levels), swamped)


def _report(
    model: Model,
    state: PyTree,
    moments: PyTree,
    code: Array,
    depth: Array,
    swamped: Array | None = None,
) -> Equilibrium:
    code = first_of((~jnp.asarray(model.valid()), Code.INVALID), (True, code))
    values = summary(model, moments)
    if isinstance(model, Farm) and "flow_gap" in values:  # mere rounding has a wild elasticity
        noise = abs(values["flow_gap"]) <= 1000 * epsilon(model) * model.arrival_rate
        values["flow_gap"] = jnp.where(noise, 0, values["flow_gap"])
    values, state = Status(code, model).mask((values, state))
    return Equilibrium(values, state, model, code, depth, swamped)


_more_tails = jax.jit(recursion.tails, static_argnums=1)


def with_whole_tail(result: Equilibrium, plan: Plan) -> Equilibrium:
    """Lengthen the tails to the depth that the measures took, if that can be seen."""
    if not (plan.deepest and plan.sums_whole_tail(result.model)):
        return result
    reached = visible(result.depth)
    if reached is None or reached < result.state.levels or not result.ok:
        return result
    if isinstance(result.state.working, jax.core.Tracer):  # under a bare `grad`
        levels = DEFAULT_LEVELS * 8 ** math.ceil(math.log((reached + 1) / DEFAULT_LEVELS, 8))
        return dataclasses.replace(result, state=_more_tails(result.model, levels))
    # Pieces of one size, joined on the host: no depth compiles anything new.
    pieces = [jax.device_get(result.state)]
    for _ in range(reached // (DEFAULT_LEVELS - 1)):
        last = jax.tree.map(lambda x: x[-1], pieces[-1])
        pieces.append(jax.device_get(_more_tails(result.model, DEFAULT_LEVELS, last)))
    state = jax.tree.map(lambda x, *rest: np.concat([x, *(y[1:] for y in rest)]), *pieces)
    return dataclasses.replace(result, state=jax.device_put(state))
