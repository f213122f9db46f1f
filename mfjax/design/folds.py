"""Where a search has come to a fold, or has jumped across one to another branch of equilibria.

The way from its start to its end is searched for a jump in the state, with the solves that are
compiled already. Beside a fold the state moves as the root of the distance, which tells it apart.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from jax.flatten_util import ravel_pytree

from mfjax.core.display import show
from mfjax.core.errors import spelt, warn_of_accuracy
from mfjax.core.runtime.tracing import epsilon
from mfjax.design.diagnosis import Diagnosis
from mfjax.design.multistart import Verdict
from mfjax.design.result import Design, report
from mfjax.verbs.equilibrium import solve

_SAMPLES, _FURTHER = 9, 0.02  # along the way; and how far beyond its end, if that is no optimum
_CONTINUOUS = 1 / 16  # the share of a change that is left, once it is seen to be no jump


def stopped_at_folds(design: Design, diagnosis: Diagnosis, whole: np.ndarray) -> Design:
    """The design just short of a fold that ends the start's branch; or else with a note."""
    search, form, layout = diagnosis.search, diagnosis.form, diagnosis.search.problem.layout
    first = layout.pack({name: design.history[name][0] for name in layout.names})
    way = (layout.pack(design.parameters) - first) * (1 + _FURTHER * (not design.ok))

    def along(share: float) -> np.ndarray:
        return np.clip(first + share * way, *diagnosis.box[:2])

    def state_at(share: float) -> np.ndarray:
        result = search.at(along(share), form).descent.equilibrium
        result = result or solve(search.model.assign(layout.design(along(share))), plan)
        return np.asarray(ravel_pytree(result.state)[0])

    plan, step = search.problem.plan, epsilon(search.model) ** 0.27
    if not way.any() or (jump := _jump(state_at, step / 50)) is None:
        return design
    before, after = jump
    ends, begins = _is_fold(state_at, before, -step), _is_fold(state_at, after, step)
    if not (ends or begins or np.isfinite(state_at(after)).all()):
        return design
    place = ", ".join(f"{k}={show(x, 5)}" for k, x in layout.design(along(before)).items())
    headroom = np.exp(-form.limits[-1]) * np.min(abs(along(before) / way)[way != 0])
    short = search.at(along(max(before - max(headroom, step), 0)), form)
    if ends and short.cost < np.inf and not whole.any():
        stopped = report(short._replace(verdict=Verdict.EDGE_OF_STABILITY), diagnosis, whole)
        status = (
            f"No optimum: the objective keeps improving up to a fold at {place}, where this "
            f"equilibrium ends. The design stops {spelt('headroom')} short of it. Add a limit "
            f"that keeps away from there, and see the branch with {spelt('continuation')}."
        )
        return dataclasses.replace(stopped, status=status, history=design.history)
    note = (
        f"On the way from the start, the equilibrium jumps {'at a fold ' * (ends or begins)}to "
        f"another branch, at {place}. See both with {spelt('continuation')}."
    )
    warn_of_accuracy(note)
    return dataclasses.replace(design, status=f"{design.status} {note}")


def _distance(one: np.ndarray, other: np.ndarray) -> float:
    """Infinite if only one has an answer."""
    if len(one) != len(other):  # the search has taken more levels
        return 0
    found = [np.isfinite(x).all() for x in (one, other)]
    return abs(one - other).max() if all(found) else np.inf if any(found) else 0


def _jump(state_at: Callable, width: float) -> tuple[float, float] | None:
    """The shares of the way between which it lies, by halving where the state changes most."""
    points = [(share, state_at(share)) for share in np.linspace(0, 1, _SAMPLES)]
    least = None
    while True:
        changes = [_distance(a[1], b[1]) for a, b in itertools.pairwise(points)]
        low, high = points[np.argmax(changes) :][:2]
        least = least or max(_CONTINUOUS * max(changes), width * np.nanmax(abs(low[1])))
        if not max(changes) >= least > 0:
            return None
        if high[0] - low[0] < width:
            return low[0], high[0]
        middle = (low[0] + high[0]) / 2
        points = [low, (middle, state_at(middle)), high]


def _is_fold(state_at: Callable, share: float, step: float) -> bool:
    """Over four times the distance the state moves twice as far, and not four times."""
    near, middle, far = (state_at(share + step * factor) for factor in (1, 4, 16))
    return bool(
        1.5 * _distance(near, middle) < _distance(middle, far) < 3 * _distance(near, middle)
    )
