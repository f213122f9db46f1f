"""Why a search ended as it did, in words, and what to do about it."""

import dataclasses
import decimal
from collections.abc import Sequence

import jax
import numpy as np

from mfjax.core import units
from mfjax.core.display import show
from mfjax.core.errors import spelt
from mfjax.core.result import Equilibrium, with_unit
from mfjax.core.runtime.tracing import Real
from mfjax.design.branch_and_bound import whole_box, whole_design
from mfjax.design.feasibility import Shortfall, remedies, shortfalls
from mfjax.design.formulation import Constraint, StandardForm, owners_of
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.design.scaling import Box
from mfjax.verbs.equilibrium import solve


def advice(verdict: Verdict) -> str:
    return {
        Verdict.OPTIMAL: "Optimal: the optimality conditions hold.",
        Verdict.EDGE_OF_STABILITY: (
            "No optimum: the objective keeps improving up to the edge of stability, where queues "
            f"grow without bound. This design stops {spelt('headroom')} short of it. Add a limit "
            "on the mean queue or the response time."
        ),
        Verdict.STALLED: (
            "Not proven optimal: the search stalled where the optimality conditions do not hold, "
            "as it does at a kink or where the model stops having an answer. Try other "
            f"{spelt('starts')}, or narrower bounds."
        ),
        Verdict.OUT_OF_STEPS: (
            f"Not optimal: the search ran out of steps. Raise {spelt('max_steps')}, or narrow the "
            "bounds."
        ),
    }[verdict]


