"""How the verbs treat a kind of model: a `Method`, which is one small strategy for each concern.

The classes here suit any model. A kind of model replaces those that it can do better.
"""

import abc
import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, spelt
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.model import Model, known_load
from mfjax.core.result import Equilibrium, Path, Result, summary
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, concrete_tree, concrete_value, epsilon, taken
from mfjax.core.status import Code, Status, first_of
from mfjax.meanfield import fixed_point
from mfjax.meanfield.checks import Checks
from mfjax.meanfield.line import Line
from mfjax.meanfield.plan import Depths, Plan
from mfjax.meanfield.refined import Window
from mfjax.meanfield.starts import like_start, start_of, state_size

M = TypeVar("M", bound=Model)

NEGLIGIBLE_SHARE = 1e-3
"""Below this share of a typical entry, the errors of a trajectory count as absolute."""


class Finder(abc.ABC, Generic[M]):
    """Finds the rest point.

    Attributes:
        has_long_program: Whether it takes so long to compile that derivatives in a few parameters
            are best taken forwards, which adds a third of what reverse mode does.
    """

    has_long_program = False

    def has_level_method(self, model: M) -> bool:
        return False

    why_no_levels = "whose equations are not made of a routing and a repair policy"

    def planned(self, model: M, plan: Plan) -> Plan:
        """The plan with the finder's own choices, if it can honour the caller's."""
        return plan

    def for_search(self, model: M, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        """The plan for many solves in which only these parameters vary, up to these values."""
        return plan

    @abc.abstractmethod
    def solve(self, method: "Method", model: M, plan: Plan) -> Equilibrium:
        """The equilibrium as a pure function: one depth, and no errors."""

    def is_integrated(self, model: M, plan: Plan) -> bool:
        """Tell whether `solve` follows a `rest_problem`. It then takes a `Root` as `plan.known`."""
        return False

    def rest_problem(self, model: M, plan: Plan) -> fixed_point.RestProblem:
        """Return the model with the start from which it is integrated, if it is."""
        raise NotImplementedError

    def error(self, model: M) -> float:
        """The relative error of the measures and their gradients, if it is more than rounding."""
        return 0

    def completed(self, result: Equilibrium, plan: Plan) -> Equilibrium:
        """The result, with what can be added to it once its values are concrete."""
        return result

    def explanation(self, method: "Method", model: M, code: Code, plan: Plan) -> str:
        """Words that fit the case better than those of its code, if there are any."""
        return ""

    def curve(self, method: "Method", model: M, line: Line, plan: Plan) -> Any:
        """Its equilibria along a line, as an `arclength.Curve` with a `start` and an `at`."""
        raise InputError(
            f"{type(model).__name__} has no branch to follow. Use {spelt('sweep')}, or a model "
            "whose parameters are constant."
        )


class Truncation(Generic[M]):
    """Tells where the state of an equilibrium may be cut off."""

    def checked_levels(self, levels: Any) -> int | None:
        if levels is not None:
            raise InputError.of("levels", str(levels), "applies only to farms. Leave it out.")
        return None

    def depths(self, method: "Method", model: M, plan: Plan, given: int | None) -> Depths | None:
        return None

    def advice(self, model: M, plan: Plan) -> str:
        """What to do about too few levels. The values are concrete."""
        return ""


class Stability(Generic[M]):
    """Tells how near a model is to saturation.

    Attributes:
        is_exact: Whether a `load` below 1 proves that the model is stable.
    """

    is_exact = True

    def load(self, model: M, percentile: float | None, result: Any = None) -> Real | None:
        """As `Model.load`; and below 1 only if that quantile of the response time is finite.

        The model's equilibrium, if it is at hand, may save work.
        """
        return known_load(model)

    def has_endless_jobs(self, model: M) -> bool:
        """Whether a stable model may have percentiles of the response time that are infinite."""
        return False

    def may_fold(self, model: M) -> bool:
        """Whether its equilibrium may end at a fold that no `load` tells of."""
        return not model.has_one_attractor()


class Workload(NamedTuple):
    """What one solve takes.

    Attributes:
        matrix_entries: The size of the Jacobians that it holds; 0 for a loop over scalars.
        factors_batches: Whether it factors a batch of matrices in one call.
        lanes: How many solves a CPU is quickest to take at once.
        state_entries: If solves are to run `in_lanes`, the size by which that makes its blocks.
    """

    matrix_entries: int
    factors_batches: bool = False
    lanes: int = 1
    state_entries: int | None = None


class Batching(Generic[M]):
    """Tells how to solve very many points."""

    def planned(self, model: M, plan: Plan, varied: Collection[str]) -> Plan:
        """For points that differ, or are differentiated, only in these parameters."""
        return plan

    def for_response_times(self, model: M, plan: Plan) -> Plan:
        """Return the plan for a sweep that reads the state only for its response times."""
        return plan

    def workload(self, model: M, plan: Plan) -> Workload:
        return Workload(state_size(model) ** (1 + plan.terms))

    def effort(self, parameters: Mapping[str, Real]) -> Real:
        """A byte for each point, which orders them by how long they take."""
        return np.uint8(0)


class PathRun(NamedTuple):
    """A trajectory that is still to be given its depth.

    Attributes:
        integrate: From a start.
        can_retry: Whether its outcome is concrete.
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


class States(Generic[M]):
    """Tells what a state is. Its models have constant parameters.

    Attributes:
        valid_states: What `is_valid` asks, in words.
    """

    valid_states = "be finite"

    def converted(self, model: M, initial: Any, levels: int | None) -> PyTree:
        return start_of(model) if initial is None else like_start(model, initial)

    def is_valid(self, state: PyTree) -> Array:
        return jnp.isfinite(ravel_pytree(state)[0]).all()

    def nearest_valid(self, state: PyTree) -> PyTree:
        return state

    def negligible(self, start: PyTree) -> Real:
        """The size below which an entry of the state is as good as zero."""
        sizes = lax.stop_gradient(abs(ravel_pytree(start)[0]))
        smallest = jnp.where(sizes > 0, sizes, 1).min()
        return NEGLIGIBLE_SHARE * smallest.clip(epsilon(start) ** 2, 1)

    def fastest_rate(self, model: M) -> float | None:
        """Estimate the rate of the fastest mode of a `Method.system`, if its values can tell."""
        return None


class CutOff(Generic[M]):
    """Judges what the cut did to a state. Its models are those of `Method.system`."""

    def verdict(self, model: M, start: PyTree, state: PyTree, code: Array) -> tuple[Array, Any]:
        """Of an equilibrium; and the classes whose queues grow without bound, if there are any."""
        return first_of((fixed_point.is_cut_short(model, start, state), Code.TOO_FEW_LEVELS)), None

    def most_held(self, start: PyTree) -> int | None:
        """A bound on what a state of this shape holds, as `Model.cut_off_loss` counts it."""
        return None

    def deep_enough_path(self, model: M, run: PathRun, start: PyTree) -> Path:
        return run.integrate(start)

    def deep_enough_plan(self, model: M, plan: Plan, start: PyTree) -> Plan:
        """The plan that begins at `start`."""
        return dataclasses.replace(plan, initial=start)


class Measures(Generic[M]):
    """Reads a state. Its models are those of `Method.system`."""

    def at_rest(self, model: M, moments: PyTree) -> OrderedDict[str, Array]:
        return summary(model, moments)

    def hold(self, model: M, state: PyTree) -> Real:
        """Whether those that the model inherits fit its equations at `state`."""
        return True

    def are_linear(self, model: M) -> bool:
        """Whether the mean moments are those of the mean state."""
        return False

    def pooled(self, model: M, value: Real) -> Real:
        """The mean of a quantity that may have a value for each class of servers."""
        return value


class Series(Generic[M]):
    """Guides the series in 1/N. Its models are those of `Method.system`."""

    def weights(self, model: M, state: PyTree, term: int, noise: float = 0) -> Array | None:
        """How far the fluctuations of each entry count in a term; None for fully.

        `noise` is the absolute error of the state.
        """
        return None

    def without_singular_derivatives(self, model: Any) -> Any:
        """Return the model with NaN derivatives in any parameter in which the series has none.

        The model is the caller's own, and so may be periodic.
        """
        return model

    def window(self, model: M, state: PyTree) -> tuple[Window, Real]:
        """What the 1/N² term is worked out on, and whether that leaves too much out."""
        return Window(model, state), False  # type: ignore[arg-type]

    def status(self, model: M, centre: PyTree, mean: PyTree, terms: int) -> Array:
        """That which a state of the mean field and its corrected mean call for."""
        return first_of()

    def misses_losses(self, model: M, fluctuations: Fluctuations, servers: Real) -> Real:
        """Whether the losses of the finite system are too rare for the series to see."""
        return False


class Clock(Generic[M]):
    """Tells how the parameters change in time. Here they do not."""

    def mean(self, model: M) -> Any:
        """The model with constant parameters."""
        return model

    def at(self, model: M, t: Real) -> Any:
        """The model with the constant parameters that hold at time t."""
        return model

    def segments(self, model: M) -> tuple[Real, np.ndarray] | None:
        """If the parameters repeat: the period, and the shares of it at which they change."""
        return None

    def start_in(self, model: M, initial: Any) -> Any:
        """The state that an earlier result stands for, or else `initial` itself."""
        if isinstance(initial, Path):
            return taken(initial.state, -1)
        return initial.state if isinstance(initial, Result) else initial


def _itself(model: Any) -> Any:
    return model


@dataclasses.dataclass(frozen=True)
class Method:
    """`dynamics` gives the model whose state a path has: of a cluster, the farm behind it."""

    finder: Finder
    checks: Checks = dataclasses.field(default_factory=Checks)
    truncation: Truncation = dataclasses.field(default_factory=Truncation)
    stability: Stability = dataclasses.field(default_factory=Stability)
    batching: Batching = dataclasses.field(default_factory=Batching)
    states: States = dataclasses.field(default_factory=States)
    cut_off: CutOff = dataclasses.field(default_factory=CutOff)
    measures: Measures = dataclasses.field(default_factory=Measures)
    series: Series = dataclasses.field(default_factory=Series)
    clock: Clock = dataclasses.field(default_factory=Clock)
    dynamics: Callable[[Any], Any] = _itself

    def system(self, model: Model) -> Any:
        """The `dynamics`, with constant parameters."""
        return self.dynamics(self.clock.mean(model))

    def planned(self, model: Model, plan: Plan, levels: Any) -> Plan:
        given, plan = self.truncation.checked_levels(levels), self.finder.planned(model, plan)
        depths = self.truncation.depths(self, model, plan, given)
        return plan if depths is None else depths.planned(plan, given)

    def solve(self, model: Model, plan: Plan) -> Equilibrium:
        return self.finder.solve(self, model, plan)

    def explanation(self, status: Status, plan: Plan) -> str:
        """Words that fit the case better than those of its code, if its values are concrete."""
        if (code := concrete_value(status.code)) is None or code.ndim:
            return ""
        if (model := concrete_tree(status.model)) is None:
            return ""
        if code == Code.TOO_FEW_LEVELS:
            return self.truncation.advice(model, plan)
        return self.finder.explanation(self, model, Code(int(code)), plan)

    def starting_state(self, model: Model, initial: Any, levels: Any) -> PyTree:
        """The state that `initial` stands for, with `levels` levels if that is given."""
        initial, levels = (
            self.clock.start_in(model, initial),
            self.truncation.checked_levels(levels),
        )
        state = self.states.converted(self.clock.mean(model), initial, levels)
        if initial is not None and concrete_value(_is_valid(self.states, state)) == np.False_:
            raise InputError.of(
                "initial",
                repr(concrete_tree(initial)),
                f"is not a valid state: it must {self.states.valid_states}.",
            )
        return state


_is_valid = program(lambda states, state: states.is_valid(state), static_argnums=0)
