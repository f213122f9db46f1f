"""How long the queues of a farm will grow along a path, told without integrating it.

Each depth that a path tries compiles anew, and a deep one is slow. So a path that has outgrown its
levels skips those that cannot do, and is refused at once if none can.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import spelt
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real
from mfjax.farm.model import Farm
from mfjax.numerics.special.elementary import floor_of

_LONGEST_OVER_MEAN = 2  # of the queues at failed servers, whose lengths are spread evenly
_MOST_WAITING = 2048  # those end in a sharp front, which takes minutes to follow further


class Backlog(NamedTuple):
    """The levels that a path needs at least; and if that is too many, the reason and the remedy."""

    levels: float
    refusal: str


def backlog_of(models: Farm, horizon: float, is_stiff: bool, most: int) -> Backlog:
    """`models` are those at evenly spread times, stacked, and a path holds `most` levels."""
    excess, drops, at_failed = jax.device_get(_pressures(models, horizon))
    step, backlog, peak = horizon / len(excess), 0.0, 0.0
    # A pulse that falls between two of the times must not count for all of a step.
    for rate, loss in zip(np.minimum(excess[1:], excess[:-1]), drops, strict=False):
        backlog = max((backlog + rate * step) / (1 + loss * step), 0)
        peak = max(peak, backlog)
    waiting = _LONGEST_OVER_MEAN * np.median(at_failed) * is_stiff  # a rough guess
    waiting, peak = (min(x, models.server_options.buffer or x) for x in (waiting, peak))
    refusal = ""
    if peak > most:
        refusal = (
            f"overload piles up about {peak:,.0f} jobs at each server, and a path holds {most:,}. "
            "Lower the peak, or give the servers a buffer"
        )
    elif waiting > _MOST_WAITING:
        refusal = (
            f"failed servers go on taking jobs, and gather some {waiting:,.0f} before their "
            "repair. For a farm with health checks, use `HealthChecked` routing or a "
            f"{spelt('Cluster')}"
        )
    return Backlog(max(waiting, peak), refusal)


@program
@partial(jax.vmap, in_axes=(0, None))
def _pressures(model: Farm, horizon: Real) -> tuple[Array, Array, Array]:
    """The traffic that is not served, the rate of drops, and the queue of a failed server."""
    lasting = model.busy_availability()
    up = jnp.maximum(lasting, jnp.exp(-model.failure_rate * horizon))
    served = model.pool(model.busy_throughput() * up / jnp.maximum(lasting, floor_of(lasting)))
    busy = jnp.minimum(model.arrival_rate / served, 1)
    down = jnp.maximum(busy * model.pool(1 - up), floor_of(up))
    arrivals = model.arrival_rate * model.routing.overflow(0 * down, down, down) / down
    outage = jnp.minimum(horizon, 1 / jnp.max(model.repair_rate))
    drops = model.server_options.drops * jnp.max(model.failure_rate)
    return model.arrival_rate - served, drops, arrivals * outage * (model.pool(1 - up) > 0)
