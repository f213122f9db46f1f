"""Reading a table of parameters from a CSV file, as spreadsheets and people save it."""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfjax.analysis.sweeps.headers import check_not_misspelt, parameter_named
from mfjax.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1252", "cp1253", "cp437", "mac_roman", "cp932", "gbk"
_DELIMITERS = ";\t,|"
_HEADER_WITHIN = 100  # rows

_DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*(?P<rest>[.,]\d+)?"
)


class Sheet(NamedTuple):
    """The columns that are parameters, as numbers; and the others, as text."""

    parameters: dict[str, np.ndarray]
    others: dict[str, np.ndarray]


class _Layout(NamedTuple):
    recognised: int
    width: int
    text: str
    delimiter: str
    header_row: int


def read_sheet(path: str | Path, known: Collection[str], encoding: str | None = None) -> Sheet:
    """Read the rows under the first row that names `known` parameters.

    Raises:
        InputError: With the row, the column and the cause, for anything ambiguous.
    """
    try:
        layout = _find_layout(Path(path).read_bytes(), known, encoding)
        return _read(layout, known)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _find_layout(data: bytes, known: Collection[str], encoding: str | None) -> _Layout:
    """The encoding, delimiter and row under which the most parameters are recognised."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("This is a workbook. Save the sheet as CSV.")
    texts = _decodings(data, encoding)
    layouts = [
        _Layout(
            sum(bool(parameter_named(c, known)) for c in row), len(row), text, delimiter, number
        )
        for text in texts.values()
        for delimiter in _DELIMITERS
        for number, row in zip(range(_HEADER_WITHIN), _rows(text, delimiter), strict=False)
    ]
    best = max(layouts, key=lambda layout: layout[:2], default=None)
    if best is None or not best.recognised:
        raise InputError(f"No row names a parameter. Head the columns with: {', '.join(known)}.")
    if len(texts) > 1:
        guess = next(name for name, text in texts.items() if text is best.text)
        warnings.warn(
            f"The file is not in Unicode, and was read as {guess}. If its text comes out wrong, "
            "pass --encoding, or save it as UTF-8.",
            stacklevel=3,
        )
    return best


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
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        row = [cell.strip() for cell in row]
        while row and not row[-1]:
            row.pop()
        yield row


def _read(layout: _Layout, known: Collection[str]) -> Sheet:
    numbered = list(enumerate(_rows(layout.text, layout.delimiter), 1))
    header = numbered[layout.header_row][1]
    rows = {n: row for n, row in numbered[layout.header_row + 1 :] if row and row != header}
    if not rows:
        raise InputError(f"There are no rows under the header in row {layout.header_row + 1}.")
    for number, row in rows.items():
        if len(row) > len(header):
            raise InputError(
                f"Row {number}, column {len(row)}: {row[-1]!r} has no heading. If "
                f"{layout.delimiter!r} is part of a value, put that value in quotes."
            )
        if (
            any(layout.delimiter in cell and "\n" in cell for cell in row[-1:])
            and layout.text.count('"') % 2
        ):
            raise InputError(f"Row {number}, column {len(row)}: a quote is never closed. Close it.")

    last = max(rows)
    if len(rows) > 2 and rows[last][0].casefold().rstrip(":") in ("total", "totals", "sum"):
        raise InputError(f"Row {last}, column 1: this row looks like a total. Remove or rename it.")

    parameters: dict[str, tuple[str, list[str]]] = {}
    others: dict[str, np.ndarray] = {}
    for index, heading in enumerate(header):
        cells = [row[index] if index < len(row) else "" for row in rows.values()]
        name, place = parameter_named(heading, known), f"column {index + 1} ({heading})"
        where = f"Row {layout.header_row + 1}, {place}"
        if name in parameters or heading in others:
            raise InputError(f"{where}: {name or heading} is given twice. Remove one column.")
        if name:
            parameters[name] = place, cells
        elif heading or any(cells):
            numeric = any(cells) and all(_DECIMAL.fullmatch(_clean(c)) for c in cells if c)
            try:
                check_not_misspelt(heading, known, numeric)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            others[heading or f"column_{index + 1}"] = np.array(cells, object)

    mark = _decimal_mark([c for _, cells in parameters.values() for c in cells], layout.delimiter)
    numbers = {
        name: np.array(
            [_number(c, mark, f"Row {n}, {place}") for n, c in zip(rows, cells, strict=True)]
        )
        for name, (place, cells) in parameters.items()
    }
    return Sheet(numbers, others)


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return cell.strip().lower().removeprefix("'")


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The file's decimal mark, from the numbers that can be read only one way."""
    marks = set()
    for cell in {_clean(cell).rstrip("% ") for cell in cells}:
        grouped = _GROUPED.fullmatch(cell)
        certain = (grouped["rest"] or "") if grouped else cell
        marks |= {*certain} & {".", ","}
    if not marks:
        # Semicolons go with decimal commas, but also stand in files that have none.
        return "," if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else None


def _number(cell: str, mark: str | None, where: str) -> float:
    text = _clean(cell)
    text, divisor = (text[:-1].strip(), 100) if text.endswith("%") else (text, 1)
    if grouped := _GROUPED.fullmatch(text):
        group = grouped["group"]
        if group not in ".," or text.count(group) > 1 or grouped["rest"]:
            text = text if (grouped["rest"] or " ")[0] == group != " " else text.replace(group, "")
        elif group != mark:
            raise InputError(
                f"{where}: {cell!r} is ambiguous, as {group!r} may mark decimals or thousands. "
                "Write it without a thousands separator, and use one decimal mark throughout."
            )
    if not _DECIMAL.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        cause = f"{cell!r} is not a number" if cell else "the cell is empty"
        raise InputError(f"{where}: {cause}. Enter a number, such as 4.5.")
    return value / divisor
