"""Compiling a function of one row for a chunk of rows, on one device or sharded over many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from mfjax.errors import InputError
from mfjax.numerics import xla
from mfjax.numerics.tracing import PyTree, Signature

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
        raise InputError(
            f"device={device!r} is not available; JAX sees only {jax.default_backend()!r}. For an "
            'NVIDIA GPU, run in a checkout of mfjax: pip install ".[cuda]"'
        ) from None


@functools.lru_cache(maxsize=32)
def compiled(
    at: Callable[..., PyTree], signature: Signature, devices: tuple, lanes: int
) -> Callable:
    """A function of (model, plan, rows, order) that applies `at` to each row, in that order.

    `signature` is that of the first three for one device, and `order` counts within each.
    A device takes `lanes` of its rows at a time.
    """

    def in_order(model: PyTree, plan: PyTree, rows: PyTree, order: Array) -> PyTree:
        def taken(tree: PyTree, index: Array) -> PyTree:
            return jax.tree.map(lambda x: x.at[index].get(mode="promise_in_bounds"), tree)

        if lanes == 1:
            return lax.map(functools.partial(at, model, plan), rows)
        back = order.at[order].set(jnp.arange(len(order), dtype=order.dtype), unique_indices=True)
        one, rows = functools.partial(at, model, plan), taken(rows, order)
        if lanes < len(order):
            return taken(lax.map(one, rows, batch_size=lanes), back)
        return taken(jax.vmap(one)(rows), back)

    *shared, rows = signature.abstract()
    split = rows, jax.ShapeDtypeStruct(jax.tree.leaves(rows)[0].shape[:1], np.uint32)
    function = jax.jit(in_order, in_shardings=SingleDeviceSharding(devices[0]))
    if len(devices) > 1:
        # diffrax's implicit solvers cannot be traced under `shard_map`, so one shard is
        # lowered first, and each device calls that.
        shard = jax.export.export(jax.jit(in_order), platforms=[_platform(devices[0])])(
            *shared, *split
        )
        mesh = Mesh(np.array(devices), "rows")
        whole, by_row = PartitionSpec(), PartitionSpec("rows")
        specs = whole, whole, by_row, by_row
        function = jax.jit(
            jax.shard_map(shard.call, mesh=mesh, in_specs=specs, out_specs=by_row, check_vma=False),
            in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        )
        split = jax.tree.map(lambda x: x.update(shape=(len(x) * len(devices), *x.shape[1:])), split)
    return function.lower(*shared, *split).compile(xla.compiler_options(devices[0]))


def _platform(device: Any) -> str:
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"
