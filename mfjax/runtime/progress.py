"""Reporting how far a compiled integration has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.runtime.tracing import Real

_LEAST_GAIN = 0.005  # between two calls to the host

_listeners: list[Callable[[float], None]] = []


def tell_progress(before: Array, after: Array) -> None:
    """Tell the function that is `listening` of a step between two shares of the way.

    That function is no part of the compiled program.
    """
    is_news = jnp.floor(after / _LEAST_GAIN) > jnp.floor(before / _LEAST_GAIN)
    lax.cond(is_news, lambda: jax.debug.callback(_tell, before), lambda: None)


@contextmanager
def listening(listener: Callable[[float], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def _tell(progress: Real) -> None:
    for listener in _listeners[-1:]:
        listener(float(progress))
