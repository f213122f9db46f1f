"""Any log as columns under headings: a DataFrame, Parquet, a known format, or any other table."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from mfjax.core.errors import InputError
from mfjax.io import text
from mfjax.io.cells import Chunk, Score, Table, open_table
from mfjax.io.numbers import Number
from mfjax.logs.columns import Column, flags
from mfjax.logs.formats import Known, known_format

_SAMPLE = 2000  # rows, which tell the decimal mark and what a column holds
_PARQUET = b"PAR1"


class Cells(NamedTuple):
    """The numbers of the rows, the columns that were asked, and other rows' numbers by reason."""

    rows: np.ndarray
    columns: list[Column]
    skipped: dict[str, np.ndarray]


class Frame(NamedTuple):
    """It can be read once.

    Attributes:
        sample: For each heading, its first cells.
        delimiter: As that of a `Table`.
    """

    headings: list[str]
    sample: list[list[str]]
    read: Callable[[list[int]], Cells]
    delimiter: str | None = ","
    known: Known | None = None


def open_frame(source: Any, score: Score, how: Any) -> Frame:
    """`how` is a `Format`."""
    if isinstance(source, pd.DataFrame):
        is_timed = (
            isinstance(source.index, pd.DatetimeIndex) and source.select_dtypes("datetime").empty
        )
        table = (
            source.reset_index(names=source.index.name or "time", allow_duplicates=True)
            if is_timed
            else source
        )
        arrays = [_array(column) for _, column in table.items()]
        return _of_arrow(pa.table(arrays, [str(x).strip() for x in table]), first_row=2)
    if source.read(len(_PARQUET)) == _PARQUET:
        return _of_parquet(source)
    if (known := known_format(source, how)) is not None and known.read is not None:
        table, rows, skipped = known.read(source, how)
        frame = _of_arrow(table, first_row=1)
        return frame._replace(read=lambda x: Cells(rows, frame.read(x)[1], skipped), known=known)
    table = open_table(source, score, how.encoding, how.sheet)
    if not table.headings:
        raise InputError("No row is a header. Put the names of the columns above them.")
    first = next(table.chunks(range(len(table.headings))), None)
    if first is None:
        raise InputError("There are no rows under the header.")
    sample = [[x for x in cells[:_SAMPLE] if not isinstance(x, Number)] for cells in first.columns]
    return Frame(
        table.headings, sample, partial(_read, source, table, first), table.delimiter, known
    )


def _array(column: pd.Series) -> Column:
    with contextlib.suppress(pa.ArrowException):
        return _decoded(pa.array(column, from_pandas=True))
    return pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)


def _decoded(column: Column) -> Column:
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), ",")
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def _of_arrow(table: pa.Table, first_row: int) -> Frame:
    def read(positions: list[int]) -> Cells:
        rows = np.arange(first_row, first_row + len(table), dtype=np.int32)
        return Cells(rows, [_decoded(table[i]) for i in positions], {})

    is_text = [str(x.type).endswith("string") for x in table.columns]
    sample = [x[: _SAMPLE * y].drop_null().to_pylist() for x, y in zip(table, is_text, strict=True)]
    return Frame(table.column_names, sample, read)


def _of_parquet(source: text.Source) -> Frame:
    from pyarrow import parquet

    try:
        return _of_arrow(parquet.read_table(pa.BufferReader(source.read())).flatten(), first_row=1)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}). Copy it again.") from None


def _read(source: text.Source, table: Table, first: Chunk, positions: list[int]) -> Cells:
    if table.encoding and (cells := _read_regular(source, table, first, positions)):
        return cells

    def array(cells: list[str]) -> Column:
        if table.delimiter is None:  # with an exponent, a workbook's number has only one reading
            cells = [
                f"{x}e0" if type(x) is Number and "." in x and "e" not in x else x for x in cells
            ]
        return pa.array([x or None for x in cells], pa.string())

    chunks = itertools.chain(
        [Chunk(first.rows, [first.columns[i] for i in positions])], table.chunks(positions)
    )
    rows, *columns = zip(
        *((x.rows.astype(np.int32), *map(array, x.columns)) for x in chunks), strict=True
    )
    skipped = {"left out: the header again": np.array(table.repeated_headers, int)}
    return Cells(np.concat(rows), [*map(pa.chunked_array, columns)], skipped)


def _read_regular(
    source: text.Source, table: Table, first: Chunk, positions: list[int]
) -> Cells | None:
    """By Arrow, which is many times quicker; if the file is large, and each line is a whole row."""
    if len(source.read(text.BLOCK)) < text.BLOCK or table.encoding != "utf-8":
        return None
    names, lines, ends_line = [*map(str, range(len(table.headings)))], 0, True
    with source.open() as file:
        while block := file.read(text.BLOCK):
            lines, ends_line = lines + block.count(b"\n"), block.endswith(b"\n")
    wanted = [names[i] for i in positions]
    options = (
        csv.ReadOptions(column_names=names, skip_rows=table.header_row),
        csv.ParseOptions(delimiter=table.delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(
            include_columns=[*{*wanted}],
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    try:
        with source.open() as file:
            found = csv.read_csv(file, *options)
    except pa.ArrowInvalid:
        return None
    is_header = pc.equal(found[wanted[0]], table.headings[positions[0]])
    if len(found) != lines + (not ends_line) - table.header_row or flags(is_header).any():
        return None
    rows = np.arange(len(found), dtype=np.int32) + table.header_row + 1
    if all(x.null_count for x in found):
        is_used = np.logical_or.reduce([flags(x.is_valid()) for x in found])
        rows, found = rows[is_used], found.filter(is_used)
    return Cells(rows, [found[name] for name in wanted], {})
