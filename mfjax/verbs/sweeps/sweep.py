"""`sweep`: the equilibria of many designs, as a labelled dataset."""

import dataclasses
import functools
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from mfjax.core.display import progress_bar
from mfjax.core.errors import InputError, check_names, spelt
from mfjax.core.model import Model
from mfjax.core.precision import should_widen, widened
from mfjax.core.quantities import are_response_times, distinct_names, is_queue_tail, quantity
from mfjax.core.runtime.tracing import Signature, as_floats, float_type
from mfjax.core.runtime.undefined import not_traceable
from mfjax.core.runtime.user_code import trace_cache
from mfjax.core.status import Code, Status
from mfjax.meanfield.plan import Plan
from mfjax.verbs.equilibrium import solve
from mfjax.verbs.methods import make_plan, method_for, on_host
from mfjax.verbs.sweeps.devices import ASSUMED_MEMORY, devices_of, memory_of
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.points import Piece, make_points
from mfjax.verbs.sweeps.rows import Outputs, Results
from mfjax.verbs.sweeps.running import on_cluster, on_threads, threads_for
from mfjax.verbs.sweeps.schema import Schema, make_schema
from mfjax.verbs.sweeps.store import Store

_CHUNKS_IN_A_SENT_PIECE = 4  # one that crosses a network or goes to disk has a cost of its own
_ASSUMED_WORKERS = 16


