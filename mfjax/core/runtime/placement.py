"""Keeping long scalar loops on the CPU, and handing JAX's settings on to new threads.

A simulation or a continuation takes millions of small steps, and each depends on the last. On an
accelerator every step would wait for the host, so these run on the CPU whatever JAX's default is.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import Function, is_outermost


def on_the_cpu(function: Function) -> Function:
    """Make a direct call run on the CPU. Under `jit` or `vmap` it runs where its caller does."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if not is_outermost():
            return function(*args, **options)
        cpu = _first_cpu(function.__name__)
        args = tuple(_brought_to_host(argument, cpu) for argument in args)
        options = {name: _brought_to_host(value, cpu) for name, value in options.items()}
        with jax.default_device(cpu):
            return function(*args, **options)

    return cast(Function, call)


def with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function this thread's precision and default device, which new threads lack."""
    x64 = jax.config.read("jax_enable_x64")
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return call


def _first_cpu(verb: str) -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
        raise InputError(
            f"JAX_PLATFORMS={platforms!r} leaves out the CPU, on which `{verb}` runs. "
            f"Set JAX_PLATFORMS={platforms},cpu."
        ) from None


def _brought_to_host(argument: Any, cpu: Any) -> Any:
    """Copy a model, a result or an array from another device, where it would draw the work."""

    def is_elsewhere(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and leaf.devices() != {cpu}

    if not isinstance(argument, eqx.Module | jax.Array):
        return argument
    if not any(map(is_elsewhere, jax.tree.leaves(argument))):
        return argument
    return jax.tree.map(lambda x: jax.device_get(x) if is_elsewhere(x) else x, argument)
