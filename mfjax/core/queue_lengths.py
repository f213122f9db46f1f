"""The distribution of a queue's length, which the results of a farm offer."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mfjax.core import units
from mfjax.core.errors import InputError, check_count, spelt
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon
from mfjax.core.tails import State, Tails

_LARGEST_NEGLIGIBLE = 1e-5  # a tail that may be taken for 0 beyond the kept levels, in float32


@dataclasses.dataclass(frozen=True)
class QueueDistribution:
    """Of one server in `state`. `pool` gives the tails of the whole farm.

    If `is_whole`, no queue is longer than the state holds.
    """

    state: State
    pool: Callable[[Tails], Tails]
    is_whole: bool

    @property
    def levels(self) -> int:
        return self.state.levels

    def arrays(self) -> dict[str, Array]:
        """Both tails from k = 0, by their names in results."""
        working, failed = self.pool(Tails(*self.state.from_zero()))
        return {"working": working, "failed": failed}

    def tail(self, k: int) -> Array:
        k, tail = check_count("k", k, minimum=0), self._both()
        if k < tail.shape[-1]:
            return tail[..., k]
        last = concrete_value(tail[..., -1])
        negligible = min(1e6 * epsilon(tail), _LARGEST_NEGLIGIBLE)
        if not self.is_whole and (last is None or (last > negligible).any()):
            raise InputError.of(
                "k", str(k), f"is beyond the levels that were kept. Pass {spelt('levels', k)}."
            )
        return 0 * tail[..., -1]

    def quantile(self, probability: Real) -> Array:
        probability = units.as_share("probability", probability)
        seen, tail = concrete_value(probability), self._both()
        if seen is not None and not ((seen >= 0) & (seen < 1)).all():
            raise InputError.of(
                "probability", str(probability), "is not valid: pass 0 or more, below 1."
            )
        exceeded = tail[..., 1:] > 1 - jnp.asarray(probability)[..., None]
        unknown = exceeded[..., -1] & (not self.is_whole) | jnp.isnan(tail[..., 0])
        return jnp.where(unknown, jnp.nan, exceeded.sum(-1))

    def _both(self) -> Array:
        return jnp.add(*self.arrays().values())