@not_traceable
def sweep(
    model: Model,
    grid: Mapping[str, Any] | None = None,
    points: Any = None,
    *,
    measures: Sequence[str] | None = None,
    gradients: bool | Sequence[str] = False,
    method: str = "auto",
    servers: int | None = None,
    terms: int = 1,
    levels: int | None = None,
    dtype: Any = None,
    device: Any = None,
    client: Any = None,
    store: str | Path | None = None,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve a model at every point of a grid, or at every row of a table.

    A point that is invalid or has no equilibrium gets NaN and a status, and spoils no other.

    Args:
        model: Any model. It supplies the parameters that are not swept.
        grid: `{parameter: values}`, for every combination.
        points: `{parameter: values}` or a DataFrame, row by row. Text columns pass through.
        measures: Names of measures; also "P(Q>=5)", "P(T>0.5)" or "p99". By default all
            scalar measures.
        gradients: Whether to add derivatives in all parameters, or a list of some.
        method: As for `equilibrium`. With "ode" every point is integrated. Otherwise most points
            of a model of your own start from the roots of their neighbours, where those agree.
        servers: As for `equilibrium`.
        terms: As for `equilibrium`.
        levels: As for `equilibrium`; by default each point goes as deep as it needs.
        dtype: "float32" or "float64", to solve in and to store. By default the points are solved
            in float64, and stored in the precision that JAX is set to.
        device: "cpu", "gpu", a JAX device or a list. By default `jax.default_device` if that is
            set, and otherwise all of JAX's default backend.
        client: A Dask client or a scheduler's address, to solve on a cluster.
        store: The path of a Zarr store to stream into. A sweep that was killed resumes.
        overwrite: Whether to start the store afresh.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A variable for each measure, `d_<measure>` along `parameter` for each gradient, `ok`,
        and `status`, which holds values of `mfjax.Code`.

    Example:
        ```python
        grid = {"arrival_rate": [1, 3, 5, 7, 9], "d1": [1, 2, 3]}
        data = mf.sweep(mf.paper_model("IV"), grid, measures=["mean_queue"], gradients=True)
        slope = data["d_mean_queue"].sel(parameter="d1", d1=2, arrival_rate=5)
        print(f"{slope:.4f}; {data['ok'].sum():d} of {data['ok'].size} points are stable")
        ```

        ```text
        -0.3025; 12 of 15 points are stable
        ```
    """
    stored_type = _stored_type(dtype, model)
    x64 = stored_type == np.float64 or (dtype is None and should_widen([model]))
    with jax.enable_x64(True):
        exact = on_host(widened(model) if x64 else model, points if grid is None else grid)
        described = exact.assign(as_floats(exact.parameters, stored_type))
    with jax.enable_x64(x64):
        model = exact if x64 else on_host(exact)
        where = make_points(model, grid, points)
        plan = make_plan(model, method, levels, servers, terms, values_vary=True)
        slopes = _differentiated(model, gradients)
        plan = method_for(model).batching.planned(model, plan, {*where.columns, *slopes})
        signature = Signature.of(as_floats((model, plan), float_type(model)))
        names, examples = _measures(
            signature, None if measures is None else distinct_names(measures)
        )
        if any(are_response_times(names)) and not any(map(is_queue_tail, names)):
            plan = method_for(model).batching.for_response_times(model, plan)
    if client is None:  # Otherwise each worker looks up its own devices.
        device = devices_of(device)
    uses_neighbours = method != "ode" and method_for(model).finder.is_integrated(model, plan)
    ranges = where.ranges() if uses_neighbours else None
    outputs = Outputs(names, slopes)
    job = Job(model, jax.device_get(plan), outputs, x64, stored_type, device, where.size, ranges)
    schema = make_schema(job, described, where, examples)
    with jax.enable_x64(x64):
        shape = where.piece_shape(_rows_in_a_piece(job, client, is_stored=store is not None))
    # This machine may lack the kind of device that the workers have.
    local_job = job if client is None else dataclasses.replace(job, device=None)

    pieces: Iterable[Piece]
    if store is None:
        arrays, pieces, left = _allocated(schema), where.pieces(shape), where.size
    else:
        disk = Store(Path(store), schema, shape, overwrite)
        arrays, pieces = disk.arrays, list(disk.unfinished(local_job))
        left = sum(np.prod([part.stop - part.start for part in piece]) for piece in pieces)

    with progress_bar(f"{where.size:,} points", progress) as report:
        counting, inherited = threading.Lock(), []

        def deliver(piece: Piece, results: Results) -> None:
            nonlocal left
            schema.write(arrays, piece, results)
            with counting:
                left -= len(results.code)
                inherited.append((results.code == Code.INHERITED_MEASURES).any())
                report(1 - left / where.size)

        run = on_threads if client is None else functools.partial(on_cluster, client)
        run(job, where, pieces, deliver)

    if any(inherited):  # a fault of the model, not of one point
        Status(np.int8(Code.INHERITED_MEASURES), model).enforce(None)
    if store is not None:
        return disk.finish()
    data = {n: ((*where.dims, *v.dims), arrays[n], v.attrs) for n, v in schema.variables.items()}
    return xr.Dataset(data, schema.coordinates, schema.attrs)


def _rows_in_a_piece(job: Job, client: Any, is_stored: bool) -> int:
    if client is None:
        workers, memory = threads_for(job.device), memory_of(job.device[0])
    else:  # The workers and their devices cannot be seen from here.
        workers, memory = _ASSUMED_WORKERS, None if job.device in (None, "cpu") else ASSUMED_MEMORY
    if job.ranges is not None:
        return job.rows_among_neighbours(workers)
    is_sent = client is not None or is_stored
    return job.chunk(job.plan, memory) * (_CHUNKS_IN_A_SENT_PIECE if is_sent else 1)


def _stored_type(dtype: Any, model: Model) -> np.dtype:
    if dtype is None:
        return float_type(model)
    name = getattr(dtype, "__name__", str(dtype))
    check_names([name], ["float32", "float64"], "dtype")
    return np.dtype(name)


def _differentiated(model: Model, gradients: Any) -> tuple[str, ...]:
    if isinstance(gradients, bool | np.bool_):
        gradients = model.parameters if gradients else ()
    check_names(distinct_names(gradients), model.parameters, "parameter")
    return distinct_names(gradients)


@trace_cache(maxsize=32)
def _measures(signature: Signature, wanted: tuple | None) -> tuple[tuple[str, ...], list]:
    names = list(wanted or ())

    def values(model: Model, plan: Plan) -> list:
        result = solve(model, plan)
        names.extend(result.measures if wanted is None else ())
        if not names or {*names} & {*model.parameters} - {*result.values}:
            raise InputError.of(
                "measures", str(names), f"is not valid: choose from {list(result.values)}."
            )
        return [quantity(result, name) for name in names]

    examples = jax.eval_shape(values, *signature.abstract())
    return tuple(names), examples


def _allocated(schema: Schema) -> dict[str, np.ndarray]:
    if schema.bytes > (room := _memory() // 2):
        raise InputError(
            f"The {schema.points.size:,} points of this sweep need "
            f"{schema.bytes / 1000000000.0:,.1f} GB, and there is room for "
            f"{room / 1000000000.0:.1f} GB in memory. Stream it to a Zarr store "
            f"({spelt('store', 'sweep.zarr')}), or ask for fewer points or measures."
        )
    return schema.allocate()


def _memory() -> int:
    """The bytes that this process may use, as far as the system tells."""
    limits = [
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else 2**34
    ]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
