"""Dividing the points of a sweep into cells of near neighbours, each with the box that holds it."""

import itertools
from typing import NamedTuple

import numpy as np

_WIDE = 100  # the ratio of a parameter's ends, from which distances are in its logarithm
_SAMPLED = 32  # points of a cell, from which its longest side is judged
_MOST_COMPARISONS = 2**22  # of boxes at once


class Space(NamedTuple):
    """The range of each number that varies in a sweep.

    Coordinates run from 0 to 1 across each range. Across a wide one they follow the logarithm.
    """

    least: np.ndarray
    greatest: np.ndarray

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Turn values [axis, point] into coordinates of the same shape."""
        rows = []
        for row, least, greatest in zip(values, self.least, self.greatest, strict=True):
            if least > 0 and greatest > _WIDE * least:
                row, least, greatest = np.log(row), np.log(least), np.log(greatest)
            rows.append((row - least) / (greatest - least or 1))
        return np.array(rows)

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn coordinates [axis, point] into values, none of which is outside the range."""
        rows = []
        for row, least, greatest in zip(coordinates, self.least, self.greatest, strict=True):
            if least > 0 and greatest > _WIDE * least:
                values = least * (greatest / least) ** row
            else:
                values = least + row * (greatest - least)
            rows.append(values.clip(least, greatest))
        return np.array(rows)


class Boxes(NamedTuple):
    """The lowest and the highest corner of each of several boxes, as [box, axis]."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, cells: np.ndarray, coordinates: np.ndarray) -> "Boxes":
        """Return the least box around each cell. `cells` are numbers of points, [cell, member]."""
        members = coordinates.take(cells, axis=1)
        return cls(members.min(-1).T, members.max(-1).T)

    def chosen(self, which: np.ndarray) -> "Boxes":
        return Boxes(self.low[which], self.high[which])

    def centres(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def widened(self) -> "Boxes":
        """Add half of the width on each side, within the space."""
        margin = (self.high - self.low) / 2
        return Boxes((self.low - margin).clip(0, 1), (self.high + margin).clip(0, 1))

    def anchors(self) -> np.ndarray:
        """Return the corners of each box and then its centre, as [axis, box, anchor]."""
        axes = self.low.shape[1]
        shares = np.array([*itertools.product([0, 1], repeat=axes), [0.5] * axes]).T[:, None]
        return self.low.T[..., None] * (1 - shares) + self.high.T[..., None] * shares

    def corner_weights(self, members: np.ndarray) -> np.ndarray:
        """Return the weights of multilinear interpolation, [box, corner, member].

        `members` are the coordinates of points in the boxes, as [axis, box, member].
        """
        weights = np.ones((len(self.low), 1, members.shape[-1]))
        for row, low, high in zip(members[::-1], self.low.T[::-1], self.high.T[::-1], strict=True):
            share = (row - low[:, None]) / np.where(high > low, high - low, 1)[:, None]
            upper = weights * share[:, None]
            weights = np.concat([weights - upper, upper], axis=1)
        return weights

    def touch(self, others: "Boxes") -> np.ndarray:
        """Tell for each box whether it has a point in common with any of the others."""
        touches = np.zeros(len(self.low), bool)
        step = max(1, _MOST_COMPARISONS // max(self.low.size, 1))
        for start in range(0, len(others.low), step):
            low, high = (x[start : start + step, None] for x in others)
            touches |= ((low <= self.high) & (high >= self.low)).all(-1).any(0)
        return touches


def split(cells: np.ndarray, coordinates: np.ndarray, most: int) -> np.ndarray:
    """Halve each cell across its longest side, until none has more than `most` members.

    Cells keep one size, so that they are the rows of an array. Of an odd number of members, the
    middle one goes to both halves.
    """
    while (size := cells.shape[1]) > most:
        sample = np.random.default_rng(0).integers(size, size=_SAMPLED)
        longest = np.ptp(coordinates.take(cells[:, sample], axis=1), axis=-1).argmax(0)
        along = coordinates.ravel()[longest[:, None] * coordinates.shape[1] + cells]
        cells = np.take_along_axis(cells, np.argpartition(along, size // 2), axis=1)
        half = -(-size // 2)
        cells = np.concat([cells[:, :half], cells[:, -half:]])
    return cells
