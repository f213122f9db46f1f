"""Whole-number designs: branch and bound on the relaxation, then a look at the neighbours."""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfjax.design.formulation import StandardForm
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.design.scaling import Box

MAX_BRANCHES = 2_000  # some seconds for a supermarket
_ALL_NEIGHBOURS_UP_TO = 3  # whole-number parameters; beyond that, one changes at a time


class _Node(NamedTuple):
    bound: float  # on the cost of any design within it
    number: int  # in the order of making, which breaks ties
    box: Box
    start: np.ndarray


def whole_design(
    search: Multistart, box: Box, form: StandardForm, whole: np.ndarray, relaxed: Candidate
) -> Candidate:
    """The best design whose entries marked `whole` are whole numbers.

    For each such design the other parameters are optimised anew.
    """
    box = box._replace(
        lower=np.where(whole, np.ceil(box.lower), box.lower),
        upper=np.where(whole, np.floor(box.upper), box.upper),
    )
    tried: dict[tuple[float, ...], Candidate] = {}

    def fixed(x: np.ndarray) -> Candidate:
        x = np.where(whole, np.clip(x.round(), box.lower, box.upper), x)
        if (key := tuple(x[whole])) not in tried:
            lower, upper = (np.where(whole, x, bound) for bound in (box.lower, box.upper))
            tried[key] = search(box._replace(lower=lower, upper=upper), form, x)
        return tried[key]

    def best() -> Candidate:
        return min(tried.values(), key=lambda candidate: candidate.rank)

    fixed(relaxed.descent.x)
    order = itertools.count()
    queue = [_Node(-np.inf, next(order), box, relaxed.descent.x)]
    while queue and queue[0].bound < best().cost:
        node = heapq.heappop(queue)
        if node.number > MAX_BRANCHES:
            return best()._replace(verdict=Verdict.OUT_OF_STEPS)
        relaxation = search(node.box, form, node.start)
        if relaxation.verdict >= Verdict.INFEASIBLE:
            continue
        x = np.clip(relaxation.descent.x, node.box.lower, node.box.upper)
        fixed(x)
        # A relaxation bounds what lies within it only if it was solved.
        solved = relaxation.verdict <= Verdict.EDGE_OF_STABILITY
        bound = relaxation.cost if solved else -np.inf
        fraction = whole * (abs(x - x.round()) if solved else node.box.upper - node.box.lower)
        if fraction.max() > 0:
            for half in _halves(node.box, int(fraction.argmax()), x):
                heapq.heappush(queue, _Node(bound, next(order), half, x))

    # Relaxations are solved locally, so for a problem that is not convex the bounds may err.
    centre = None
    while best() is not centre:
        centre = best()
        for move in _moves(whole):
            fixed(centre.descent.x + move)
    return best()


def _halves(box: Box, index: int, x: np.ndarray) -> tuple[Box, Box]:
    at, cut = np.arange(len(x)) == index, min(np.floor(x[index]), box.upper[index] - 1)
    return (
        box._replace(upper=np.where(at, cut, box.upper)),
        box._replace(lower=np.where(at, cut + 1, box.lower)),
    )


def _moves(whole: np.ndarray) -> Iterator[np.ndarray]:
    axes = np.eye(len(whole))[whole]
    if len(axes) > _ALL_NEIGHBOURS_UP_TO:
        return itertools.chain(axes, -axes)
    return (np.array(signs) @ axes for signs in itertools.product((-1, 0, 1), repeat=len(axes)))