_INFEASIBLE = "Infeasible, as far as a local search can tell"
_FEW_NODES = 20  # for the best value that whole numbers can reach


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """Explains the outcomes of one problem. For an infeasible one it searches again."""

    search: Multistart
    box: Box
    form: StandardForm
    constraints: Sequence[Constraint]
    starts: np.ndarray
    max_nodes: int

    @property
    def owners(self) -> np.ndarray:
        return owners_of(self.search.problem.sizes(self.search.model))

    def explain(self, candidate: Candidate, result: Equilibrium, whole: np.ndarray) -> str:
        """`result` is the candidate's equilibrium, and `whole` marks its whole numbers."""
        if candidate.bound is not None:
            return self._out_of_nodes(candidate)
        if candidate.flat:
            return self._flat(candidate)
        if candidate.verdict == Verdict.UNSTABLE:
            unusable = (
                f"it lacks {spelt('headroom')}, or the objective or a constraint is not finite."
            )
            why = unusable if result.ok else result.status
            return f"No stable design was found within the bounds; widen them. At best: {why}"
        if candidate.verdict == Verdict.INFEASIBLE:
            return self._infeasible(candidate, whole)
        tipping = result.values.get("tipping_traffic", np.inf)
        if candidate.verdict == Verdict.EDGE_OF_STABILITY and self._is_at(tipping, result):
            return (
                "No optimum: the objective keeps improving up to a fold, the tipping traffic of "
                f"{show(with_unit(result.model, 'traffic', tipping, 5), 5)}, beyond which retries "
                f"collapse the cluster. This design stops {spelt('headroom')} short of it. Add a "
                "limit on time_to_collapse."
            )
        if candidate.verdict == Verdict.OUT_OF_STEPS and self.search.optimizer is not None:
            return f"{advice(candidate.verdict)} Or leave out `optimizer`."
        return advice(candidate.verdict)

    def result_of(self, entry: int, candidate: Candidate) -> Equilibrium:
        """The equilibrium that gave this entry of the outputs."""
        problem, descent = self.search.problem, candidate.descent
        if problem.scenarios is None and descent.equilibrium is not None:
            return jax.device_put(descent.equilibrium)
        model = self.search.model.assign(
            {k: x[()] for k, x in problem.layout.design(descent.x).items()}
        )
        if problem.scenarios is not None and entry:
            (own,) = np.nonzero(self.owners == self.owners[entry])
            is_whole = np.all(np.mod(model.parameters.get("servers", 0), 1) == 0)
            batch = problem.scenarios if is_whole else problem.scenarios.relaxed()
            model = batch.model_in(model, 1 + (entry - own[0]) * problem.copies // len(own))
        return solve(model, problem.plan)

    def _is_at(self, tipping: Real, result: Equilibrium) -> bool:
        spare = 1 - result.model.parameters.get("traffic", 0) / tipping
        return bool(spare < 2 * np.exp(-self.form.limits[-1]))

    def _flat(self, candidate: Candidate) -> str:
        positions = dict.fromkeys(self.owners[list(candidate.flat)])
        names = ["the objective" if i < 0 else self.constraints[i].subject(i) for i in positions]
        kind = "the best" if candidate.cost < np.inf else "the nearest to the limits"
        return (
            f"Not proven optimal: {' and '.join(names)} is flat here or moves in steps, so "
            f"slopes cannot guide the search. This design is only {kind} that was tried. For "
            "a quantile use the tail, which is smooth: a 99th percentile of 3 at most is "
            "P(Q>=4) <= 0.01."
        )

    def _out_of_nodes(self, candidate: Candidate) -> str:
        found = "This design is the best so far."
        if candidate.cost == np.inf:
            found = "None that was tried meets the limits."
        elif candidate.bound is not None and candidate.bound > -np.inf:
            found += f" No other can gain more than {candidate.cost - candidate.bound:.3g}."
        return (
            f"Not proven optimal: the search for whole numbers used up its {self.max_nodes:,} "
            f"nodes. {found} Raise {spelt('max_nodes')}, or narrow the bounds."
        )

    def _infeasible(self, closest: Candidate, whole: np.ndarray) -> str:
        """Name what cannot be met, the best value that it can reach, and what would meet it."""
        box = whole_box(self.box, whole)
        remedy = f"Relax a limit, widen the bounds, or try more {spelt('starts')}."

        def best_of(form: StandardForm) -> Candidate:
            best = self.search(box, form, np.vstack([closest.descent.x, *self.starts[1:]]))
            if not whole.any():
                return best
            found = whole_design(self.search, box, form, whole, best, _FEW_NODES)
            return found._replace(verdict=min(found.verdict, best.verdict, Verdict.STALLED))

        for alone in True, False:
            found = shortfalls(self.search, box, self.form, closest, alone, best_of)
            if reasons := "".join(self._shortfall(x, alone) for x in found):
                return f"{_INFEASIBLE}: {reasons}{remedy}"
        broken = np.unique(self.owners[1:][closest.descent.violations > 0])
        names = " and ".join(self.constraints[i].label(i) for i in broken if i >= 0)
        return (
            f"{_INFEASIBLE}: no design was found that meets {names or spelt('headroom')}. {remedy}"
        )

    def _shortfall(self, shortfall: Shortfall, alone: bool) -> str:
        entry, _, best = shortfall
        position, limit = self.owners[entry], self.form.limits[entry]
        constraint = self.constraints[position]
        reached, stand_in = constraint.sign * best.cost, self.search.problem.stand_ins[1 + position]
        if stand_in is not None:
            reached = stand_in.value(self.result_of(entry, best))
        condition = "by a stable design within the bounds" if alone else "with the other limits"
        changes = remedies(self.search, self.form, shortfall)
        needs = ", or ".join(self._change(name, *change) for name, change in changes.items())
        return (
            f"{constraint.label(position)} cannot be met {condition}: the best value reachable is "
            f"{constraint.written(reached, _digits_beside(reached, limit))}. "
            + (f"It would take {needs}. " if needs else "No one parameter can close that gap. ")
        )

    def _change(self, name: str, value: Real, factor: float) -> str:
        """In three digits, rounded so that it still suffices."""
        rounding = decimal.ROUND_UP if factor > 1 else decimal.ROUND_DOWN
        rounded = decimal.Context(3, rounding).create_decimal_from_float
        if np.ndim(value):
            return f"{name} times {float(rounded(factor)):g}"
        dimension, value = self.search.model.dimension_of(name), float(value * factor)
        unit = units.fitting_unit(value)[1] if dimension == units.TIME else 1
        needed = with_unit(self.search.model, name, float(rounded(value / unit)) * unit)
        return f"{name} {'>=' if factor > 1 else '<='} {show(needed)}"


def _digits_beside(value: float, limit: float) -> int:
    """Enough to show how far `value` is from `limit`, to three of them."""
    cancelled = np.log10(max(abs(value / (value - limit)), 1)) if value < np.inf else 0
    return int(np.clip(4 + int(cancelled), 7, 17))
