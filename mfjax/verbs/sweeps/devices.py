"""The devices of a sweep: which they are, whose turn it is on each, and the program for each.

Every device runs a program of its own, on whole chunks of rows. Nothing is sharded, so whatever
runs on one device runs on several, callbacks to the host included.
"""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.display import compiling
from mfjax.core.errors import InputError
from mfjax.core.runtime import xla
from mfjax.core.runtime.batching import in_order_of
from mfjax.core.runtime.tracing import PyTree, Signature
from mfjax.core.runtime.user_code import trace_cache
from mfjax.meanfield.strategies import Workload
from mfjax.numerics.lanes import map_in_lanes
from mfjax.verbs.methods import method_for

ASSUMED_MEMORY = 8 * 2**30
"""The bytes that an accelerator is taken to have, if it does not tell."""

# The chunks that each device is solving, over all sweeps and threads of this process.
_chunks_on: collections.Counter = collections.Counter()
_a_chunk_ended = threading.Condition()

# Devices share one trace, and compile side by side. Threads on one device share its program.
_tracing_lock = threading.Lock()
_compiling_locks: dict[Any, threading.Lock] = {}


def is_accelerator(device: Any) -> bool:
    """Tell whether a device is anything but a CPU."""
    return device.platform != "cpu"


def memory_of(device: Any) -> int | None:
    """Return the bytes that JAX may use on an accelerator, or None for a CPU."""
    if not is_accelerator(device):
        return None
    return (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)


def devices_of(device: Any) -> tuple[Any, ...]:
    """List the devices that are meant by a kind such as "gpu", a device, a list, or None.

    None means `jax.default_device` if that is set, and otherwise all of JAX's default backend.
    """
    if device is None:
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
    if device is None or isinstance(device, str):
        return _devices_of_kind(device)
    devices = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not devices or not all(hasattr(one, "platform") for one in devices):
        raise InputError.of(
            "device", repr(device), 'is not valid: pass "cpu", "gpu", or some of jax.devices().'
        )
    return devices


def _devices_of_kind(kind: str | None) -> tuple[Any, ...]:
    try:
        return tuple(jax.local_devices(backend=kind))
    except RuntimeError as error:
        if is_accelerator(jax.devices()[0]):
            remedy = 'Pass "cpu", "gpu", or for one card a device such as jax.devices()[0].'
        else:
            remedy = 'For an NVIDIA GPU, run in a checkout of mfjax: pip install ".[cuda]"'
        problem = f"is not available; JAX runs on {jax.default_backend()!r}. {remedy}"
        raise InputError.of("device", repr(kind), problem) from error


@contextlib.contextmanager
def borrow_one_of(devices: tuple[Any, ...]) -> Iterator[Any]:
    """Yield the least busy device that can take another chunk, and wait until there is one.

    An accelerator takes one chunk at a time, because a chunk may need all of its memory. A CPU
    takes a chunk from every thread, because each chunk keeps only one core busy.
    """

    def with_room() -> list[Any]:
        return [device for device in devices if not (is_accelerator(device) and _chunks_on[device])]

    with _a_chunk_ended:
        device = min(_a_chunk_ended.wait_for(with_room), key=lambda device: _chunks_on[device])
        _chunks_on[device] += 1
    try:
        yield device
    finally:
        with _a_chunk_ended:
            _chunks_on[device] -= 1
            _a_chunk_ended.notify_all()


def program_for(
    device: Any, solve_row: Callable[..., PyTree], signature: Signature, workload: Workload
) -> Callable:
    """Compile, once, a function of (model, plan, rows, count) that applies `solve_row` to rows.

    Args:
        device: Where it runs.
        solve_row: A function of (model, plan, row).
        signature: The structure and shapes of the arguments. The rows after `count` are padding.
        workload: Tells how many rows are solved side by side, and by which means.
    """
    with _compiling_locks.setdefault(device, threading.Lock()):
        return _compiled(device, solve_row, signature, workload)


@trace_cache(maxsize=64)
@compiling()
def _compiled(
    device: Any, solve_row: Callable[..., PyTree], signature: Signature, workload: Workload
) -> Callable:
    on_device = jax.device_put(0, device).sharding  # its constructor differs between releases
    with _tracing_lock:
        function = jax.jit(_for_each_row(solve_row, workload), in_shardings=on_device)
        lowered = function.lower(*signature.abstract())
    return lowered.compile(xla.compiler_options(device))


@trace_cache(maxsize=64)
def _for_each_row(solve_row: Callable[..., PyTree], workload: Workload) -> Callable[..., PyTree]:
    """Return one and the same function for every device, so that JAX traces it only once."""

    def for_each(model: PyTree, plan: PyTree, rows: PyTree, count: Array) -> PyTree:
        def one(row: PyTree) -> PyTree:
            with xla.large_batch(True):
                return solve_row(model, plan, row)

        size, lanes = len(jax.tree.leaves(rows)[0]), workload.lanes

        def in_turn(rows: PyTree) -> PyTree:
            if workload.state_entries:
                return map_in_lanes(one, rows, count, workload.state_entries)
            return lax.map(one, rows, batch_size=None if lanes == 1 else lanes)

        if not workload.state_entries and lanes >= size > 1:
            return jax.vmap(one)(rows)
        # A batch waits for its slowest point, so points of like effort go together.
        is_batched = isinstance(rows, dict) and (lanes > 1 or workload.state_entries)
        effort = method_for(model).batching.effort(model.parameters | rows) if is_batched else 0
        if not jnp.ndim(effort):
            return in_turn(rows)
        padding_last = jnp.where(jnp.arange(size) < count, jnp.minimum(effort, 254), 255)
        return in_order_of(padding_last.astype(jnp.uint8), in_turn, rows)

    return for_each
