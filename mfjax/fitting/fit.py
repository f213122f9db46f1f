"""`fit`: a cluster from its logs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfjax.cluster.model import BURSTS, MAX_SERVERS, TIMES, Cluster
from mfjax.core import units
from mfjax.core.declarations import is_share
from mfjax.core.errors import InputError, check_count, check_names, spelt, warn_of_accuracy
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.periodic import Periodic
from mfjax.core.precision import in_float64
from mfjax.core.runtime.placement import on_the_cpu
from mfjax.core.runtime.undefined import not_traceable
from mfjax.fitting.arrivals import ArrivalFit, fit_arrivals, fit_rates
from mfjax.fitting.failures import fit_failures
from mfjax.fitting.replays import Compared, compare_failures, compare_jobs, disagreement
from mfjax.fitting.result import Fit
from mfjax.fitting.sizes import ServiceFit, fit_service
from mfjax.fitting.waits import fit_without_waits
from mfjax.io.cells import naming
from mfjax.logs.history import Options, read_history
from mfjax.logs.jobs import Jobs
from mfjax.verbs.replay import cluster_in

_FEWEST_JOBS = 30
_BY_HAND = (
    *TIMES,
    *("technicians", "failure_scv", "d1", "service_shape", "buffer"),
    *("slots", "slowdown", "balancer", "retries", *BURSTS),
)


@not_traceable
@on_the_cpu
@in_float64
def fit(
    *,
    servers: int | None = None,
    incidents: Any = None,
    jobs: Any = None,
    rates: Any = None,
    period: Any = None,
    replay: bool = True,
    **given: Any,
) -> Fit:
    """Estimate a `Cluster` from its logs: of incidents, of jobs, of rates, or several of those.

    A log is a DataFrame or a path: of a table, of an access log of HAProxy, NGINX or Envoy, of
    Slurm's `sacct`, or of a range reply of Prometheus. It may be compressed.

    Args:
        servers: How many there are, with those that never failed. It is required.
        incidents: A row for each outage (server, start, end) or for each event or poll (server,
            time, event). It gives `mtbf`, `mttr` and any `failure_bursts`. Without it nothing
            fails.
        jobs: A row for each job (arrival, and a duration, a latency or an end). It gives
            `traffic`, `service_time`, `service_shape` and any `bursts`.
        rates: A row for each interval (time, count). It gives the `traffic`, in place of `jobs`.
        period: As "1d", for a `Periodic` cluster with the traffic of each hour. A day begins at
            midnight, in UTC if the times have offsets; a week begins on Monday.
        replay: Whether to set the model beside a replay of the logs, which takes a few seconds.
        **given: Any of the options below; or any field of `Cluster`, in place of its estimate:
            `mttr="4h"`, `slots=8`. A plain number is in seconds. With a `period`, a list gives
            values that split it evenly. `bursts=False` keeps Poisson arrivals, and
            `failure_bursts=False` gives `failure_scv`.

    Other Args:
        columns (dict): `{role: heading}`, for columns that do not have their usual names.
        time_unit (str): Of times that are plain numbers, as "d". Those since 1970 need none.
        duration_unit (str): Of durations that are plain numbers, as "ms".
        rate_unit (str): Of `rates`: as "/s", or "count" for each interval, or "total" so far.
        day_first (bool): Whether 01/02/2024 is in February, if the file cannot tell.
        date_format (str): As "%y/%m/%d %H:%M", for dates that are not known or not clear.
        decimal (str): "." or ",", if the file cannot tell.
        log_format (str): NGINX's own directive, if that is not the usual one.
        rows (str): "outages", "events", "polls" or "jobs", if the file cannot tell.
        window (tuple): The first and the last time for which the incident log was kept. By
            default those of its first and last event.
        events (dict): `{"down": word, "up": word}`, if events do not have their usual words.
        encoding (str): Of files that are not in Unicode.
        sheet (str): Of workbooks, if several of their sheets hold a log.

    Raises:
        InputError: If a log is ambiguous, or has too few events.
    """
    if servers is None:
        raise InputError(
            "A log does not show the servers that never failed. Say how many there are in all, as "
            f"{spelt('servers', 400)}."
        )
    check_names(given, [*_BY_HAND, *Options._fields], "argument of `fit`")
    options = Options(**{name: given.pop(name) for name in Options._fields if name in given})
    servers, given = check_count("servers", servers, 1, MAX_SERVERS), _checked(given)
    if incidents is jobs is rates is None:
        raise InputError(
            f"There is nothing to fit. Give {spelt('incidents')}, {spelt('jobs')} or "
            f"{spelt('rates')}."
        )
    if rates is not None and jobs is None and "service_time" not in given:
        raise InputError(
            f"Rates do not tell how long a job takes. Give {spelt('service_time')}, or some "
            f"{spelt('jobs')} too."
        )
    lists = {name: given.pop(name) for name in [*given] if np.ndim(given[name])}
    period = _checked_period(period, lists, not (jobs is rates is None or "traffic" in given))
    files = {"incidents": incidents, "jobs": jobs, "rates": rates}
    history = read_history(files, servers, "service_time" not in given, options)
    outages, logged, counted, accounts, _ = history

    failures, arrivals, service = None, None, None
    cycle = None if "traffic" in lists else period
    if outages is not None:
        with naming(accounts["incidents"].name):
            failures = fit_failures(
                outages, servers, not {"failure_bursts", "failure_scv"} & {*given}
            )
    if counted is not None:
        with naming(accounts["rates"].name):
            arrivals = fit_rates(counted, cycle)
    if logged is not None:
        with naming(accounts["jobs"].name):
            arrivals, service = _fit_jobs(logged, servers, given, cycle, arrivals)

    estimates = {
        **(failures.estimates if failures else {}),
        **({"traffic": arrivals.traffic} if arrivals else {}),
        **({"service_time": service.service_time} if service else {}),
    }
    given = {name: x for name, x in given.items() if x is not False}
    found = {"bursts": arrivals and arrivals.bursts, "failure_bursts": failures and failures.bursts}
    if (found | given)["failure_bursts"] is not None:
        estimates.pop("failure_scv", None)
    values: dict[str, Any] = found | {name: estimate.value for name, estimate in estimates.items()}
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
    compared: dict[str, Compared] = {}
    timed, by_hand = None, {*given, *lists} - {*half_width}
    if replay and outages is not None and "mtbf" not in by_hand:
        compared |= compare_failures(cluster_in(model), outages)
    if replay and logged is not None and counted is None and "traffic" not in by_hand:
        if logged.waits is not None:
            timed = compare_jobs(model, logged)
        elif {"service_time", "service_shape"} & by_hand:
            compared |= compare_jobs(model, Jobs(logged.arrivals, np.nan * logged.durations))
        else:
            compared |= compare_jobs(model, logged)
    notes += filter(
        None, map(disagreement, (compared, timed or {}), ("a replay of the log", "the log"))
    )
    for note in notes:
        warn_of_accuracy(note)
    notes = [*history.notes, *notes]
    return Fit(model, half_width, accounts, notes, failures, arrivals, service, compared, timed)


def _fit_jobs(
    jobs: Jobs,
    servers: int,
    given: Mapping[str, Any],
    period: float | None,
    known: ArrivalFit | None,
) -> tuple[ArrivalFit, ServiceFit | None]:
    """If the arrivals are `known` from rates, the jobs may be only a sample."""
    arrivals, durations = jobs.arrivals, jobs.durations[~np.isnan(jobs.durations)]
    has_sizes = len(durations) >= _FEWEST_JOBS and durations.any()
    is_enough = len(arrivals) >= _FEWEST_JOBS and arrivals[-1] > arrivals[0]
    if not (is_enough and (has_sizes or "service_time" in given)):
        raise InputError(
            f"There are too few jobs to estimate from: {len(arrivals)} arrive, "
            f"{np.count_nonzero(durations)} take any time, and it takes {_FEWEST_JOBS} that do "
            f"not all come at once. Use a longer log, or give {spelt('traffic')} and "
            f"{spelt('service_time')} by hand."
        )
    is_own = has_sizes and "service_time" not in given
    sizes = (
        np.nan_to_num(jobs.durations, nan=durations.mean())
        if is_own and jobs.waits is None
        else None
    )
    found = known or fit_arrivals(arrivals, period, "bursts" not in given, sizes)
    if jobs.waits is None or not is_own:
        return found, fit_service(durations) if has_sizes else None
    serving = {
        k: x for k, x in given.items() if k in ("d1", "buffer", "slots", "slowdown", "balancer")
    }
    cluster = Cluster(
        servers, traffic=found.traffic.value, service_time=1, in_seconds=True, **serving
    )
    is_poisson = known is not None or not (found.bursts or found.profile or found.notes)
    return found, fit_without_waits(jobs, cluster, is_poisson)


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    return {
        k: x if k in ("balancer", *BURSTS) else units.converted(k, x, TIMES.get(k, 0), is_share(k))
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
