"""`fit`: a cluster from its logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfjax import units
from mfjax.analysis.fitting.arrivals import ArrivalFit, fit_arrivals
from mfjax.analysis.fitting.failures import fit_failures
from mfjax.analysis.fitting.result import Fit
from mfjax.analysis.fitting.service import ServiceFit, fit_service
from mfjax.declarations import is_share
from mfjax.errors import InputError, check_count, check_names, spelt, warn_of_accuracy
from mfjax.files.cells import naming
from mfjax.files.logs import incidents as incident_logs
from mfjax.files.logs import jobs as job_logs
from mfjax.files.logs.reading import Format, name_of, open_log, read_log
from mfjax.files.logs.roles import checked_columns
from mfjax.models.cluster import MAX_SERVERS, TIMES, Cluster
from mfjax.models.parameters import Domain, as_parameter
from mfjax.models.periodic import Periodic

_FEWEST_JOBS = 30
_BY_HAND = (
    *TIMES,
    *("technicians", "failure_scv", "d1", "service_shape", "buffer"),
    *("slots", "slowdown", "balancer"),
)


def fit(
    *,
    servers: int | None = None,
    incidents: Any = None,
    jobs: Any = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    day_first: bool | None = None,
    window: tuple[Any, Any] | None = None,
    period: Any = None,
    events: Mapping[str, str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **given: Any,
) -> Fit:
    """Estimate a `Cluster` from an incident log, a job log, or both.

    A log is a DataFrame, or a path of CSV, xlsx, JSON or JSON Lines, which may be gzipped.

    Args:
        servers: How many there are, with those that never failed. It is required.
        incidents: A row for each outage (server, start, end) or for each event (server, time,
            event). It gives `mtbf`, `mttr` and `failure_scv`. Without it nothing fails.
        jobs: A row for each job (arrival, and a duration or an end). It gives `traffic`,
            `service_time` and `service_shape`.
        columns: `{role: heading}`, for columns that do not have their usual names.
        time_unit: Of times that are plain numbers, as "d". Those since 1970 need none.
        duration_unit: Of durations that are plain numbers, as "ms".
        day_first: Whether 01/02/2024 is in February, if the file cannot tell.
        window: The first and the last time for which the incident log was kept. By default
            those of its first and last event.
        period: As "1d", for a `Periodic` cluster with the traffic of each hour. A day begins at
            midnight, in UTC if the times have offsets; a week begins on Monday.
        events: `{"down": word, "up": word}`, if the events do not have their usual words.
        encoding: Of files that are not in Unicode.
        sheet: Of workbooks, if several of their sheets hold a log.
        **given: Any field of `Cluster`, in place of its estimate: `mttr="4h"`, `d1=3`. A plain
            number is in seconds. With a `period`, a list gives values that split it evenly.

    Raises:
        InputError: If a log is ambiguous, or has too few events.
    """
    if servers is None:
        raise InputError(
            "A log does not show the servers that never failed. Say how many there are in all, as "
            f"{spelt('servers', 400)}."
        )
    servers, given = check_count("servers", servers, 1, MAX_SERVERS), _checked(given)
    if incidents is None and jobs is None:
        raise InputError(
            f"There is nothing to fit. Give {spelt('incidents')}, {spelt('jobs')} or both."
        )
    if day_first not in (None, True, False):
        raise InputError.of("day_first", repr(day_first), "is not valid: pass True or False.")
    lists = {name: given.pop(name) for name in [*given] if np.ndim(given[name])}
    period = _checked_period(period, lists, jobs is not None and "traffic" not in given)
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

    accounts, failures, arrivals, service = {}, None, None, None
    if "incidents" in opened:
        table, found = opened["incidents"]
        with naming(names["incidents"]):
            read = read_log(table, found.of_first(*incident_logs.FORMS), how, names["incidents"])
            accounts["incidents"] = read.account
            outages = incident_logs.outages_in(read, window, _checked_events(events))
            del read  # whose arrays may be large
            failures = fit_failures(outages, servers)
            del outages
    if "jobs" in opened:
        table, found = opened["jobs"]
        forms = [*job_logs.FORMS, *([job_logs.ARRIVALS_ONLY] if "service_time" in given else [])]
        with naming(names["jobs"]):
            read = read_log(table, found.of_first(*forms), how, names["jobs"])
            accounts["jobs"] = read.account
            arrivals, service = _fit_jobs(
                job_logs.jobs_in(read),
                "service_time" in given,
                None if "traffic" in lists else period,
            )

    estimates = {
        **(failures.estimates if failures else {}),
        **({"traffic": arrivals.traffic} if arrivals else {}),
        **({"service_time": service.service_time} if service else {}),
    }
    values: dict[str, Any] = {name: estimate.value for name, estimate in estimates.items()}
    values["service_shape"] = service.law.shape() if service else None
    half_width: dict[str, Any] = {name: x.half_width for name, x in estimates.items()}
    half_width = {name: x for name, x in half_width.items() if name not in given | lists}
    firsts = {name: x[0] for name, x in lists.items() if name in TIMES and len(x)}
    model: Any = Cluster(servers, **values | given | firsts, in_seconds=True)
    if arrivals and arrivals.profile and "traffic" not in given:
        lists["traffic"], half_width["traffic"] = arrivals.profile[2:]
    if period is not None:
        model = Periodic(model, period, **lists)
    notes = [note for part in (failures, arrivals, service) if part for note in part.notes]
    faults = [f"{x.name}: {x.told()}" for x in accounts.values() if x.faults]
    for note in *faults, *notes:
        warn_of_accuracy(note)
    return Fit(model, half_width, accounts, notes, failures, arrivals, service)


def _fit_jobs(
    jobs: job_logs.Jobs, has_service_time: bool, period: float | None
) -> tuple[ArrivalFit, ServiceFit | None]:
    arrivals, durations = jobs.arrivals, jobs.durations[~np.isnan(jobs.durations)]
    has_sizes = len(durations) >= _FEWEST_JOBS and durations.any()
    is_enough = len(arrivals) >= _FEWEST_JOBS and arrivals[-1] > arrivals[0]
    if not (is_enough and (has_sizes or has_service_time)):
        raise InputError(
            f"There are too few jobs to estimate from: {len(arrivals)} arrive, "
            f"{np.count_nonzero(durations)} take any time, and it takes {_FEWEST_JOBS} that do "
            f"not all come at once. Use a longer log, or give {spelt('traffic')} and "
            f"{spelt('service_time')} by hand."
        )
    return fit_arrivals(arrivals, period), fit_service(durations) if has_sizes else None


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    check_names(given, _BY_HAND, "argument of `fit`")
    return {
        k: x if k == "balancer" else units.converted(k, x, TIMES.get(k, 0), is_share(k))
        for k, x in given.items()
        if x is not None
    }


def _checked_period(period: Any, lists: Mapping[str, Any], fits_traffic: bool) -> float | None:
    if period is None:
        for name in [*lists][:1]:
            raise InputError(
                f"{name} is a list, which needs a period. Pass {spelt('period', '1d')}."
            )
        return None
    seconds = as_parameter("period", units.converted("period", period, units.TIME))
    Domain(positive=True).check("period", seconds)
    if seconds.ndim or not (lists or fits_traffic):
        raise InputError.of(
            "period",
            repr(period),
            f"is not valid: pass one time, as '1d', with {spelt('jobs')} to take the traffic "
            "from, or with a list of values.",
        )
    return float(seconds)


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
