"""Compiling for a short wait, where a program spends far longer compiling than running."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from mfjax.runtime import xla
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import is_concrete


def quick_to_compile(function: Callable, static_argnums: int | tuple[int, ...] = ()) -> Callable:
    """A `program` that gives up some speed for that, unless it is under `jit` or `vmap`."""
    plain = program(function, static_argnums)

    @functools.cache
    def with_options() -> Callable:
        return program(function, static_argnums, compiler_options=xla.quick_compilation())

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        traced = [x for x in jax.tree.leaves(args) if isinstance(x, jax.core.Tracer)]
        if not is_concrete(traced):
            return plain(*args)
        with xla.library_functions(True):
            return (plain if traced else with_options())(*args)  # `grad` takes no options

    return call
