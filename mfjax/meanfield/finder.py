"""Any model's equilibrium, by its ODE; the result of any state at rest; and their curve."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model, PopulationModel
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program, remembered
from mfjax.core.runtime.tracing import PyTree, Real, Signature, epsilon, exact_products
from mfjax.core.status import Code, first_failure, first_of, has_answer
from mfjax.meanfield import fixed_point
from mfjax.meanfield.conserved import Conservation, common_laws
from mfjax.meanfield.flat import jacobian_structure
from mfjax.meanfield.line import Line
from mfjax.meanfield.newton import System
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.refined import refine
from mfjax.meanfield.starts import compiled_start, start_of, state_size
from mfjax.meanfield.strategies import Batching, Finder, Method, Workload
from mfjax.meanfield.verdict import decay_at, slowest_rate
from mfjax.numerics.arclength import Linearised
from mfjax.numerics.linear.lyapunov import is_stable

_MOST_DENSE = 300  # entries of a state whose stability is tested whole, if it conserves nothing


class OdeFinder(Finder[Model]):
    """Follows the model's equations from its start."""

    def solve(self, method: Method, model: Model, plan: Plan) -> Equilibrium:
        problem = self.rest_problem(model, plan)
        state, code = fixed_point.rest_point(problem, plan.known)
        return result_at(method, model, problem.start, state, code, plan.servers, plan.terms)

    def is_integrated(self, model: Model, plan: Plan) -> bool:
        return True

    def rest_problem(self, model: Model, plan: Plan) -> fixed_point.RestProblem:
        start = compiled_start(model) if plan.initial is None else plan.initial
        return fixed_point.RestProblem(model, start, plan.integrator)

    def curve(self, method: Method, model: Model, line: Line, plan: Plan) -> "RestPoints":
        return RestPoints.of(method, model, line, plan, plan.initial)


class OdeBatching(Batching[Model]):
    """Solves the points of a sweep in lanes."""

    def workload(self, model: Model, plan: Plan) -> Workload:
        size, entries = _sizes(Signature.of(model))
        if plan.servers is not None:
            return Workload(size ** (1 + plan.terms), state_entries=size**plan.terms)
        return Workload(entries, state_entries=size)


@remembered
def _sizes(signature: Signature) -> tuple[int, int]:
    """Count the entries of a model's state, and those that are stored of its Jacobian."""
    model = signature.abstract()
    size, structure = state_size(model), jacobian_structure(model, jax.eval_shape(start_of, model))
    return size, size**2 if structure is None else structure.entries


@partial(program, static_argnums=(0, 6))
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


@dataclasses.dataclass(frozen=True)
class RestPoints:
    """An `arclength.Curve` of flat states.

    Attributes:
        origin: It sets any conserved totals. If it is None, each model's own start does.
    """

    method: Method
    model: Model
    line: Line
    plan: Plan
    origin: PyTree
    laws: Conservation | None
    noise = 0.0

    @classmethod
    def of(
        cls, method: Method, model: Model, line: Line, plan: Plan, origin: PyTree
    ) -> "RestPoints":
        shares = jnp.linspace(0, 1, 3, dtype=jax.tree.leaves(line)[0].dtype)
        models = jax.vmap(lambda t: model.assign(line.at(t)))(shares)
        like = start_of(model) if origin is None else origin
        return cls(method, model, line, plan, origin, common_laws(model, models, like))

    def system(self, t: Array) -> System:
        model = self.model.assign(self.line.at(t))
        return System(model, start_of(model) if self.origin is None else self.origin, self.laws)

    def start(self) -> Array:
        result = self.method.solve(self.model.assign(self.line.first), self.plan)
        return jnp.append(ravel_pytree(result.state)[0], 0)

    def at(self, point: Array) -> Equilibrium:
        system, code = self.system(point[-1]), first_of((self._leaks(point), Code.NOT_CONSERVED))
        start, state = map(system.unravel, (system.start, point[:-1]))
        return result_at(self.method, system.model, start, state, code, None, 1)

    def residual(self, point: Array) -> Array:
        return self.system(point[-1]).field(point[:-1])

    def linearised(self, point: Array) -> Linearised:
        x, system = point[:-1], self.system(point[-1])
        value, slope = jax.jvp(lambda t: self.system(t).field(x), (point[-1],), (1 + 0 * x[0],))

        def attracts() -> Array:
            is_large = self.laws is None and len(x) > _MOST_DENSE
            if is_large:
                return ~decay_at(system, x, slowest_rate(system, x), True).has_grown
            return is_stable(jax.jacfwd(system.field)(x))

        is_judged = not system.model.has_one_attractor()
        return Linearised(value, slope, system.inverse(x), attracts if is_judged else None)

    def _leaks(self, point: Array) -> Real:
        """Whether a total that was taken to be conserved is not so here."""
        if self.laws is None:
            return False
        x, own = point[:-1], self.system(point[-1]).own
        flows = abs(jax.jacfwd(own)(x)) @ (abs(x) + epsilon(x) ** 0.4 * abs(x).max())
        return self.laws.projector.any() & (abs(own(x)).max() > epsilon(x) ** 0.4 * flows.max())
