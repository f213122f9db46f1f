"""Service whose speed depends on the length of the queue."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mfjax.core.parameters import Parametrised
from mfjax.core.runtime.tracing import Real, float_type
from mfjax.farm.level import ENDLESS

_LENGTHS_TRIED = 256


class ServiceSpeed(Parametrised):
    """How fast a server works, by the jobs that it holds. Fields are parameters.

    Example:
        ```python
        class Batching(mf.ServiceSpeed):
            gain: float = mf.parameter(minimum=0)

            def factor(self, length):
                return 1 + self.gain * (1 - 1 / length)
        ```
    """

    @abc.abstractmethod
    def factor(self, length: Array) -> Real:
        """What `service_rate` is multiplied by, for lengths of 1 or more. It must be above 0."""

    def is_positive(self) -> Array:
        """Whether the factor is valid in short queues, and in an endless one."""
        lengths = jnp.append(jnp.arange(1, _LENGTHS_TRIED), ENDLESS).astype(float_type(self))
        factors = jnp.asarray(self.factor(lengths))
        return ((factors > 0) & (factors < jnp.inf)).all()

    def _example_calls(self) -> list[Callable[[], Any]]:
        return [self.is_positive]
