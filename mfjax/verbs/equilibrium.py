"""`equilibrium`: the state in which a model comes to rest."""

import dataclasses
from functools import partial
from typing import Any

import jax

from mfjax.core.model import Model
from mfjax.core.precision import in_float64
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import remembered
from mfjax.core.runtime.tracing import Signature
from mfjax.meanfield.integrator import Choices
from mfjax.meanfield.plan import Plan, with_retries
from mfjax.verbs.methods import checked_step, make_plan, method_for, prepared


@in_float64
def equilibrium(
    model: Model,
    *,
    initial: Any = None,
    method: str = "auto",
    servers: int | None = None,
    terms: int = 1,
    levels: int | None = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    dt0: Any = None,
    throw: bool = True,
) -> Equilibrium:
    """The state x with f(x) = 0 that a model settles in, and its measures.

    Derivatives of any order come from dx/dθ = -(∂f/∂x)⁻¹ ∂f/∂θ, not from the solver's steps.

    Args:
        model: Any model.
        initial: Where to start, as for `trajectory`; by default the model's own start, which for a
            farm is empty. Of several equilibria, the result is the one that this start reaches.
        method: "levels" is the quick way for farms; "ode" integrates any model; "auto"
            takes "levels" wherever it applies.
        servers: N, to correct the mean field for a system of that size. It has a derivative too.
        terms: Of that correction: 1 for the term in 1/N, or 2 for that in 1/N² too. The second
            takes a state of 128 numbers at most; of a farm, the levels that matter.
        levels: The longest queue that the state holds. If the values can be seen it is
            chosen to suit them; under `jit` or `vmap` it is 128, or 64 for a `Fleet` or with
            `servers`, or 32 with two `terms`. The level recursion of a `Supermarket` sums the
            whole tail, and this only sets how much of it is kept.
        solver: A solver of diffrax, for the way to the equilibrium; by default `Tsit5`, and then
            `Kvaerno3` if that is slow. It implies `method="ode"`. Newton's method finds the last
            digits, and derivatives stay implicit.
        stepsize_controller: Likewise.
        dt0: The first step; for `diffrax.ConstantStepSize`, every step.
        throw: Whether to raise when there is no answer. If not, the result has a `status`,
            and NaN values and gradients.

    Raises:
        InputError: If an argument or a parameter is not valid.
        SolveError: If there is no answer. Under `jit` or `vmap`, JAX's runtime error instead.

    Example:
        ```python
        model = mf.paper_model("IV")
        gradient = jax.grad(lambda m: mf.equilibrium(m).mean_queue)(model)
        print(f"{mf.equilibrium(model).mean_queue:.4f}, with a slope in d1 of {gradient.d1:.4f}")
        ```

        ```text
        1.0737, with a slope in d1 of -0.3025
        ```
    """
    model = prepared(model)
    choices = Choices(solver, stepsize_controller, None, checked_step(model, dt0))
    plan = make_plan(model, method, levels, servers, terms, initial=initial, choices=choices)
    result, plan = with_retries(partial(solve, model), plan)
    result = explained(result, plan)
    return result.enforced() if throw else result


def explained(result: Equilibrium, plan: Plan) -> Equilibrium:
    """The result of `solve`, with all that can be added to it once its values are seen."""
    method = method_for(result.model)
    result = method.finder.completed(result, plan)
    explanation = result._explanation or method.explanation(result.status, plan)
    return dataclasses.replace(result, _explanation=explanation) if explanation else result


def measures_of(model: Model, method: str, levels: int | None) -> list[str]:
    """The names of the measures of its equilibrium, without solving."""
    model = prepared(model)
    plan = make_plan(model, method, levels, None, values_vary=True)
    return list(_measures_of(Signature.of((model, plan))))


@remembered
def _measures_of(signature: Signature) -> tuple[str, ...]:
    return tuple(jax.eval_shape(solve, *signature.abstract()).measures)


def solve(model: Model, plan: Plan) -> Equilibrium:
    """`equilibrium` as a pure function: one depth, and no errors."""
    method = method_for(model)
    if plan.servers is not None:
        model = method.series.without_singular_derivatives(model)
    return method.solve(model, plan)
