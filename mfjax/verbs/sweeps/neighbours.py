"""Finding the equilibria of many points, most of them by Newton's method from their neighbours.

To integrate a point takes some forty times as long as to polish a good guess. But only integration
tells which equilibrium a start leads to. So the points are divided into cells, and the corners and
the centre of each cell's box are integrated. These are its *anchors*. The points of a cell start
from an interpolation of the anchors' roots, and the results are accepted if all of this holds:

1. Every anchor has a stable equilibrium, and none is much nearer to oscillating than the others.
2. Newton's method leads from the centre's root to each corner's, so they lie on one branch.
3. At every point of the cell it contracts, to a root that lies among the anchors' roots. The same
   goes for the start, the drift there, and the responses that `fixed_point.Continued` holds.
4. The cell is not beside a *dispute*, whose cause could reach in between its anchors. That is a
   cell that fails test 1, or in which Newton's method leads to another root than a corner's own.
5. If there is a dispute among these points, the cell's anchors do not oscillate. A path that swings
   to and fro can end in different basins from starts that are very close together.

Any other cell is split and tried again. A large cell may fail tests 2 and 3 merely by being large.
When cells are too small to pay for their anchors, every failure counts as a dispute, and the points
that are left are integrated. A region that lies between anchors, and shows in none of the
quantities of test 3, is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mfjax.core.runtime.tracing import taken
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
    for accepted in search.accepted:
        is_left[accepted.cells] = False
    if is_left.all():
        return solvers.integrate(values)
    roots = Root(search.roots, np.full(points, Code.OK, np.int8), np.zeros(points, bool))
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
        bounds: Those within which test 3 wants the points.
    """

    agree: np.ndarray
    dispute: np.ndarray
    oscillate: np.ndarray
    corner_roots: np.ndarray
    bounds: "_Ranges"


class _Accepted(NamedTuple):
    """Cells of one size that have passed so far, with what may yet reopen them."""

    cells: np.ndarray
    boxes: Boxes
    oscillate: np.ndarray


