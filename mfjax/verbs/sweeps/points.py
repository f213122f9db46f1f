"""The points of a sweep, a grid or a table, and the pieces that it is solved in."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mfjax.core.errors import InputError, check_length, check_names, has_unit
from mfjax.core.model import Model
from mfjax.core.periodic import Periodic
from mfjax.io.headers import check_not_misspelt

Piece = tuple[slice, ...]
"""A box of the points. Its points are consecutive in C order."""

_MOST_POINTS = 10**12  # terabytes in a store, and days of the quickest solves


@dataclasses.dataclass(frozen=True)
class Points:
    """Values of the parameters that vary.

    Attributes:
        columns: The axes of a grid, or the columns of a table.
        labels: Columns of a table that only pass through.
        is_grid: Whether every combination is meant, or every row.
        lists: The parameters that have a value for each segment of a period.
    """

    columns: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]
    is_grid: bool
    lists: tuple[str, ...] = ()

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.columns) if self.is_grid else ("point",)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.columns.values()))
        return lengths if self.is_grid else lengths[:1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> dict[str, Any]:
        def dims(name: str, values: np.ndarray) -> tuple[str, ...]:
            segment = (f"{name}_slot",) if name in self.lists and values.ndim > 1 else ()
            others = entry_dims(name, values.ndim - 1 - len(segment))
            return (name,) if self.is_grid else ("point", *segment, *others)

        return {name: (dims(name, x), x) for name, x in (self.labels | self.columns).items()}

    def ranges(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return the least and the greatest finite value of each parameter, entry by entry."""

        def extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            is_finite = np.isfinite(values)
            least = values.min(0, where=is_finite, initial=np.inf)
            return least, values.max(0, where=is_finite, initial=-np.inf)

        return {name: extremes(values) for name, values in self.columns.items()}

    def piece_shape(self, most: int) -> tuple[int, ...]:
        """The shape of pieces with `most` points at most, as even as they come."""
        shape = []
        for length in reversed(self.shape):
            shape.append(math.ceil(length / math.ceil(length / most)))
            most = max(1, most // length)
        return tuple(reversed(shape))

    def pieces(self, shape: tuple[int, ...]) -> Iterator[Piece]:
        axes = (
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(self.shape, shape, strict=True)
        )
        return itertools.product(*axes)

    def rows(self, piece: Piece) -> dict[str, np.ndarray]:
        """The parameters of a piece, with one row for each point."""
        if not self.is_grid:
            return {name: values[piece] for name, values in self.columns.items()}
        axes = [values[part] for values, part in zip(self.columns.values(), piece, strict=True)]
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)
        return {name: values.ravel() for name, values in zip(self.columns, mesh, strict=True)}


def entry_dims(name: str, count: int) -> tuple[str, ...]:
    """Names for the axes of something that is an array at each point."""
    return ("class",) if count == 1 else tuple(f"{name}_axis_{i}" for i in range(count))


def make_points(model: Model, grid: Any, points: Any) -> Points:
    """Check a grid or a table. Values are not checked: a bad one only marks its own point."""
    if (grid is None) == (points is None):
        raise InputError("Give one of grid= and points=, as grid={'arrival_rate': [1, 2, 3]}.")
    argument, given = ("points", points) if grid is None else ("grid", grid)
    if not hasattr(given, "keys"):
        raise InputError.of(argument, repr(given), "is not valid: pass {parameter: values}.")
    known = model.parameters
    columns, labels = {}, {}
    for name in given:
        check_length(str(name), given[name])
        is_quantity = name in known and has_unit(given[name])
        values = _column(name, model.converted(name, given[name]) if is_quantity else given[name])
        if name not in known and grid is None and values.dtype.kind in "OUS":
            check_not_misspelt(str(name), known)
            labels[str(name)] = values.astype(str).astype(object)
            continue
        model.check_switched_on([name])
        check_names([name], known, "parameter")
        values = _column(name, model.converted(name, values))
        shapes = [()] if grid is not None else [(), np.shape(known[name])]
        if values.dtype.kind not in "iuf" or values.shape[1:] not in shapes or not len(values):
            raise InputError.of(name, repr(given[name]), "is not valid: pass a list of numbers.")
        columns[name] = values.astype(float, copy=False)

    if not columns:
        raise InputError(f"{argument} names no parameter. Choose from: {', '.join(known)}.")
    if grid is None:
        columns, labels = _of_one_length(columns, labels)
    lists = model.changing if isinstance(model, Periodic) else ()
    found = Points(columns, labels, grid is not None, lists)
    if found.size > _MOST_POINTS:
        raise InputError(f"grid has {found.size:,} points: pass {_MOST_POINTS:,} at most.")
    return found


def _column(name: str, values: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(values))
    except ValueError:
        raise InputError.of(
            name, repr(values), "is not valid: its rows differ in length."
        ) from None


def _of_one_length(*tables: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    lengths = {name: len(values) for table in tables for name, values in table.items()}
    if len({*lengths.values()} - {1}) > 1:
        raise InputError(
            f"The columns of points differ in length: {lengths}. Give each one value a row, "
            "or use grid= for every combination."
        )
    size = max(lengths.values())
    return [
        {name: x if len(x) == size else np.repeat(x, size, axis=0) for name, x in table.items()}
        for table in tables
    ]
