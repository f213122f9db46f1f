"""What a cluster's logs tell, for `fit` and for a replay."""

import copy
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfjax.core import units
from mfjax.core.errors import InputError, check_names, spelt, warn_of_accuracy
from mfjax.io.cells import naming
from mfjax.io.text import Source
from mfjax.logs import incidents as incident_logs
from mfjax.logs import influence
from mfjax.logs import jobs as job_logs
from mfjax.logs.formats import NGINX, PROMETHEUS
from mfjax.logs.frames import Frame, open_frame
from mfjax.logs.rates import Rates, rates_in
from mfjax.logs.reading import FAR, Format, Log, read_log
from mfjax.logs.roles import Columns, checked_columns, header_score
from mfjax.logs.rows import Account

_ROWS = "outages", "events", "polls", "jobs"
_DOUBTFUL = FAR, "left out: it ends before its start"
_TICKS = 1e-3, 0.01, 0.1, 1, 60, units.HOUR, units.DAY  # to which logs round, in seconds
_WEEK, _FIRST_MONDAY = 7 * units.DAY, 4 * units.DAY  # in seconds since 1970
_FEWEST_ROUNDED = 100  # times, for their ties to be put down to rounding


class Options(NamedTuple):
    """How to read logs, as `fit` describes them."""

    columns: Mapping[str, str] | None = None
    time_unit: str | None = None
    duration_unit: str | None = None
    rate_unit: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    log_format: str | None = None
    rows: str | None = None
    window: tuple[Any, Any] | None = None
    events: Mapping[str, str] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def format(self) -> Format:
        if self.day_first not in (None, True, False):
            raise InputError.of(
                "day_first", repr(self.day_first), "is not valid: pass True or False."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError.of("decimal", repr(self.decimal), "is not valid: pass '.' or ','.")
        check_names(filter(None, [self.rows]), _ROWS, "kind of rows")
        time_unit, duration_unit = (
            None if (unit := getattr(self, name)) is None else units.seconds_in(name, unit)
            for name in ("time_unit", "duration_unit")
        )
        given = {name: getattr(self, name) for name in Format._fields[3:-1]}
        return Format(checked_columns(self.columns or {}), time_unit, duration_unit, **given)


class History(NamedTuple):
    """`accounts` are by log: "incidents", "jobs" and "rates". The `notes` have been warned of."""

    outages: incident_logs.Outages | None
    jobs: job_logs.Jobs | None
    rates: Rates | None
    accounts: dict[str, Account]
    notes: list[str]


def read_history(
    logs: Mapping[str, Any], servers: float, needs_durations: bool, options: Options
) -> History:
    """`logs` are files or DataFrames by name. Any that have been read already pass through."""
    if any(isinstance(x, incident_logs.Outages | job_logs.Jobs) for x in logs.values()):
        return History(logs.get("incidents"), logs.get("jobs"), None, {}, [])
    readers = {log: _Reader(log, file, options) for log, file in logs.items() if file is not None}
    for role in {*(options.columns or ())} - {x for y in readers.values() for x in y.columns.used}:
        headings = "; ".join(f"the {log} have {x.frame.headings}" for log, x in readers.items())
        heading = dict(options.columns or {})[role]
        raise InputError(f"There is no column {heading!r} to be the {role}: {headings}.")

    found: dict[str, Any] = {}
    for log, reader in readers.items():
        with naming(reader.name):
            if log == "incidents":
                found[log] = reader.outages(servers)
            else:
                found[log] = reader.jobs(needs_durations) if log == "jobs" else reader.rates()
        for note in filter(None, [reader.account.told(), *reader.notes]):
            warn_of_accuracy(f"{reader.name}: {note}")
    accounts = {log: x.account for log, x in readers.items()}
    notes = [f"{x.name}: {note}" for x in readers.values() for note in x.notes]
    return History(found.get("incidents"), found.get("jobs"), found.get("rates"), accounts, notes)


class _Reader:
    """Of one log."""

    account: Account

    def __init__(self, log: str, file: Any, options: Options) -> None:
        if not isinstance(file, str | os.PathLike | pd.DataFrame):
            raise InputError.of(log, repr(file), "is not valid: pass a path or a DataFrame.")
        self._options, self._how = options, options.format()._replace(is_job_log=log == "jobs")
        self.name = log if isinstance(file, pd.DataFrame) else str(file)
        self.notes: list[str] = []
        with naming(self.name):
            self._source = file if isinstance(file, pd.DataFrame) else Source(self.name)
            self.frame = self._open()
        self.columns = Columns(self.frame, self._how.columns)

    def outages(self, servers: float) -> incident_logs.Outages:
        options = self._options
        forms = [*incident_logs.FORMS, *(x[1:] for x in incident_logs.FORMS if servers == 1)]
        of_outages = [form for form in forms if "event" not in form]
        if options.rows in _ROWS[:3]:
            forms = [x for x in forms if (x in of_outages) == (options.rows == "outages")]
        kind = options.rows if options.rows in ("events", "polls") else None
        read = partial(
            incident_logs.outages_in,
            window=options.window,
            events=_checked_events(options.events),
            kind=kind,
        )

        def estimates(outages: Any, *kept: Any) -> dict[str, float]:
            return outages.estimates(servers, options.window is not None, *kept)

        try:
            outages = self._read(
                self.columns.beside(self.columns.of_first(*forms), "kind"), read, estimates
            )
        except incident_logs.NotEventsError as doubt:
            try:
                positions, self.frame = self.columns.of_first(*of_outages), self._open()
                outages = self._read(self.columns.beside(positions, "kind"), read, estimates)
            except InputError:
                raise doubt from None
        starts, ends = (np.clip(x, *outages.window) for x in outages[:2])
        self.notes += influence.of_kept(
            partial(estimates, outages), outages.rows, starts, ends - starts
        )
        if self.account.row.startswith("a poll"):
            self.notes.append("The rows are polls, which miss any outage between two of them.")
        return outages

    def jobs(self, needs_durations: bool) -> job_logs.Jobs:
        if self.frame.known == NGINX and needs_durations and len(self.frame.headings) == 1:
            raise InputError(
                f"No line is known to have a duration. Pass NGINX's own {spelt('log_format')}, "
                f"with $request_time; or give {spelt('service_time')}."
            )
        if self.frame.known == PROMETHEUS:
            raise InputError(f"Its rows are no single jobs. Pass it as {spelt('rates')}.")
        forms = [*job_logs.FORMS, *([] if needs_durations else [job_logs.ARRIVALS_ONLY])]
        positions = self.columns.of_first(*forms)
        positions = self.columns.beside(positions, "id", *["wait"] * ("latency" in positions))
        jobs = self._read(positions, job_logs.jobs_in, job_logs.Jobs.estimates)
        if self._options.rows != "jobs":
            self._check_single(jobs)
        self.notes += influence.of_kept(jobs.estimates, jobs.rows, jobs.arrivals, jobs.durations)
        self.notes += influence.of_gap(jobs.rows, jobs.arrivals)
        return jobs

    def _check_single(self, jobs: job_logs.Jobs) -> None:
        """That each row is one job."""
        assert jobs.rows is not None
        assert jobs.repeats is not None
        count, if_not = self.columns.count_of_jobs, f"if not, {spelt('rows', 'jobs')}."
        if_so = f"If so, pass the file as {spelt('rates')}; {if_not}"
        if gap := jobs.even_gap(count is not None):
            doubt = (
                f"The rows are evenly spaced, {units.written_time(gap)} apart, as if each summed "
                f"up an interval. {if_so}"
            )
            if count or self.frame.known:
                raise InputError(doubt)
            self.notes.append(doubt)
        elif count:
            self.notes.append(
                f"Each row is taken for one job, but {count!r} may count them. {if_so}"
            )
        if len(jobs.repeats):
            kept = np.isin(np.arange(len(jobs.rows)), jobs.repeats, invert=True)
            rows = f"{len(jobs.repeats):,} duplicates ({influence.named(jobs.rows[jobs.repeats])})"
            outcome = f"They are kept. If they are steps or copies of a job, remove them; {if_not}"
            self.notes += influence.change(jobs.estimates(kept), jobs.estimates(), rows, outcome)

    def rates(self) -> Rates:
        log = self._log(self.columns.of_rates())
        rates, self.notes = rates_in(log, self._options.rate_unit, self.frame.known == PROMETHEUS)
        return rates

    def _open(self) -> Frame:
        return open_frame(self._source, partial(header_score, self._how.columns), self._how)

    def _log(self, positions: dict[str, list[int]]) -> Log:
        log = read_log(self.frame, positions, self._how, self.name)
        self.account, log.account.form = log.account, getattr(self.frame.known, "name", "")
        return log

    def _read(self, positions: dict[str, list[int]], read: Callable, estimates: Callable) -> Any:
        """With a note, if the rows that were left out in doubt would change much."""
        log = self._log(positions)
        lenient = log._replace(account=copy.deepcopy(log.account), is_lenient=True)
        found = read(log)
        if reasons := [x for x in _DOUBTFUL if x in self.account.counts]:
            rows = influence.named(np.concat([self.account.examples[x] for x in reasons]))
            outcome = "They stay out. Mend them, if they are real."
            both = estimates(found), estimates(read(lenient))
            self.notes += influence.change(*both, f"the rows that were left out ({rows})", outcome)
        return found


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