class _Search:
    """The state of the search. An array of cells holds numbers of points, as [cell, member].

    Attributes:
        open: Arrays of the cells that are still to be tried.
        accepted: The cells that have passed.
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
        self.accepted: list[_Accepted] = []
        self.roots: np.ndarray = np.empty(0)
        self.disputed_centres = np.empty((0, len(values)))

    def try_cells(self, size: int, is_finest: bool) -> None:
        """Split the open cells to `size` points at most, and accept those that pass every test."""
        cells = np.concat([split(some, self.coordinates, size) for some in self.open])
        boxes = self._boxes(cells)

        # Tests 1 and 2. Disputes come first, so that no points are solved in vain.
        anchors = self._anchors(boxes)
        disputes = boxes.chosen(~anchors.agree if is_finest else anchors.dispute)
        self.open = []
        self._note(disputes)
        candidates = anchors.agree & ~self._is_affected(boxes, anchors.oscillate, disputes)

        # Test 3.
        passes, numbers = np.zeros(len(cells), bool), np.flatnonzero(candidates)
        step = max(1, _ENTRIES_AT_ONCE // (cells.shape[1] * self.roots.shape[1]))
        for start in range(0, len(numbers), step):
            some = numbers[start : start + step]
            passes[some] = self._solve_points(cells[some], boxes.chosen(some), taken(anchors, some))
        self.accepted.append(taken(_Accepted(cells, boxes, anchors.oscillate), passes))
        self.open.append(cells[~passes])

        self.open = [some for some in self.open if len(some)]
        if is_finest:
            self._note(boxes.chosen(candidates & ~passes))
            # A cell that cannot be split again is given up, and its points are left to integrate.
            self.open = [some for some in self.open if len(some) and some.shape[1] > size]

    def _note(self, disputes: Boxes) -> None:
        """Remember new disputes, and reopen the accepted cells that they affect."""
        self.disputed_centres = np.concat([self.disputed_centres, disputes.centres()])
        for i, accepted in enumerate(self.accepted):
            is_affected = self._is_affected(accepted.boxes, accepted.oscillate, disputes)
            self.open.append(accepted.cells[is_affected])
            self.accepted[i] = taken(accepted, ~is_affected)

    def _is_affected(self, boxes: Boxes, oscillate: np.ndarray, disputes: Boxes) -> np.ndarray:
        """Tell which cells fail tests 4 and 5, or hold the centre of an earlier dispute."""
        centres = self.disputed_centres
        is_near = boxes.touch(disputes.widened()) | boxes.touch(Boxes(centres, centres))
        return is_near | oscillate & (len(centres) > 0)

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
            bounds = _Ranges.over_members(continued).with_slack()
        agree = are_stable & (continued.is_regular & is_same).all(1)
        dispute = ~are_stable | (continued.is_regular & ~is_same).any(1)
        return _Anchors(agree, dispute, damping.min(1) < _WELL_DAMPED, roots[:, :-1], bounds)

    def _solve_points(self, cells: np.ndarray, boxes: Boxes, anchors: _Anchors) -> np.ndarray:
        """Solve the points of some cells from their anchors, and tell which cells pass test 3."""
        weights = boxes.corner_weights(self.coordinates.take(cells, axis=1))
        guesses = (weights.swapaxes(1, 2) @ anchors.corner_roots).reshape(cells.size, -1)
        values = self.values.take(cells.ravel(), axis=1)
        continued = _by_cell(self.solvers.continue_from(values, guesses), len(cells))
        passes = continued.is_regular.all(1) & anchors.bounds.hold(_Ranges.over_members(continued))
        # Two cells can share a point, so one that fails must not write to it.
        self.roots[cells[passes]] = continued.state[passes]
        return passes


def _by_cell(continued: Continued, cells: int) -> Continued:
    return jax.tree.map(lambda x: x.reshape(cells, len(x) // cells, *x.shape[1:]), continued)


class _Range(NamedTuple):
    """The least and the greatest value of each entry in each cell, as [cell, ..., entry]."""

    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def over_members(cls, values: np.ndarray) -> "_Range":
        """Fold axis 1 in halves. `min` would loop over the few entries, ten times slower."""
        least = greatest = values
        while (count := least.shape[1]) > 1:
            first, second = np.s_[:, : -(-count // 2)], np.s_[:, count // 2 :]
            least = np.minimum(least[first], least[second])
            greatest = np.maximum(greatest[first], greatest[second])
        return cls(least[:, 0], greatest[:, 0])

    def widened(self, of_width: float, of_largest_entry: float) -> "_Range":
        """Add rounding on each side, and these shares of the range and of the largest entry."""
        sizes = np.maximum(abs(self.least), abs(self.greatest))
        slack = _rounding(sizes) + of_width * (self.greatest - self.least)
        slack += of_largest_entry * sizes.max(-1, keepdims=True)
        return _Range(self.least - slack, self.greatest + slack)

    def holds(self, other: "_Range") -> np.ndarray:
        is_inside = (other.least >= self.least) & (other.greatest <= self.greatest)
        return np.asarray(is_inside.all(tuple(range(1, is_inside.ndim))))


class _Ranges(NamedTuple):
    """The range of each quantity of `Continued`."""

    state: _Range
    at_start: _Range
    responses: _Range

    @classmethod
    def over_members(cls, continued: Continued) -> "_Ranges":
        return cls(*(_Range.over_members(getattr(continued, name)) for name in cls._fields))

    def with_slack(self) -> "_Ranges":
        """Turn the anchors' ranges into bounds for the points between them."""
        return _Ranges(
            # A smooth function may overshoot a little between the anchors.
            state=self.state.widened(of_width=0.5, of_largest_entry=0),
            # Where the start or its drift has a peak, another basin may form an island.
            at_start=self.at_start.widened(of_width=0, of_largest_entry=0),
            # These entries rise and fall freely. A change of mode is large beside all of them.
            responses=self.responses.widened(of_width=0.5, of_largest_entry=0.25),
        )

    def hold(self, others: "_Ranges") -> np.ndarray:
        """Tell for each cell whether the other ranges lie within these."""
        return np.all(list(map(_Range.holds, self, others)), axis=0)


def _rounding(sizes: np.ndarray) -> np.ndarray:
    """Return the differences that are within the solver's error, for sizes [..., entry]."""
    tolerance = np.finfo(sizes.dtype).eps ** 0.4
    return tolerance * (sizes + tolerance * sizes.max(-1, keepdims=True))
