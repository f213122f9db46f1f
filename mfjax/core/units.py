"""Times and rates as people type them, "12ms" or "90000/min", and as they like to read them.

A dimension is a power of time: 1 for a time, -1 for a rate and 0 for a pure number.
"""

import datetime
import decimal
import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

from mfjax.core.errors import InputError, has_unit

TIME, RATE = 1, -1
HOUR, DAY = 3600, 86_400
EPOCH_SECONDS = 5e8, 5e9
"""A time between these, 1985 and 2128, is taken to count from 1970."""

# Only times, so that "m" is no metre, and the registry loads at once.
_DEFINITIONS = """
second = [time] = s = sec
nanosecond = 1e-9 * second = ns
microsecond = 1e-6 * second = us = μs = usec
millisecond = 1e-3 * second = ms = msec = milli
minute = 60 * second = min = m
hour = 60 * minute = h = hr
day = 24 * hour = d
week = 7 * day = w = wk
year = 365.25 * day = y = yr
month = year / 12 = mo
"""
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_TERM = re.compile(rf"({NUMBER}) ?([^\W\d_]+) ?")
_COUNTED = "req|request|job|query|queries|call|event|task|op"
_RATE = re.compile(rf"({NUMBER}) ?(k?) ?(?:(?:{_COUNTED})s? ?)?(?:/|per |an? ) ?(.+)")
_PERCENTAGE = re.compile(rf"([+-]?{NUMBER}) ?%", re.IGNORECASE)
_RATE_WORDS = {"hz": "/s", "rps": "/s", "qps": "/s", "tps": "/s", "rpm": "/min"}
_EXAMPLES = {TIME: "a time, as '12ms' or '4 h'", RATE: "a rate, as '200/s' or '90000/min'"}
_SHOWN = {"d": DAY, "h": HOUR, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_NUMPY_UNITS = _SHOWN | {"m": 60, "D": DAY, "W": 7 * DAY, "M": 365.25 * DAY / 12, "Y": 365.25 * DAY}
_LEAST_COUNTS = {"d": 2, "min": 2}  # 36 h and 90 s read better than 1.5 d and 1.5 min


class Quantity(NamedTuple):
    """A number in seconds, or per second."""

    value: Any
    dimension: int


def parsed(name: str, text: Any) -> Quantity:
    """A text, a duration or a quantity of pint, with any unit. `name` is for messages."""
    if not isinstance(text, str):
        return _of_object(name, text)
    if percentage := _PERCENTAGE.fullmatch(unicodedata.normalize("NFKC", text).strip()):
        return Quantity(float(decimal.Decimal(percentage[1]) / 100), 0)
    plain = " ".join(unicodedata.normalize("NFKC", text).split())
    try:
        return Quantity(float(plain), 0)
    except ValueError:
        pass
    if re.search(r"\d ?M(?![A-Za-z])|/ ?M$", plain):
        raise InputError.of(name, repr(text), "is ambiguous. For M write min, month or e6.")
    sign, plain = -1 if plain.startswith("-") else 1, plain.lower().removeprefix("-")
    plain = re.sub(f"({'|'.join(_RATE_WORDS)})$", lambda word: _RATE_WORDS[word[0]], plain)
    if rate := _RATE.fullmatch(plain):
        count, thousands, period = rate.groups()
        if seconds := _seconds(period if re.match(NUMBER, period) else f"1{period}"):
            return Quantity(sign * float(count) * (1000 if thousands else 1) / seconds, RATE)
    elif (seconds := _seconds(plain)) is not None:
        return Quantity(sign * seconds, TIME)
    commas = " Write numbers without commas." if "," in plain else ""
    raise InputError.of(
        name,
        repr(text),
        f"is not valid: pass a number, {_EXAMPLES[TIME]}, or {_EXAMPLES[RATE]}. The units are ns, "
        f"us, ms, s, min, h, d, week, month and year.{commas}",
    )


def _of_object(name: str, value: Any) -> Quantity:
    if isinstance(value, datetime.timedelta) and not hasattr(value, "to_timedelta64"):
        return Quantity(value.total_seconds(), TIME)
    if hasattr(value, "m_as"):  # pint, in any registry
        for dimension, unit in (0, ""), (TIME, "second"), (RATE, "1 / second"):
            if dict(value.dimensionality) == ({"[time]": dimension} if dimension else {}):
                return Quantity(value.m_as(unit), dimension)
    elif isinstance(value, datetime.timedelta) or _kind(value) == "m":
        import numpy as np

        durations = np.asarray(getattr(value, "to_timedelta64", lambda: value)())
        unit, count = np.datetime_data(durations.dtype)
        if length := _NUMPY_UNITS.get(unit):
            steps = np.where(np.isnat(durations), np.nan, durations.astype(np.int64))
            return Quantity(steps[()] * count * length, TIME)
    raise InputError.of(
        name,
        repr(value),
        f"has a unit that mfjax cannot read. Pass a plain number, {_EXAMPLES[TIME]}, "
        f"{_EXAMPLES[RATE]}, or either as a pint.Quantity.",
    )


def dimension_in(name: str, value: Any) -> int:
    """That of the first unit in `value`, which may be a list; 0 if it holds none."""
    return next(filter(None, (parsed(name, text).dimension for text in _texts(value))), 0)


def check_has_unit(
    name: str, value: Any, others: str = "the cluster's other times", but_zero: bool = False
) -> None:
    """Refuse a plain number, or one in a list, that was typed where `others` have units."""
    if isinstance(value, list | tuple):
        for entry in value:
            check_has_unit(name, entry, others, but_zero)
    elif not dimension_in(name, value) and not (but_zero and value == 0):
        raise InputError.of(name, str(value), f"has no unit, but {others} have. Add one.")


def converted(name: str, value: Any, dimension: int | None, is_share: bool = False) -> Any:
    """`value` with all that has a unit as numbers, in seconds. Numbers are left as they are.

    Args:
        name: For messages.
        value: A number, a text, a duration, a quantity of pint, or lists of those.
        dimension: That which a unit must have; None if the model's times are plain numbers.
        is_share: Whether it may be a percentage.
    """
    if not (texts := _texts(value)):
        return value
    if texts[0] is not value:
        return [converted(name, entry, dimension, is_share) for entry in value]
    number, found = parsed(name, value)
    if found and dimension is None:
        raise InputError.of(
            name,
            repr(value),
            "has a unit, but the model's times are plain numbers. Pass a plain number in their "
            "unit, or use a Cluster whose times and rates all have units.",
        )
    if (found and found != dimension) or (is_percentage(value) and not is_share):
        wanted = _EXAMPLES.get(dimension or 0, "a plain number")
        raise InputError.of(name, repr(value), f"is not valid: pass {wanted}.")
    return number


def as_share(name: str, value: Any) -> Any:
    """A probability, which may be written as "99.9%"."""
    return converted(name, value, 0, is_share=True)


def is_percentage(value: Any) -> bool:
    """Whether it is one, or holds any."""
    return any(isinstance(x, str) and x.rstrip().endswith(("%", "％")) for x in _texts(value))


def seconds_in(name: str, unit: Any) -> float:
    """The length of a unit of time, as "ms" or "days"."""
    plain = unicodedata.normalize("NFKC", str(unit)).strip()
    if plain == "M" or not (seconds := _seconds(f"1{plain.lower()}") if plain.isalpha() else None):
        raise InputError.of(
            name, repr(unit), "is not valid: pass ns, us, ms, s, min, h, d or week."
        )
    return seconds


def fitting_unit(seconds: float) -> tuple[str, float]:
    """The unit in which a time reads best, and its length in seconds."""
    fits = (
        unit for unit, size in _SHOWN.items() if abs(seconds) >= _LEAST_COUNTS.get(unit, 1) * size
    )
    unit = next(fits, "s")
    return unit, _SHOWN[unit]


def written(value: float, dimension: int, digits: int | None = 7, like: float | None = None) -> str:
    """A time or a rate, in the unit that fits it or `like`.

    With no `digits`, it reads back as the very same number.
    """
    like = abs(value if like is None else like)
    if not math.isfinite(value):
        return str(value)
    if dimension == RATE:
        fits = (unit for unit in ("s", "min", "h") if like * _SHOWN[unit] >= 1 or not like)
        unit = next(fits, "d")
        text = f"{value * _SHOWN[unit]:.{digits or 12}g}/{unit}"
    else:
        unit, size = fitting_unit(like)
        text = f"{value / size:.{digits or 12}g} {unit}"
    if digits is None and parsed("value", text).value != value:
        return f"{value!r}{'/' if dimension == RATE else ' '}s"
    return text


def written_time(seconds: float) -> str:
    """For a message or a report."""
    return written(seconds, TIME, 4)


def _texts(value: Any) -> list:
    """All in `value` that is no plain number."""
    if isinstance(value, list | tuple):
        return [text for entry in value for text in _texts(entry)]
    if isinstance(value, str | datetime.timedelta) or has_unit(value):
        return [value]
    return _texts([*value]) if _kind(value) in ("O", "U") and value.ndim else []


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _seconds(text: str) -> float | None:
    """Of a time, which may have several terms, as "1h 30min"."""
    terms = list(_TERM.finditer(text))
    if not terms or "".join(term[0] for term in terms) != text:
        return None
    lengths = [_SHOWN.get(term[2]) or _spelt_out(term[2]) for term in terms]
    if not all(lengths):
        return None
    return sum(float(term[1]) * length for term, length in zip(terms, lengths, strict=True))


def _spelt_out(unit: str) -> float:
    """Its length in seconds, or 0. pint takes a third of a second to load."""
    registry = _registry()
    return registry.Quantity(1.0, unit).m_as("second") if registry.parse_unit_name(unit) else 0


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(None)
    registry.load_definitions(_DEFINITIONS.strip().splitlines())
    return registry
