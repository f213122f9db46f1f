"""The time that a Markov chain spends in each of its states, which gives a shape its mean."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real

_UNROLLED = 4  # the most states for which the elimination is written out


def occupation_times(rates: Real, exits: Real) -> Array:
    """The mean time that a Markov chain spends in each state, from each, before it exits.

    That is the inverse of minus its generator. The diagonal is never formed, so nothing cancels,
    however slow the exits are beside the other rates (Grassmann, Taksar and Heyman, 1985).

    Args:
        rates: [i, j, ...], from each state to the others. The diagonal is ignored.
        exits: [i, ...]. With s added, complex too, the result is the Laplace transform.
    """
    size, dtype = len(exits), jnp.result_type(rates, exits)
    batch = jnp.broadcast_shapes(rates.shape[2:], exits.shape[1:])
    states = jnp.arange(size).reshape(size, *(1 for _ in batch))
    parts = rates, exits[:, None], states[:, None] == states
    table = jnp.concat([jnp.broadcast_to(x, (*x.shape[:2], *batch)) for x in parts], axis=1)
    columns = jnp.arange(2 * size + 1).reshape(-1, *states.shape[1:])

    def eliminate(i: Any, table: Array) -> Array:
        leaving = jnp.where((columns > i) & (columns <= size), table[i], 0).sum(0)
        pivot_row = jnp.where(columns > i, table[i], 0) * (1 / leaving)
        return jnp.where(states[:, None] == i, pivot_row, table + table[:, i, None] * pivot_row)

    table = lax.fori_loop(0, size, eliminate, table.astype(dtype), unroll=size <= _UNROLLED)
    return table[:, size + 1 :]
