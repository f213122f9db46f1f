"""Compiling a function of one row for a chunk of rows, on one device or sharded over many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mfjax.core.display import compiling
from mfjax.core.errors import InputError
from mfjax.core.runtime import xla
from mfjax.core.runtime.batching import in_order_of
from mfjax.core.runtime.tracing import PyTree, Signature
from mfjax.core.runtime.user_code import trace_cache
from mfjax.verbs.methods import method_for

USUAL_MEMORY = 8 * 2**30
"""The bytes that an accelerator is taken to have, if it does not tell."""


def memory_of(device: Any) -> int | None:
    """The bytes of an accelerator, or None for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", USUAL_MEMORY)


def devices_of(device: Any) -> tuple[Any, ...]:
    """The devices meant by None (all of the default kind), a kind, a device or a list."""
    if isinstance(device, jax.Device):
        return (device,)
    if isinstance(device, list | tuple) and device:
        return tuple(device)
    try:
        return tuple(jax.local_devices(backend=device))
    except (RuntimeError, TypeError):
        raise InputError.of(
            "device",
            repr(device),
            f"is not available; JAX sees only {jax.default_backend()!r}. For an NVIDIA GPU, run "
            'in a checkout of mfjax: pip install ".[cuda]"',
        ) from None


@trace_cache(maxsize=32)
@compiling()
def compiled(
    at: Callable[..., PyTree], signature: Signature, devices: tuple, lanes: int
) -> Callable:
    """A function of (model, plan, rows) that applies `at` to each row.

    `signature` is that of all three for one device, which takes `lanes` of its rows at a time.
    """

    def for_each(model: PyTree, plan: PyTree, rows: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            with xla.large_batch(True):
                return at(model, plan, row)

        size = len(jax.tree.leaves(rows)[0])
        if lanes == 1:
            return lax.map(one, rows)
        if lanes >= size:
            return jax.vmap(one)(rows)
        effort = jnp.broadcast_to(method_for(model).batching.effort(model.parameters | rows), size)
        in_batches = functools.partial(lax.map, one, batch_size=lanes)
        return in_order_of(effort.astype(jnp.uint8), in_batches, rows)

    *shared, split = signature.abstract()
    on_first = jax.device_put(0, devices[0]).sharding  # its constructor differs between releases
    function = jax.jit(for_each, in_shardings=on_first)
    if len(devices) > 1:
        # diffrax's implicit solvers cannot be traced under `shard_map`, so one shard is
        # lowered first, and each device calls that.
        shard = jax.export.export(jax.jit(for_each), platforms=[_platform(devices[0])])(
            *shared, split
        )
        mesh = Mesh(np.array(devices), "rows")
        whole, by_row = PartitionSpec(), PartitionSpec("rows")
        specs = whole, whole, by_row
        function = jax.jit(
            jax.shard_map(shard.call, mesh=mesh, in_specs=specs, out_specs=by_row, check_vma=False),
            in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        )
        split = jax.tree.map(lambda x: x.update(shape=(len(x) * len(devices), *x.shape[1:])), split)
    return function.lower(*shared, split).compile(xla.compiler_options(devices[0]))


def _platform(device: Any) -> str:
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"
