"""How many levels a cut-off farm needs, and whether it had them."""

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.models.farm import Farm, Tails, levels_of
from mfjax.numerics.elementary import ratio
from mfjax.numerics.tracing import epsilon
from mfjax.solvers.status import Code, first_of

LADDER = (32, 128, 256, 512, 768, 1024)
"""The depths that are tried when none is given. Each compiles anew, so they are few."""

_PILE_UP_LEVELS = 128


def next_rung(levels: int) -> int | None:
    """The first depth of the ladder beyond `levels`."""
    return next((rung for rung in LADDER if rung > levels), None)


def check_cut(model: Farm, state: Tails) -> Array:
    """The status of the rest point of a cut-off farm, which exists even if the farm has none."""
    eps, levels = epsilon(state), state.levels
    tail = abs(sum(state.from_zero()))
    last, jobs = tail[..., -1], tail[..., 1:].sum(-1)
    beyond = last * jnp.minimum(ratio(last, tail[..., -2]), 1)
    # Near saturation, the jobs that the cut turns away move the whole distribution.
    spare = jnp.maximum(model.pool(1 - tail[..., 1]), eps)
    enough = (beyond * levels <= eps**0.65 * spare * jobs).all()
    enough &= (_failed_queue_reaches_cut(model, state) <= eps**0.55).all()

    # Without a known capacity, the sign of trouble is that the last levels fill up.
    eighth = levels // 8
    top, below = tail[..., -eighth], tail[..., -2 * eighth] - tail[..., -eighth]
    piles_up = (levels >= _PILE_UP_LEVELS) & ((top > 1.5 * below) & (top > eps**0.5)).any()
    # With d1 just above 1, stable queues too may bunch at about log(1/spare) / log(d1).
    piles_up &= (model.routing.d1 == 1) | (levels * jnp.log(model.routing.d1) > 16)
    return first_of(
        (piles_up & (not model.is_described), Code.NO_EQUILIBRIUM),
        (~enough, Code.TOO_FEW_LEVELS),
    )


def _failed_queue_reaches_cut(model: Farm, state: Tails) -> Array:
    """The chance that a server which fails with one job fills up before it is repaired.

    If failures are rare this is not in the tails, but it is in their derivatives.
    """
    _, to_failed = model.routing.intensities(levels_of(model.pool_tails(state)))
    arrivals = model.arrival_rate * jnp.broadcast_to(to_failed, state.levels)
    down = state.failed[..., :1]
    _, speed = jax.jvp(lambda r: model.repair.repairs(r, down), (0 * down,), (1 + 0 * down,))
    return jnp.prod(arrivals / (arrivals + model.repair_rate[..., None] * speed), -1)
