"""Reading the columns of a log, with its times in seconds."""

import collections
import contextlib
import gc
import itertools
import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfjax import units
from mfjax.errors import InputError, spelt
from mfjax.files.cells import Chunk, Table, open_table
from mfjax.files.logs.roles import Columns, header_score, unit_in
from mfjax.files.logs.rows import Account
from mfjax.files.logs.times import Clock, Kind, Readings, read_durations, read_times
from mfjax.files.numbers import DECIMAL, Number, decimal_mark
from mfjax.files.text import Source

_LABELS = "server", "event"
_MARK_SAMPLE = 2000  # cells of each column, which tell the decimal mark
_FAR = 20  # times the span of the bulk of the times; beyond that, one is a placeholder
_FEWEST_IN_BULK = 20


class Format(NamedTuple):
    """What the caller said of the files. Units are in seconds."""

    columns: Mapping[str, str]
    time_unit: float | None
    duration_unit: float | None
    day_first: bool | None
    encoding: str | None
    sheet: str | None


class Log(NamedTuple):
    """The rows that could be read.

    Attributes:
        values: By role: seconds, which are NaN in an empty cell; or positions in `labels`.
        labels: By role, the distinct texts of a column of servers or of events.
    """

    rows: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    clock: Clock
    account: Account

    def without(self, reason: str, which: np.ndarray, is_fault: bool = True) -> "Log":
        if not which.any():
            return self
        self.account.add(reason, self.rows[which], is_fault)
        values = {role: column[~which] for role, column in self.values.items()}
        return self._replace(rows=self.rows[~which], values=values)


def name_of(file: Any, argument: str) -> str:
    if not isinstance(file, str | os.PathLike | pd.DataFrame):
        raise InputError.of(argument, repr(file), "is not valid: pass a path or a DataFrame.")
    return argument if isinstance(file, pd.DataFrame) else str(file)


def open_log(file: Any, how: Format) -> tuple[Table, Columns]:
    source = Source(file.to_csv(index=False).encode() if isinstance(file, pd.DataFrame) else file)
    table = open_table(source, partial(header_score, how.columns), how.encoding, how.sheet)
    if not table.headings:
        raise InputError("No row is a header. Put the names of the columns above them.")
    return table, Columns(table.headings, how.columns)


def read_log(table: Table, positions: dict[str, int], how: Format, name: str) -> Log:
    """`positions` are those of the columns, by role."""
    columns = {role: _Labels() if role in _LABELS else _Cells(role) for role in positions}
    with _without_garbage_collection():
        rows = _fill(columns, table.chunks(list(positions.values())), table.delimiter)
    if not len(rows):
        raise InputError("There are no rows under the header.")
    account = Account(name, len(rows) + len(table.repeated_headers))
    account.add("left out: the header again", np.array(table.repeated_headers))

    headings = {role: table.headings[i] for role, i in positions.items()}
    cells = {role: x for role, x in columns.items() if isinstance(x, _Cells)}
    readings = {role: column.readings() for role, column in cells.items()}
    moments = [role for role in readings if role != "duration"]
    unit = _unit([headings[role] for role in moments], how.time_unit)
    clock = Clock(how.day_first, unit).fitted_to([readings[role] for role in moments], rows)
    values = {role: clock.seconds(readings[role]) for role in moments}
    if "duration" in readings:
        values["duration"] = _durations(readings["duration"], headings["duration"], how)
    labels = {role: x for role, x in columns.items() if isinstance(x, _Labels)}
    values |= {role: np.concat(column.codes) for role, column in labels.items()}

    faults = {
        f"left out: {cells[role].fault(headings[role])}": (
            (reading.kinds != Kind.EMPTY) & np.isnan(values[role])
        )
        for role, reading in readings.items()
    }
    faults["left out: a time lies far from all the others"] = _are_far([values[x] for x in moments])
    is_faulty = np.zeros(len(rows), bool)
    for reason, which in faults.items():
        account.add(reason, rows[which & ~is_faulty], is_fault=True)
        is_faulty |= which
    if is_faulty.any():
        rows, values = rows[~is_faulty], {role: x[~is_faulty] for role, x in values.items()}
    texts = {role: [text.strip() for text in column.known] for role, column in labels.items()}
    return Log(rows, values, texts, clock, account)


