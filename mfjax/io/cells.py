"""The one table reader: the cells of CSV, a workbook, JSON or JSON Lines, as people save them.

Text files are read a chunk of rows at a time, so their size is no limit.
"""

import contextlib
import csv
import dataclasses
import datetime
import io
import itertools
import operator
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfjax.core.errors import InputError, check_names
from mfjax.io import records
from mfjax.io.numbers import Number
from mfjax.io.text import Source, chosen

PLAUSIBLE = 0.5
"""The score of a row that may be a header, though it has no heading that the reader knows."""

_DELIMITERS = ";\t,|"
_HEADER_WITHIN = 100  # rows
_CHUNK = 2**12  # rows, which then stay in a processor's cache
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Score = Callable[[list[str]], float]
"""How many cells of a row are headings that the reader knows."""


class Chunk(NamedTuple):
    """The numbers of some rows in the file, from 1; and the cells of each column that was asked."""

    rows: np.ndarray
    columns: list[list[str]]


@dataclasses.dataclass
class Table:
    """The rows under the one with the best score. They can be gone through once.

    Attributes:
        headings: Trimmed; there are none if all rows score 0.
        header_row: Its number, from 1.
        delimiter: None for a workbook, and a comma for JSON, whose decimal mark is a point too.
        encoding: That of delimited text.
        repeated_headers: The numbers of the rows so far that only repeat the header.
    """

    headings: list[str]
    header_row: int
    delimiter: str | None
    _rows: Iterator[Any]
    _keys: list[records.Key] | None = None
    encoding: str | None = None
    repeated_headers: list[int] = dataclasses.field(default_factory=list)
    _rows_read: int = 0

    def chunks(self, positions: Sequence[int]) -> Iterator[Chunk]:
        """Without the empty rows. Cells may have spaces around them."""
        while rows := list(itertools.islice(self._rows, _CHUNK)):
            numbers = np.arange(len(rows)) + self.header_row + self._rows_read + 1
            self._rows_read += len(rows)
            if self._keys is not None:
                yield Chunk(numbers, [records.column(rows, self._keys[i]) for i in positions])
                continue
            if not self._are_regular(rows):
                numbers, rows = self._regular(numbers, rows)
            yield Chunk(numbers, [list(map(operator.itemgetter(i), rows)) for i in positions])

    def _are_regular(self, rows: list[list[str]]) -> bool:
        if {*map(len, rows)} != {len(self.headings)}:
            return False
        named = next(i for i, heading in enumerate(self.headings) if heading)
        cells = map(str.strip, map(operator.itemgetter(named), rows))
        return {"", self.headings[named]}.isdisjoint(cells)

    def _regular(self, numbers: np.ndarray, rows: list[list[str]]) -> tuple[np.ndarray, list]:
        kept, width = {}, len(self.headings)
        for number, row in zip(numbers.tolist(), map(_trimmed, rows), strict=True):
            if len(row) > width:
                remedy = "Give it one."
                if self.delimiter:
                    remedy = f"If {self.delimiter!r} is part of a value, put that value in quotes."
                raise InputError(
                    f"Row {number}, column {len(row)}: {row[-1]!r} has no heading. {remedy}"
                )
            if row == self.headings:
                self.repeated_headers.append(number)
            elif row:
                kept[number] = row + [""] * (width - len(row))
        return np.array(list(kept), int), list(kept.values())


class _Header(NamedTuple):
    score: float
    width: int
    position: int


