"""Solving rows of parameters in chunks of one size, so that one compilation serves all."""

import contextlib
import dataclasses
import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.analysis.sweeps.devices import compiled, devices_of, memory_of
from mfjax.models.base import Model
from mfjax.models.fleet import Fleet
from mfjax.numerics.lanes import LANES
from mfjax.numerics.tracing import PyTree, Signature, as_floats
from mfjax.solvers.equilibrium import solve
from mfjax.solvers.plan import Plan, jacobian_entries
from mfjax.solvers.quantities import quantity
from mfjax.solvers.status import Code

Rows = dict[str, np.ndarray]

_RECURSION_CHUNK = 256 * LANES
# For solvers that hold Jacobians: the rows in a call on a CPU, and the most on an accelerator.
_MATRIX_CHUNK, _LARGEST_MATRIX_CHUNK = 8, 4096
_JACOBIAN_COPIES = 64  # in one solve with its gradients, with as much again to spare
_compiling = threading.Lock()

# jaxlib spreads a batch of LAPACK calls over XLA's threads, and blocks one of them to wait. With
# as many such batches at once as there are cores, all wait for ever. So on a CPU rows that factor
# matrices are not batched, and fleets, which factor a batch of blocks, are solved one at a time.
_factoring_blocks = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What to report for each point."""

    measures: tuple[str, ...]
    parameters: tuple[str, ...]  # to differentiate in

    def __call__(self, model: Model, plan: Plan, row: PyTree) -> tuple[list, list[list], Array]:
        """The measures, their derivatives in each entry of each parameter, and the status."""
        base = model.parameters
        model = model.assign({k: jnp.broadcast_to(v, np.shape(base[k])) for k, v in row.items()})

        def measures(varied: list[Array]) -> tuple[list[Array], tuple[list[Array], Array]]:
            result = solve(model.assign(dict(zip(self.parameters, varied, strict=True))), plan)
            values = [quantity(result, name) for name in self.measures]
            return values, (values, result.code)

        if not self.parameters:
            values, code = measures([])[1]
            return values, [], code
        point = [model.parameters[name] for name in self.parameters]
        slopes, (values, code) = jax.jacrev(measures, has_aux=True)(point)
        flat = [
            [x.reshape((*v.shape, -1)) for x in by] for v, by in zip(values, slopes, strict=True)
        ]
        return values, flat, code


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a thread or a worker needs to solve rows. It pickles."""

    model: Model
    plan: Plan
    outputs: Outputs
    x64: bool
    device: Any
    size: int  # of the whole sweep

    def chunk(self, plan: Plan, memory: int | None) -> int:
        """The rows that one device solves in one call. `memory` is None for a CPU."""
        if plan.sums_whole_tail(self.model):
            return _RECURSION_CHUNK
        if memory is None:
            return _MATRIX_CHUNK
        each = _JACOBIAN_COPIES * jacobian_entries(self.model, plan) * (8 if self.x64 else 4)
        rows = min(memory // each, _LARGEST_MATRIX_CHUNK, 2 * self.size - 1)
        return 2 ** (max(rows, 1).bit_length() - 1)  # few sizes, since each compiles anew

    def __call__(self, rows: Rows) -> PyTree:
        """The outputs for each row, on axis 0."""
        with jax.enable_x64(self.x64):  # neither threads nor workers inherit the precision
            results = self._solve(rows, plan := self.plan)
            while (again := results[-1] == Code.TOO_FEW_LEVELS).any() and (deeper := plan.deeper()):
                redone = self._solve({name: x[again] for name, x in rows.items()}, plan := deeper)
                results = jax.tree.map(functools.partial(_patched, again), results, redone)
        return results

    def _solve(self, rows: Rows, plan: Plan) -> PyTree:
        devices = devices_of(self.device)
        memory = memory_of(devices[0])
        each = self.chunk(plan, memory)
        size, chunk = len(next(iter(rows.values()))), each * len(devices)
        batched = memory is not None or plan.sums_whole_tail(self.model)
        exclusive = not batched and isinstance(self.model, Fleet)
        model = as_floats(self.model, dtype := jax.dtypes.canonicalize_dtype(float))
        empty = {name: np.empty((each, *x.shape[1:]), dtype) for name, x in rows.items()}
        signature = Signature.of((model, plan := as_floats(plan, dtype), empty))
        with _compiling:
            kernel = compiled(self.outputs, signature, devices, batched)

        parts = []
        for start in range(0, size, chunk):
            part = {
                name: _filled(x[start : start + chunk], chunk, dtype) for name, x in rows.items()
            }
            # A block is as slow as its deepest point, so each device takes its rows by depth.
            keys = self._depth_ranks(part, chunk).reshape(len(devices), -1)
            order = np.argsort(keys, kind="stable").astype(np.uint32).ravel()
            with _factoring_blocks if exclusive else contextlib.nullcontext():
                solved = jax.block_until_ready(kernel(model, plan, part, order))
            parts.append(jax.tree.map(lambda x, count=size - start: np.asarray(x)[:count], solved))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concat(x), *parts)

    def _depth_ranks(self, rows: Rows, size: int) -> np.ndarray:
        """A rough guess at how deep each row's tail goes, as a byte."""
        if not self.plan.sums_whole_tail(self.model):
            return np.zeros(size, np.uint8)
        with np.errstate(all="ignore"):
            p = {
                name: np.asarray(x, np.float32)
                for name, x in (self.model.parameters | rows).items()
            }
            odds = p["failure_rate"] / (p["repair_rate"] * p.get("d2", 1))
            decay = np.maximum(-np.log(p["arrival_rate"] / p["service_rate"] * (1 + odds)), 0.01)
            growth = p["d1"] - np.float32(0.999)
            depth = np.log(1 + 20 * growth / decay) / np.log(1 + growth)
            return np.broadcast_to((24 * np.log(1 + depth)).astype(np.uint8), size)


def _patched(where: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    old = old.copy()
    old[where] = new
    return old


def _filled(values: np.ndarray, size: int, dtype: np.dtype) -> np.ndarray:
    """Filled up with NaN, which is invalid and so takes no steps."""
    if len(values) < size:
        values = np.concat([values, np.full((size - len(values), *values.shape[1:]), np.nan)])
    return values.astype(dtype, copy=False)
