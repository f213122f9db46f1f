"""Reading the columns of a log, with its times in seconds."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mfjax.core import units
from mfjax.core.errors import InputError, spelt
from mfjax.io.numbers import certain_mark, is_ambiguous
from mfjax.logs import columns
from mfjax.logs.columns import Column
from mfjax.logs.formats import OTHER_LINE
from mfjax.logs.frames import Frame
from mfjax.logs.roles import MOMENTS, unit_in
from mfjax.logs.rows import Account
from mfjax.logs.times import Clock, Kind, Readings, read_quantities, read_times

FAR = "left out: a time lies far from all the others"

_LABELS, _DURATIONS = ("server", "event", "kind"), ("duration", "latency", "wait")
_SPANS = 20  # of the bulk of the times; beyond that, one may be a placeholder or a slip
_FEWEST_IN_BULK, _MOST_FAR_DAYS = 20, 5
_SAMPLE = 100_000  # rows
_LONGEST_OUTAGE, _BEYOND_ANY_LOG = 400 * units.DAY, 4000 * units.DAY


class Format(NamedTuple):
    """What the caller said of the files. Units are in seconds."""

    columns: Mapping[str, str]
    time_unit: float | None
    duration_unit: float | None
    day_first: bool | None
    date_format: str | None
    decimal: str | None
    log_format: str | None
    encoding: str | None
    sheet: str | None
    is_job_log: bool = False


class Log(NamedTuple):
    """The rows that could be read.

    Attributes:
        values: By role: seconds, which are NaN in an empty cell; or positions in `labels`.
        labels: By role, the distinct texts of a column of servers or of events.
        headings: By role.
        is_lenient: Whether doubtful rows are kept, to learn what they would change.
    """

    rows: np.ndarray
    values: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    headings: dict[str, str]
    clock: Clock
    account: Account
    is_lenient: bool = False

    def taken(self, which: np.ndarray) -> "Log":
        values = {role: column[which] for role, column in self.values.items()}
        return self._replace(rows=self.rows[which], values=values)

    def without(self, reason: str, which: np.ndarray, is_fault: bool = True) -> "Log":
        if not which.any():
            return self._replace(values=dict(self.values))
        self.account.add(reason, self.rows[which], is_fault)
        return self.taken(~which)

    def without_far(self) -> "Log":
        """A 0 or a year 9999 that stands for "not known" would stretch the log by decades.

        Times on many days are real, as are those within about a year of the rest, but for arrivals.
        """
        times = {role: self.values[role] for role in MOMENTS if role in self.values}
        sample = np.unique(np.concat([x[:: 1 + len(x) // _SAMPLE] for x in times.values()]))
        if self.is_lenient or len(sample := sample[~np.isnan(sample)]) < _FEWEST_IN_BULK:
            return self.without(FAR, np.zeros(0, bool))
        (low, high), is_far = np.quantile(sample, [0.1, 0.9]), np.zeros(len(self.rows), bool)
        for role, x in times.items():
            is_dense = role == "arrival" or (len(times) == 1 and "server" not in self.values)
            reach = max(_SPANS * (high - low), 0 if is_dense else _LONGEST_OUTAGE)
            if (
                len(np.unique(x[(x < low - reach) | (x > high + reach)] // units.DAY))
                > _MOST_FAR_DAYS
            ):
                reach = max(reach, _BEYOND_ANY_LOG)
            is_far |= (x < low - reach) | (x > high + reach)
        return self.without(FAR, is_far)


def read_log(frame: Frame, positions: dict[str, list[int]], how: Format, name: str) -> Log:
    """`positions` are those of the columns, by role: two, for a date and a time of day."""
    rows, found, skipped = frame.read([i for x in positions.values() for i in x])
    if not len(rows):
        raise InputError("There are no rows under the header.")
    account = Account(name, len(rows) + sum(map(len, skipped.values())))
    for reason, numbers in skipped.items():
        account.add(
            reason, numbers, is_fault=reason == OTHER_LINE and len(numbers) > len(rows) / 100
        )
    cells = {role: _joined([found.pop(0) for _ in x]) for role, x in positions.items()}
    headings = {role: " ".join(frame.headings[i] for i in x) for role, x in positions.items()}
    numeric = [x[0] for role, x in positions.items() if role not in (*_LABELS, "id")]
    mark = how.decimal or _decimal_mark([frame.sample[i] for i in numeric], frame.delimiter)

    values, labels, readings, examples = {}, {}, {}, {}
    for role in positions:
        column = cells.pop(role)
        if role in _LABELS:
            values[role], labels[role] = _labels(column)
        elif role == "id":
            values["is_step"], values["is_repeat"] = _steps_and_repeats(column)
        else:
            if role in MOMENTS:
                readings[role] = read_times(column, mark, how.date_format)
            else:
                dimension = units.TIME if role in _DURATIONS else units.RATE
                readings[role] = read_quantities(column, mark, dimension)
            examples[role] = str(column[int((readings[role].kinds == Kind.UNREADABLE).argmax())])
        del column
        pa.default_memory_pool().release_unused()

    moments = [role for role in readings if role in MOMENTS]
    unit = _unit([headings[role] for role in moments], how.time_unit)
    clock = Clock(how.day_first, unit).fitted_to([readings[role] for role in moments], rows)
    is_faulty = np.zeros(len(rows), bool)
    for role in [*readings]:
        reading = readings.pop(role)
        if role in MOMENTS:
            values[role] = clock.seconds(reading)
        elif role in _DURATIONS:
            values[role] = _durations(reading, headings[role], how)
        else:
            values[role] = reading.values
            values["has_unit"] = values.get("has_unit", False) | (reading.kinds == Kind.WITH_UNIT)
        which = (reading.kinds != Kind.EMPTY) & np.isnan(values[role])
        example = examples[role] if (reading.kinds == Kind.UNREADABLE).any() else None
        account.add(_fault(role, headings[role], example), rows[which & ~is_faulty], is_fault=True)
        is_faulty |= which
    account.check()
    log = Log(rows, values, labels, headings, clock, account)
    return log.taken(~is_faulty) if is_faulty.any() else log


def _joined(parts: list[Column]) -> Column:
    if len(parts) == 1:
        return parts[0]
    date, clock = map(columns.texts, parts)
    return pc.binary_join_element_wise(pc.replace_substring(date, " 00:00:00", ""), clock, " ")


def _decimal_mark(samples: list[list[str]], delimiter: str | None) -> str | None:
    """That of nearly all numbers which can be read only one way; None if it is not clear."""
    cells = {
        x.strip().rstrip("abcdefghijklmnopqrstuvwxyzKMµμ/ ") for cells in samples for x in cells
    }
    votes = collections.Counter(filter(None, map(certain_mark, cells)))
    if votes:
        mark, count = votes.most_common(1)[0]
        return mark if count >= 0.9 * votes.total() else None
    usual = {";": ",", None: None}.get(delimiter, ".")
    return None if any(is_ambiguous(x) and str(usual) not in x for x in cells) else usual or "."


def _labels(column: Column) -> tuple[np.ndarray, list[str]]:
    encoded = pc.dictionary_encode(column, null_encoding="encode").combine_chunks()
    distinct = pc.utf8_normalize(encoded.dictionary.cast(pa.string()).fill_null(""), "NFKC")
    plain = pc.replace_substring_regex(
        pc.utf8_trim(distinct, ' \t\r\n"'), r"^([01])(?:[.,]0+)?(?:[eE]\+?0+)?$", r"\1"
    )
    return encoded.indices.to_numpy(), plain.to_pylist()


def _steps_and_repeats(ids: Column) -> tuple[np.ndarray, np.ndarray]:
    """Slurm names a step by its job, a point, and a word or a number."""
    is_repeat = np.zeros(len(ids), bool)
    if ids[:_SAMPLE].drop_null().to_pandas().duplicated().any():
        is_repeat = columns.flags(ids.is_valid()) & ids.to_pandas().duplicated().to_numpy()
    if not (columns.is_text(ids) and pc.any(pc.match_substring(ids, ".")).as_py()):
        return np.zeros_like(is_repeat), is_repeat
    ids = columns.texts(ids)
    jobs = pc.struct_field(pc.extract_regex(ids, r"^(?P<job>[^.]+)\.[\w+]+$"), 0)
    return columns.flags(pc.is_in(jobs, ids.drop_null().combine_chunks())), is_repeat


def _fault(role: str, heading: str, example: str | None) -> str:
    told = "" if example is None else f", as {example.strip()[:40]!r} is not"
    if role in MOMENTS:
        return f"left out: {heading!r} is not clearly a date{told}; see {spelt('date_format')}"
    if role in _DURATIONS:
        wanted = "a number or D-HH:MM:SS"
        return f"left out, even if they are the longest: {heading!r} is not clearly {wanted}{told}"
    return f"left out: {heading!r} is not a number{told}"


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
    unit = unit or (1 if heading == "ElapsedRaw" else None)
    if unit is None and column.values[is_number].any():
        raise InputError(
            f"The durations in {heading!r} are plain numbers. Say what they count, as "
            f"{spelt('duration_unit', 'ms')}."
        )
    return np.where(is_number, column.values * (unit or 0), column.values)
