"""Whether a limit can be met at all, and what would have to change for that.

A descent that cannot meet a limit may crawl on until it runs out of steps. So the quantity is
optimised by itself: if even its best value misses the limit, the problem is infeasible.
"""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from mfjax.design.formulation import StandardForm, owners_of
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.design.scaling import Box

_FEWEST_STEPS = 20  # from which a descent that hardly gains is taken to have arrived
_NO_GAIN = 1e-3  # in the second half of a descent, over what is still missing
_FACTORS = 1.5, 4, 30, 1000  # by which a parameter is changed, in turn
_BISECTIONS = 12


class Shortfall(NamedTuple):
    """An output that misses its limit even at the `best` of `form`, which optimises it."""

    entry: int
    form: StandardForm
    best: Candidate


def shortfalls(
    search: Multistart,
    box: Box,
    form: StandardForm,
    closest: Candidate,
    alone: bool,
    best_of: Callable[[StandardForm], Candidate] | None = None,
) -> Iterator[Shortfall]:
    """For each constraint that `closest` breaks; by itself, or within the other limits."""
    owners = owners_of(search.problem.sizes(search.model))
    violations = np.append(0, closest.descent.violations)
    for position in np.unique(owners[(violations > 0) & (owners >= 0)]):
        entry = int(np.argmax(np.where(owners == position, violations, -np.inf)))
        own = form._replace(
            weights=form.signs * (np.arange(len(owners)) == entry),
            signs=np.where(owners >= 0 if alone else owners == position, 0, form.signs),
        )
        best = best_of(own) if best_of else search(box, own, closest.descent.x)
        missing = best.cost - form.signs[entry] * form.limits[entry]
        if 0 < missing < np.inf and not best.flat and _has_arrived(search, best, own, missing):
            yield Shortfall(entry, own, best)


def _has_arrived(search: Multistart, best: Candidate, form: StandardForm, missing: float) -> bool:
    if best.verdict != Verdict.OUT_OF_STEPS:
        return True
    history = best.descent.history[:, 2:]
    # An optimiser of the caller's may hardly gain only because its steps are tiny.
    if search.optimizer is not None or search.max_steps < _FEWEST_STEPS or len(history) < 2:
        return False
    halfway = search.at(history[len(history) // 2], form)
    return halfway.cost - best.cost < _NO_GAIN * missing


def search_or_refute(
    search: Multistart, box: Box, form: StandardForm, starts: np.ndarray
) -> Candidate:
    """A search, which is `INFEASIBLE` rather than unfinished if a limit is out of reach.

    A descent can be caught in a dip, or at a jump as where one server fewer is overloaded. So
    the two corners of the box are tried too, where all is least and where all is most.
    """
    found = _searched(search, box, form, starts)
    if found.verdict != Verdict.INFEASIBLE:
        return found
    corner = min((search.at(x, form) for x in (box.lower, box.upper)), key=lambda x: x.cost)
    if corner.cost == np.inf:
        return found
    if (found := search(box, form, corner.descent.x)).cost < np.inf:
        return found
    path = found.descent.history
    last = [search.at(x, form) for x in path[path[:, 1] <= 0, 2:][-1:]]
    return min([corner, *last], key=lambda x: x.cost)._replace(verdict=Verdict.STALLED)


def _searched(search: Multistart, box: Box, form: StandardForm, starts: np.ndarray) -> Candidate:
    if search.problem.nears_limits_slowly:
        found = search.at(np.clip(np.atleast_2d(starts)[0], box.lower, box.upper), form)
        if found.descent.steps and any(shortfalls(search, box, form, found, alone=True)):
            return found._replace(verdict=Verdict.INFEASIBLE, flat=())
    found = search(box, form, starts)
    if found.cost < np.inf or found.verdict >= Verdict.INFEASIBLE:
        return found
    is_refuted = any(any(shortfalls(search, box, form, found, alone)) for alone in (True, False))
    return found._replace(verdict=Verdict.INFEASIBLE, flat=()) if is_refuted else found


def remedies(search: Multistart, form: StandardForm, shortfall: Shortfall) -> dict[str, tuple]:
    """For each parameter that alone can close the gap: its value now, and the factor it needs.

    The model's values are data of the compiled search, so this compiles nothing.
    """
    entry, own, best = shortfall
    layout = search.problem.layout
    design = search.model.assign(layout.design(best.descent.x))

    def is_met(name: str, factor: float) -> bool:
        value = design.parameters[name] * factor
        if not np.all(design.domains[name].contains(value)):
            return False
        model = design.assign({name: np.asarray(value, best.descent.x.dtype)[()]})
        x = layout.pack(model.parameters).astype(best.descent.x.dtype)
        problem = search.problem.with_plan(
            model, search.problem.plan, Box(x, x, search.widest.offset)
        )
        if problem.plan.static() != search.problem.plan.static():
            return False
        changed = dataclasses.replace(search, model=model, problem=problem).at(x, own)
        return changed.cost <= form.signs[entry] * form.limits[entry]

    found = {}
    for name, value in design.parameters.items():
        if "." not in name and np.any(value):
            factors = (_least_factor(partial(is_met, name), way) for way in (1, -1))
            if factor := next(filter(None, factors), None):
                found[name] = value, factor
    return found


def _least_factor(is_met: Callable[[float], bool], way: int) -> float | None:
    failing = 1.0
    for meeting in np.power(_FACTORS, way, dtype=float):
        if is_met(meeting):
            for _ in range(_BISECTIONS):
                middle = np.sqrt(failing * meeting)
                failing, meeting = (failing, middle) if is_met(middle) else (middle, meeting)
            return meeting
        failing = meeting
    return None
