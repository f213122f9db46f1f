"""The times and the durations of a log, in seconds."""

import enum
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfjax import units
from mfjax.errors import InputError, spelt
from mfjax.files.logs.layouts import Group, groups

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>0000)[-/.](?P<month>00?)[-/.](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=t)",
    r"(?P<day>00?)[-/.] ?(?P<either>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)\.?[-/ ]{_NAME},?[-/ ](?P<year>0000|00)",
    rf"{_NAME} (?P<day>00?),? (?P<year>0000)",
)
_CLOCK = (
    r"(?:(?:[t_:]|,?\s+)(?P<hour>00?)(?:[:.]|(?=00))(?P<minute>00)"
    r"(?:[:.]?(?P<second>00)(?:[.,](?P<fraction>0+))?)?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>00?):?(?P<minutes>00)?)?))?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MOMENTS = [re.compile(rf"[\s'\[]*{_WEEKDAY}{date}{_CLOCK}[\s\]]*", re.I) for date in _DATES]
_LENGTH = re.compile(
    r"\s*(?P<minus>-)?(?:(?P<day>0+)(?:-| days?,? ))?"
    r"(?P<hour>0+):(?P<minute>00):(?P<second>00)(?:[.,](?P<fraction>0+))?\s*"
)
_YEAR = 365.25 * units.DAY
_LONGEST_WITH_SHORT_YEARS = 5 * _YEAR
_LONGEST_LOG = 1e4 * _YEAR  # from 0; a number that is more in `time_unit` is not in that unit


class Kind(enum.IntEnum):
    EMPTY = 0
    UNREADABLE = 1
    NUMBER = 2
    LOCAL = 3  # a date with no offset
    ZONED = 4
    WITH_UNIT = 5  # a duration


class Readings(NamedTuple):
    """Of a column's cells. The values are NaN where that reading is no date.

    Attributes:
        values: With the day first, where a date does not tell.
        month_first: The other reading; None if that is the same for all.
        has_short_years: Whether any date is as 25/03/26, which may also have its year first.
    """

    kinds: np.ndarray
    values: np.ndarray
    month_first: np.ndarray | None
    has_short_years: bool = False

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        kinds, values, others, short_years = zip(*parts, strict=True)
        if all(other is None for other in others):
            return cls(np.concat(kinds), np.concat(values), None)
        others = tuple(
            x if other is None else other for x, other in zip(values, others, strict=True)
        )
        return cls(np.concat(kinds), np.concat(values), np.concat(others), any(short_years))


def read_times(cells: list[str], mark: str | None) -> Readings:
    kinds, both = np.zeros(len(cells), np.int8), np.full((2, len(cells)), np.nan)
    has_short_years = False
    for group in groups(cells):
        if match := next(filter(None, (x.fullmatch(group.layout) for x in _MOMENTS)), None):
            kinds[group.positions] = Kind.ZONED if match["zone"] else Kind.LOCAL
            both[:, group.positions] = _moments(group, match)
            has_short_years |= len(match["year"]) == 2
        elif not group.is_empty:
            kinds[group.positions], both[:, group.positions] = Kind.NUMBER, group.numbers(mark)
    kinds[(kinds != Kind.EMPTY) & np.isnan(both).all(0)] = Kind.UNREADABLE
    is_one = np.array_equal(both[0], both[1], equal_nan=True)
    return Readings(kinds, both[0].copy(), None if is_one else both[1], has_short_years)


def read_durations(cells: list[str], mark: str | None) -> Readings:
    kinds, values = np.zeros(len(cells), np.int8), np.full(len(cells), np.nan)
    for group in groups(cells):
        if match := _LENGTH.fullmatch(group.layout):
            seconds = units.DAY * group.field(match, "day") + _seconds(
                group, match, group.field(match, "hour")
            )
            kinds[group.positions] = Kind.WITH_UNIT
            values[group.positions] = -seconds if match["minus"] else seconds
        elif group.layout.rstrip()[-1:].isalpha() and "0" in group.layout:
            kinds[group.positions], values[group.positions] = Kind.WITH_UNIT, _typed(group, mark)
        elif not group.is_empty:
            kinds[group.positions], values[group.positions] = Kind.NUMBER, group.numbers(mark)
    kinds[(kinds != Kind.EMPTY) & np.isnan(values)] = Kind.UNREADABLE
    return Readings(kinds, values, None)


class Clock(NamedTuple):
    """How one file tells the time.

    Attributes:
        day_first: For dates such as 01/02/2024; None if that is not known, or does not matter.
        unit: The seconds in 1, for plain numbers; likewise.
    """

    day_first: bool | None
    unit: float | None

    def fitted_to(self, columns: Sequence[Readings], rows: np.ndarray) -> "Clock":
        """With what the columns themselves tell. `rows` are their numbers in the file."""

        def first_row(*masks: np.ndarray) -> int | None:
            found = np.logical_or.reduce(masks)
            return int(rows[found.argmax()]) if found.any() else None

        words = {Kind.NUMBER: "a plain number", Kind.LOCAL: "no offset", Kind.ZONED: "an offset"}
        firsts = {kind: first_row(*(x.kinds == kind for x in columns)) for kind in words}
        seen = [f"row {row} has {words[kind]}" for kind, row in firsts.items() if row is not None]
        if len(seen) > 1:
            raise InputError(f"The times are of two kinds: {' and '.join(seen)}. Write all alike.")
        if firsts[Kind.NUMBER] is not None:
            return self._replace(unit=self._unit_of(columns))

        pairs = [np.isnan([x.values, x.month_first]) for x in columns if x.month_first is not None]
        if not pairs or self.day_first is not None:
            return self
        by_day = first_row(*(~day & month for day, month in pairs))
        by_month = first_row(*(day & ~month for day, month in pairs))
        if by_day and by_month:
            raise InputError(
                f"Row {by_day} has the day first, and row {by_month} the month. Write all alike."
            )
        if not (by_day or by_month):
            raise InputError(
                "The dates are ambiguous: none tells whether the day or the month comes first. "
                f"Pass {spelt('day_first', True)} or {spelt('day_first', False)}."
            )
        spans = (np.nanmax(x.values) - np.nanmin(x.values) for x in columns if x.has_short_years)
        if by_day and any(span > _LONGEST_WITH_SHORT_YEARS for span in spans):
            raise InputError(
                "With the day first, these dates lie many years apart, as if the year came first. "
                "Write years in four digits; or if the day is first, pass "
                f"{spelt('day_first', True)}."
            )
        return self._replace(day_first=bool(by_day))

    def seconds(self, column: Readings) -> np.ndarray:
        """NaN where a cell is empty or cannot be read."""
        is_other = self.day_first is False and column.month_first is not None
        values = np.asarray(column.month_first if is_other else column.values)
        if self.unit is None and not (column.kinds == Kind.NUMBER).any():
            return values
        return np.where(column.kinds == Kind.NUMBER, values * (self.unit or np.nan), values)

    def _unit_of(self, columns: Sequence[Readings]) -> float:
        numbers = np.concat([x.values[x.kinds == Kind.NUMBER][:10_000] for x in columns])
        typical = np.median(abs(numbers))
        if self.unit is not None and typical * self.unit < _LONGEST_LOG:
            return self.unit
        for unit in 1, 1e-3, 1e-6, 1e-9:
            if units.EPOCH_SECONDS[0] < typical * unit < units.EPOCH_SECONDS[1]:
                return unit
        raise InputError(
            f"The times are plain numbers, such as {typical:.6g}, and not since 1970. Say what "
            f"they count, as {spelt('time_unit', 's')} or {spelt('time_unit', 'd')}."
        )


def _moments(group: Group, match: re.Match) -> list[np.ndarray]:
    """Since 1970, with the day first and with the month first."""
    year, month, day, either, hour = (
        group.field(match, name) for name in ("year", "month", "day", "either", "hour")
    )
    parts = match.groupdict()
    if len(parts["year"]) == 2:
        year += np.where(year < 70, 2000, 1900)
    if name := parts.get("name"):
        month += 1 + _MONTHS.index(name.lower())
    if half := parts["half"]:
        hour = np.where(hour > 12, np.nan, hour % 12 + 12 * (half[0] in "pP"))
    offset = units.HOUR * group.field(match, "hours") + 60 * group.field(match, "minutes")
    seconds = _seconds(group, match, np.where(hour > 24, np.nan, hour))
    seconds -= -offset if parts["sign"] == "-" else offset
    if "either" not in parts:
        return [_midnight(year, month, day) + seconds] * 2
    return [_midnight(year, either, day) + seconds, _midnight(year, day, either) + seconds]


def _seconds(group: Group, match: re.Match, hour: np.ndarray) -> np.ndarray:
    minute, second = (group.field(match, name) for name in ("minute", "second"))
    seconds = units.HOUR * hour + 60 * minute + second + group.fraction(match, "fraction")
    return np.where((minute < 60) & (second <= 60), seconds, np.nan)


def _midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    months = (12 * (year - 1970) + month - 1).astype(np.int64)
    first, after = ((months + i).astype("M8[M]").astype("M8[D]").astype(float) for i in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    return np.where(exists, units.DAY * (first + day - 1), np.nan)


def _typed(group: Group, mark: str | None) -> np.ndarray:
    """Of durations with units, as "12ms"."""
    try:
        if single := re.fullmatch(r"([\d\s.,+-]+?)\s*([^\W\d_]+)\s*", group.layout):
            cells = np.array([cell[: single.end(1)] for cell in group.cells], object)
            counts = Group(single[1], group.positions, cells).numbers(mark)
            return counts * units.seconds_in("unit", single[2])
        return np.array([units.converted("duration", x, units.TIME) for x in group.cells])
    except InputError:
        return np.full(len(group.cells), np.nan)
