"""`mfjax fit`."""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

import mfjax as mf
from mfjax import units
from mfjax.cli.options import Words, count_in, number
from mfjax.cli.runtime import print_json, start_jax
from mfjax.cli.shapes import shape_named
from mfjax.errors import AccuracyWarning, InputError
from mfjax.files.paths import check_output

_ByHand = Annotated[
    str | None,
    Parameter(group=Group("By hand", help="As for `mfjax solve`, in place of an estimate.")),
]


def fit(
    *,
    servers: int | None = None,
    incidents: Path | None = None,
    jobs: Path | None = None,
    columns: Annotated[Words, Parameter(alias="--column")] = None,
    time_unit: str | None = None,
    duration_unit: str | None = None,
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None,
    window: tuple[str, str] | None = None,
    period: str | None = None,
    events: Words = None,
    encoding: str | None = None,
    sheet: str | None = None,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
    mtbf: _ByHand = None,
    mttr: _ByHand = None,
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

    A log is CSV, xlsx, JSON or JSON Lines, and may be gzipped.

    For example, with the synthetic logs in a checkout of mfjax:

        mfjax fit --servers 120 --output cluster.toml --plot fit.png \
            --incidents examples/logs/synthetic_incidents.csv \
            --jobs examples/logs/synthetic_requests.csv
        mfjax fit --servers 120 --jobs examples/logs/synthetic_requests.csv \
            --columns duration=duration_ms --mtbf 60d --mttr 12h

    Args:
        servers: How many there are, with those that never failed. It is required.
        incidents: A row for each outage (server, start, end) or event (server, time, event).
        jobs: A row for each job (arrival, and a duration or an end).
        columns: ROLE=HEADING, for columns that do not have their usual names.
        time_unit: Of times that are plain numbers, as d. Those since 1970 need none.
        duration_unit: Of durations that are plain numbers, as ms.
        day_first: How to read 01/02/2024, if the file cannot tell.
        window: The first and the last time for which the incident log was kept.
        period: Take the traffic of each hour of this, as 1d or 1week, and not only its mean.
        events: down=WORD up=WORD, if the events do not have their usual words.
        encoding: Of files that are not in Unicode.
        sheet: Of workbooks, if several of their sheets hold a log.
        output: A .toml to write the cluster to, for the other commands.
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
            columns=_pairs("columns", columns, "arrival=TIMESTAMP"),
            time_unit=time_unit,
            duration_unit=duration_unit,
            day_first=day_first,
            window=window,
            period=period,
            events=_pairs("events", events, "down=FAILED up=OK"),
            encoding=encoding,
            sheet=sheet,
            **given,
        )
    if json:
        print_json(_document(found))
    else:
        print(found)
    if output:
        mf.save(found.model, output, overwrite=overwrite)
    if plot:
        mf.plot.save(mf.plot.fit(found), plot, overwrite)


def _pairs(flag: str, texts: list[str] | None, example: str) -> dict[str, str] | None:
    pairs = {}
    for text in (part for typed in texts or () for part in re.split(r",(?=\w+=)", typed)):
        name, equals, value = text.partition("=")
        if not equals or name.strip() in pairs:
            raise InputError(f"--{flag} {text!r} is not valid: give each once, as {example}.")
        pairs[name.strip()] = value
    return pairs or None


def _document(found: Any) -> dict[str, Any]:
    shape = found.cluster.service_shape
    return {
        "parameters": found.model.parameters,
        "half_width": found.half_width,
        "service_shape": shape and dict(zip(("initial", "generator"), shape.phases(), strict=True)),
        "rows": {log: {"read": x.rows, **x.counts} for log, x in found.accounts.items()},
        "notes": found.notes,
    }
