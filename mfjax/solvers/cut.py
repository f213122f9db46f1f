"""Judging the rest point of a farm that is cut off, which has one even if the farm has none."""

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.models.farm import Farm, Tails, levels_of
from mfjax.models.fleet import Fleet
from mfjax.numerics.elementary import ratio
from mfjax.numerics.tracing import epsilon
from mfjax.solvers.status import Code, first_of

_PILE_UP_LEVELS = 64


def check_cut(model: Farm, state: Tails, code: Array, refined: bool) -> tuple[Array, Array | None]:
    """The status once the cut is looked at, and for a fleet the classes that are swamped."""
    eps, levels = epsilon(state), state.levels
    tail = abs(jnp.add(*state.from_zero()))
    last, jobs = tail[..., -1], tail[..., 1:].sum(-1)
    beyond = last * jnp.minimum(ratio(last, tail[..., -2]), 1)
    # Near saturation, the jobs that the cut turns away move the whole distribution.
    spare = jnp.maximum(model.pool(1 - tail[..., 1]), eps)
    enough = (beyond * levels <= eps**0.65 * spare * jobs).all()
    repaired_in_time = (_failed_queue_reaches_cut(model, state) <= eps**0.55).all()
    enough &= repaired_in_time

    # Without a known capacity, the sign of trouble is that the last levels fill up.
    eighth = levels // 8
    top, below = tail[..., -eighth], tail[..., -2 * eighth] - tail[..., -eighth]
    piles_up = (levels >= _PILE_UP_LEVELS) & ((top > 1.5 * below) & (top > eps**0.5)).any()
    # With d1 just above 1, stable queues too may bunch at about log(1/spare) / log(d1).
    piles_up &= (model.routing.d1 == 1) | (levels * jnp.log(model.routing.d1) > 16)
    if refined:  # the correction reaches a level further than the mean field does
        enough &= (last <= eps**0.5).all()

    swamped = None
    if isinstance(model, Fleet) and model.is_described:
        swamped = jnp.where(code == Code.UNSTABLE, model.swamped(), model.swamped(state) & ~enough)
    return first_of(
        (code != Code.OK, code),
        (swamped is not None and swamped.any(), Code.UNSTABLE),
        (piles_up & repaired_in_time & (not model.is_described), Code.NO_EQUILIBRIUM),
        (~enough, Code.TOO_FEW_LEVELS),
        (jnp.logical_not(model.measures_hold(state)), Code.INHERITED_MEASURES),
    ), swamped


def _failed_queue_reaches_cut(model: Farm, state: Tails) -> Array:
    """The chance that a server which fails with one job fills up before it is repaired.

    If failures are rare this is not in the tails, but it is in their derivatives.
    """
    _, to_failed = model.routing.intensities(levels_of(model.pool_tails(state)))
    arrivals = model.arrival_rate * jnp.broadcast_to(to_failed, state.levels)
    down = state.failed[..., :1]
    _, speed = jax.jvp(lambda r: model.repair.repairs(r, down), (0 * down,), (1 + 0 * down,))
    return jnp.prod(arrivals / (arrivals + model.repair_rate[..., None] * speed), -1)
