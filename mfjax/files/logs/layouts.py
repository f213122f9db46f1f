"""Reading a column of many cells at once.

Cells that differ only in their digits have one layout, as "0000-00-00". A column has few of
those, so each is matched once, and its digits are then read as an array. That also gives both
readings of a date such as 01/02/2024, of which a parser of single cells must guess one.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mfjax.errors import InputError
from mfjax.files.numbers import cleaned, number

_ZEROS = str.maketrans("123456789", "0" * 9)
_PLAIN = re.compile(r" *[+-]?(0+[.,]?0*|[.,]0+)([eE][+-]?0+)? *")
_NOTHING = {"", "-", "--", "?", "n/a", "#n/a", "na", "nan", "nat", "null", "none", "\\n"}
_NOTHING |= {"unknown", "open", "ongoing"}


class Group:
    """The cells of one layout.

    Attributes:
        positions: In the column.
    """

    def __init__(self, layout: str, positions: np.ndarray, cells: np.ndarray) -> None:
        self.layout, self.positions, self.cells = layout, positions, cells
        self._digits: np.ndarray | None = None

    @property
    def is_empty(self) -> bool:
        return cleaned(self.layout) in _NOTHING

    def field(self, match: re.Match, name: str) -> np.ndarray:
        """The digits that a group of a match on the layout spans; 0 if it took no part."""
        start, end = match.span(name) if name in match.re.groupindex else (0, 0)
        if self._digits is None:
            width = len(self.layout)
            self._digits = self.cells.astype(f"U{width}").view(np.int32).reshape(-1, width)
        powers = 10.0 ** np.arange(end - start)[::-1]
        return (self._digits[:, start:end] - ord("0")) @ powers

    def fraction(self, match: re.Match, name: str) -> np.ndarray:
        return self.field(match, name) / 10.0 ** len(match[name] or "")

    def numbers(self, mark: str | None) -> np.ndarray:
        """With NaN for any that is no number, or may be either of two."""
        marks = {*self.layout} & {".", ","}
        if _PLAIN.fullmatch(self.layout) and marks <= {mark}:
            texts = [x.replace(",", ".") for x in self.cells] if "," in marks else self.cells
            values = np.fromiter(map(float, texts), float, len(texts))
            return np.where(np.isfinite(values), values, np.nan)
        return np.array([_number_or_nan(cell, mark) for cell in self.cells])


def groups(cells: list[str]) -> Iterator[Group]:
    layouts = "\0".join(cells).translate(_ZEROS).split("\0")
    if len(layouts) != len(cells):
        layouts = [cell.translate(_ZEROS) for cell in cells]
    codes, distinct = pd.factorize(np.array(layouts, object))
    order, array = np.argsort(codes, kind="stable"), np.array(cells, object)
    parts = np.split(order, np.cumsum(np.bincount(codes))[:-1]) if cells else []
    for layout, positions in zip(distinct, parts, strict=True):
        yield Group(layout, positions, array[positions])


def _number_or_nan(cell: str, mark: str | None) -> float:
    try:
        return np.nan if "%" in cell else number(cell, mark, "")
    except InputError:
        return np.nan
