"""`mfjax simulate`."""

import warnings
from pathlib import Path
from typing import Any

import mfjax as mf
from mfjax.cli.models import Subject, base_in, subject, subject_over
from mfjax.cli.options import LogFlags, ModelFile, ModelFlags, Words, count_in, given
from mfjax.cli.runtime import print_json, start_jax
from mfjax.core import units
from mfjax.core.declarations import CLUSTER, with_units
from mfjax.core.errors import AccuracyWarning, SolveError, warn_of_accuracy


def simulate(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    at: Words = None,
    every: str | None = None,
    jobs: Path | None = None,
    incidents: Path | None = None,
    logged_servers: int | None = None,
    reading: LogFlags | None = None,
    seed: int = 0,
    horizon: str | None = None,
    precision: str | None = None,
    warmup: str | None = None,
    replications: int | None = None,
    max_events: float | None = None,
    json: bool = False,
) -> None:
    r"""Simulate a model or replay a log, and print measures with 95% intervals.

    Those include p50, p95 and p99 of the times that its jobs took.

    For example:

        mfjax simulate --servers 20
        mfjax simulate --model II --servers 50 --precision 0.002 --json
        mfjax simulate --servers 50 --traffic 30 --service-time 1 \
            --mtbf 5000 --mttr 160
        mfjax simulate --servers 20 --slots 4 \
            --jobs examples/logs/synthetic_requests.csv
        mfjax simulate --servers 30 --slots 4 --balancer leastconn \
            --traffic 210/s --service-time 400ms --detection-time 20s \
            --at 1min:servers=20 4min:servers=30 --every 1min

    Args:
        at: TIME:NAME=VALUE sets a parameter from that time on. This records a path, from empty.
        every: The time between the rows of a path; by default a tenth of it.
        jobs: A job log, whose arrivals and sizes take the place of the model's.
        incidents: An incident log, whose outages begin when they did. Repairs are the model's.
        logged_servers: How many servers that log is of, to scale its failures to --servers.
        seed: The same seed gives the same result.
        horizon: The time to measure each replication for. A path by default lasts twice as long as
            its last --at.
        precision: The half width to reach, as a share of the mean queue; 0.01 by default.
        warmup: The time to discard; by default until the runs have settled.
        replications: The number of independent runs.
        max_events: Where to give up on a warm-up or a precision; 2e9 by default.
        json: Print only JSON.
    """
    start_jax()
    from mfjax.cli import paths
    from mfjax.cli.printing import model_lines, print_blocks, without_remarks

    logs = (reading or LogFlags()).options()
    if jobs or incidents:
        (model, servers), logs = _with_logs(file, flags or ModelFlags(), jobs, incidents, logs)
    else:
        model, servers = subject(file, flags)
    path: dict[str, Any] = {}
    if at or every:
        changes = paths.changes_in(model, at or [])
        path["times"] = paths.times_in(model, changes, horizon, every)
        path["schedule"], horizon = paths.schedule_of(model, changes) or None, None
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is raised below
        run = mf.simulate(
            model,
            servers=servers,
            key=seed,
            horizon=horizon,
            precision=precision,
            warmup=warmup,
            logged_servers=logged_servers,
            replications=replications,
            **given(max_events=max_events),
            **logs,
            **path,
        )
    if path and json:
        columns = paths.columns_of(run)
        document = {"parameters": run.model.parameters, "times": run.times, "ok": run.ok}
        document["measures"] = {name: values for name, (values, _) in columns.items()}
        print_json(document | {"half_width": {name: x for name, (_, x) in columns.items()}})
    elif path:
        print_blocks(model_lines(run.model), *paths.blocks_of(run))
    elif json:
        about = "servers", "replications", "warmup", "horizon", "events", "ok", "measures"
        tails = {
            name: getattr(run, name) for name in ("working", "failed") if name in run.half_width
        }
        tails |= {"half_width": run.half_width, "percentiles": run.percentiles}
        if run._down is not None:
            tails["servers_down"] = {f"p{p}": run.servers_down_quantile(p / 100) for p in (50, 99)}
        print_json(
            {"parameters": run.model.parameters} | {key: getattr(run, key) for key in about} | tails
        )
    else:
        print_blocks(model_lines(run.model), *without_remarks(run))
    if not run.ok:
        raise SolveError(str(run.status))
    for remark in run.status.remarks():
        warn_of_accuracy(remark)


def _with_logs(
    file: Path | None, flags: ModelFlags, jobs: Any, incidents: Any, reading: dict[str, Any]
) -> tuple[Subject, dict[str, Any]]:
    """The logs give a cluster whatever of their means the flags and the file do not."""
    import numpy as np

    from mfjax.logs.history import Options, read_history

    base = base_in(file, flags)
    for name in [name for name in with_units(CLUSTER) if flags.given().get(name, "inf") != "inf"]:
        units.check_has_unit(name, getattr(flags, name), "a log's times")
    is_sized = flags.service_time or "service_time" in getattr(base, "parameters", ())
    reading |= {"encoding": flags.encoding, "sheet": flags.sheet}
    servers = count_in("servers", flags.servers) if flags.servers else getattr(base, "servers", 0)
    files = {"incidents": incidents, "jobs": jobs}
    history = read_history(files, np.max(servers), not is_sized, Options(**reading))
    means = {"traffic": "1/s", "service_time": "1s"} if jobs else {}  # which the replay sets
    if history.outages is not None:
        mtbf = history.outages.estimates(np.max(servers), has_window=True)["mtbf"]
        means |= {"mtbf": f"{mtbf if mtbf > 0 else 1}s", "mttr": f"{history.outages.mean_length}s"}
    logs = {"jobs": history.jobs, "incidents": history.outages}
    return subject_over(base, file, flags, means), logs