@contextlib.contextmanager
def naming(path: str | Path) -> Iterator[None]:
    """Whatever goes wrong in reading a file becomes an `InputError` that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except csv.Error as error:
        raise InputError(f"{path}: {error}. Look for a quote that is never closed.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def open_table(source: Source, score: Score, encoding: str | None, sheet: str | None) -> Table:
    """In the encoding and with the delimiter, or the sheet, that scores best."""
    mark = source.read(len(_ZIP))
    if mark == _OLD_WORKBOOK:
        raise InputError(
            "This workbook is in the old .xls format, or has a password. Save it as .xlsx or CSV."
        )
    if mark == _ZIP:
        return _from_workbook(source.read(), score, sheet)
    texts = source.beginnings(encoding)
    name, text = next(iter(texts.items()))
    if records.is_json(text):
        return _from_records(records.records(source.blocks(chosen(name, texts))))
    return _from_text(source, texts, score)


def _best_header(rows: Iterable[list[str]], score: Score) -> _Header:
    first = enumerate(map(_trimmed, itertools.islice(rows, _HEADER_WITHIN)))
    headers = (_Header(score(row), len(row), position) for position, row in first)
    return max(headers, key=lambda header: header[:2], default=_Header(0, 0, 0))


def _under(header: _Header, rows: Iterator[list[str]], delimiter: str | None) -> Table:
    headings = next(itertools.islice(rows, header.position, None)) if header.score else []
    return Table(_trimmed(headings), header.position + 1, delimiter, rows)


def _trimmed(row: Iterable[str]) -> list[str]:
    cells = [cell if isinstance(cell, Number) else cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _from_records(rows: Iterator[dict[str, Any]]) -> Table:
    first = list(itertools.islice(rows, _CHUNK))
    keys = list(dict.fromkeys(key for record in first for key in records.keys_of(record)))
    return Table(
        [".".join(key).strip() for key in keys], 0, ",", itertools.chain(first, rows), keys
    )


def _from_workbook(data: bytes, score: Score, wanted: str | None) -> Table:
    sheets = _sheets(data)
    if wanted is not None:
        check_names([wanted], sheets, "sheet")
        sheets = {wanted: sheets[wanted]}
    headers = {name: _best_header(rows, score) for name, rows in sheets.items()}
    tables = [name for name, header in headers.items() if header.score > PLAUSIBLE]
    if len(tables) > 1:
        raise InputError(f"The sheets {tables} all hold such a table. Choose one with --sheet.")
    best = max(headers, key=headers.__getitem__, default=None)
    return (
        Table([], 0, None, iter(()))
        if best is None
        else _under(headers[best], iter(sheets[best]), None)
    )


def _sheets(data: bytes) -> dict[str, list[list[str]]]:
    """The visible sheets. A formula gives the value that it was saved with, and is not run."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and features that it drops
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in visible:
                sheet.reset_dimensions()  # some programs declare too few rows
            return {
                sheet.title: [_trimmed(map(_text, row)) for row in sheet.values]
                for sheet in visible
            }
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"This is not a workbook that can be read ({error}). Save it as .xlsx or CSV."
        ) from None


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Number(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _from_text(source: Source, texts: dict[str, str], score: Score) -> Table:
    headers = {
        (name, delimiter): _best_header(_rows(io.StringIO(text, newline=""), delimiter), score)
        for name, text in texts.items()
        for delimiter in _DELIMITERS
    }
    (name, delimiter), header = max(headers.items(), key=lambda item: item[1][:2])
    table = _under(header, _checked_rows(source, chosen(name, texts), delimiter), delimiter)
    return dataclasses.replace(table, encoding=name)


def _checked_rows(source: Source, encoding: str, delimiter: str) -> Iterator[list[str]]:
    quotes = 0

    def pieces() -> Iterator[Iterable[str]]:
        nonlocal quotes
        rest = ""
        for block in source.blocks(encoding):
            quotes += block.count('"')
            *lines, rest = io.StringIO(rest + block, newline="").readlines() or [""]
            yield lines
        yield [rest]

    yield from _rows(itertools.chain.from_iterable(pieces()), delimiter)
    if quotes % 2:
        for number, row in enumerate(_rows(itertools.chain.from_iterable(pieces()), delimiter), 1):
            if row and delimiter in row[-1] and "\n" in row[-1].strip():
                raise InputError(
                    f"Row {number}, column {len(row)}: a quote is never closed. Close it."
                )


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
