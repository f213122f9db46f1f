"""Reading a table of parameters."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfjax.core import units
from mfjax.core.errors import InputError
from mfjax.io.cells import Table, naming, open_table
from mfjax.io.headers import check_not_misspelt, parameter_named
from mfjax.io.names import unused
from mfjax.io.numbers import DECIMAL, Number, cleaned, decimal_mark, number
from mfjax.io.text import Source

_UNIT = re.compile(r"\d.*[a-zμ]$")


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

    with naming(path):
        return _read(
            open_table(Source(path), recognised, encoding, sheet), known, exact, with_units
        )


def _read(
    table: Table, known: Collection[str], exact: Collection[str], with_units: Collection[str]
) -> Sheet:
    header, header_row = table.headings, table.header_row
    if not any(parameter_named(heading, [*known, *exact]) for heading in header):
        raise InputError(f"No row names a parameter. Head the columns with: {', '.join(known)}.")
    rows = {
        int(row): [cell if isinstance(cell, Number) else cell.strip() for cell in cells]
        for chunk in table.chunks(range(len(header)))
        for row, *cells in zip(chunk.rows, *chunk.columns, strict=True)
    }
    if not rows:
        raise InputError(f"There are no rows under the header in row {header_row}.")

    last = max(rows)
    if len(rows) > 2 and rows[last][0].casefold().rstrip(":") in ("total", "totals", "sum"):
        raise InputError(f"Row {last}, column 1: this row looks like a total. Remove or rename it.")

    parameters: dict[str, tuple[str, list[str]]] = {}
    others: dict[str, np.ndarray] = {}
    for index, heading in enumerate(header):
        cells = [row[index] for row in rows.values()]
        name, place = parameter_named(heading, [*known, *exact]), f"column {index + 1} ({heading})"
        where = f"Row {header_row}, {place}"
        if name in parameters or heading in others:
            raise InputError(f"{where}: {name or heading} is given twice. Remove one column.")
        if name:
            parameters[name] = place, cells
        elif heading or any(cells):
            numeric = any(cells) and all(DECIMAL.fullmatch(cleaned(c)) for c in cells if c)
            try:
                check_not_misspelt(heading, known, numeric)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
            label = heading or unused(f"column_{index + 1}", header)
            others[str(label)] = np.array(list(map(str, cells)), object)

    typed = [c for _, cells in parameters.values() for c in cells if not isinstance(c, Number)]
    mark = decimal_mark(typed, table.delimiter)
    values = {}
    for name, (place, cells) in parameters.items():
        places = [f"Row {row}, {place}" for row in rows]
        is_typed = name in with_units and any(_UNIT.search(cleaned(cell)) for cell in cells)
        read = _with_unit if is_typed else number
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
