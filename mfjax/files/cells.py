"""The cells of a table in a CSV file or a workbook, as spreadsheets and people save them."""

import codecs
import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from mfjax.errors import InputError, check_names

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1252", "cp1253", "cp437", "mac_roman", "cp932", "gbk"
_DELIMITERS = ";\t,|"
_HEADER_WITHIN = 100  # rows
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

Score = Callable[[list[str]], int]
"""How many cells of a row are headings that the reader knows."""


class Number(str):
    """The text of a workbook's cell that holds a number, which therefore has only one reading."""


class Cells(NamedTuple):
    """Rows of trimmed text, without empty cells at their ends.

    Attributes:
        header: The position of the row with the best score, or None if all score 0.
        delimiter: None for a workbook.
    """

    rows: list[list[str]]
    header: int | None
    delimiter: str | None


class _Header(NamedTuple):
    score: int
    width: int
    position: int


def read_cells(data: bytes, score: Score, encoding: str | None, sheet: str | None) -> Cells:
    """Read a file in the encoding and with the delimiter, or the sheet, that scores best."""
    if data.startswith(_OLD_WORKBOOK):
        raise InputError(
            "This workbook is in the old .xls format, or has a password. Save it as .xlsx or CSV."
        )
    if data.startswith(_ZIP):
        return _from_workbook(data, score, sheet)
    return _from_text(data, score, encoding)


def _best_header(rows: Iterable[list[str]], score: Score) -> _Header:
    first = enumerate(itertools.islice(rows, _HEADER_WITHIN))
    headers = (_Header(score(row), len(row), position) for position, row in first)
    return max(headers, key=lambda header: header[:2], default=_Header(0, 0, 0))


def _trimmed(row: Iterable[str]) -> list[str]:
    cells = [cell if isinstance(cell, Number) else cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _from_workbook(data: bytes, score: Score, wanted: str | None) -> Cells:
    sheets = _sheets(data)
    if wanted is not None:
        check_names([wanted], sheets, "sheet")
        sheets = {wanted: sheets[wanted]}
    headers = {name: _best_header(rows, score) for name, rows in sheets.items()}
    tables = [name for name, header in headers.items() if header.score]
    if len(tables) > 1:
        raise InputError(f"The sheets {tables} all hold such a table. Choose one with --sheet.")
    if not tables:
        return Cells([], None, None)
    return Cells(sheets[tables[0]], headers[tables[0]].position, None)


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


def _from_text(data: bytes, score: Score, encoding: str | None) -> Cells:
    texts = _decodings(data, encoding)
    headers = {
        (name, delimiter): _best_header(_rows(text, delimiter), score)
        for name, text in texts.items()
        for delimiter in _DELIMITERS
    }
    (name, delimiter), header = max(headers.items(), key=lambda item: item[1][:2])
    if not header.score:
        return Cells([], None, delimiter)
    _warn_if_guessed(name, texts)
    rows = list(_rows(texts[name], delimiter))
    if texts[name].count('"') % 2:
        for number, row in enumerate(rows, 1):
            if row and delimiter in row[-1] and "\n" in row[-1]:
                raise InputError(
                    f"Row {number}, column {len(row)}: a quote is never closed. Close it."
                )
    return Cells(rows, header.position, delimiter)


def decoded(data: bytes, encoding: str | None) -> str:
    """The text of a file that has no headings to tell its encoding by."""
    texts = _decodings(data, encoding)
    name = next(iter(texts))
    _warn_if_guessed(name, texts)
    return texts[name]


def _warn_if_guessed(name: str, texts: dict[str, str]) -> None:
    if len(texts) > 1:
        warnings.warn(
            f"The file is not in Unicode, and was read as {name}. If its text comes out wrong, "
            "pass --encoding, or save it as UTF-8.",
            stacklevel=5,
        )


def _decodings(data: bytes, encoding: str | None) -> dict[str, str]:
    """The text in each encoding that it may be in."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and b"\0" in data.rstrip(b"\0"):
        if data.count(0) < len(data) / 8:
            row = data[: data.index(0)].count(b"\n") + 1
            raise InputError(f"Row {row} holds a NUL character. Remove it.")
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    for candidates in [[encoding]] if encoding else [["utf-8"], _CODE_PAGES]:
        texts = {}
        for name in candidates:
            try:
                texts[name] = data.decode(name).replace("\ufeff", "").rstrip("\x1a\0")
            except UnicodeError:
                continue
            except LookupError:
                raise InputError(f"Unknown encoding {name!r}. Pass one such as cp1250.") from None
        if texts:
            return texts
    raise InputError(f"This is not text in {encoding}. Save it as CSV in UTF-8.")


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline="")
    return map(_trimmed, csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
