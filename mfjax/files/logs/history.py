"""What a cluster's logs tell, for `fit` and for a replay."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mfjax import units
from mfjax.errors import InputError, warn_of_accuracy
from mfjax.files.cells import naming
from mfjax.files.logs import incidents as incident_logs
from mfjax.files.logs import jobs as job_logs
from mfjax.files.logs.reading import Format, name_of, open_log, read_log
from mfjax.files.logs.roles import checked_columns
from mfjax.files.logs.rows import Account

_TICKS = 1e-3, 0.01, 0.1, 1, 60, units.HOUR, units.DAY  # to which logs round, in seconds
_WEEK, _FIRST_MONDAY = 7 * units.DAY, 4 * units.DAY  # in seconds since 1970
_FEWEST_ROUNDED = 100  # times, for their ties to be put down to rounding


class History(NamedTuple):
    """`accounts` are by log: "incidents" and "jobs"."""

    outages: incident_logs.Outages | None
    jobs: job_logs.Jobs | None
    accounts: dict[str, Account]


def read_history(
    incidents: Any,
    jobs: Any,
    needs_durations: bool,
    *,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    day_first: bool | None = None,
    window: tuple[Any, Any] | None = None,
    events: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> History:
    """The options are those of `fit`. Logs that have been read already pass through."""
    if isinstance(incidents, incident_logs.Outages) or isinstance(jobs, job_logs.Jobs):
        return History(incidents, jobs, {})
    if day_first not in (None, True, False):
        raise InputError.of("day_first", repr(day_first), "is not valid: pass True or False.")
    how = Format(
        checked_columns(columns or {}),
        None if time_unit is None else units.seconds_in("time_unit", time_unit),
        None if duration_unit is None else units.seconds_in("duration_unit", duration_unit),
        None if day_first is None else bool(day_first),
        encoding,
        sheet,
    )
    files = {k: x for k, x in (("incidents", incidents), ("jobs", jobs)) if x is not None}
    names, opened = {log: name_of(file, log) for log, file in files.items()}, {}
    for log, file in files.items():
        with naming(names[log]):
            opened[log] = open_log(file, how)
    _check_all_used(how.columns, opened)

    forms = {
        "incidents": incident_logs.FORMS,
        "jobs": [*job_logs.FORMS, *([] if needs_durations else [job_logs.ARRIVALS_ONLY])],
    }
    history = History(None, None, {})
    for log, (table, found) in opened.items():
        with naming(names[log]):
            read = read_log(table, found.of_first(*forms[log]), how, names[log])
            if log == "jobs":
                history = history._replace(jobs=job_logs.jobs_in(read))
            else:
                outages = incident_logs.outages_in(read, window, _checked_events(events))
                history = history._replace(outages=outages)
        history.accounts[log] = read.account
        if read.account.faults:
            warn_of_accuracy(f"{names[log]}: {read.account.told()}")
        del read  # whose arrays may be large
    return history


def unrounded(times: np.ndarray) -> tuple[np.ndarray, float]:
    """Sorted times, spread within any tick to which a log rounded them; and that tick, or 0.

    Left as they are, the events of one tick would make a burst that never happened.
    """
    gaps = np.diff(times)
    steps = np.flatnonzero(gaps)
    is_irregular = len(times) >= _FEWEST_ROUNDED and np.diff(steps, 2).any()
    for tick in _TICKS if is_irregular and len(steps) < len(gaps) else ():
        ticks = gaps[steps] / tick
        if abs(ticks.min() - 1) < 0.01 and abs(ticks - ticks.round()).max() < 0.01:
            return np.sort(times + tick * np.random.default_rng(0).random(len(times))), tick
    return times, 0


def within_period(time: float, period: float) -> float:
    """A day begins at midnight, and a week on Monday."""
    origin = _FIRST_MONDAY if period % _WEEK == 0 and time > units.EPOCH_SECONDS[0] else 0
    return (time - origin) % period


def _checked_events(events: Any) -> dict[str, str] | None:
    if events is not None and not (isinstance(events, Mapping) and {*events} == {"down", "up"}):
        raise InputError.of(
            "events", repr(events), "is not valid: give one word for down, and one for up."
        )
    return None if events is None else {way: str(word) for way, word in events.items()}


def _check_all_used(columns: Mapping[str, str], opened: dict[str, Any]) -> None:
    for role in columns.keys() - {role for _, found in opened.values() for role in found.used}:
        headings = "; ".join(f"the {log} have {x.headings}" for log, (x, _) in opened.items())
        raise InputError(f"There is no column {columns[role]!r} to be the {role}: {headings}.")
