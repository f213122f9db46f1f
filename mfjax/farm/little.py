"""The mean response time of a farm: Little's law, and its limit when the farm is empty."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import LightTraffic
from mfjax.farm.level import Level
from mfjax.farm.repair import Repair
from mfjax.farm.routing import Routing


def little(jobs: Real, throughput: Real, when_empty: Real) -> Array:
    """Little's law. With jobs but no throughput, as in a total outage, it is infinite."""
    flowing = throughput != 0
    time = jobs / jnp.where(flowing, throughput, 1)
    return jnp.where(flowing, time, jnp.where(jobs > 0, jnp.inf, when_empty))


def light_traffic(
    rates: tuple[Real, Real, Real],
    routing: Routing,
    repair: Repair,
    pool: Callable[[Real], Real],
    throughput: Real,
) -> LightTraffic:
    """The mean response time of a farm with no options, to first order in the throughput.

    Little's law is 0/0 in an empty farm; this is its limit, with the right slope.

    Args:
        rates: Of service, failure and repair, for each class.
        routing: The farm's policy.
        repair: Likewise.
        pool: The average over all servers of a value for each class.
        throughput: Of the whole farm.
    """
    service_rate, failure_rate, repair_rate = rates
    zero = jnp.zeros((), jnp.result_type(throughput))
    slope = jax.jacfwd(lambda r: repair.repairs(r, r))(zero)
    # What follows is multiplied by the throughput, so its own derivatives vanish with that.
    routing, frozen = lax.stop_gradient((routing, repair))
    curvature = jax.jacfwd(jax.jacfwd(lambda r: frozen.repairs(r, r)))(zero)
    to_working, to_failed = routing.intensities(Level(zero, zero, zero, zero, zero))

    service_time, repair_time = 1 / service_rate, 1 / (repair_rate * slope)
    outage = service_time * failure_rate * repair_time
    alone = service_time + outage
    # How often a job joins a lone job, and how long it then waits in addition.
    joins = to_working * service_time + to_failed * outage
    slower_repairs = -curvature / (2 * slope) * outage**2
    waiting = joins * alone + to_failed * outage * repair_time + slower_repairs
    by_class = alone + throughput * waiting
    # Classes that hold a job for longer turn more jobs away to the others.
    avoided = alone - joins
    admitted = 1 + throughput * (pool(avoided) - avoided)
    return LightTraffic(admitted, admitted * by_class, 0 * admitted)