def _fill(columns: dict[str, Any], chunks: Iterator[Chunk], delimiter: str | None) -> np.ndarray:
    """Give each column its cells, and return the numbers of the rows."""
    numbers, mark = [np.zeros(0, np.int32)], None
    for chunk in chunks:
        if len(numbers) == 1:
            mark = decimal_mark(list(_typed_numbers(chunk, list(columns))), delimiter)
        numbers.append(chunk.rows.astype(np.int32))
        for column, cells in zip(columns.values(), chunk.columns, strict=True):
            column.add(cells, mark)
    return np.concat(numbers)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Millions of rows make no cycles, and looking for those would take most of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Labels:
    def __init__(self) -> None:
        self.known: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        self.codes: list[np.ndarray] = []

    def add(self, cells: list[str], mark: str | None) -> None:
        self.codes.append(np.fromiter(map(self.known.__getitem__, cells), np.int32, len(cells)))


class _Cells:
    def __init__(self, role: str) -> None:
        self._is_duration, self._unreadable = role == "duration", ""
        self._parts: list[Readings] = []

    def add(self, cells: list[str], mark: str | None) -> None:
        self._parts.append((read_durations if self._is_duration else read_times)(cells, mark))
        if not self._unreadable and (bad := self._parts[-1].kinds == Kind.UNREADABLE).any():
            self._unreadable = cells[bad.argmax()].strip()[:40]

    def readings(self) -> Readings:
        parts, self._parts = self._parts, []
        return Readings.joined(parts)

    def fault(self, heading: str) -> str:
        wanted = "a number or D-HH:MM:SS" if self._is_duration else "a date or a number"
        example = f", as {self._unreadable!r} is not" if self._unreadable else ""
        return f"{heading!r} is not clearly {wanted}{example}"


def _typed_numbers(chunk: Chunk, roles: list[str]) -> Iterator[str]:
    for role, cells in zip(roles, chunk.columns, strict=True):
        for cell in cells[:_MARK_SAMPLE] if role not in _LABELS else ():
            digits = cell.strip().rstrip("abcdefghijklmnopqrstuvwxyzµμ ")
            is_number = DECIMAL.fullmatch(digits) or ({*digits} >= {".", ","} and ":" not in digits)
            if is_number and not isinstance(cell, Number):
                yield digits


def _unit(headings: list[str], given: float | None) -> float | None:
    """That which headings end in, as "time_ms"; it must agree with any that is given."""
    named = {units.seconds_in("unit", x) for x in map(unit_in, headings) if x}
    if len(named | {given} - {None}) > 1:
        raise InputError(
            f"The units of {headings} disagree with each other, or with the one that was given. "
            "Leave that out, or rename the columns."
        )
    return named.pop() if named else given


def _durations(column: Readings, heading: str, how: Format) -> np.ndarray:
    is_number, unit = column.kinds == Kind.NUMBER, _unit([heading], how.duration_unit)
    if unit is None and column.values[is_number].any():
        raise InputError(
            f"The durations in {heading!r} are plain numbers. Say what they count, as "
            f"{spelt('duration_unit', 'ms')}."
        )
    return np.where(is_number, column.values * (unit or 0), column.values)


def _are_far(columns: list[np.ndarray]) -> np.ndarray:
    """A 0 or a year 9999 that stands for "not known" would stretch the log by decades."""
    sample = np.concat([x[:: 1 + len(x) // 100_000] for x in columns])
    if len(sample := sample[~np.isnan(sample)]) < _FEWEST_IN_BULK:
        return np.zeros(len(columns[0]), bool)
    low, high = np.quantile(sample, [0.1, 0.9])
    reach = _FAR * (high - low) or np.inf
    return np.logical_or.reduce([(x < low - reach) | (x > high + reach) for x in columns])
