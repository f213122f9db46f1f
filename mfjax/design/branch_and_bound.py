"""Whole-number designs: branch and bound on the relaxation, then a look at the neighbours."""

import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mfjax.design.feasibility import search_or_refute
from mfjax.design.formulation import StandardForm
from mfjax.design.multistart import Candidate, Multistart, Verdict
from mfjax.design.scaling import Box

_STEPS_IN_A_NODE = 50  # a relaxation that runs out of steps is charged for all that it took
_ALL_NEIGHBOURS_UP_TO = 3  # whole-number parameters; beyond that, one changes at a time


class _Node(NamedTuple):
    bound: float  # on the cost of any design within it
    number: int  # in the order of making, which breaks ties
    box: Box
    start: np.ndarray


def whole_box(box: Box, whole: np.ndarray) -> Box:
    return box._replace(
        lower=np.where(whole, np.ceil(box.lower), box.lower),
        upper=np.where(whole, np.floor(box.upper), box.upper),
    )


def whole_design(
    search: Multistart,
    box: Box,
    form: StandardForm,
    whole: np.ndarray,
    relaxed: Candidate,
    max_nodes: int,
    report: Callable[[float], None] = lambda _: None,
) -> Candidate:
    """The best design whose entries marked `whole` are whole numbers.

    For each such design the other parameters are optimised anew. `report` hears the share of the
    whole numbers that has been ruled out.
    """
    box, nodes = whole_box(box, whole), 0
    tried: dict[tuple[float, ...], Candidate] = {}

    def fixed(x: np.ndarray) -> Candidate:
        x = np.where(whole, np.clip(x.round(), box.lower, box.upper), x)
        if (key := tuple(x[whole])) not in tried:
            lower, upper = (np.where(whole, x, bound) for bound in (box.lower, box.upper))
            tried[key] = search(box._replace(lower=lower, upper=upper), form, x)
        return tried[key]

    def best() -> Candidate:
        return min(tried.values(), key=lambda candidate: candidate.rank)

    def share_of(part: Box) -> float:
        return np.prod((part.upper - part.lower + 1) / (box.upper - box.lower + 1), where=whole)

    if (
        rounded := fixed(relaxed.descent.x)
    ).cost == np.inf and relaxed.verdict >= Verdict.INFEASIBLE:
        return rounded._replace(verdict=max(rounded.verdict, Verdict.INFEASIBLE), flat=())
    order = itertools.count()
    queue = [_Node(-np.inf, next(order), box, relaxed.descent.x)]
    while queue and queue[0].bound < best().cost:
        if nodes >= max_nodes:
            return best()._replace(verdict=Verdict.OUT_OF_STEPS, bound=queue[0].bound)
        report(1 - sum(share_of(node.box) for node in queue if node.bound < best().cost))
        node = heapq.heappop(queue)
        relaxation = search_or_refute(search, node.box, form, node.start)
        nodes += 1 + (not relaxation.descent.finished) * search.max_steps // _STEPS_IN_A_NODE
        if relaxation.verdict >= Verdict.INFEASIBLE:
            continue
        x = np.clip(relaxation.descent.x, node.box.lower, node.box.upper)
        rounded = fixed(x)
        # A relaxation bounds what lies within it only if it was solved. Its parent's bound holds.
        solved = relaxation.verdict <= Verdict.EDGE_OF_STABILITY
        bound = relaxation.cost if solved else node.bound
        fraction = whole * abs(x - x.round())
        # A relaxation at whole numbers may still beat that design, which loses whole servers.
        is_beaten = rounded.cost > relaxation.cost + search.tolerance * abs(relaxation.cost)
        if not solved or (is_beaten and not fraction.any()):
            fraction = whole * (node.box.upper - node.box.lower)
        if fraction.max() > 0:
            for half in _halves(node.box, int(fraction.argmax()), x):
                heapq.heappush(queue, _Node(bound, next(order), half, x))

    # Relaxations are solved locally, so for a problem that is not convex the bounds may err.
    centre = None
    while best() is not centre:
        if (nodes := nodes + (centre is not None)) > max_nodes:
            return best()._replace(verdict=Verdict.OUT_OF_STEPS, bound=-np.inf)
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
