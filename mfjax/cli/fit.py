"""`mfjax fit`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

import mfjax as mf
from mfjax.cli.options import LogFlags, count_in, number
from mfjax.cli.runtime import print_json, start_jax
from mfjax.cli.shapes import shape_named
from mfjax.core import units
from mfjax.core.errors import AccuracyWarning, InputError
from mfjax.io.paths import check_output

_ByHand = Annotated[
    str | None,
    Parameter(group=Group("By hand", help="As for `mfjax solve`, in place of an estimate.")),
]


def fit(
    *,
    servers: int | None = None,
    incidents: Path | None = None,
    jobs: Path | None = None,
    rates: Path | None = None,
    reading: LogFlags | None = None,
    period: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    bursts: Annotated[bool, Parameter(negative="--no-bursts")] = True,
    replay: Annotated[bool, Parameter(negative="--no-replay")] = True,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
    mtbf: _ByHand = None,
    mttr: _ByHand = None,
    lead_time: _ByHand = None,
    failure_scv: _ByHand = None,
    technicians: _ByHand = None,
    traffic: _ByHand = None,
    service_time: _ByHand = None,
    service_shape: _ByHand = None,
    d1: Annotated[_ByHand, Parameter(name="--d1")] = None,
    buffer: _ByHand = None,
    slots: _ByHand = None,
    slowdown: _ByHand = None,
    balancer: _ByHand = None,
) -> None:
    r"""Estimate a cluster from its logs, and say how well it describes them.

    A log is CSV, xlsx, Parquet or JSON; an access log of HAProxy, NGINX or
    Envoy; or the output of sacct, Prometheus or Grafana.
    It may be compressed.

    For example, with the synthetic logs in a checkout of mfjax:

        mfjax fit --servers 120 --output cluster.toml --plot fit.png \
            --incidents examples/logs/synthetic_incidents.csv \
            --jobs examples/logs/synthetic_requests.csv
        mfjax fit --servers 120 --jobs examples/logs/synthetic_requests.csv \
            --columns duration=duration_ms --mtbf 60d --mttr 12h

    Args:
        servers: How many there are, with those that never failed. It is required.
        incidents: A row for each outage (server, start, end) or event (server, time, event).
        jobs: A row for each job (arrival, and a duration, a latency or an end).
        rates: A row for each interval (time, count), which gives the traffic.
        period: Take the traffic of each hour of this, as 1d or 1week, and not only its mean.
        encoding: Of files that are not in Unicode.
        sheet: Of workbooks, if several of their sheets hold a log.
        output: A .toml to write the cluster to, for the other commands and for --confidence.
        bursts: Whether to look for bursts of jobs and of failures.
        replay: Whether to set the model beside a replay of the logs.
        json: Print only JSON, in seconds.
        plot: Draw the observed beside the fitted to this file.
        overwrite: Replace outputs that exist.
    """
    start_jax()
    if output and output.suffix.lower() != ".toml":
        raise InputError(f"{output} is no path for a model. End it in .toml.")
    if output:
        check_output(output, overwrite)
    if plot:
        mf.plot.check_path(plot, overwrite)
    times = {"mtbf": mtbf, "mttr": mttr, "traffic": traffic, "service_time": service_time}
    times["lead_time"] = lead_time
    for name, text in (times | {"period": period}).items():
        if text not in (None, "inf"):
            units.check_has_unit(name, text, "a log's times")
    given: dict[str, Any] = {
        "failure_scv": failure_scv,
        "technicians": technicians,
        "d1": d1,
        "slots": slots,
        "slowdown": slowdown and number("slowdown", slowdown),
        "balancer": balancer,
        **times,
    }
    if not bursts:
        given |= {"bursts": False, "failure_bursts": False}
    if buffer is not None:
        given["buffer"] = count_in("buffer", buffer)
    if service_shape is not None:
        given["service_shape"] = shape_named("service_shape", service_shape, None) or mf.Erlang(1)

    with warnings.catch_warnings():
        if not json:
            warnings.simplefilter("ignore", AccuracyWarning)  # the report holds them
        found = mf.fit(
            servers=servers,
            incidents=incidents,
            jobs=jobs,
            rates=rates,
            period=period,
            replay=replay,
            encoding=encoding,
            sheet=sheet,
            **(reading or LogFlags()).options(),
            **given,
        )
    if json:
        print_json(_document(found))
    else:
        print(found)
    if output:
        mf.save(found, output, overwrite=overwrite)
    if plot:
        mf.plot.save(mf.plot.fit(found), plot, overwrite)


def _document(found: Any) -> dict[str, Any]:
    shape, kinds = found.cluster.service_shape, getattr(found.failures, "kinds", None) or {}
    return {
        "parameters": found.model.parameters,
        "half_width": found.half_width,
        "service_shape": shape and dict(zip(("initial", "generator"), shape.phases(), strict=True)),
        "rows": {log: {"read": x.rows, **x.counts} for log, x in found.accounts.items()},
        "replayed": {k: {"replay": x.replay, "model": x.model} for k, x in found.replayed.items()},
        "logged": {k: {"log": x.replay, "model": x.model} for k, x in (found.logged or {}).items()},
        "kinds": {k: dict(zip(("outages", "downtime"), x, strict=True)) for k, x in kinds.items()},
        "notes": found.notes,
    }
