"""Finding the equilibria of many points, most of them by Newton's method from their neighbours.

To integrate a point takes some forty times as long as to polish a good guess. But only integration
tells which equilibrium a start leads to. So the points are divided into cells, and the corners and
the centre of each cell's box are integrated. These are its *anchors*. The points of a cell start
from an interpolation of the anchors' roots, and the results are accepted if all of this holds:

1. Every anchor has a stable equilibrium, and none is much nearer to oscillating than the others.
2. Newton's method leads from the centre's root to each corner's, so they lie on one branch.
3. At every point of the cell it contracts, to a root that lies among the anchors' roots. The same
   goes for the other traits of `fixed_point.Continued`.
4. The cell is not beside a *dispute*, whose cause could reach in between its anchors. That is a
   cell that fails test 1, or in which Newton's method leads to another root than a corner's own.
5. If there is a dispute anywhere, the cell's anchors do not oscillate. A path that swings to and
   fro can end in different basins from starts that are very close together.

Any other cell is split and tried again. A large cell may fail tests 2 and 3 merely by being large.
When cells are too small to pay for their anchors, every failure counts as a dispute, and the points
that are left are integrated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mfjax.core.status import Code
from mfjax.meanfield.fixed_point import Continued, Root
from mfjax.verbs.sweeps.cells import Boxes, Space, split

_MOST_POINTS_PER_ANCHOR = 128  # in a first cell; the anchors then take a quarter of the time
_LEAST_POINTS_PER_ANCHOR = 3
_LEAST_CELLS = 16  # so that a sweep of few points is still sampled across its range
_FEWEST_POINTS = 256  # fewer are integrated sooner than a second program is compiled
_SHRINK = 4  # the size of the cells in one round, over that in the next
_ENTRIES_AT_ONCE = 2**17  # of the guesses, so that they stay in the processor's cache

_WELL_DAMPED = 1  # as `stability.Decay` measures it
_LEAST_DAMPING_SHARE = 0.25  # of the largest; a parabola that reaches 0 in a cell falls below it


class Solvers(NamedTuple):
    """The two ways to solve points, which are given as values [axis, point].

    Attributes:
        integrate: Follows each point from its start.
        continue_from: Takes guesses too, as [point, entry].
    """

    integrate: Callable[[np.ndarray], Root]
    continue_from: Callable[[np.ndarray, np.ndarray], Continued]


def find_roots(values: np.ndarray, space: Space, solvers: Solvers) -> Root:
    """Return the root that each point's start leads to, with its status."""
    axes, points = values.shape
    anchors, finite = 2**axes + 1, np.flatnonzero(np.isfinite(values).all(0))
    smallest = _LEAST_POINTS_PER_ANCHOR * anchors
    if not axes or len(finite) < max(_FEWEST_POINTS, 2 * smallest):
        return solvers.integrate(values)

    search = _Search(values, space, solvers, finite)
    size = np.clip(len(finite) // _LEAST_CELLS, 2 * smallest, _MOST_POINTS_PER_ANCHOR * anchors)
    while size // _SHRINK >= smallest and search.open:
        search.try_cells(size, is_finest=False)
        size //= _SHRINK
    while search.open:  # a dispute can reopen larger cells
        search.try_cells(size, is_finest=True)

    is_left = np.ones(points, bool)
    for cells, _ in search.accepted:
        is_left[cells] = False
    if is_left.all():
        return solvers.integrate(values)
    roots = Root(search.roots, np.zeros(points, np.int8), np.zeros(points, bool))
    if is_left.any():
        integrated = solvers.integrate(values[:, is_left])
        for whole, part in zip(roots[:3], integrated, strict=False):
            whole[is_left] = part
    return roots


class _Anchors(NamedTuple):
    """What the anchors of some cells tell.

    Attributes:
        agree: Whether the first two tests hold in each cell.
        dispute: Whether they fail in a way that shows a dispute.
        oscillate: Whether any has a mode that is not well damped.
        corner_roots: [cell, corner, entry].
        least: [cell, 1 + trait, entry]: the lower bound for the root and the traits of a point.
        greatest: The upper bound.
    """

    agree: np.ndarray
    dispute: np.ndarray
    oscillate: np.ndarray
    corner_roots: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


class _Search:
    """The state of the search. An array of cells holds numbers of points, as [cell, member].

    Attributes:
        open: Arrays of the cells that are still to be tried.
        accepted: Arrays of the others, with their boxes.
        disputed_centres: Those of all disputes so far. A smaller cell's anchors could miss what
            one of them found, so no cell that holds one is accepted.
        roots: [point, entry]. It holds results for the points of the accepted cells.
    """

    def __init__(
        self, values: np.ndarray, space: Space, solvers: Solvers, finite: np.ndarray
    ) -> None:
        self.values, self.space, self.solvers = values, space, solvers
        with np.errstate(all="ignore"):  # a point that is not finite is in no cell
            self.coordinates = space.coordinates(values)
        self.extent = Boxes.around(finite[None], self.coordinates)
        self.open = [finite[None]]
        self.accepted: list[tuple[np.ndarray, Boxes]] = []
        self.roots: np.ndarray = np.empty(0)
        self.disputed_centres = np.empty((0, len(values)))

    def try_cells(self, size: int, is_finest: bool) -> None:
        """Split the open cells to `size` points at most, and accept those that pass every test."""
        cells = np.concat([split(some, self.coordinates, size) for some in self.open])
        boxes = self._boxes(cells)
        anchors = self._anchors(boxes)
        is_disputed = ~anchors.agree if is_finest else anchors.dispute
        self.disputed_centres = np.concat([self.disputed_centres, boxes.centres()[is_disputed]])

        passes = anchors.agree & ~boxes.touch(boxes.chosen(is_disputed).widened())
        if len(self.disputed_centres):
            passes &= ~anchors.oscillate
            passes &= ~boxes.touch(Boxes(self.disputed_centres, self.disputed_centres))
        tried = np.flatnonzero(passes)
        step = max(1, _ENTRIES_AT_ONCE // (cells.shape[1] * self.roots.shape[1]))
        for start in range(0, len(tried), step):
            some = tried[start : start + step]
            of_these = _Anchors(*(x[some] for x in anchors))
            passes[some] = self._solve_points(cells[some], boxes.chosen(some), of_these)
            is_disputed[some] = is_finest & ~passes[some]

        self.open = [cells[~passes]]
        self.accepted.append((cells[passes], boxes.chosen(passes)))
        self._reopen_beside(boxes.chosen(is_disputed))
        least_to_split = cells.shape[1] + 1 if is_finest else 0
        self.open = [some for some in self.open if len(some) and some.shape[1] >= least_to_split]

    def _reopen_beside(self, disputes: Boxes) -> None:
        """Take back the accepted cells of any round that lie beside these disputes."""
        kept = []
        for cells, boxes in self.accepted:
            is_beside = boxes.touch(disputes.widened())
            self.open.append(cells[is_beside])
            kept.append((cells[~is_beside], boxes.chosen(~is_beside)))
        self.accepted = kept

    def _boxes(self, cells: np.ndarray) -> Boxes:
        """Return the cells' boxes. Where another piece of the sweep begins, they reach into it.

        What fails in that piece is not seen from here, so the anchors must stand in for test 4.
        """
        tight = Boxes.around(cells, self.coordinates)
        wide = tight.widened()
        return Boxes(
            np.where(tight.low == self.extent.low, wide.low, tight.low),
            np.where(tight.high == self.extent.high, wide.high, tight.high),
        )

    def _anchors(self, boxes: Boxes) -> _Anchors:
        coordinates = boxes.anchors()
        axes, cells, count = coordinates.shape
        values = self.space.values(coordinates.reshape(axes, -1))
        # On a grid, cells share corners.
        distinct, numbers = np.unique(values, axis=1, return_inverse=True)
        found = self.solvers.integrate(distinct)
        roots, code, is_doubted, damping = (x[numbers.reshape(cells, count)] for x in found)
        if not self.roots.size:
            self.roots = np.empty((self.values.shape[1], roots.shape[-1]), roots.dtype)

        damping = np.minimum(damping, _WELL_DAMPED)
        are_stable = ((code == Code.OK) & ~is_doubted).all(1)
        are_stable &= damping.min(1) >= _LEAST_DAMPING_SHARE * damping.max(1)

        from_centre = np.where(are_stable[:, None], roots[:, -1], np.nan).repeat(count, axis=0)
        continued = _by_cell(self.solvers.continue_from(values, from_centre), cells)
        with np.errstate(all="ignore"):  # in cells that have failed already
            is_same = (abs(continued.state - roots) <= _rounding(abs(roots))).all(-1)
            least, greatest = _ranges(continued)
            slack = _slack(least, greatest)
            bounds = least - slack, greatest + slack
        agree = are_stable & (continued.is_regular & is_same).all(1)
        dispute = ~are_stable | (continued.is_regular & ~is_same).any(1)
        return _Anchors(agree, dispute, damping.min(1) < _WELL_DAMPED, roots[:, :-1], *bounds)

    def _solve_points(self, cells: np.ndarray, boxes: Boxes, anchors: _Anchors) -> np.ndarray:
        """Solve the points of some cells from their anchors, and tell which cells pass test 3."""
        weights = boxes.corner_weights(self.coordinates.take(cells, axis=1))
        guesses = (weights.swapaxes(1, 2) @ anchors.corner_roots).reshape(cells.size, -1)
        continued = self.solvers.continue_from(self.values.take(cells.ravel(), axis=1), guesses)
        self.roots[cells.ravel()] = continued.state
        continued = _by_cell(continued, len(cells))
        least, greatest = _ranges(continued)
        is_among_anchors = ((least >= anchors.least) & (greatest <= anchors.greatest)).all((1, 2))
        return continued.is_regular.all(1) & is_among_anchors


def _by_cell(continued: Continued, cells: int) -> Continued:
    return jax.tree.map(lambda x: x.reshape(cells, -1, *x.shape[1:]), continued)


def _ranges(continued: Continued) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of the roots and traits in each cell, as [cell, 1 + trait, entry]."""

    def over_members(extreme: np.ufunc, x: Any) -> np.ndarray:
        """Fold the members in halves. `min` would loop over the few entries, ten times slower."""
        while (count := x.shape[1]) > 1:
            x = extreme(x[:, : -(-count // 2)], x[:, count // 2 :])
        return x[:, 0]

    parts = continued.state[:, :, None], continued.traits
    least, greatest = (
        np.concat([over_members(extreme, x) for x in parts], axis=1)
        for extreme in (np.minimum, np.maximum)
    )
    return least, greatest


def _slack(least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """Return how far a point may lie outside the anchors' range, as [cell, 1 + trait, entry]."""
    sizes = np.maximum(abs(least), abs(greatest))
    slack = (greatest - least) / 2  # a smooth function may overshoot that range between anchors
    # The start and the drift there get none. Where they peak, another basin may form an island.
    slack[:, 1:-1] = 0
    # The entries of the last trait rise and fall freely. It is there to show a change of the
    # slowest mode, which would be large beside all of them.
    slack[:, -1] += sizes[:, -1].max(-1, keepdims=True) / 4
    return slack + _rounding(sizes)


def _rounding(sizes: np.ndarray) -> np.ndarray:
    """Return the differences that are within the solver's error, for sizes [..., entry]."""
    tolerance = np.finfo(sizes.dtype).eps ** 0.4
    return tolerance * (sizes + tolerance * sizes.max(-1, keepdims=True))
