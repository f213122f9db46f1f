"""The equilibrium of any model, by its ODE; and the result that any state at rest gives."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.base import Model, PopulationModel
from mfjax.runtime.first_call import quick_to_compile
from mfjax.runtime.tracing import PyTree, Real, exact_products
from mfjax.solvers.general import fixed_point
from mfjax.solvers.general.refined import refine
from mfjax.solvers.general.starts import compiled_start
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, first_failure, first_of, has_answer
from mfjax.solvers.strategies import Finder, Method


class OdeFinder(Finder[Model]):
    """Follows the model's equations from its start."""

    def solve(self, method: Method, model: Model, plan: Plan) -> Equilibrium:
        start = compiled_start(model) if plan.initial is None else plan.initial
        state, code = fixed_point.rest_point(model, start, plan.integrator)
        return result_at(method, model, start, state, code, plan.servers, plan.terms)


@partial(quick_to_compile, static_argnums=(0, 6))
@exact_products
def result_at(
    method: Method,
    model: PopulationModel,
    start: PyTree,
    state: PyTree,
    code: Array,
    servers: Real | None,
    terms: int,
) -> Equilibrium:
    """`start` sets any conserved totals, and `code` is that of the search."""
    series, frozen = method.series, lax.stop_gradient((model, start, state))
    verdict, swamped = method.cut_off.verdict(*frozen, code)
    inherited = first_of(
        (jnp.logical_not(method.measures.hold(frozen[0], frozen[2])), Code.INHERITED_MEASURES)
    )
    code = first_failure(code, verdict, inherited)
    if servers is None:
        moments, fluctuations = model.moments(state), None
    else:
        window, is_too_large = series.window(model, state) if terms == 2 else (None, False)
        weights = partial(series.weights, model)
        state, fluctuations, by_size = refine(model, start, state, servers, weights, window)
        moments = fluctuations.mean(model.moments)
        by_kind = series.status(model, fluctuations.centre, state, terms)
        misses_losses = series.misses_losses(*lax.stop_gradient((model, fluctuations, servers)))
        # A state that is cut short may have any other fault because of that.
        first = first_of((is_too_large, Code.TOO_LARGE), (~has_answer(by_kind), by_kind))
        code = first_failure(code, first, by_size, by_kind, first_of((misses_losses, Code.ROUGH)))
    values, depth = method.measures.at_rest(model, moments), method.cut_off.most_held(state) or 0
    return Equilibrium.of(model, state, values, code, depth, swamped, fluctuations)
