"""Reporting how far a compiled integration has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.numerics.tracing import Real

_LEAST_GAIN = 0.005  # between two calls to the host

_listeners: list[Callable[[float], None]] = []


class Meter(diffrax.AbstractProgressMeter):
    """Tells the function that is `listening`. That is no part of the compiled program."""

    def init(self) -> Array:
        return jnp.zeros(())

    def step(self, state: Array, progress: Real) -> Array:
        progress = jnp.asarray(progress, state.dtype)
        is_news = progress > state + _LEAST_GAIN
        lax.cond(is_news, lambda: jax.debug.callback(_tell, progress), lambda: None)
        return jnp.where(is_news, progress, state)

    def close(self, state: Array) -> None:
        """The listener's owner closes it."""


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
