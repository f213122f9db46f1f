"""A continuous search: descents from several starts, with enough levels, and a verdict."""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax
import numpy as np

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import as_floats, float_type, taken
from mfjax.core.status import Code
from mfjax.design.formulation import Problem, StandardForm
from mfjax.design.line_search import Descent, descend
from mfjax.design.phase_one import stable_start
from mfjax.design.scaling import Box, probes
from mfjax.design.step_direction import Optimizer


class Verdict(enum.IntEnum):
    """How a search ended, best first."""

    OPTIMAL = 0
    EDGE_OF_STABILITY = 1
    STALLED = 2
    OUT_OF_STEPS = 3
    INFEASIBLE = 4
    UNSTABLE = 5


class Candidate(NamedTuple):
    """A descent, judged."""

    verdict: Verdict
    cost: float  # the objective as minimised; infinite unless the constraints are met
    descent: Descent
    flat: tuple[int, ...] = ()  # the outputs whose slopes were found to mislead
    bound: float | None = None  # on the cost, if the search for whole numbers ran out of nodes

    @property
    def rank(self) -> tuple[float, ...]:
        return self.cost, self.verdict, self.descent.violations.max()


@dataclasses.dataclass
class Multistart:
    """Searches of one problem. They differ in bounds and form, and share compiled code."""

    problem: Problem
    model: Model
    widest: Box
    optimizer: Optimizer | None
    max_steps: int

    @functools.cached_property
    def tolerance(self) -> float:
        return self.problem.tolerances(self.model)[1]

    def __call__(self, box: Box, form: StandardForm, starts: np.ndarray) -> Candidate:
        """The best that a descent from any row of `starts` finds."""
        found = self._local(box, form, starts)
        if not found.descent.steps or (box.lower == box.upper).all():
            return found
        # The objective counts always, and a constraint unless the optimum holds without it.
        unmet = np.append(False, found.descent.violations > self.tolerance)
        unproven = (form.signs != 0) & (found.verdict != Verdict.OPTIMAL)
        suspects = found.descent.flat | self.problem.stepwise(self.model)
        suspects &= (form.weights != 0) | unmet | unproven
        suspects[-1] = False
        return self._with_probes(box, form, found, suspects) if suspects.any() else found

    def at(self, x: np.ndarray, form: StandardForm) -> Candidate:
        """One design, judged."""
        return self._local(self.widest._replace(lower=x, upper=x), form, x)

    def _with_probes(
        self, box: Box, form: StandardForm, found: Candidate, suspects: np.ndarray
    ) -> Candidate:
        """A slope of zero proves nothing about an output that moves in steps. Look around."""
        samples = [self.at(x, form) for x in probes(box)]
        samples = [found, *(sample for sample in samples if sample.descent.steps)]
        outputs = np.array([sample.descent.outputs for sample in samples])
        varies = np.ptp(outputs, axis=0) > self.tolerance**2 * abs(outputs).max(0)
        never_slopes = np.all([sample.descent.flat for sample in samples], axis=0)

        best = min(samples, key=lambda sample: sample.rank)
        beaten = best.cost < found.cost - self.tolerance * abs(best.cost)
        if beaten:
            found = self._local(box, form, best.descent.x)
            if best.cost < found.cost - self.tolerance * abs(best.cost):
                found = best._replace(verdict=Verdict.STALLED)
        misled = found.descent.flat | beaten & self.problem.stepwise(self.model)
        flat = suspects & varies & (never_slopes | misled & (found.verdict != Verdict.OPTIMAL))
        if not flat.any():
            return found
        return found._replace(verdict=Verdict.STALLED, flat=tuple(np.flatnonzero(flat)))

    def _local(self, box: Box, form: StandardForm, starts: np.ndarray) -> Candidate:
        box, form, starts = as_floats((box, form, np.atleast_2d(starts)), float_type(self.model))
        while True:
            descents = self._descend(box, form, starts)
            can_move = (box.lower < box.upper).any()
            if can_move and not all(descent.steps for descent in descents):
                moved = [
                    start if descent.steps else self._stable_start(box, form, start)
                    for start, descent in zip(starts, descents, strict=True)
                ]
                descents = self._descend(box, form, np.stack(moved))
            best = self._best([self._judge(descent, form) for descent in descents])
            plan = self.problem.plan.fallbacks().get(Code(int(best.descent.curable)))
            if best.verdict == Verdict.OPTIMAL or plan is None:
                return best
            self.problem = self.problem.with_plan(self.model, plan, self.widest)
            starts = np.stack([descent.x for descent in descents])

    def _stable_start(self, box: Box, form: StandardForm, start: np.ndarray) -> np.ndarray:
        def is_usable(x: np.ndarray) -> bool:
            return bool(self._descend(box._replace(lower=x, upper=x), form, x[None])[0].steps)

        return stable_start(self.problem, self.model, box, start, is_usable)

    def _descend(self, box: Box, form: StandardForm, starts: np.ndarray) -> list[Descent]:
        def run(optimizer: Optimizer | None, starts: np.ndarray) -> list[Descent]:
            problem = self.problem.within(box)
            batch = descend(problem, optimizer, self.max_steps, self.model, box, form, starts)
            batch = jax.tree.map(np.asarray, batch)
            rows = [taken(batch, i) for i in range(len(starts))]
            return [row._replace(history=row.history[: row.steps]) for row in rows]

        descents = run(self.optimizer, starts)
        if self.optimizer is None:
            return descents
        # First-order methods come near quickly, but the last digits take them for ever.
        polished = run(None, np.stack([descent.x for descent in descents]))
        return [
            fine._replace(history=np.vstack([rough.history, fine.history[1:]]))
            if rough.finished
            else rough._replace(error=np.inf)
            for rough, fine in zip(descents, polished, strict=True)
        ]

    def _judge(self, descent: Descent, form: StandardForm) -> Candidate:
        feasible = descent.steps > 0 and descent.violations[:-1].max(initial=0) <= self.tolerance
        at_edge = descent.violations[-1] > -(self.tolerance**0.5)
        if not descent.steps:
            verdict = Verdict.UNSTABLE
        elif descent.error <= self.tolerance:
            verdict = Verdict.EDGE_OF_STABILITY if descent.multipliers[-1] else Verdict.OPTIMAL
        elif not descent.finished:
            verdict = Verdict.OUT_OF_STEPS
        elif feasible:
            verdict = Verdict.EDGE_OF_STABILITY if at_edge else Verdict.STALLED
        else:
            verdict = Verdict.INFEASIBLE
        return Candidate(verdict, form.weights @ descent.outputs if feasible else np.inf, descent)

    def _best(self, candidates: list[Candidate]) -> Candidate:
        """The cheapest; of those that are as cheap to rounding, one that is proven optimal."""
        best = min(candidates, key=lambda candidate: candidate.rank)
        ties = [c for c in candidates if c.cost <= best.cost + self.tolerance * abs(best.cost)]
        return min(ties, key=lambda candidate: (candidate.verdict, candidate.rank))
