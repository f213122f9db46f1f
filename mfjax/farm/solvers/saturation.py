"""What a periodic farm can serve: its servers' availability, if their queues never end.

The share that is down then follows dr/dt = α (1 - r) - β I(r), whatever the routing. That is solved
in pieces, on each of which the drift is taken for linear: exactly so with own repairmen, and to
about four digits otherwise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, epsilon, exact_products
from mfjax.farm.model import Farm
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import floor_of

_PIECES, _FEWEST_PIECES = 128, 8  # in a period, and in a segment
_GRADING = 3  # the ends of a segment's pieces are this power of even ones, since changes come first


class Saturation(NamedTuple):
    """What the load of a cycle comes to.

    Attributes:
        equivalent: A farm with constant rates, the same mean traffic and the same capacity.
        backlog: About the most jobs that overloaded segments pile up at a server.
    """

    equivalent: Farm
    backlog: Array


@program
@exact_products
def saturation(model: Any) -> Saturation:
    stacked, mean, farm = model.stacked(), model.segments.mean, model.model
    down = _busy_down(model, stacked)
    if farm.server_options.repair_shape is not None and {*model.changing} - _NOT_OF_REPAIRS:
        down /= 2  # it is only roughly that of exponential repairs, and no stable farm is refused
    up, some = 1 - mean(down), jnp.maximum(mean(down), floor_of(down))
    repairs = farm.repair_rate * farm.repair.repairs(some, some)
    failure_rate = (farm.failure_rate > 0) * repairs / jnp.maximum(up, epsilon(up))
    rates = {"service_rate": mean(stacked.service_rate, 1 - down), "failure_rate": failure_rate}
    equivalent = farm.assign(rates)

    speed = equivalent.busy_throughput() / equivalent.busy_availability() / rates["service_rate"]
    excess = stacked.arrival_rate - jax.vmap(farm.pool)(speed * stacked.service_rate * (1 - down))
    work = jnp.cumsum(jnp.tile(excess * model.segments.shares.astype(up.dtype) * model.period, 2))
    backlog = (work - jnp.minimum(lax.cummin(work), 0)).max()
    if farm.server_options.drops:  # which ends the growth
        drops = farm.pool(failure_rate * up)
        backlog = jnp.clip(backlog, mean(excess) / drops, jnp.maximum(excess.max(), 0) / drops)
    return Saturation(equivalent, lax.stop_gradient(jnp.nan_to_num(backlog)))


_NOT_OF_REPAIRS = {"arrival_rate", "service_rate", "d1", "service_scv", "idle_failure_rate"}


def _busy_down(model: Any, stacked: Any) -> Array:
    """The mean share that is down in each segment: [segment, class]."""
    shares = model.segments.shares.astype(model.period.dtype)
    count = max(_FEWEST_PIECES, _PIECES // len(shares))
    pieces = np.diff(np.linspace(0, 1, count + 1) ** _GRADING).astype(shares.dtype)

    def of_class(failure_rates: Array, repair_rates: Array) -> Array:
        def in_segment(down: Array, segment: tuple) -> tuple[Array, Array]:
            failure_rate, repair_rate, repair, length = segment

            def drift(down: Array) -> Array:
                return failure_rate * (1 - down) - repair_rate * repair.repairs(down, down)

            def in_piece(down: Array, piece: Real) -> tuple[Array, Array]:
                rate, slope = jax.jvp(drift, (down,), (jnp.ones_like(down),))
                at_end, on_average = _growth(slope * piece * length)
                end, average = (down + rate * piece * length * x for x in (at_end, on_average))
                return _as_share(end), piece * _as_share(average)

            down, parts = lax.scan(in_piece, down, pieces)
            return down, parts.sum()

        def once_round(down: Array) -> tuple[Array, Array]:
            segments = failure_rates, repair_rates, stacked.repair, shares * model.period
            return lax.scan(in_segment, down, segments)

        odds = failure_rates.mean() / repair_rates.mean()
        return once_round(falling_root(lambda x: once_round(x)[0] - x, odds / (1 + odds), 1, 1))[1]

    if stacked.failure_rate.ndim > 1:
        return jax.vmap(of_class, 1, 1)(stacked.failure_rate, stacked.repair_rate)
    return of_class(stacked.failure_rate, stacked.repair_rate)


def _growth(z: Array) -> tuple[Array, Array]:
    """(exp(z) - 1) / z, and the same less 1, over z."""
    is_small = abs(z) < epsilon(z) ** 0.25
    safe = jnp.where(is_small, 1, z)
    first = jnp.expm1(safe) / safe
    second = jnp.where(is_small, 1 / 2 + z * (1 / 6 + z / 24), (first - 1) / safe)
    return jnp.where(is_small, 1 + z * second, first), second


def _as_share(x: Real) -> Array:
    return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))
