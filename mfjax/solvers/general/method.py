"""What the verbs ask of a method, and the answers that suit any model."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.errors import InputError, check_count
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    PyTree,
    Real,
    concrete_tree,
    concrete_value,
    epsilon,
    exact_products,
    taken,
)
from mfjax.solvers.general import fixed_point, inspection
from mfjax.solvers.general.refined import Window, check_second_size, refine
from mfjax.solvers.general.starts import like_start, start_of
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path, Result, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of

if TYPE_CHECKING:
    from mfjax.simulation.process import Process

NEGLIGIBLE_SHARE = 1e-3
"""Below this share of a typical entry, the errors of a trajectory count as absolute."""

MAX_PATH_SIZE = {1: 512, 2: 64}
"""The most entries in the state of a path that is corrected by so many terms."""


class Workload(NamedTuple):
    """What one solve takes, for those who batch many.

    Attributes:
        matrix_entries: The size of the Jacobians that it holds; 0 for a loop over scalars.
        factors_batches: Whether it factors a batch of matrices in one call.
        lanes: How many solves a CPU is quickest to take at once.
    """

    matrix_entries: int
    factors_batches: bool = False
    lanes: int = 1


class PathRun(NamedTuple):
    """A trajectory that is still to be given its depth.

    Attributes:
        integrate: From a start.
        can_retry: Whether its outcome can be seen.
        sampled: Gives the models at evenly spread times, stacked, and the last time.
        terms: Of its correction for N servers; 0 if it has none.
        starts_as_usual: Whether its start is the model's own.
    """

    integrate: Callable[[PyTree], Path]
    is_stiff: bool
    can_retry: bool
    sampled: Callable[[], tuple[Any, float]]
    terms: int
    starts_as_usual: bool


class Method:
    """How the verbs treat a kind of model. A subclass overrides what its kind can do better."""

    load_is_exact = True
    """Whether a `load` below 1 proves that the model is stable."""

    valid_states = "be finite"
    """What `is_valid_state` asks, in words."""

    why_no_levels = "whose equations are not made of a routing and a repair policy"
    """If not `has_level_method`."""

    # Checking what a verb was given.

    def check_shapes(self, model: Any) -> None:
        """Refuse a model whose methods do not fit together. Its values are abstract."""
        jax.eval_shape(inspection.check_equations, model)

    def check_finite(self, model: Any, feature: str) -> None:
        """Refuse a model that has no system of N objects behind it."""
        raise InputError(
            f"{feature} needs transitions, and {type(model).__name__} has only a vector field. "
            "Derive it from mf.PopulationModel."
        )

    def check_second_term(self, model: Any) -> None:
        """Refuse at once a model for which the 1/N² term is out of reach."""
        check_second_size(_size(model), "Make it smaller, or use `terms=1` or `simulate`.")

    def weights(self, model: Any, state: PyTree, term: int, noise: float = 0) -> Array | None:
        """How far the fluctuations of each entry count in a term of the series; None for fully.

        `noise` is the absolute error of the state.
        """
        return None

    def doubts(self, model: Any, centre: PyTree, mean: PyTree, terms: int) -> Array:
        """The status that a state of the mean field and its corrected mean call for."""
        return first_of()

    def misses_losses(self, model: Any, fluctuations: Any, servers: Real) -> Real:
        """Whether the losses of a finite system are too rare for the series in 1/N to see."""
        return False

    def size(self, model: Any, servers: Any) -> int:
        """The number of objects to simulate, from what the caller gave."""
        if servers is None:
            raise InputError("A simulation needs the size of the system. Pass `servers=100`, say.")
        return check_count("servers", servers)

    def check_varied(self, names: Collection[str]) -> None:
        """Refuse parameters that `optimize` cannot choose entry by entry."""

    def checked_levels(self, levels: Any) -> int | None:
        if levels is not None:
            raise InputError(f"levels={levels} applies only to farms. Leave it out.")
        return None

    def has_options(self, model: Any) -> bool:
        """Whether a store must know the model's settings too, and not only its parameters."""
        return False

    def mean_of(self, model: Any, name: str, value: Real) -> Real:
        """Of a quantity that may have a value for each class of servers, or for each slot."""
        return value

    # Equilibria.

    def has_level_method(self, model: Any) -> bool:
        return False

    def with_depth(self, model: Any, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        """The plan, with the depths to try."""
        return plan

    def with_start(self, model: Any, plan: Plan, initial: Any) -> Plan:
        """The plan, with the state that `initial` stands for."""
        return dataclasses.replace(plan, initial=self.starting_state(model, initial, None))

    def for_batches(self, model: Any, plan: Plan) -> Plan:
        """The plan for very many points."""
        return plan

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        """The plan for many solves in which only these parameters vary, up to these values."""
        return plan

    def for_whole_numbers(self, plan: Plan, names: Collection[str]) -> Plan:
        """The plan for a search in which these parameters will end as whole numbers."""
        return plan

    def solve(self, model: Any, plan: Plan) -> Equilibrium:
        """The equilibrium as a pure function: one depth, and no errors."""
        start = _start(model) if plan.initial is None else plan.initial
        state, code = fixed_point.rest_point(model, start, plan.integrator)
        return _from_state(self, model, state, code, plan.servers, plan.terms, start)

    def error(self, model: Any) -> float:
        """The relative error of the measures and their gradients, if it is more than rounding."""
        return 0

    def has_endless_jobs(self, model: Any) -> bool:
        """Whether a stable model may have percentiles of the response time that are infinite."""
        return False

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        """As `Model.load`; and below 1 only if that quantile of the response time is finite.

        The model's equilibrium, if it is at hand, may save work.
        """
        return model.load()

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        """The result, with what can be added to it once its values are seen."""
        return result

    def explanation(self, status: Status, plan: Plan) -> str:
        """A message that fits the case better than the status's own, if there is one."""
        return ""

    def workload(self, model: Any, plan: Plan) -> Workload:
        return Workload(_size(model) ** (1 + plan.terms))

    def effort(self, parameters: Mapping[str, Real]) -> Real:
        """A byte for each of many points, which orders them by how long they take."""
        return np.uint8(0)

    # Paths in time, and cycles.

    def slots(self, model: Any) -> tuple[Real, np.ndarray] | None:
        """If the parameters repeat: the period, and the shares of it at which they change."""
        return None

    def at(self, model: Any, t: Real) -> Any:
        """The model with the constant parameters that hold at time t."""
        return model

    def fastest_rate(self, model: Any) -> float | None:
        """About that of the fastest mode, if it can be told from visible values alone."""
        return None

    def has_linear_moments(self, model: Any) -> bool:
        """Whether the mean moments are those of the mean state."""
        return False

    def admissible(self, state: Any) -> PyTree:
        """A valid state near one that was extrapolated."""
        return state

    def most_held(self, start: Any) -> int | None:
        """A bound on what a state of this shape holds, as `Model.cut_off_loss` counts it."""
        return None

    def starting_state(self, model: Any, initial: Any, levels: Any) -> PyTree:
        """The state that `initial` stands for, with `levels` levels if that is given."""
        if isinstance(initial, Path):
            initial = taken(initial.state, -1)
        elif isinstance(initial, Result):
            initial = initial.state
        state = self.as_state(model, initial, self.checked_levels(levels))
        if initial is not None and concrete_value(_is_valid_state(self, state)) == np.False_:
            raise InputError(
                f"initial={concrete_tree(initial)!r} is not a valid state: it must "
                f"{self.valid_states}."
            )
        return state

    def as_state(self, model: Any, initial: Any, levels: int | None) -> PyTree:
        return start_of(model) if initial is None else like_start(model, initial)

    def is_valid_state(self, state: Any) -> Array:
        return jnp.isfinite(ravel_pytree(state)[0]).all()

    def negligible(self, start: Any) -> Real:
        """The size below which an entry of the state is as good as zero."""
        sizes = lax.stop_gradient(abs(ravel_pytree(start)[0]))
        smallest = jnp.where(sizes > 0, sizes, 1).min()
        return NEGLIGIBLE_SHARE * smallest.clip(epsilon(start) ** 2, 1)

    def measures_hold(self, model: Any, state: Any) -> Real:
        """Whether the measures that the model inherits fit its equations at `state`."""
        return True

    def deep_enough(self, model: Any, run: PathRun, start: Any) -> Path:
        """The path from `start`, when the depth of the state is left to us."""
        return run.integrate(start)

    def process(self, model: Any, servers: int, start: Any, keys: Array) -> "Process":
        """Replications of the finite system, if `check_finite` allows one."""
        raise NotImplementedError

    def in_time(self, model: Any) -> Any:
        """The model that is simulated, and whose state a path has."""
        return model


class PopulationMethod(Method):
    """For models that are given by their transitions."""

    def check_shapes(self, model: Any) -> None:
        jax.eval_shape(inspection.check_transitions, model)
        super().check_shapes(model)

    def check_finite(self, model: Any, feature: str) -> None:
        """Transitions are all that it takes."""

    def process(self, model: Any, servers: int, start: Any, keys: Array) -> "Process":
        from mfjax.simulation.jumps import JumpProcess  # SciPy's statistics load slowly

        return JumpProcess(model, servers, start, keys)


_start = program(start_of)
_is_valid_state = program(lambda method, state: method.is_valid_state(state), static_argnums=0)


def _size(model: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(_start, model)))


@partial(program, static_argnums=(0, 5))
@exact_products
def _from_state(
    method: Method,
    model: Any,
    state: PyTree,
    code: Array,
    servers: Real | None,
    terms: int,
    start: PyTree,
) -> Equilibrium:
    cut_short = fixed_point.is_cut_short(*lax.stop_gradient((model, start, state)))
    code = first_failure(code, first_of((cut_short, Code.TOO_FEW_LEVELS)))
    if servers is None:
        moments = model.moments(state)
    else:
        weights = partial(method.weights, model)
        window = Window(model, state) if terms == 2 else None
        state, fluctuations, trust = refine(model, start, state, servers, weights, window)
        moments = fluctuations.mean(model.moments)
        code = first_failure(code, trust)
    return Equilibrium.of(model, state, summary(model, moments), code)
