"""The times and the durations of a log, in seconds. Each is read one way throughout a file."""

import contextlib
import enum
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mfjax.core import units
from mfjax.core.errors import InputError, spelt
from mfjax.logs import columns
from mfjax.logs.columns import Column, Parts

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    rf"(?P<day>\d\d?)\.?[-/ ]{_NAME},?[-/ ](?P<year>\d{{4}}|\d\d)",
    r"(?P<day>\d\d?)[-/.] ?(?P<either>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)",
    rf"{_NAME} (?P<day>\d\d?),? (?P<year>\d{{4}})",
)
_CLOCK = (
    r"(?:[t_:]|,?\s+(?:@ )?)(?P<hour>\d\d?)[:.]?(?P<minute>\d\d)"
    r"(?:[:.]?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MOMENTS = [
    *(rf"(?i)^\[?{_WEEKDAY}{date}(?:{_CLOCK})?\]?$" for date in _DATES),
    rf"(?i)^(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d){_CLOCK}$",
]
_LENGTHS = (
    # A workbook shows a day or more as a date of 1900.
    r"^(?P<minus>-)?(?:(?:1900-01-)?(?P<day>\d+)(?:[-.: ]| ?d(?:ays?)?,? ))?"
    r"(?P<hour>\d+):(?P<minute>\d\d):(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?$",
    r"^P(?:(?P<day>\d+)D)?T?(?:(?P<hour>\d+)H)?(?:(?P<minute>\d+)M)?"
    r"(?:(?P<second>\d+)(?:\.(?P<fraction>\d+))?S)?$",
)
_COMPACT = {8: ["%Y%m%d"], 10: ["%y%m%d%H%M", "%Y%m%d%H"], 12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"]}
_COMPACT[14] = ["%Y%m%d%H%M%S"]
_ISO_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]
_LONGEST_LOG = 1e4 * 365 * units.DAY  # from 0; a number that is more is not in `time_unit`
_SAMPLE = 10_000
_STRAY = 0.1  # the share of numbers among dates, or the reverse, that only counts as unreadable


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
        others: With the month first, and with the year first; None if no date may have either.
    """

    kinds: np.ndarray
    values: np.ndarray
    others: np.ndarray | None = None


def read_times(column: Column, mark: str | None, date_format: str | None = None) -> Readings:
    if date_format is not None and not pa.types.is_timestamp(column.type):
        return _by_chunk(column, lambda x: columns.by_distinct(x, partial(_formatted, date_format)))

    def read(chunk: Column) -> np.ndarray:
        types = _ISO_TYPES if columns.is_text(chunk) else []
        if pa.types.is_temporal(chunk.type):
            types = [chunk.type if pa.types.is_timestamp(chunk.type) else pa.timestamp("s")]
        for kind in types:
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                ticks = chunk.cast(kind, safe=False).cast(pa.int64())
                seconds = columns.floats(ticks) / round(1 / units.seconds_in("", kind.unit))
                return _of_kind(Kind.ZONED if kind.tz else Kind.LOCAL, seconds)
        if (values := columns.plain_numbers(chunk, mark)) is not None:
            return _of_kind(Kind.NUMBER, values)
        return columns.by_distinct(chunk, partial(_times, mark))

    return _by_chunk(column, read)


def read_quantities(column: Column, mark: str | None, dimension: int = units.TIME) -> Readings:
    """Durations; or with another dimension, rates."""

    def read(chunk: Column) -> np.ndarray:
        if pa.types.is_duration(chunk.type):
            seconds = columns.floats(chunk.cast(pa.int64())) * units.seconds_in("", chunk.type.unit)
            return _of_kind(Kind.WITH_UNIT, seconds)
        if (values := columns.plain_numbers(chunk, mark)) is not None:
            return _of_kind(Kind.NUMBER, values)
        return columns.by_distinct(chunk, partial(_quantities, mark, dimension))

    return _by_chunk(column, read)


def _by_chunk(column: Column, read: Callable[[Column], np.ndarray]) -> Readings:
    """`read` gives rows: the kinds, the values, and perhaps the two other readings."""
    found, at = Readings(np.zeros(len(column), np.int8), np.empty(len(column))), 0
    others = {}
    for chunk in column.chunks:
        kinds, values, *more = read(chunk)
        found.kinds[at : at + len(chunk)], found.values[at : at + len(chunk)] = kinds, values
        if more and not np.array_equal(more, [values, values], equal_nan=True):
            others[at] = more
        at += len(chunk)
    if others:
        found = found._replace(others=(both := np.stack([found.values] * 2)))
        for at, more in others.items():
            both[:, at : at + len(more[0])] = more
    return found


def _of_kind(kind: Kind, values: np.ndarray) -> np.ndarray:
    return np.stack([np.where(np.isnan(values), Kind.EMPTY, kind), values])


def _unread(cells: Column, readings: int) -> np.ndarray:
    found = np.full((1 + readings, len(cells)), np.nan)
    found[0] = columns.flags(cells.is_valid()) * Kind.UNREADABLE
    return found


def _checked(found: np.ndarray) -> np.ndarray:
    found[0, (found[0] != Kind.EMPTY) & np.isnan(found[1:]).all(0)] = Kind.UNREADABLE
    return found


def _formatted(date_format: str, cells: Column) -> np.ndarray:
    try:
        moments = pd.to_datetime(cells.to_pandas(), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError.of("date_format", repr(date_format), f"is not valid: {error}.") from None
    seconds = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return _checked(np.stack([columns.flags(cells.is_valid()) * Kind.LOCAL, seconds]))


def _times(mark: str | None, cells: Column) -> np.ndarray:
    found = _unread(cells, 3)
    for pattern in _MOMENTS:
        if len(left := np.flatnonzero(found[0] == Kind.UNREADABLE)):
            parts = Parts.of(cells.take(left), pattern)
            kinds = np.where(parts.length("zone"), Kind.ZONED, Kind.LOCAL)
            found[:, left[parts.found]] = [kinds, *_moments(parts)]
    left = np.flatnonzero(found[0] == Kind.UNREADABLE)
    found[0, left], found[1:, left] = Kind.NUMBER, columns.numbers(cells.take(left), mark)
    return _checked(found)


def _quantities(mark: str | None, dimension: int, cells: Column) -> np.ndarray:
    def of_text(text: str) -> float:
        with contextlib.suppress(InputError):
            value, own = units.parsed("", text)
            return value if own == dimension else np.nan
        return np.nan

    found = _unread(cells, 1)
    found[0, found[0] > 0], found[1] = Kind.NUMBER, columns.numbers(cells, mark)

    def add(pattern: str, values_of: Callable[[Parts], np.ndarray], kind: Kind) -> None:
        left = np.flatnonzero(np.isnan(found[1]))
        parts = Parts.of(cells.take(left), pattern)
        found[0, left[parts.found]], found[1, left[parts.found]] = kind, values_of(parts)

    def scaled(scale_of: Callable[[str], float], parts: Parts) -> np.ndarray:
        return columns.numbers(parts.text("count"), mark) * parts.looked_up("unit", scale_of)

    count, with_unit = r"^(?P<count>[-+\d.,’' ]*\d) ?", Kind.WITH_UNIT
    if dimension == units.TIME:
        for pattern in _LENGTHS:
            add(pattern, _length, with_unit)
    else:  # as Grafana shortens numbers
        multiples = {"k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6}
        add(rf"{count}(?P<unit>[kKM]|Mil)$", partial(scaled, multiples.__getitem__), Kind.NUMBER)
    add(rf"{count}(?P<unit>\D+)$", partial(scaled, lambda x: of_text(f"1{_usual(x)}")), with_unit)
    add(r"^(?P<all>.*\d.*\pL)$", lambda parts: parts.looked_up("all", of_text), with_unit)
    return _checked(found)


def _usual(unit: str) -> str:
    """Dashboards write "K req/s" or "ops/min"."""
    return re.sub(r"^K(?= )", "k", re.sub(r"(?i)(reqs?|ops|c|counts?|events?)(?=/)", "", unit))


class Clock(NamedTuple):
    """How one file tells the time.

    Attributes:
        day_first: For dates such as 01/02/2024; None if that is not known, or does not matter.
        unit: The seconds in 1, for plain numbers; likewise.
        kind: Of its times. Any other cannot be read.
    """

    day_first: bool | None
    unit: float | None
    kind: Kind = Kind.EMPTY

    def fitted_to(self, readings: Sequence[Readings], rows: np.ndarray) -> "Clock":
        """With what the columns themselves tell. `rows` are their numbers in the file."""

        def first_row(*masks: np.ndarray) -> int | None:
            found = np.logical_or.reduce(masks)
            return int(rows[found.argmax()]) if found.any() else None

        words = {Kind.NUMBER: "a plain number", Kind.LOCAL: "no offset", Kind.ZONED: "an offset"}
        counts = {kind: sum(np.count_nonzero(x.kinds == kind) for x in readings) for kind in words}
        kind = max(counts, key=counts.__getitem__)
        if counts[Kind.LOCAL] * counts[Kind.ZONED] or counts[kind] < (1 - _STRAY) * sum(
            counts.values()
        ):
            firsts = {
                word: first_row(*(x.kinds == k for x in readings)) for k, word in words.items()
            }
            seen = " and ".join(f"row {row} has {word}" for word, row in firsts.items() if row)
            raise InputError(f"The times are of two kinds: {seen}. Write all alike.")
        if kind == Kind.NUMBER:
            return Clock(None, self._unit_of(readings) if counts[kind] else None, kind)

        doubtful = [np.vstack([x.values, x.others]) for x in readings if x.others is not None]
        if not doubtful or self.day_first is not None:
            return Clock(self.day_first, None, kind)
        by_day, by_month = (
            first_row(*(~np.isnan(x[i]) & np.isnan(x[1 - i]) for x in doubtful)) for i in (0, 1)
        )
        if by_day and by_month:
            raise InputError(
                f"Row {by_day} has the day first, and row {by_month} the month. Write all alike."
            )
        chosen, _, year_first = np.hstack(doubtful)[[int(bool(by_month)), 0, 2]]
        is_read = ~np.isnan(chosen)
        if not is_read.any() or np.ptp(year_first[is_read]) < np.ptp(chosen[is_read]) / 2:
            raise InputError(
                "These dates lie closer together, or only exist, as if the year came first. If it "
                f"does, pass their form, as {spelt('date_format', '%y/%m/%d %H:%M')}; or else "
                f"{spelt('day_first', not by_month)}."
            )
        if not (by_day or by_month or all(np.array_equal(x[0], x[1], True) for x in doubtful)):
            raise InputError(
                "The dates are ambiguous: none tells whether the day or the month comes first. "
                f"Pass {spelt('day_first', True)} or {spelt('day_first', False)}."
            )
        return Clock(not by_month, None, kind)

    def seconds(self, column: Readings) -> np.ndarray:
        """NaN where a cell is empty or cannot be read."""
        values = column.values if column.others is None or self.day_first else column.others[0]
        return np.where(column.kinds == self.kind, values * (self.unit or 1), np.nan)

    def _unit_of(self, readings: Sequence[Readings]) -> float:
        step = 1 + len(readings[0].kinds) // _SAMPLE
        numbers = np.concat([x.values[x.kinds == Kind.NUMBER][::step] for x in readings])
        typical = np.median(abs(numbers))
        if self.unit is not None and typical * self.unit < _LONGEST_LOG:
            return self.unit
        digits = pd.Series(np.unique(numbers)).astype(str).str.removesuffix(".0")
        for form in _COMPACT.get(len(f"{typical:.0f}"), ()):
            if pd.to_datetime(digits, format=form, errors="coerce").notna().mean() > 1 - _STRAY / 2:
                raise InputError(
                    f"Times such as {digits.iloc[-1]} may be dates. If they are, pass "
                    f"{spelt('date_format', form)}; or else {spelt('time_unit', 's')}, say."
                )
        for unit in 1, 1e-3, 1e-6, 1e-9:
            if units.EPOCH_SECONDS[0] < typical * unit < units.EPOCH_SECONDS[1]:
                return unit
        raise InputError(
            f"The times are plain numbers, such as {typical:.6g}, and not since 1970. Say what "
            f"they count, as {spelt('time_unit', 's')} or {spelt('time_unit', 'd')}."
        )


def _moments(parts: Parts) -> list[np.ndarray]:
    """Since 1970: with the day first, the month first, and the year first."""
    year, month, day, either, hour = map(parts.digits, ("year", "month", "day", "either", "hour"))
    month += parts.looked_up("name", lambda name: ["", *_MONTHS].index(name.lower()))
    half = parts.looked_up("half", lambda half: "ap".index(half[0].lower()) if half else np.nan)
    hour = np.where(np.isnan(half), hour, np.where(hour > 12, np.nan, hour % 12 + 12 * half))
    offset = units.HOUR * parts.digits("hours") + 60 * parts.digits("minutes")
    offset *= parts.looked_up("sign", lambda sign: -1 if sign == "-" else 1)
    seconds = _seconds(parts, np.where(hour > 24, np.nan, hour)) - offset
    if not parts.length("either").any():
        return [_midnight(year, month, day) + seconds] * 3
    year_first = np.where(parts.length("year") == 2, _midnight(day, either, year), np.nan)
    dates = _midnight(year, either, day), _midnight(year, day, either), year_first
    return [x + seconds for x in dates]


def _length(parts: Parts) -> np.ndarray:
    seconds = units.DAY * parts.digits("day") + _seconds(parts, parts.digits("hour"), np.inf)
    return np.where(parts.length("minus"), -seconds, seconds)


def _seconds(parts: Parts, hour: np.ndarray, most: float = 60) -> np.ndarray:
    minute, second = parts.digits("minute"), parts.digits("second")
    seconds = units.HOUR * hour + 60 * minute + second + parts.fraction("fraction")
    return np.where((minute < most) & (second <= most), seconds, np.nan)


def _midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = year + np.where(year < 70, 2000, 1900) * (year < 100)
    months = (12 * (year - 1970) + month - 1).astype(np.int64)
    first, after = ((months + i).astype("M8[M]").astype("M8[D]").astype(float) for i in (0, 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    return np.where(exists, units.DAY * (first + day - 1), np.nan)
