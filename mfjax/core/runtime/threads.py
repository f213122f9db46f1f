"""Running JAX on several threads."""

import os
from collections.abc import Callable
from typing import Any

import jax


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for a new thread, which does not inherit JAX's precision."""
    x64 = jax.config.read("jax_enable_x64")

    def wrapped(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return wrapped
