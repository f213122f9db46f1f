"""`mfjax sweep`."""

import dataclasses
import re
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.models import OF_CLUSTERS, base_in, is_cluster, subject_over
from mfjax.cli.options import (
    OPTIONAL_PARAMETERS,
    USUAL_PARAMETERS,
    ModelFile,
    ModelFlags,
    SolverFlags,
    Words,
    measure_names,
    number,
)
from mfjax.cli.runtime import print_json, start_jax
from mfjax.core import units
from mfjax.core.declarations import CLUSTER, with_units
from mfjax.core.errors import InputError, check_count
from mfjax.io.paths import check_output

_LONGEST_AXIS = 10**8


def sweep(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    solver: SolverFlags | None = None,
    scenarios: Path | None = None,
    measures: Words = None,
    gradients: bool = False,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
    dtype: Literal["float64", "float32"] = "float64",
    device: str | None = None,
    scheduler: str | None = None,
) -> None:
    r"""Solve many designs, on a grid or from a file, and print the table as CSV.

    Give a parameter a range FIRST:LAST:COUNT or a list 1,2,3 to sweep it.

    For example:

        mfjax sweep --arrival-rate 1:7:50 --d1 1,2,3 --measures mean_queue \
            --plot curves.png
        mfjax sweep --servers 400 --mtbf 50h --mttr 1h,2h --technicians 10:20:6
        mfjax sweep --lambda 1:7:500 --beta 2:9:200 --gradients --output big.nc

    Args:
        scenarios: A CSV or .xlsx file with one design a row. Its other columns pass through.
        measures: The measures to report; by default all. Also p99, 'P(T>0.5)' or 'P(Q>=5)'.
        gradients: Add the derivatives in every parameter.
        output: A .csv, .nc or .zarr to write. A .zarr is streamed into, and resumes.
        json: Print only JSON: a list of rows.
        plot: Draw the first measure over a grid of one or two parameters to this file.
        overwrite: Replace outputs that exist.
        dtype: The precision.
        device: cpu or gpu.
        scheduler: The address of a Dask scheduler to run on.
    """
    start_jax()
    from mfjax.io.datasets import check_suffix, frames, write_csv

    flags = flags or ModelFlags()
    axes = {name: text for name, text in flags.given().items() if {*text} & {":", ","}}
    base = base_in(file, flags)
    columns, others = _read(scenarios, base, flags) if scenarios and not axes else ({}, {})
    firsts = {name: re.split("[:,]", text)[0] for name, text in axes.items()}
    firsts |= {name: str(values[0]) for name, values in columns.items()}
    unset: dict[str, Any] = dict.fromkeys(axes)
    about = subject_over(base, file, dataclasses.replace(flags, **unset), firsts)
    model = about.model
    swept = {name: _axis(model, name, text) for name, text in axes.items()}
    if bool(swept) == bool(scenarios):
        raise InputError("Give either ranges and lists, as --arrival-rate 1:7:50, or --scenarios.")
    if plot and not 1 <= len(swept) <= 2:
        raise InputError(f"--plot draws a grid of one or two parameters, not of {len(swept)}.")
    streams = output is not None and check_suffix(output) == ".zarr"
    if output and not streams:
        check_output(output, overwrite)
    if plot:
        mf.plot.check_path(plot, overwrite)

    names = measure_names(measures)
    data = mf.sweep(
        model,
        grid=swept or None,
        points=_scenarios(scenarios, model, flags, columns, others) if scenarios else None,
        measures=names,
        gradients=gradients,
        dtype=dtype,
        device=device,
        client=scheduler,
        store=output if streams else None,
        overwrite=overwrite,
        **about.options(solver),
    )
    if output and not streams:
        mf.save(data, output, overwrite=overwrite)
    if json:
        print_json([row for frame in frames(data) for row in frame.to_dict("records")])
    elif not output:
        write_csv(data, sys.stdout)
    if plot:
        draw = mf.plot.heat_map if len(swept) == 2 and min(data["ok"].shape) > 8 else mf.plot.curves
        mf.plot.save(draw(data, str(next(iter(data)))), plot, overwrite)
    print(
        f"{int(data['ok'].sum()):,} of {data['ok'].size:,} points have an answer.", file=sys.stderr
    )


def _axis(model: Any, name: str, text: str) -> Any:
    import numpy as np

    if ":" not in text:
        if re.search(r"\d,0\d\d", text):
            raise InputError.of(
                name, repr(text), "is not valid: a comma makes a list. Write 12000."
            )
        return [_value(model, name, part) for part in text.split(",")]
    *ends, last = text.split(":")
    parts = [
        *(_value(model, name, end) for end in ends),
        number(name, last) if len(ends) == 2 else 0,
    ]
    if len(parts) != 3 or not np.isfinite(parts).all():
        raise InputError.of(name, repr(text), "is not valid: write a range as FIRST:LAST:COUNT.")
    if (count := check_count(f"The count in {name}", parts[2])) > _LONGEST_AXIS:
        raise InputError.of(
            name,
            repr(text),
            f"has {count:,} values, and one axis holds {_LONGEST_AXIS:,} at most. Split it, and "
            "stream each part to a Zarr store with --output sweep.zarr.",
        )
    return np.linspace(parts[0], parts[1], count)


def _value(model: Any, name: str, text: Any) -> float:
    if model.dimension_of(name):
        units.check_has_unit(name, text)
    return model.converted(name, text)


def _read(path: Path, base: Any, flags: ModelFlags) -> tuple[dict[str, Any], dict[str, Any]]:
    from mfjax.io.tables import read_sheet

    how = flags.encoding, flags.sheet
    if is_cluster(base, {*flags.given()}):
        return read_sheet(path, OF_CLUSTERS, *how, with_units=with_units(CLUSTER))
    return read_sheet(path, USUAL_PARAMETERS, *how, exact=OPTIONAL_PARAMETERS)


def _scenarios(
    path: Path, model: Any, flags: ModelFlags, parameters: dict[str, Any], others: dict[str, Any]
) -> dict[str, Any]:
    for name in parameters:
        if name not in model.parameters:
            raise InputError(
                f"{path} sets {name}, which this model lacks. Change --model or --repair."
            )
        flags.check_not_given(name, path)
        _value(model, name, parameters[name][0])
    if others:
        warnings.warn(f"These columns only pass through: {', '.join(others)}.", stacklevel=1)
    return others | parameters
