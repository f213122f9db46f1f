"""The depth of a farm's state: what it costs, judging whether it was enough, and changing it.

Queues have no bound, but a state has. A farm that is cut off comes to rest even if the real
one does not, so every result is judged by what the cut did to it.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.result import Equilibrium
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon, taken
from mfjax.core.tails import DEFAULT_LEVELS, State, Tails
from mfjax.farm import jacobian
from mfjax.farm.level import Level
from mfjax.farm.model import Farm
from mfjax.farm.solvers import recursion
from mfjax.meanfield.plan import Plan
from mfjax.numerics.special.elementary import ratio

_PILE_UP_LEVELS = 64  # with fewer, a stable tail can look like a pile
_PILE_UP_RATIO = 1.5  # of the servers in the last eighth of the levels to those in the one before
_LOG_LEAST_SPARE = -16  # no stable farm with more spare capacity bunches as deep as the cut


def is_dense(model: Farm, plan: Plan) -> bool:
    """Whether the plan forms the whole Jacobian."""
    return plan.servers is not None or not model.is_banded()


def level_size(model: Farm) -> int:
    """The entries in one level of the state."""
    services, repairs = model.server_options.phase_counts()
    return np.size(model.service_rate) * services * (1 + repairs + sum(map(len, model.own_states)))


def jacobian_entries(model: Farm, plan: Plan, levels: int) -> int:
    if is_dense(model, plan):
        return (level_size(model) * levels) ** 2
    classes = np.size(model.service_rate)
    return jacobian.entries(classes, level_size(model) // classes, levels)


def judge(model: Farm, state: State) -> tuple[Array, Array]:
    """Whether the cut changed this equilibrium, and whether queues pile up against it."""
    if model.holds_all(state.levels):
        return jnp.array(False), jnp.array(False)
    eps = epsilon(state)
    tail = abs(jnp.add(*state.from_zero()))
    last, jobs = tail[..., -1], tail[..., 1:].sum(-1)
    beyond = last * jnp.minimum(ratio(last, tail[..., -2]), 1)
    # Near saturation, the jobs that the cut turns away move the whole distribution.
    spare = jnp.maximum(model.pool(1 - tail[..., 1]), eps)
    enough = (beyond * state.levels <= eps**0.65 * spare * jobs).all()
    repaired_in_time = (_failed_queue_reaches_cut(model, state) <= eps**0.55).all()
    # Without a known capacity, the sign of trouble is that the last levels fill up.
    piles_up = repaired_in_time & _piles_up(model, tail) & (not model.is_described)
    return ~(enough & repaired_in_time), piles_up


def is_overloaded(model: Farm, state: State) -> Real:
    """Whether the queues have grown to the cut, from which they would never drain.

    A farm with one attractor is refused for its `load` before it is solved.
    """
    if model.has_one_attractor() or (load := model.load()) is None:
        return False
    return (load >= 1) & (jnp.add(*state.from_zero())[..., -1].max() * state.levels > 0.5)


def _piles_up(model: Farm, tail: Array) -> Array:
    levels, d1 = tail.shape[-1] - 1, model.routing.d1
    eighth = levels // 8
    top = tail[..., -eighth]
    below = tail[..., -2 * eighth] - top
    rises = ((top > _PILE_UP_RATIO * below) & (top > epsilon(tail) ** 0.5)).any()
    # With d1 just above 1, stable queues too may bunch at about log(1/spare) / log(d1).
    too_deep_to_bunch = (d1 == 1) | (levels * jnp.log(d1) > -_LOG_LEAST_SPARE)
    return rises & too_deep_to_bunch & (levels >= _PILE_UP_LEVELS)


def _failed_queue_reaches_cut(model: Farm, state: State) -> Array:
    """The chance that a server which fails with one job fills up before it is repaired.

    If failures are rare this is not in the tails, but it is in their derivatives.
    """
    tails, batch_size = Tails(*state.from_zero()), model.server_options.batch_size
    failed, down = tails.failed, tails.failed[..., :1]
    level = Level.of(*jax.tree.map(abs, model.pool_tails(tails)))
    to_failed = model.routing.intensities(level)[1] + jnp.zeros_like(level.length)
    # A queue that grows by batches passes only one length in every `batch_size`.
    arrivals = model.arrival_rate * to_failed[:-1:batch_size] / batch_size
    _, speed = jax.jvp(lambda r: model.repair.repairs(r, down), (0 * down,), (1 + 0 * down,))
    _, repair = model.server_options.laws(failed.dtype)
    slowest_phase = jnp.minimum(-repair.generator.diagonal().max(), 1)
    repairs = model.repair_rate[..., None] * speed * slowest_phase
    return jnp.prod(arrivals / (arrivals + repairs), -1)


def lengthened(result: Equilibrium) -> Equilibrium:
    """With tails as deep as the recursion summed them for the measures, if that can be seen."""
    reached = concrete_value(result.depth)
    if reached is None or reached < result.state.levels or not result.ok:
        return result
    if isinstance(result.state.working, jax.core.Tracer):  # under a bare `grad`: few depths
        levels = DEFAULT_LEVELS * 8 ** math.ceil(math.log((reached + 1) / DEFAULT_LEVELS, 8))
        return dataclasses.replace(result, state=_tails(result.model, levels))
    # Pieces of one size, joined on the host: no depth compiles anything new.
    pieces = [jax.device_get(result.state)]
    for _ in range(reached // (DEFAULT_LEVELS - 1)):
        last = taken(pieces[-1], -1)
        pieces.append(jax.device_get(_tails(result.model, DEFAULT_LEVELS, last)))
    state = jax.tree.map(lambda x, *rest: np.concat([x, *(y[1:] for y in rest)]), *pieces)
    return dataclasses.replace(result, state=jax.device_put(state))


_tails = program(recursion.tails, static_argnums=1)
