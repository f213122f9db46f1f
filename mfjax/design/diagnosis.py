"""Why a search ended as it did, in words, and what to do about it."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from mfjax.design.branch_and_bound import whole_design
from mfjax.design.formulation import Constraint, StandardForm, owners_of
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.design.scaling import Box
from mfjax.solvers.result import Equilibrium

_ADVICE = {
    Verdict.OPTIMAL: "Optimal: the optimality conditions hold.",
    Verdict.EDGE_OF_STABILITY: "No optimum: the objective keeps improving up to the edge of "
    "stability, where queues grow without bound. This design stops `headroom` short of it. "
    "Add a limit on the mean queue or the response time.",
    Verdict.STALLED: "Not proven optimal: the search stalled where the optimality conditions "
    "do not hold, as it does at a kink or where the model stops having an answer. Try other "
    "`starts`, or narrower bounds.",
    Verdict.OUT_OF_STEPS: "Not optimal: the search ran out of steps. Raise `max_steps`, or "
    "narrow the bounds.",
}
_INFEASIBLE = "Infeasible, as far as a local search can tell"
_REMEDY = "Relax a limit, widen the bounds, or try more `starts`."


@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """Explains the outcomes of one problem. For an infeasible one it searches again."""

    search: Multistart
    box: Box
    form: StandardForm
    constraints: Sequence[Constraint]
    starts: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        return owners_of(self.search.problem.sizes(self.search.model))

    def explain(self, candidate: Candidate, result: Equilibrium, whole: np.ndarray) -> str:
        """`result` is the candidate's equilibrium, and `whole` marks its whole numbers."""
        if candidate.flat:
            return self._flat(candidate)
        if candidate.verdict == Verdict.UNSTABLE:
            unusable = "it lacks `headroom`, or the objective or a constraint is not finite."
            why = unusable if result.ok else result.status
            return f"No stable design was found within the bounds; widen them. At best: {why}"
        if candidate.verdict == Verdict.INFEASIBLE:
            return self._infeasible(candidate, whole)
        if candidate.verdict == Verdict.OUT_OF_STEPS and self.search.optimizer is not None:
            return f"{_ADVICE[candidate.verdict]} Or leave out `optimizer`."
        return _ADVICE[candidate.verdict]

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

    def _infeasible(self, closest: Candidate, whole: np.ndarray) -> str:
        """Name what cannot be met, and the best value that it can reach."""
        violations, owners = np.append(0, closest.descent.violations), self.owners
        broken = [i for i in range(len(self.constraints)) if violations[owners == i].max() > 0]
        worst = [np.argmax(np.where(owners == i, violations, -np.inf)) for i in broken]
        for alone in True, False:
            if reasons := "".join(self._shortfall(int(entry), alone, whole) for entry in worst):
                return f"{_INFEASIBLE}: {reasons}{_REMEDY}"
        names = " and ".join(self.constraints[i].label(i) for i in broken) or "`headroom`"
        return f"{_INFEASIBLE}: no design was found that meets {names}. {_REMEDY}"

    def _shortfall(self, entry: int, alone: bool, whole: np.ndarray) -> str:
        """Optimise one output, alone or within the other limits. If it misses its own, say so."""
        owners = self.owners
        position = owners[entry]
        constraint, limit = self.constraints[position], self.form.limits[entry]
        dropped = owners >= 0 if alone else owners == position
        form = self.form._replace(
            weights=constraint.sign * (np.arange(len(owners)) == entry),
            signs=np.where(dropped, 0, self.form.signs),
        )
        best = self.search(self.box, form, self.starts)
        if whole.any():
            best = whole_design(self.search, self.box, form, whole, best)
        if not constraint.sign * limit < best.cost < np.inf:
            return ""
        reached, deadline = constraint.sign * best.cost, self.search.problem.deadlines[1 + position]
        if deadline is not None:
            reached = deadline.percentile(jax.device_put(best.descent.equilibrium))
        condition = "by a stable design within the bounds" if alone else "with the other limits"
        return (
            f"{constraint.label(position)} cannot be met {condition}: the best value "
            f"reachable is {_beside(reached, limit)}. "
        )


def _beside(value: float, limit: float) -> str:
    """`value` in enough digits to show how far it is from `limit`, to three of them."""
    cancelled = np.log10(max(abs(value / (value - limit)), 1)) if value < np.inf else 0
    return f"{value:.{np.clip(4 + int(cancelled), 7, 17)}g}"
