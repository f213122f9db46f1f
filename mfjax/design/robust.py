"""One design for many scenarios, or for a share of them.

A search holds only a few. The design that it finds is tried in all, and the one that it misses most
joins those few, until it misses none. With a confidence, the hardest are let go first.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mfjax.core.errors import AccuracyWarning, warn_of_accuracy
from mfjax.design.diagnosis import Diagnosis
from mfjax.design.feasibility import search_or_refute
from mfjax.design.formulation import Problem, evaluate
from mfjax.design.result import Design, Scenarios
from mfjax.design.scenarios import Batch
from mfjax.meanfield.plan import Plan
from mfjax.verbs.equilibrium import explained, solve

_AT_ONCE, _FIRST_HELD = 6, 3  # so many scenarios are all held; and of more, so many at first
_ROUNDS = 4  # of choosing those to let go
_ROUNDING = 1e-6  # of a limit


def attained_in(models: list, quantities: Any, plan: Plan) -> list[np.ndarray]:
    """For each quantity, [model, ...]. One may also be a stand-in."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        results = [solve(model, plan) for model in models]
        return [
            np.array([x.at(y) if hasattr(x, "at") else evaluate(x, y) for y in results], float)
            for x in quantities
        ]


def excesses(values: list[np.ndarray], constraints: Any) -> np.ndarray:
    """[constraint, model]: how far its worst entry is beyond the limit, less any rounding."""
    found = [
        (x.sign * (y - x.limit) - _ROUNDING * abs(x.limit)).reshape(len(y), -1).max(1)
        for x, y in zip(constraints, values, strict=True)
    ]
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf, neginf=-np.inf)


@dataclasses.dataclass
class RobustSearch:
    """`prepared` makes all that one search needs, and `best_of` runs that."""

    problem: Problem
    batch: Batch
    names: list[str]
    constraints: list
    prepared: Callable[[Problem], Diagnosis]
    best_of: Callable[[Diagnosis], Design]

    def __post_init__(self) -> None:
        self._size = len(self.batch) if len(self.batch) <= _AT_ONCE else _FIRST_HELD
        self._last: tuple[Design, np.ndarray] | None = None

    def run(self, confidence: float | None, sense: int) -> Design:
        count = len(self.batch)
        if confidence is None:
            return self._told(self._for_all(np.arange(count), None), np.arange(count), None)
        plain, needed = self._search([-1]), int(np.ceil(confidence * count - 1e-9))
        if not plain.feasible:
            return plain
        best, chosen = plain, np.arange(count)
        for _ in range(_ROUNDS):
            kept = self._ranked(self._excesses(best))[-needed:]
            if best is not plain and {*kept} == {*chosen}:
                break
            found = self._for_all(kept, kept[0])
            if best is not plain and not (
                found.ok and sense * (best.objective - found.objective) > 0
            ):
                break
            best, chosen = found, kept
            if not best.feasible:
                break
        return dataclasses.replace(self._told(best, chosen, confidence), plain=plain)

    def _for_all(self, kept: np.ndarray, first: int | None) -> Design:
        held = [*kept] if len(kept) <= self._size else [kept[0] if first is None else first]
        while (design := self._search(held)).feasible and len(held) < len(kept):
            excess = self._excesses(design)
            missed = [i for i in self._ranked(excess) if i in kept and excess[:, i].max() > 0]
            if not (missed := [i for i in missed if i not in held]):
                break
            held.append(missed[0])
        if design.feasible or design.outcome not in ("infeasible", "unstable"):
            return design
        alone = [i for i in held if len(held) == 1 or not self._is_feasible(i)]
        listed = " and ".join(repr(self.names[i]) for i in alone or held)
        cause = f"No design meets the scenario{'s' * (len(alone) != 1)} {listed}"
        return dataclasses.replace(
            design, status=f"{cause}{'' if alone else ' together'}. {design.status}"
        )

    def _diagnosis(self, held: list) -> Diagnosis:
        self._size *= 2 if len(held) > self._size else 1
        batch = self.batch.taken(np.pad(held, (0, self._size - len(held)), "edge").tolist())
        return self.prepared(dataclasses.replace(self.problem, scenarios=batch))

    def _search(self, held: list) -> Design:
        design = self.best_of(diagnosis := self._diagnosis(held))
        self.problem = diagnosis.search.problem  # which may have more levels
        return design

    def _is_feasible(self, scenario: int) -> bool:
        own = self._diagnosis([scenario])
        return search_or_refute(own.search, own.box, own.form, own.starts).cost < np.inf

    def _models(self, design: Design) -> list:
        return [self.batch.model_in(design.model, 1 + i) for i in range(len(self.batch))]

    def _excesses(self, design: Design) -> np.ndarray:
        """By the stand-ins, which have no ties."""
        if self._last is not None and self._last[0] is design:
            return self._last[1]
        count = len(self.constraints)
        pairs = zip(
            self.problem.stand_ins[1 : 1 + count], self.problem.quantities[1:], strict=False
        )
        values = attained_in(self._models(design), [x or y for x, y in pairs], self.problem.plan)
        self._last = design, excesses(values, self.constraints)
        return self._last[1]

    def _ranked(self, excess: np.ndarray) -> np.ndarray:
        """The hardest first. Each constraint counts in its own spread over the scenarios."""
        spreads = [np.std(x[np.isfinite(x)]) if np.isfinite(x).any() else 0 for x in excess]
        return np.argsort(
            -(excess / np.c_[[x or _ROUNDING for x in spreads]]).max(0), kind="stable"
        )

    def _told(self, design: Design, kept: np.ndarray, confidence: float | None) -> Design:
        if design.model is None:
            return design
        models, plan, excess = self._models(design), self.problem.plan, self._excesses(design)
        values = attained_in(models, [x.quantity for x in self.constraints], plan)
        tightest = kept[excess[:, kept].argmax(1)]
        notes = []
        for i in dict.fromkeys(tightest):
            if (result := explained(solve(models[i], plan), plan)).ok and result.status.remarks():
                notes.append(f"In the scenario {self.names[i]!r}: {result.status}")
                warn_of_accuracy(notes[-1])
        outcomes = Scenarios(
            tuple(self.names),
            tuple(values),
            excess.max(0) <= 0,
            tuple(self.names[i] for i in tightest),
            confidence,
        )
        attained = tuple(x[i][()] for x, i in zip(values, tightest, strict=True))
        return dataclasses.replace(
            design, attained=attained, scenarios=outcomes, notes=tuple(notes)
        )
