"""The traffic in a table of counts or of rates, as dashboards export it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mfjax.core import units
from mfjax.core.errors import InputError, spelt
from mfjax.logs.reading import Log

COUNT, TOTAL = "count", "total"
"""The `rate_unit` of a count over each interval, and that of a counter which only rises."""

_PER = re.compile(r"(?i)(?:/|per[\W_]?)(s|sec|second|m|min|minute|h|hour|d|day)\b|\b[rqt]p([sm])\b")
_COUNTS = re.compile(r"(?i)count|requests|jobs|hits|calls|queries|arrivals|increase\(|^n$")


class Rates(NamedTuple):
    """The jobs that came in an `interval` from each of the `times`, which rise; in seconds."""

    times: np.ndarray
    counts: np.ndarray
    interval: float


def rates_in(log: Log, unit: str | None, is_prometheus: bool) -> tuple[Rates, list[str]]:
    """And any note. Series, in columns or in rows, are added."""
    log = log.without("left out: no time", np.isnan(log.values["time"])).without_far()
    roles = [role for role in log.values if role.startswith("count")]
    values = np.stack([log.values[role] for role in roles], axis=1)
    log = log.without("left out: no value", np.isnan(values).all(1), is_fault=False)
    log = log.without(
        "left out: a value below 0", np.logical_or.reduce([log.values[x] < 0 for x in roles])
    )
    log.account.check()
    table = pd.DataFrame({role: log.values[role] for role in ("time", *roles)})
    table = table.assign(series=log.values.get("server", 0))
    log.account.add(
        "merged: the same row again",
        log.rows[is_again := table.duplicated() & ("server" in log.values)],
    )
    table = table[~is_again].groupby(["time", "series"]).sum(min_count=1).unstack()
    if len(table) < 3:
        raise InputError("There are too few rows to estimate from: it takes three times.")

    times, heading = table.index.to_numpy(), log.headings[roles[0]]
    gaps, notes = np.diff(times), []
    interval = float(np.median(gaps))
    unit = "/s" if log.values["has_unit"].any() else unit or _unit_of(heading, table)
    if unit is None and (is_prometheus or (table % 1 > 0).any(axis=None)):
        unit = "/s"
        notes.append(f"{heading!r} is taken for jobs a second. If it is not, pass {_choices()}.")
    if unit is None:
        raise InputError(f"{heading!r} may be counts, or jobs a second. Pass {_choices()}.")
    if unit == TOTAL:  # a counter that falls has begun anew
        rises = table.ffill().diff()
        counts = rises.where(~(rises < 0), table).sum(axis=1).to_numpy()[1:] * interval / gaps
        times, log.account.row = times[:-1], "a reading of a counter"
    elif unit == COUNT:
        is_other = abs(gaps / interval - 1) > 0.2
        is_steady = np.diff(gaps, append=np.inf) == 0
        if (runs := np.convolve(is_other & is_steady, np.ones(5), "valid") == 5).any():
            raise InputError(
                f"The counts are over {units.written_time(interval)}, but some are over "
                f"{units.written_time(gaps[runs.argmax()])}. Export them at one step."
            )
        counts = table.sum(axis=1).to_numpy()
        log.account.row = f"a count over {units.written_time(interval)}"
    else:
        counts = (
            table.sum(axis=1).to_numpy()
            * interval
            * units.converted("rate_unit", f"1{unit}", units.RATE)
        )
        log.account.row = f"a rate over {units.written_time(interval)}"
    log.account.row += f", in one of {table.shape[1]} series that are added" * (table.shape[1] > 1)
    return Rates(times, counts, interval), notes


def _unit_of(heading: str, table: pd.DataFrame) -> str | None:
    if per := _PER.search(heading.replace("_", " ")):
        name = (per[1] or per[2]).lower()
        return "/min" if name == "m" else f"/{name}"
    if re.search(r"\bi?rate\b", heading.replace("_", " "), re.IGNORECASE):
        return None
    changes = table.diff().to_numpy()
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    if rises >= 20 * falls + 2 and ("total" in heading.lower() or "count" in heading.lower()):
        return TOTAL
    if rises > 20 * falls + 2:
        raise InputError(
            f"{heading!r} hardly ever falls, as if it were a counter. Pass {_choices()}."
        )
    return COUNT if _COUNTS.search(heading) and not (table % 1 > 0).any(axis=None) else None


def _choices() -> str:
    return (
        f"{spelt('rate_unit', '/s')} or another unit; {spelt('rate_unit', COUNT)}, for the jobs of "
        f"each interval; or {spelt('rate_unit', TOTAL)}, for a counter"
    )
