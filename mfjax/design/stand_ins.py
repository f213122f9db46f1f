"""Smooth stand-ins for quantities that may be infinite, or that move in steps.

A limit on a percentile is stated by the tail at that limit. If some jobs take for ever, a
percentile rises only slowly as their share nears its own, and is then infinite. A search crawls
along that wall. The share of jobs that miss the limit is smooth, and says the same. It also has a
slope where a percentile of the wait is 0.
"""

import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import AccuracyWarning
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.tracing import Real, as_floats, epsilon, float_type
from mfjax.numerics.special.elementary import floor_of

_FAR = 100


class Deadline(Module):
    """A share `probability` of the jobs must leave within `time`; or with `of="wait"`, start."""

    time: Real
    probability: Real
    of: str = eqx.field(static=True, default="response_time")

    def _method(self, result: Equilibrium, function: str) -> Any:
        return getattr(result, f"{self.of}_{function}")

    def at(self, result: Equilibrium) -> Array:
        """The percentile of an exponential law that misses the deadline as often."""
        late = self._method(result, "tail")(self.time)
        late = jnp.clip(late, floor_of(late), 1 - epsilon(late))
        return self.time * jnp.log1p(-self.probability) / jnp.log(late)

    def value(self, result: Equilibrium, stretch: float = 1) -> float:
        """The true one; or that which `stretch` times as many jobs exceed."""
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # if infinite
            return float(self._method(result, "quantile")(1 - stretch * (1 - self.probability)))

    def price_factor(self, result: Equilibrium) -> float:
        """How far the stand-in moves for a unit of the percentile, where the two meet."""
        step = epsilon(result.model) ** 0.3
        earlier, later = (self.value(result, np.exp(sign * step)) for sign in (1, -1))
        hazard = 2 * step / (later - earlier)
        return self.time * hazard / -np.log1p(-self.probability)


class Margin(Module):
    """The time to a collapse, or the tipping traffic, by its logarithm beside a `limit`."""

    limit: Real
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, quantity: Any, limit: Real, like: Any) -> "Margin | None":
        applies = quantity in ("time_to_collapse", "tipping_traffic") and np.ndim(limit) == 0
        return cls(as_floats(limit, float_type(like)), quantity) if applies and limit > 0 else None

    def at(self, result: Any) -> Array:
        risk, log_limit = result._risk, jnp.log(self.limit)
        if self.name == "tipping_traffic":
            excess = jnp.log(jnp.minimum(risk.balance.tipping, _FAR * self.limit)) - log_limit
        else:  # a collapse that would not sustain itself meets any limit
            excess = jnp.maximum(risk.log_time - log_limit, -_FAR * jnp.log(risk.growth))
        return self.limit * (1 + jnp.arcsinh(excess)) * jnp.where(result.ok, 1, jnp.nan)

    def value(self, result: Equilibrium) -> float:
        return float(result.values[self.name])

    def price_factor(self, result: Equilibrium) -> float:
        """How far the stand-in moves for a unit of the quantity."""
        ratio = self.value(result) / self.limit
        return 1 / (ratio * np.hypot(1, np.log(ratio)))


class ServersUp(Module):
    """A quantile of the servers that are up, before it is rounded down."""

    limit: Real
    probability: Real

    def at(self, result: Any) -> Array:
        return result.servers_up_real_quantile(self.probability) + self.limit - jnp.ceil(self.limit)

    def value(self, result: Any) -> float:
        return float(result.servers_up_quantile(self.probability))

    def price_factor(self, result: Equilibrium) -> float:
        return 1


StandIn = Deadline | Margin | ServersUp
