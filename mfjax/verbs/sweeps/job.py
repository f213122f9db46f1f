"""Solving rows of parameters in chunks of one size, so that one compilation serves all.

A sweep is cut into *pieces*, each of which goes to one thread or worker and is stored as a whole.
A piece is solved in *chunks*, which are the rows of one call of the compiled program. Within a
chunk, the rows that are solved side by side under `vmap` are a *batch*, and each is a *lane* of it.
The batches of `numerics.lanes`, which has its own way to run them, are called *blocks*.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import jax
import numpy as np

from mfjax.core.model import Model
from mfjax.core.own_code import forget_stale_programs
from mfjax.core.quantities import are_response_times
from mfjax.core.runtime import xla
from mfjax.core.runtime.batching import LANES
from mfjax.core.runtime.tracing import PyTree, Signature, as_floats
from mfjax.meanfield.fixed_point import Root
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.strategies import Workload
from mfjax.numerics.lanes import lanes_for
from mfjax.verbs.methods import method_for
from mfjax.verbs.sweeps.cells import Space
from mfjax.verbs.sweeps.devices import (
    borrow_one_of,
    devices_of,
    is_accelerator,
    memory_of,
    program_for,
)
from mfjax.verbs.sweeps.neighbours import Solvers, find_roots
from mfjax.verbs.sweeps.rows import (
    Outputs,
    OutputsAtRoot,
    Results,
    continued_root,
    integrated_root,
)

Rows = dict[str, np.ndarray]

_RECURSION_CHUNK = 512 * LANES  # some twenty milliseconds, beside which a call costs little
# These three are for solvers that hold Jacobians.
_BATCHES_IN_A_CPU_CHUNK = 8
_BLOCKS_IN_A_CPU_CHUNK = 16
_MOST_ROWS_IN_A_GPU_CHUNK = 4096
_TRANSFORM_ENTRIES = 256  # for each level, in the transform of a response time
_JACOBIAN_COPIES = 64  # twice as many as one solve with its gradients holds

# The larger a piece, the nearer are the neighbours in it. These bound its time and its memory.
_MOST_NEIGHBOURS = 2**18
_MOST_ENTRIES_OF_ROOTS = 2**22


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
    ranges: dict[str, tuple[np.ndarray, np.ndarray]] | None  # None if no point may use another
    cancelled: threading.Event | None = None  # once it is set, no further chunk begins

    def is_integrated(self, plan: Plan) -> bool:
        return method_for(self.model).finder.is_integrated(self.model, plan)

    def workload(self, plan: Plan) -> Workload:
        workload = method_for(self.model).batching.workload(self.model, plan)
        if not any(are_response_times(self.outputs.measures)):
            return workload
        entries = max(workload.matrix_entries, _TRANSFORM_ENTRIES * (plan.levels or 1))
        return workload._replace(matrix_entries=entries, lanes=1)

    def chunk(self, plan: Plan, memory: int | None) -> int:
        """The rows that one device solves in one call. `memory` is None for a CPU."""
        entries, _, lanes, state_entries = self.workload(plan)
        if not entries:
            return _RECURSION_CHUNK
        if memory is None and state_entries:
            return _BLOCKS_IN_A_CPU_CHUNK * lanes_for(state_entries)
        if memory is None:
            return _BATCHES_IN_A_CPU_CHUNK * lanes
        # Each size compiles anew, so sizes are powers of two: at most the first to hold all rows.
        bytes_of_a_row = _JACOBIAN_COPIES * entries * (8 if self.x64 else 4)
        rows = min(memory // bytes_of_a_row, _MOST_ROWS_IN_A_GPU_CHUNK, 2 * self.size - 1)
        return 2 ** (max(rows, 1).bit_length() - 1)

    def rows_among_neighbours(self, workers: int) -> int:
        """Return the size of a piece whose points help each other. Each worker gets two or more."""
        entries = self.workload(self.plan).state_entries or 1
        most = min(_MOST_NEIGHBOURS, max(_MOST_ENTRIES_OF_ROOTS // entries, 1))
        return min(most, max(-(-self.size // (2 * workers)), lanes_for(entries)))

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
        if self.is_integrated(plan):
            results = self._by_way_of_roots(rows, plan)
        else:
            results = self._for_each(self.outputs, rows, plan)
        codes = results.code
        for code, fallback in plan.fallbacks().items():
            if (again := codes == code).any():
                redone = self._with_retries(_chosen(rows, again), fallback)
                results = jax.tree.map(functools.partial(_patched, again), results, redone)
        return results

    def _by_way_of_roots(self, rows: Rows, plan: Plan) -> Results:
        """Find all roots, and then the outputs at them.

        Dense matrices are compiled only if a root is doubted, and that point is solved anew.
        """
        roots = self._roots(rows, plan)
        known = rows, Root(roots.state, roots.code)
        results = self._for_each(OutputsAtRoot(self.outputs), known, plan)
        is_doubted = np.asarray(roots.is_doubted)
        if not is_doubted.any():
            return results
        redone = self._for_each(self.outputs, _chosen(rows, is_doubted), plan)
        return jax.tree.map(functools.partial(_patched, is_doubted), results, redone)

    def _roots(self, rows: Rows, plan: Plan) -> Root:
        if self.ranges is None:
            return self._for_each(integrated_root, rows, plan)
        # The search sees a row as a list of numbers, without those that are the same in all rows.
        table = np.concat([x.reshape(len(x), -1).T for x in rows.values()])
        least, greatest = (np.hstack([np.ravel(self.ranges[k][i]) for k in rows]) for i in (0, 1))
        varies = (least < greatest) | ~np.isfinite(table).all(1)
        ends = np.cumsum([x[0].size for x in rows.values()])

        def as_rows(values: np.ndarray) -> Rows:
            full = np.empty((len(table), values.shape[1]))
            full[varies], full[~varies] = values, least[~varies, None]
            parts = zip(rows.items(), np.split(full, ends[:-1]), strict=True)
            return {name: part.T.reshape(-1, *x.shape[1:]) for (name, x), part in parts}

        solvers = Solvers(
            lambda values: self._for_each(integrated_root, as_rows(values), plan),
            lambda values, guess: self._for_each(continued_root, (as_rows(values), guess), plan),
        )
        return find_roots(table[varies], Space(least[varies], greatest[varies]), solvers)

    def _for_each(self, function: Callable, rows: PyTree, plan: Plan) -> PyTree:
        """Apply a function of (model, plan, row) to each row, on whichever device is free."""
        with borrow_one_of(devices_of(self.device)) as device:
            return self._for_each_on(device, function, rows, plan)

    def _for_each_on(self, device: Any, function: Callable, rows: PyTree, plan: Plan) -> PyTree:
        dtype = jax.dtypes.canonicalize_dtype(float)
        chunk = self.chunk(plan, memory_of(device))
        model, plan = as_floats((self.model, plan), dtype)
        workload = self.workload(plan)
        # A CPU takes a whole chunk as one batch only if the solves hold no matrices.
        if is_accelerator(device) or not workload.matrix_entries:
            workload = workload._replace(lanes=chunk)
        # A CPU can hang if several threads factor batches of matrices at once.
        exclusive = not is_accelerator(device) and workload.factors_batches

        size, parts = len(jax.tree.leaves(rows)[0]), list[PyTree]()
        for start in range(0, size, chunk):
            if self.cancelled is not None and self.cancelled.is_set():
                raise CancelledError
            count = min(chunk, size - start)
            part = jax.tree.map(lambda x, i=start: _filled(x[i : i + chunk], chunk, dtype), rows)
            arguments = model, plan, part, np.int32(count)
            if not parts:
                program = program_for(device, function, Signature.of(arguments), workload)
            with xla.BATCHED_FACTORISATION if exclusive else contextlib.nullcontext():
                solved = jax.block_until_ready(program(*arguments))
            parts.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], solved))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concat(x), *parts)


def _chosen(rows: Rows, which: np.ndarray) -> Rows:
    return {name: values[which] for name, values in rows.items()}


def _patched(where: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    old = old.copy()
    old[where] = new
    return old


def _filled(values: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """Fill a chunk up. Floats take this type and are filled with NaN, which takes no steps."""
    is_float = values.dtype.kind == "f"
    if len(values) < size:
        shape = size - len(values), *values.shape[1:]
        values = np.concat([values, np.full(shape, np.nan if is_float else 0, values.dtype)])
    return values.astype(dtype, copy=False) if is_float else values
