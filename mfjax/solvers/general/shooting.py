"""How the verbs treat a periodic model: by its cycle, and otherwise as the model that it wraps."""

import dataclasses
from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.errors import InputError
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import (
    PyTree,
    Real,
    concrete_tree,
    concrete_value,
    epsilon,
    exact_products,
    is_concrete,
    taken,
)
from mfjax.solvers.general.method import Method, PathRun, Workload
from mfjax.solvers.general.starts import start_of
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of

if TYPE_CHECKING:
    from mfjax.simulation.process import Process
    from mfjax.solvers.general.cycle import Cycle

_EXPLANATIONS = {
    Code.OUT_OF_STEPS: "The integrator ran out of steps within one period, or the state diverged. "
    "Look at its `trajectory`; if its rates are far apart, use float64.",
    Code.NOT_SETTLED: "The state does not settle into a cycle of this period: it grows, repeats "
    "only after several periods, or converges too slowly. Look at its `trajectory`.",
}


@dataclasses.dataclass(frozen=True)
class PeriodicMethod(Method):
    """`steady` is the method of the model that is wrapped."""

    steady: Any

    load_is_exact = False
    why_no_levels = "which is integrated over its period"

    def check_shapes(self, model: Any) -> None:
        self.steady.check_shapes(jax.eval_shape(lambda model: model.model, model))

    def check_finite(self, model: Any, feature: str) -> None:
        self.steady.check_finite(model.model, feature)

    def check_second_term(self, model: Any) -> None:
        self.steady.check_second_term(model.model)

    def weights(self, model: Any, state: PyTree, term: int, noise: float = 0) -> Array | None:
        """`model` is that of one moment."""
        return self.steady.weights(model, state, term, noise)

    def doubts(self, model: Any, centre: PyTree, mean: PyTree, terms: int) -> Array:
        """Likewise."""
        return self.steady.doubts(model, centre, mean, terms)

    def misses_losses(self, model: Any, fluctuations: Any, servers: Real) -> Real:
        return self.steady.misses_losses(model, fluctuations, servers)

    def with_start(self, model: Any, plan: Plan, initial: Any) -> Plan:
        return self.steady.with_start(model.model, plan, self.starting_state(model, initial, None))

    def size(self, model: Any, servers: Any) -> int:
        return self.steady.size(model.model, servers)

    def check_varied(self, names: Collection[str]) -> None:
        self.steady.check_varied(names)

    def checked_levels(self, levels: Any) -> int | None:
        return self.steady.checked_levels(levels)

    def has_options(self, model: Any) -> bool:
        return True

    def mean_of(self, model: Any, name: str, value: Real) -> Real:
        steady = model.model
        value = steady.parameters[name] if name in model.changing else value
        return self.steady.mean_of(steady, name, value)

    # Equilibria.

    def with_depth(self, model: Any, plan: Plan, levels: int | None, values_vary: bool) -> Plan:
        self.refuse_servers(plan)
        seen = concrete_tree(model) if is_concrete(model) else None
        is_stiff = seen is None or self.is_stiff(seen, self.fastest_rate(seen) or 0)
        return dataclasses.replace(plan, is_stiff=is_stiff)

    def refuse_servers(self, plan: Plan) -> None:
        if plan.servers is not None:
            raise InputError(
                "servers= does not apply to the cycle of a Periodic. Leave it out, or use "
                "`simulate`. Or pass it to `trajectory`, over several periods."
            )

    def for_search(self, model: Any, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        """A search does not try again with other steps, so it takes those for its largest rates."""
        rate = self.fastest_rate(model := model.assign(largest))
        is_stiff = plan.is_stiff or rate is None or self.is_stiff(model, rate)
        return dataclasses.replace(plan, is_stiff=is_stiff)

    def is_stiff(self, model: Any, rate: float) -> bool:
        """Whether a mode of this rate takes too many explicit steps. The values must be concrete."""
        from mfjax.numerics.ode.period_map import suits_explicit_steps

        return not suits_explicit_steps(rate * model.period, len(model.slots.shares))

    def fastest_rate(self, model: Any) -> float | None:
        return self.steady.fastest_rate(model.model)

    def error(self, model: Any) -> float:
        from mfjax.numerics.ode.period_map import accuracy

        return accuracy(model)

    def solve(self, model: Any, plan: Plan) -> Equilibrium:
        return _solve(self, model, plan.is_stiff, plan.initial)

    def load(self, model: Any, percentile: float | None, result: Any = None) -> Real | None:
        """The least of any slot. If even that is 1 or more, the cycle is unstable."""
        loads = jax.vmap(lambda slot: slot.load())(model.stacked())
        return None if loads is None else loads.min()

    def explanation(self, status: Status, plan: Plan) -> str:
        code = concrete_value(status.code)
        return "" if code is None or code.ndim else _EXPLANATIONS.get(Code(int(code)), "")

    def workload(self, model: Any, plan: Plan) -> Workload:
        """Points take steps of their own, so nothing is gained from a batch."""
        size = self.steady.workload(model.model, plan).matrix_entries
        return Workload(max(size, 2**16))

    # Paths in time.

    def slots(self, model: Any) -> tuple[Real, np.ndarray]:
        return model.period, model.slots.edges

    def at(self, model: Any, t: Real) -> Any:
        return model.at(t)

    def starting_state(self, model: Any, initial: Any, levels: Any) -> PyTree:
        if isinstance(initial, Equilibrium) and isinstance(vars(initial).get("path"), Path):
            initial = taken(initial.path.state, 0)
        return self.steady.starting_state(model.model, initial, levels)

    def is_valid_state(self, state: Any) -> Array:
        return self.steady.is_valid_state(state)

    def negligible(self, start: Any) -> Real:
        return self.steady.negligible(start)

    def most_held(self, start: Any) -> int | None:
        return self.steady.most_held(start)

    def measures_hold(self, model: Any, state: Any) -> Real:
        """`model` is that of one moment."""
        return self.steady.measures_hold(model, state)

    def deep_enough(self, model: Any, run: PathRun, start: Any) -> Path:
        return self.steady.deep_enough(model.model, run, start)

    def in_time(self, model: Any) -> Any:
        """`model` is that of one moment."""
        return self.steady.in_time(model)

    def process(self, model: Any, servers: int, start: Any, keys: Array) -> "Process":
        from mfjax.simulation.switching import PeriodicProcess

        # The mean of whole numbers of samples need not be one, and those set only the speed.
        samples = {x: np.ceil(model.lists[x].mean()) for x in ("d1", "d2") if x in model.changing}
        process = self.steady.process(model.model.assign(samples), servers, start, keys)
        slots = [self.steady.in_time(slot) for slot in model.slot_models()]
        return PeriodicProcess(process, slots, float(model.period), model.slots.edges, len(keys))


def result_of(model: Any, cycle: "Cycle", code: Array, depth: int = 0) -> Any:
    from mfjax.solvers.general.cycle import Grid, PeriodicEquilibrium

    grid = Grid.of(model)
    _, (states, moments) = grid.split(cycle[:2])
    by_case = taken(model.stacked(), grid.cases)
    state = jax.tree.map(model.slots.mean, states)
    result = PeriodicEquilibrium.of(model, state, summary(model, moments), code, depth)
    return result.with_cycle(grid, cycle.states, jax.vmap(summary)(by_case, cycle.moments))


@partial(program, static_argnums=(0, 2))
@exact_products
def _solve(method: PeriodicMethod, model: Any, is_stiff: bool, initial: PyTree) -> Equilibrium:
    from mfjax.solvers.general.cycle import cycle_of  # diffrax loads slowly

    load, start = method.load(lax.stop_gradient(model), None), start_of(model.in_slot(0))
    start = start if initial is None else initial
    is_stable = jnp.asarray(load is None or load < 1)
    cycle = cycle_of(method.steady, model, start, False, is_stiff, is_stable)
    cut_short = _is_cut_short(*lax.stop_gradient((model, cycle.states)))
    verdicts = first_of((~is_stable, Code.UNSTABLE)), first_of((cut_short, Code.TOO_FEW_LEVELS))
    return result_of(model, cycle, first_failure(verdicts[0], cycle.code, verdicts[1]))


def _is_cut_short(model: Any, states: PyTree) -> Real:
    """Whether the model's cut-off loses a share that matters, within a period."""
    if (cut_off := jax.vmap(model.cut_off_loss)(states)) is None:
        return False
    return cut_off[0].max() * model.period > epsilon(model) ** 0.5 * cut_off[1].max()
