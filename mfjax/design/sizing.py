"""Sizing: the least or the greatest whole value of one parameter that meets the limits.

Bisection finds a value that meets them beside one that does not, which is all that a descent
proves. It needs no derivatives, and so a third of the compiling.
"""

from typing import NamedTuple

import jax
import numpy as np

from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import epsilon, exact_products, float_type
from mfjax.core.status import Code, has_answer
from mfjax.design.formulation import Problem, StandardForm
from mfjax.design.line_search import Descent
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.verbs.methods import method_for

_MOST_SECANTS = 30

_outputs = program(exact_products(Problem.outputs))


class _Trial(NamedTuple):
    x: float
    outputs: np.ndarray
    excess: np.ndarray  # of each constraint, relative to its limit; infinite without an answer
    code: Code
    equilibrium: Equilibrium | None

    @property
    def is_met(self) -> bool:
        return self.excess.max() <= 0


def is_sizing(search: Multistart, whole: np.ndarray) -> bool:
    """Whether the objective is the one whole number that is varied, and compiling is slow."""
    problem, model = search.problem, search.model
    if whole.tolist() != [True] or search.optimizer is not None:
        return False
    return (
        method_for(model).finder.has_long_program
        and problem.quantities[:1] == tuple(problem.layout.names)
        and all(isinstance(x, str) for x in problem.quantities)
        and not problem.stepwise(model).any()
    )


class Sizing:
    """One such search."""

    def __init__(self, search: Multistart, form: StandardForm) -> None:
        self.search, self.form, self.trials = search, form, dict[float, _Trial]()
        self.lower, self.upper = (float(bound[0]) for bound in search.widest[:2])

    def run(self) -> tuple[Candidate, Candidate] | None:
        """The best real value, and the best whole one. None if the case needs a descent."""
        sense = int(self.form.weights[0])
        cheapest, dearest = (self.lower, self.upper)[::sense]
        bad, good = (sense * np.ceil(sense * cheapest) - sense, sense * np.floor(sense * dearest))
        if not self._at(good).is_met:
            return None
        while abs(good - bad) > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if self._at(middle).is_met else (good, middle)
        whole = self._candidate(self._at(good), 0)
        failing = self._at(np.clip(bad, self.lower, self.upper))
        relaxed = self._candidate(failing, 0) if failing.is_met else self._at_limit(failing, good)
        codes = {trial.code for trial in self.trials.values()}
        is_unusual = codes & {Code.TOO_FEW_LEVELS} or len(self.trials) > self.search.max_steps
        return None if relaxed is None or is_unusual else (relaxed, whole)

    def _at(self, x: float) -> _Trial:
        if x not in self.trials:
            problem, model, (_, signs, limits) = self.search.problem, self.search.model, self.form
            point = np.array([x], float_type(model))
            outputs, code, result = jax.device_get(_outputs(problem, model, point))
            excess = (signs * (outputs - limits) / np.where(limits, abs(limits), 1))[1:]
            excess = np.where(has_answer(code) & ~np.isnan(excess), excess, np.inf)
            self.trials[x] = _Trial(x, outputs, excess, Code(int(code)), result)
        return self.trials[x]

    def _at_limit(self, failing: _Trial, good: float) -> Candidate | None:
        """The secant method, kept between the two. None unless a stated limit is what binds."""
        bad, before, last = failing.x, failing, self._at(good)
        target, _ = self.search.problem.tolerances(self.search.model)
        for _ in range(_MOST_SECANTS):
            earlier, excess = before.excess.max(), last.excess.max()
            if abs(excess) <= target:
                return self._priced(last)
            with np.errstate(all="ignore"):
                x = last.x - excess * (last.x - before.x) / (excess - earlier)
            before, last = last, self._at(x if (x - good) * (x - bad) < 0 else (good + bad) / 2)
            good, bad = (last.x, bad) if last.is_met else (good, last.x)
        return None

    def _priced(self, trial: _Trial) -> Candidate | None:
        step, binding = epsilon(trial.outputs) ** 0.25, 1 + trial.excess.argmax()
        below, above = map(
            self._at, np.clip([trial.x - step, trial.x + step], self.lower, self.upper)
        )
        slope = (above.outputs - below.outputs)[binding] / (above.x - below.x)
        is_stated = binding < len(trial.excess) and abs(slope) > 0
        return self._candidate(trial, 1 / abs(slope)) if is_stated else None

    def _candidate(self, trial: _Trial, multiplier: float) -> Candidate:
        tried = [x for x in self.trials.values() if np.isfinite(x.excess).all() and x is not trial]
        _, signs, limits = self.form
        history = [[x.x, (signs * (x.outputs - limits))[:-1].max(), x.x] for x in [*tried, trial]]
        descent = Descent(
            x=np.array([trial.x], trial.outputs.dtype),
            outputs=trial.outputs,
            multipliers=multiplier * (trial.excess == trial.excess.max()),
            violations=trial.excess,
            error=0,
            flat=np.zeros(len(trial.outputs), bool),
            steps=len(history),
            finished=True,
            curable=Code.OK,
            history=np.array(history),
            equilibrium=trial.equilibrium,
        )
        return Candidate(Verdict.OPTIMAL, self.form.weights[0] * trial.x, descent)
