"""From searches to a reported design: whole numbers, shadow prices, and what went wrong."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from mfjax.design.box import Box
from mfjax.design.integers import whole_design
from mfjax.design.problem import Constraint, Goal, evaluate
from mfjax.design.result import Design
from mfjax.design.search import Candidate, Search, Verdict
from mfjax.solvers.equilibrium import solve, with_whole_tail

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


@dataclasses.dataclass
class Task:
    """A checked problem.

    Attributes:
        stale: Set if a user's function no longer gives what its compiled code does, because
            something that it closes over has changed.
    """

    search: Search
    box: Box
    goal: Goal
    constraints: Sequence[Constraint]
    starts: np.ndarray
    stale: bool = False

    def design(self, whole: np.ndarray) -> Design:
        """The best design whose entries marked `whole` are whole numbers."""
        candidate = self.search(self.box, self.goal, self.starts)
        relaxed = self._report(candidate, np.zeros_like(whole))
        if not whole.any() or relaxed.model is None:
            return relaxed
        best = self._report(whole_design(self.search, self.box, self.goal, whole, candidate), whole)
        history = {
            name: np.concat([relaxed.history[name], best.history[name]]) for name in best.history
        }
        return dataclasses.replace(best, history=history, relaxed=relaxed)

    def _report(self, candidate: Candidate, whole: np.ndarray) -> Design:
        verdict, descent, problem = candidate.verdict, candidate.descent, self.search.problem
        quantities, layout, plan = problem.quantities, problem.layout, problem.plan
        labels = tuple(constraint.label(i) for i, constraint in enumerate(self.constraints))
        model = self.search.model.assign({k: v[()] for k, v in layout.unpack(descent.x).items()})
        result = with_whole_tail(solve(model, plan), plan)
        if verdict == Verdict.UNSTABLE:
            why = str(result.status)
            if result.ok:
                why = "it lacks `headroom`, or the objective or a constraint is not finite."
            status = f"No stable design was found within the bounds; widen them. At best: {why}"
            return Design("unstable", status, shadow_prices=(np.nan,) * len(labels))

        values = [np.asarray(evaluate(what, result), descent.x.dtype)[()] for what in quantities]
        flat, rounding = (
            np.hstack([np.ravel(v) for v in values]),
            np.finfo(descent.x.dtype).eps ** 0.7,
        )
        self.stale |= (abs(flat - descent.outputs[:-1]) > rounding * (abs(flat) + rounding)).any()

        owners = np.repeat([-1, *range(len(labels)), -1], [*map(np.size, values), 1])
        prices = -self.goal.weights[0] * self.goal.signs * np.append(0, descent.multipliers)
        prices += 0 if verdict == Verdict.OPTIMAL else np.nan
        binds = abs(np.append(1, descent.violations)) <= self.search.tolerance
        history = {"objective": descent.history[:, 0], "violation": descent.history[:, 1]}
        return Design(
            outcome=verdict.name.lower(),
            status=self._status(candidate, whole, owners),
            model=model,
            equilibrium=result,
            objective=float(flat[0]),
            parameters={name: model.parameters[name] for name in layout.names},
            constraints=labels,
            attained=tuple(values[1:]),
            binding=tuple(bool(binds[owners == i].any()) for i in range(len(labels))),
            shadow_prices=tuple(float(prices[owners == i].sum()) for i in range(len(labels))),
            history=history | layout.unpack(descent.history[:, 2:]),
        )

    def _status(self, candidate: Candidate, whole: np.ndarray, owners: np.ndarray) -> str:
        """`owners` holds, for each output, the position of its constraint or -1."""
        if candidate.flat:
            positions = dict.fromkeys(owners[list(candidate.flat)])
            names = [
                "the objective" if i < 0 else self.constraints[i].subject(i) for i in positions
            ]
            kind = "the best" if candidate.cost < np.inf else "the nearest to the limits"
            return (
                f"Not proven optimal: {' and '.join(names)} is flat here or moves in steps, so "
                f"slopes cannot guide the search. This design is only {kind} that was tried. For "
                "a quantile use the tail, which is smooth: a 99th percentile of 3 at most is "
                "P(Q>=4) <= 0.01."
            )
        if candidate.verdict == Verdict.INFEASIBLE:
            return self._why_infeasible(candidate, whole, owners)
        if candidate.verdict == Verdict.OUT_OF_STEPS and self.search.optimizer is not None:
            return f"{_ADVICE[candidate.verdict]} Or leave out `optimizer`."
        return _ADVICE[candidate.verdict]

    def _why_infeasible(self, closest: Candidate, whole: np.ndarray, owners: np.ndarray) -> str:
        """Name what cannot be met, and the best value that it can reach."""
        violations = np.append(0, closest.descent.violations)
        broken = [i for i in range(len(self.constraints)) if violations[owners == i].max() > 0]

        def shortfall(position: int, alone: bool) -> str:
            constraint = self.constraints[position]
            entry = np.argmax(np.where(owners == position, violations, -np.inf))
            goal = self.goal._replace(
                weights=constraint.sign * np.eye(len(owners))[entry],
                signs=np.where(owners >= 0 if alone else owners == position, 0, self.goal.signs),
            )
            reach = self.search(self.box, goal, self.starts)
            if whole.any():
                reach = whole_design(self.search, self.box, goal, whole, reach)
            if not constraint.sign * goal.limits[entry] < reach.cost < np.inf:
                return ""
            condition = "by a stable design within the bounds" if alone else "with the other limits"
            best = _beside(constraint.sign * reach.cost, goal.limits[entry])
            return (
                f"{constraint.label(position)} cannot be met {condition}: the best value "
                f"reachable is {best}. "
            )

        for alone in True, False:
            if reasons := "".join(shortfall(position, alone) for position in broken):
                return f"{_INFEASIBLE}: {reasons}{_REMEDY}"
        names = " and ".join(self.constraints[i].label(i) for i in broken) or "`headroom`"
        return f"{_INFEASIBLE}: no design was found that meets {names}. {_REMEDY}"


def _beside(value: float, limit: float) -> str:
    """`value` in enough digits to show how far it is from `limit`, to three of them."""
    cancelled = np.log10(max(abs(value / (value - limit)), 1))
    return f"{value:.{np.clip(4 + int(cancelled), 7, 17)}g}"
