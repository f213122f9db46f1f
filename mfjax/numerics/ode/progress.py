"""A progress meter for diffrax that reports to a function which is no part of the program."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real

_REPORTS = 200  # calls to the host, in a whole integration

_listeners: list[Callable[[float], None]] = []


class ReportingMeter(diffrax.AbstractProgressMeter):
    """Tells the function that is `listening` the share of the way that is done."""

    def init(self) -> Array:
        return jnp.int32(0)

    def step(self, state: Array, progress: Real) -> Array:
        progress = lax.stop_gradient(progress)
        reports = (progress * _REPORTS).astype(jnp.int32)
        lax.cond(reports > state, lambda: jax.debug.callback(_tell, progress), lambda: None)
        return reports

    def close(self, state: Array) -> None:
        return None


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
