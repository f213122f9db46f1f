"""Reading a table of parameters from a CSV file or a workbook."""

import csv
import math
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfjax import units
from mfjax.errors import InputError
from mfjax.files.cells import Cells, Number, read_cells
from mfjax.files.headers import check_not_misspelt, parameter_named
from mfjax.files.names import unused

_DECIMAL = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_UNIT = re.compile(r"\d.*[a-zμ]$")
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*(?P<rest>[.,]\d+)?"
)


class Sheet(NamedTuple):
    """The columns that are parameters, as numbers; and the others, as text."""

    parameters: dict[str, np.ndarray]
    others: dict[str, np.ndarray]


def read_sheet(
    path: str | Path,
    known: Collection[str],
    encoding: str | None = None,
    sheet: str | None = None,
    exact: Collection[str] = (),
    with_units: Collection[str] = (),
) -> Sheet:
    """Read the rows under the row that names the most `known` parameters.

    The `exact` ones are read too, but a heading that is only like them is not taken for a slip.
    Those `with_units` stay texts if any cell of theirs has a unit; then all must.

    Raises:
        InputError: With the row, the column and the cause, for anything ambiguous.
    """

    def recognised(row: list[str]) -> int:
        return sum(bool(parameter_named(cell, [*known, *exact])) for cell in row)

    try:
        cells = read_cells(Path(path).read_bytes(), recognised, encoding, sheet)
        return _read(cells, known, exact, with_units)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _read(
    table: Cells, known: Collection[str], exact: Collection[str], with_units: Collection[str]
) -> Sheet:
    if table.header is None:
        raise InputError(f"No row names a parameter. Head the columns with: {', '.join(known)}.")
    header, header_row = table.rows[table.header], table.header + 1
    below = enumerate(table.rows[header_row:], header_row + 1)
    rows = {number: row for number, row in below if row and row != header}
    if not rows:
        raise InputError(f"There are no rows under the header in row {header_row}.")
    for number, row in rows.items():
        if len(row) > len(header):
            remedy = "Give it one."
            if table.delimiter:
                remedy = f"If {table.delimiter!r} is part of a value, put that value in quotes."
            raise InputError(
                f"Row {number}, column {len(row)}: {row[-1]!r} has no heading. {remedy}"
            )

    last = max(rows)
    if len(rows) > 2 and rows[last][0].casefold().rstrip(":") in ("total", "totals", "sum"):
        raise InputError(f"Row {last}, column 1: this row looks like a total. Remove or rename it.")

    parameters: dict[str, tuple[str, list[str]]] = {}
    others: dict[str, np.ndarray] = {}
    for index, heading in enumerate(header):
        cells = [row[index] if index < len(row) else "" for row in rows.values()]
        name, place = parameter_named(heading, [*known, *exact]), f"column {index + 1} ({heading})"
        where = f"Row {header_row}, {place}"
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
            label = heading or unused(f"column_{index + 1}", header)
            others[str(label)] = np.array(list(map(str, cells)), object)

    typed = [c for _, cells in parameters.values() for c in cells if not isinstance(c, Number)]
    mark = _decimal_mark(typed, table.delimiter)
    values = {}
    for name, (place, cells) in parameters.items():
        places = [f"Row {number}, {place}" for number in rows]
        is_typed = name in with_units and any(_UNIT.search(_clean(cell)) for cell in cells)
        read = _with_unit if is_typed else _number
        values[name] = np.array([read(c, mark, at) for c, at in zip(cells, places, strict=True)])
    return Sheet(values, others)


def _with_unit(cell: str, mark: str | None, where: str) -> str:
    text = cell.replace(",", ".") if mark == "," else cell
    try:
        if units.parsed("the cell", text).dimension:
            return text
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    raise InputError(f"{where}: {cell!r} has no unit, but others in its column have. Add one.")


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u200b", "")
    return cell.strip().lower().removeprefix("'")


def _decimal_mark(cells: list[str], delimiter: str | None) -> str | None:
    """The file's decimal mark, from the numbers that can be read only one way."""
    marks = set()
    for cell in {_clean(cell).rstrip("% ") for cell in cells}:
        grouped = _GROUPED.fullmatch(cell)
        certain = (grouped["rest"] or "") if grouped else cell
        marks |= {*certain} & {".", ","}
    if not marks:
        # Semicolons go with decimal commas, but also stand in files that have none.
        return {";": ",", None: None}.get(delimiter, ".")
    return marks.pop() if len(marks) == 1 else None


def _number(cell: str, mark: str | None, where: str) -> float:
    if isinstance(cell, Number):
        return float(cell)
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
