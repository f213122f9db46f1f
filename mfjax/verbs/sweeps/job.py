"""Solving rows of parameters in chunks of one size, so that one compilation serves all.

A sweep is cut into *pieces*, each of which goes to one thread or worker and is stored as a whole.
A piece is solved in *chunks*, which are the rows of one call of the compiled program. Within a
chunk, the rows that are solved side by side under `vmap` are a *batch*, and each is a *lane* of it.
"""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.model import Model
from mfjax.core.own_code import forget_stale_programs
from mfjax.core.quantities import are_response_times, quantities
from mfjax.core.runtime import xla
from mfjax.core.runtime.batching import LANES
from mfjax.core.runtime.tracing import PyTree, Signature, as_floats
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.strategies import Workload
from mfjax.verbs.equilibrium import solve
from mfjax.verbs.methods import method_for
from mfjax.verbs.sweeps.devices import (
    borrow_one_of,
    devices_of,
    is_accelerator,
    memory_of,
    program_for,
)

Rows = dict[str, np.ndarray]

_RECURSION_CHUNK = 512 * LANES  # some twenty milliseconds, beside which a call costs little
# These two are for solvers that hold Jacobians.
_BATCHES_IN_A_CPU_CHUNK = 8
_MOST_ROWS_IN_A_GPU_CHUNK = 4096
_TRANSFORM_ENTRIES = 256  # for each level, in the transform of a response time
_JACOBIAN_COPIES = 64  # twice as many as one solve with its gradients holds


class Results(NamedTuple):
    """For each measure its values, and its derivatives in each entry of each parameter."""

    values: list
    slopes: list[list]
    code: Any


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What to report for each point."""

    measures: tuple[str, ...]
    parameters: tuple[str, ...]  # to differentiate in

    def __call__(self, model: Model, plan: Plan, row: PyTree) -> Results:
        base = model.parameters
        model = model.assign({k: jnp.broadcast_to(v, np.shape(base[k])) for k, v in row.items()})

        def measures(varied: list[Array]) -> tuple[list[Array], tuple[list[Array], Array]]:
            result = solve(model.assign(dict(zip(self.parameters, varied, strict=True))), plan)
            values, code = quantities(result, self.measures)
            return [*values.values()], ([*values.values()], code)

        if not self.parameters:
            values, code = measures([])[1]
            return Results(values, [], code)
        point = [model.parameters[name] for name in self.parameters]
        slopes, (values, code) = jax.jacrev(measures, has_aux=True)(point)
        flat = [
            [x.reshape((*v.shape, -1)) for x in by] for v, by in zip(values, slopes, strict=True)
        ]
        return Results(values, flat, code)


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a thread or a worker needs to solve rows. It pickles."""

    model: Model
    plan: Plan
    outputs: Outputs
    x64: bool  # whether it solves in float64
    stored_type: np.dtype
    device: Any
    size: int  # of the whole sweep

    def workload(self, plan: Plan) -> Workload:
        workload = method_for(self.model).batching.workload(self.model, plan)
        if not any(are_response_times(self.outputs.measures)):
            return workload
        entries = max(workload.matrix_entries, _TRANSFORM_ENTRIES * (plan.levels or 1))
        return workload._replace(matrix_entries=entries, lanes=1)

    def chunk(self, plan: Plan, memory: int | None) -> int:
        """The rows that one device solves in one call. `memory` is None for a CPU."""
        entries, _, lanes = self.workload(plan)
        if not entries:
            return _RECURSION_CHUNK
        if memory is None:
            return _BATCHES_IN_A_CPU_CHUNK * lanes
        # Each size compiles anew, so sizes are powers of two: at most the first to hold all rows.
        bytes_of_a_row = _JACOBIAN_COPIES * entries * (8 if self.x64 else 4)
        rows = min(memory // bytes_of_a_row, _MOST_ROWS_IN_A_GPU_CHUNK, 2 * self.size - 1)
        return 2 ** (max(rows, 1).bit_length() - 1)

    def __call__(self, rows: Rows) -> Results:
        """The outputs for each row, on axis 0."""
        with jax.enable_x64(self.x64):  # neither threads nor workers inherit the precision
            values, slopes, code = self._with_retries(rows, self.plan)
        with np.errstate(over="ignore"):  # a time to a collapse may be infinite in float32
            values, slopes = jax.tree.map(
                lambda x: np.asarray(x, self.stored_type), (values, slopes)
            )
        return Results(values, slopes, code)

    def on_worker(self, rows: Rows) -> Results:
        """Solve rows in another process, which may have compiled an older form of the model."""
        with jax.enable_x64(self.x64):
            forget_stale_programs(self.model)
        return self(rows)

    def _with_retries(self, rows: Rows, plan: Plan) -> Results:
        results = self._solve(rows, plan)
        codes = results.code
        for code, fallback in plan.fallbacks().items():
            if (again := codes == code).any():
                redone = self._with_retries({name: x[again] for name, x in rows.items()}, fallback)
                results = jax.tree.map(functools.partial(_patched, again), results, redone)
        return results

    def _solve(self, rows: Rows, plan: Plan) -> Results:
        with borrow_one_of(devices_of(self.device)) as device:
            return self._solve_on(device, rows, plan)

    def _solve_on(self, device: Any, rows: Rows, plan: Plan) -> Results:
        dtype = jax.dtypes.canonicalize_dtype(float)
        chunk = self.chunk(plan, memory_of(device))
        model, plan = as_floats((self.model, plan), dtype)
        workload = self.workload(plan)
        # A CPU gains little from a batch of large matrices.
        is_one_batch = is_accelerator(device) or workload.matrix_entries <= xla.SMALL_MATRIX_ENTRIES
        lanes = chunk if is_one_batch else workload.lanes
        # A CPU can hang if several threads factor batches of matrices at once.
        exclusive = not is_accelerator(device) and workload.factors_batches
        empty = {name: np.empty((chunk, *x.shape[1:]), dtype) for name, x in rows.items()}
        program = program_for(device, self.outputs, Signature.of((model, plan, empty)), lanes)

        size = len(next(iter(rows.values())))
        parts = []
        for start in range(0, size, chunk):
            part = {k: _filled(x[start : start + chunk], chunk, dtype) for k, x in rows.items()}
            with xla.BATCHED_FACTORISATION if exclusive else contextlib.nullcontext():
                solved = jax.block_until_ready(program(model, plan, part))
            parts.append(jax.tree.map(lambda x, count=size - start: np.asarray(x)[:count], solved))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concat(x), *parts)


def _patched(where: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    old = old.copy()
    old[where] = new
    return old


def _filled(values: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """Filled up with NaN, which is invalid and so takes no steps."""
    if len(values) < size:
        values = np.concat([values, np.full((size - len(values), *values.shape[1:]), np.nan)])
    return values.astype(dtype, copy=False)
