"""The strategies of a periodic model. Its cycle is the fixed point of the map over a period."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.errors import InputError, in_python, spelt
from mfjax.core.model import known_load
from mfjax.core.periodic import Periodic
from mfjax.core.result import Equilibrium, Path, summary
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import (
    PyTree,
    Real,
    concrete_tree,
    epsilon,
    exact_products,
    is_concrete,
    taken,
)
from mfjax.core.status import Code, first_failure, first_of
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.starts import start_of
from mfjax.meanfield.strategies import Batching, Clock, Finder, Method, Stability, States, Workload

if TYPE_CHECKING:
    from mfjax.meanfield.cycle import Cycle


class PeriodicClock(Clock[Periodic]):
    def mean(self, model: Periodic) -> Any:
        return model.model

    def at(self, model: Periodic, t: Real) -> Any:
        return model.at(t)

    def segments(self, model: Periodic) -> tuple[Real, np.ndarray]:
        return model.period, model.segments.edges

    def start_in(self, model: Periodic, initial: Any) -> Any:
        if isinstance(initial, Equilibrium) and isinstance(vars(initial).get("path"), Path):
            return taken(initial.path.state, 0)
        return super().start_in(model, initial)


@dataclasses.dataclass(frozen=True)
class Shooting(Finder[Periodic]):
    """`states` are those of the model that is wrapped."""

    states: States
    why_no_levels = "which is integrated over its period"

    def planned(self, model: Periodic, plan: Plan) -> Plan:
        refuse_options(plan)
        seen = concrete_tree(model) if is_concrete(model) else None
        stiff = seen is None or is_stiff(seen, self.states.fastest_rate(seen.model) or 0)
        return dataclasses.replace(plan, is_stiff=stiff)

    def for_search(self, model: Periodic, plan: Plan, largest: Mapping[str, Real]) -> Plan:
        """A search does not try again with other steps, so it takes those for its largest rates."""
        rate = self.states.fastest_rate((model := model.assign(largest)).model)
        stiff = plan.is_stiff or rate is None or is_stiff(model, rate)
        return dataclasses.replace(plan, is_stiff=stiff)

    def solve(self, method: Method, model: Periodic, plan: Plan) -> Equilibrium:
        return _solve(method, model, plan.is_stiff, plan.initial)

    def error(self, model: Periodic) -> float:
        from mfjax.numerics.ode.period_map import accuracy  # diffrax loads slowly

        return accuracy(model)

    def explanation(self, method: Method, model: Periodic, code: Code, plan: Plan) -> str:
        return {
            Code.OUT_OF_STEPS: "The integrator ran out of steps within one period, or the "
            "state diverged." + in_python(" Look at its `trajectory`."),
            Code.NOT_SETTLED: "The state does not settle into a cycle of this period: it grows, "
            "repeats only after several periods, or converges too slowly."
            + in_python(" Look at its `trajectory`."),
        }.get(code, "")


def refuse_options(plan: Plan) -> None:
    plan.integrator.refuse("a Periodic")
    if plan.servers is not None:
        path = in_python(" Or pass it to `trajectory`, over several periods.")
        raise InputError.of(
            "servers",
            "",
            "does not apply to the cycle of a Periodic. Leave it out, or use "
            f"{spelt('simulate')}.{path}",
        )


def is_stiff(model: Periodic, rate: float) -> bool:
    """Whether a mode of this rate takes too many explicit steps. The values must be concrete."""
    from mfjax.numerics.ode.period_map import suits_explicit_steps

    return not suits_explicit_steps(rate * model.period, len(model.segments.shares))


class CycleStability(Stability[Periodic]):
    is_exact = False

    def load(self, model: Periodic, percentile: float | None, result: Any = None) -> Real | None:
        """The least of any segment. If even that is 1 or more, the cycle is unstable."""
        loads = jax.vmap(known_load)(model.stacked())
        return None if loads is None else loads.min()


@dataclasses.dataclass(frozen=True)
class CycleBatching(Batching[Periodic]):
    """Points take steps of their own, so nothing is gained from a batch."""

    steady: Batching

    def workload(self, model: Periodic, plan: Plan) -> Workload:
        return Workload(max(self.steady.workload(model.model, plan).matrix_entries, 2**16))


def periodic(steady: Method, **changes: Any) -> Method:
    """The method of a `Periodic`, which shares most strategies with that of the model it wraps."""
    own: dict[str, Any] = {
        "finder": Shooting(steady.states),
        "stability": CycleStability(),
        "batching": CycleBatching(steady.batching),
        "clock": PeriodicClock(),
    }
    return dataclasses.replace(steady, **own | changes)


def result_of(model: Periodic, cycle: "Cycle", code: Array, depth: int = 0) -> Any:
    from mfjax.meanfield.cycle import Grid, PeriodicEquilibrium

    grid = Grid.of(model)
    _, (states, moments) = grid.split(cycle[:2])
    by_case = taken(model.stacked(), grid.cases)
    state = jax.tree.map(model.segments.mean, states)
    result = PeriodicEquilibrium.of(model, state, summary(model, moments), code, depth)
    return result.with_cycle(grid, cycle.states, jax.vmap(summary)(by_case, cycle.moments))


@partial(program, static_argnums=(0, 2))
@exact_products
def _solve(method: Method, model: Periodic, is_stiff: bool, initial: PyTree) -> Equilibrium:
    from mfjax.meanfield.cycle import cycle_of  # diffrax loads slowly

    load, start = (
        method.stability.load(lax.stop_gradient(model), None),
        start_of(model.in_segment(0)),
    )
    start = start if initial is None else initial
    is_stable = jnp.asarray(load is None or load < 1)
    cycle = cycle_of(method, model, start, False, is_stiff, is_stable)
    cut_short = _is_cut_short(*lax.stop_gradient((model, cycle.states)))
    verdicts = first_of((~is_stable, Code.UNSTABLE)), first_of((cut_short, Code.TOO_FEW_LEVELS))
    return result_of(model, cycle, first_failure(verdicts[0], cycle.code, verdicts[1]))


def _is_cut_short(model: Any, states: PyTree) -> Real:
    """Whether the model's cut-off loses a share that matters, within a period."""
    if (cut_off := jax.vmap(model.cut_off_loss)(states)) is None:
        return False
    return cut_off[0].max() * model.period > epsilon(model) ** 0.5 * cut_off[1].max()
