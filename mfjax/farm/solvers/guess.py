"""A state near the equilibrium, for Newton's method to start from.

Where a tail is 0, so is the slope of its arrivals, and Newton's method can lengthen it by only a
level a step. A tail that is too long it cuts back everywhere at once. So each phase starts with
a geometric tail that is no shorter than its own.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from mfjax.core.markov import occupation_times
from mfjax.core.shapes import Law
from mfjax.core.tails import PhaseTails, State
from mfjax.farm.model import Farm
from mfjax.farm.repair import Repair
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import floor_of, power


def guess(model: Farm, levels: int) -> State:
    empty, options = model.initial_state(levels), model.server_options
    dtype = empty.working.dtype
    service, repair = options.laws(dtype)
    availability, throughput = model.busy_availability(), model.busy_throughput()
    speed = throughput / availability
    busy = jnp.minimum(model.arrival_rate / model.pool(speed), availability)
    busy_failures = model.failure_rate * busy
    down = jnp.vectorize(partial(share_down, model.repair))(
        busy, busy_failures / model.repair_rate, options.idle_failure_rate / model.repair_rate
    )
    down = jnp.where(busy < availability, down, 1 - busy)
    failures = busy_failures + options.idle_failure_rate * (1 - busy - down)
    some_down = jnp.maximum(down, floor_of(down))
    repair_speed = model.repair_rate * model.repair.repairs(some_down, some_down) / some_down

    def phases(law: Law, share: Array, speed: Array, is_failed: bool) -> tuple[Array, Array]:
        """The share of servers in each phase, and the chance of an arrival before it ends."""
        weights = law.initial @ occupation_times(law.changes, law.exits)
        shares = jnp.maximum(share[..., None] * weights, floor_of(share))
        tails = (0 * shares, shares) if is_failed else (shares, 0 * shares)
        arrivals = model.arrival_rate * model.routing.overflow(*tails, down[..., None]) / shares
        endings = -speed[..., None] * law.generator.diagonal()
        return weights, arrivals / (arrivals + endings)

    by_service, service_ratio = phases(service, busy, speed, is_failed=False)
    by_repair, repair_ratio = phases(repair, down, repair_speed, is_failed=True)
    kept = (not options.drops) * busy_failures / jnp.maximum(failures, floor_of(failures))
    holds_jobs = kept[..., None] + (1 - kept[..., None]) * repair_ratio
    failed = down[..., None] * by_repair

    beyond = jnp.maximum(jnp.arange(empty.levels, dtype=dtype) - _backlog(model, empty.levels), 0)
    failed_ratio = jnp.maximum(repair_ratio[..., None], service_ratio[..., None, :])
    state = PhaseTails(
        (busy[..., None] * by_service)[..., None] * power(service_ratio[..., None], beyond),
        ((failed * holds_jobs)[..., None] * by_service)[..., None]
        * power(failed_ratio[..., None], beyond),
        failed * (1 - holds_jobs),
    )
    return empty.from_phases(state)


def share_down(repair: Repair, busy: Array, busy_demand: Array, idle_odds: Array) -> Array:
    """The share of failed servers at which repairs keep up. Rates are over the repair rate."""

    def surplus(down: Array) -> Array:
        return busy_demand + idle_odds * (1 - busy - down) - repair.repairs(down, down)

    return jnp.fmin(falling_root(surplus, 0 * busy, 1), 1 - busy)


def _backlog(model: Farm, levels: int) -> Array:
    """The length up to which an overloaded farm fills: until it loses what it cannot serve."""
    excess = model.arrival_rate - model.pool(model.busy_throughput())
    drops = model.server_options.drops * model.pool(model.failure_rate * model.busy_availability())
    return jnp.where(excess > 0, jnp.minimum(excess / drops, levels), 0)
