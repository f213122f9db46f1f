"""Ordering the unknowns of a sparse matrix as a narrow band of levels, with a small border.

The unknowns that meet far more others than the rest do go to the border. The rest are sorted by how
far along the matrix's graph they lie, much as by N. Gibbs, W. Poole and P. Stockmeyer (An Algorithm
for Reducing the Bandwidth and Profile of a Sparse Matrix, 1976), and cut into levels of one width.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mfjax.numerics.linear.banded import PADDING

_BORDERS_TRIED = 4
_LEAST_DROP = 1.1  # the ratio of the degrees on either side of a border that is worth a try


class Layout(NamedTuple):
    """The numbers of the unknowns in each level, as [level, place], and of those in the border."""

    levels: np.ndarray
    border: np.ndarray

    @property
    def colours(self) -> int:
        """The number of directional derivatives that give a whole Jacobian with this layout."""
        return 3 * self.levels.shape[1] + len(self.border)


def banded_layout(pattern: sparse.csr_array, most_colours: int) -> Layout | None:
    """Return the layout with the fewest colours, or None if none has `most_colours` or fewer."""
    graph = sparse.csr_array(pattern + pattern.T)
    degrees = np.diff(graph.indptr)
    by_degree = np.argsort(-degrees, kind="stable")
    best = None
    for count in _border_sizes(degrees[by_degree], most_colours):
        border, body = np.sort(by_degree[:count]), np.sort(by_degree[count:])
        levels = _levels(pattern[body][:, body], widest=(most_colours - count) // 3)
        if levels is not None:
            levels = np.where(levels == PADDING, PADDING, body[levels])
            best = Layout(_in_order_of_elimination(levels, pattern.diagonal()), border)
            most_colours = best.colours - 1
    return best


def _in_order_of_elimination(levels: np.ndarray, has_diagonal: np.ndarray) -> np.ndarray:
    """Sort each level so that later unknowns are eliminated first, as later levels are.

    An unknown with a zero on the diagonal goes last, by when the others have filled that in.
    """
    return np.take_along_axis(levels, np.lexsort((-levels, ~has_diagonal[levels])), axis=1)


def _border_sizes(falling_degrees: np.ndarray, most: int) -> list[int]:
    """List 0, and the few counts of unknowns after which the degree drops most steeply."""
    degrees = np.maximum(falling_degrees[: most + 1], 1)
    drops = degrees[:-1] / degrees[1:]
    steepest = np.argsort(-drops, kind="stable")[:_BORDERS_TRIED]
    return [*(int(i) + 1 for i in steepest if drops[i] >= _LEAST_DROP), 0]


def _levels(pattern: sparse.csr_array, widest: int) -> np.ndarray | None:
    """Cut the nodes into the narrowest levels such that each meets only the two beside it."""
    if widest < 1:
        return None
    graph = sparse.csr_array(pattern + pattern.T)
    size, order = graph.shape[0], _with_pivots_filled_in(_order_along(graph), pattern)
    place = np.argsort(order)
    rows, columns = graph.nonzero()
    # reach[i] is the last place that any of the places up to i meets.
    reach = np.arange(size)
    np.maximum.at(reach, place[rows], place[columns])
    reach = np.maximum.accumulate(reach)

    bandwidth = int((reach - np.arange(size)).max())
    for width in range(bandwidth // 2 + 1, min(max(bandwidth, 1), widest) + 1):
        for first_width in range(width, 0, -1):
            ends = np.arange(first_width - 1, size, width)
            if (reach[ends] <= ends + width).all():
                padding = width - first_width, (first_width - size) % width
                return np.pad(order, padding, constant_values=PADDING).reshape(-1, width)
    return None


def _with_pivots_filled_in(order: np.ndarray, pattern: sparse.csr_array) -> np.ndarray:
    """Move each unknown that has a zero on the diagonal in front of those that will fill it in.

    Those are the unknowns that it reads and that read it. Later unknowns are eliminated first, so
    wherever the levels are then cut, its pivot is no longer zero when its turn comes.
    """
    place = np.argsort(order).astype(float)
    unknowns, partners = pattern.multiply(pattern.T).nonzero()
    has_diagonal = pattern.diagonal().astype(bool)
    is_helped = ~has_diagonal[unknowns] & has_diagonal[partners]
    np.minimum.at(place, unknowns[is_helped], place[partners[is_helped]] - 0.5)
    return np.argsort(place, kind="stable")


def _order_along(graph: sparse.csr_array) -> np.ndarray:
    """Sort each connected part from one end to the other, beginning near its first node."""
    _, parts = csgraph.connected_components(graph, directed=False)

    def distances_from(nodes: np.ndarray) -> np.ndarray:
        return csgraph.dijkstra(graph, indices=nodes, unweighted=True, min_only=True)

    def furthest(distances: np.ndarray) -> np.ndarray:
        greatest = np.zeros(parts.max() + 1)
        np.maximum.at(greatest, parts, distances)
        return np.flatnonzero(distances == greatest[parts])

    _, first_nodes = np.unique(parts, return_index=True)
    # One node of the far end is enough to find the near end, also if the first lies in the middle.
    far_nodes = furthest(distances_from(first_nodes))
    _, one_of_each = np.unique(parts[far_nodes], return_index=True)
    from_near_end = distances_from(furthest(distances_from(far_nodes[one_of_each])))
    from_far_end = distances_from(furthest(from_near_end))
    return np.lexsort((from_near_end - from_far_end, parts))
