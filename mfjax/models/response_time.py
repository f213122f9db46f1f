"""The mean response time of a farm: Little's law, and its limit when the farm is empty."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.routing import Level
from mfjax.numerics.tracing import Real, float_type

if TYPE_CHECKING:
    from mfjax.models.farm import Farm


def little(jobs: Real, throughput: Real, when_empty: Real) -> Array:
    """Little's law. With jobs but no throughput, as in a total outage, it is infinite."""
    flowing = throughput != 0
    time = jobs / jnp.where(flowing, throughput, 1)
    return jnp.where(flowing, time, jnp.where(jobs > 0, jnp.inf, when_empty))


def light_traffic(farm: "Farm", throughput: Real) -> tuple[Real, Real]:
    """The mean response time to first order in the throughput: overall, and by class.

    Little's law is 0/0 in an empty farm; this is its limit, with the right slope.
    """
    zero = jnp.zeros((), float_type(farm))
    routing, repair = lax.stop_gradient((farm.routing, farm.repair))
    bend = jax.jacfwd(jax.jacfwd(lambda r: repair.repairs(r, r)))(zero)
    speed = jax.jacfwd(lambda r: farm.repair.repairs(r, r))(zero)
    to_working, to_failed = routing.intensities(Level(zero, zero, zero, zero, zero))
    service, mending = 1 / farm.service_rate, 1 / (farm.repair_rate * speed)
    outage = service * farm.failure_rate * mending
    alone = service + outage
    # How often a job joins a lone job, and how long it then waits in addition.
    joins = to_working * service + to_failed * outage
    waiting = joins * alone + to_failed * outage * mending - bend / (2 * speed) * outage**2
    by_class = alone + throughput * waiting
    # Classes that hold a job for longer turn more jobs away to the others.
    avoided = alone - joins
    return farm.pool(by_class * (1 + throughput * (farm.pool(avoided) - avoided))), by_class
