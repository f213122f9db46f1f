"""Of n servers that are down, how many are under repair, if each also has a lead time.

With j at the J technicians or waiting for them, and a lead time of r repairs, the chance of j is
proportional to r^(n - j) / (n - j)! over the product of min(i, J) for i up to j. If those add up to
g(n), the mean number under repair is g(n - 1) / g(n).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.probability.birth_death import States

_TABULATED, _POINTS = 2048, 256  # numbers down; and beyond those, of the law of j
_DEVIATIONS = 9  # from the number that just fills the crew, beyond which it is full or never so


class UnderRepair(NamedTuple):
    technicians: Array
    lead: Array
    table: Array

    @classmethod
    def of(cls, technicians: Real, lead: Array) -> "UnderRepair":
        """By a recursion on the shares of g with j up to J, above J, and at the last whole J."""
        lead += lax.stop_gradient(jnp.maximum(epsilon(lead) ** 0.6 - lead, 0))
        whole, counts = jnp.floor(technicians), jnp.arange(1, _TABULATED, dtype=lead.dtype)
        rises = jnp.log(lead / jnp.maximum(counts - whole, 1))

        def step(shares: tuple, row: tuple[Array, Array]) -> tuple[tuple, Array]:
            (within, beyond, log_last), (count, rise) = shares, row
            last = jnp.where(count > whole, jnp.exp(log_last), 0)
            within = jnp.maximum((1 + lead) * within - last, 0) / count
            total = within + (beyond := (beyond + last) / technicians)
            log_last += jnp.where(count > whole, rise - jnp.log(total), 0)
            return (within / total, beyond / total, log_last), 1 / total

        first = 1 + 0 * lead, 0 * lead, -whole * jnp.log1p(lead)
        return cls(technicians, lead, jnp.append(0, lax.scan(step, first, (counts, rises))[1]))

    def __call__(self, counts: Array) -> Array:
        filling = self.technicians * (1 + self.lead)
        reach = _DEVIATIONS * (1 + self.lead) * (jnp.sqrt(self.technicians) + 2)
        is_known = counts < _TABULATED - 1
        is_near = (counts > filling - reach) & (counts < filling + _DEVIATIONS * jnp.sqrt(filling))
        is_summed = ~is_known & is_near
        summed = where_needed(is_summed.any(), jnp.vectorize(_among), *self[:2], counts)
        far = jnp.minimum(counts / (1 + self.lead), self.technicians)
        whole = jnp.clip(counts, 0, _TABULATED - 2).astype(jnp.int32)
        known = self.table[whole] + (counts - whole) * (self.table[whole + 1] - self.table[whole])
        return jnp.where(is_known, known, jnp.where(is_summed, summed, far))


def _among(technicians: Array, lead: Array, down: Array) -> Array:
    log_ratio = Partial(_log_ratio, technicians, lead, down)
    states = States.likely(log_ratio, down, _POINTS)
    return states.law(log_ratio(states.counts)).chances @ jnp.minimum(states.counts, technicians)


def _log_ratio(technicians: Array, lead: Array, down: Array, ready: Array) -> Array:
    ready = jnp.maximum(ready, 1)
    return jnp.log(jnp.maximum(down - ready + 1, 1) / (lead * jnp.minimum(ready, technicians)))
