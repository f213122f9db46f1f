"""The equilibrium of a fleet by pseudo-transient continuation.

That is Newton's method with a damping term, so that it follows the flow while it is far from
the root. Each step solves with the fleet's own `block_solver`, in time linear in the classes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.fleet import Fleet
from mfjax.models.tails import Tails, joined
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.tracing import Real, epsilon, exact_products, select
from mfjax.solvers.status import Code, first_of

_MAX_STEPS = 500  # a tail grows by a few levels a step, so deep ones take hundreds
_TARGET_CHANGE = 0.25  # in a tail, of one damped step; one of twice that is rejected
_DAMPING_FALL = 1e-6, 0.7  # the range of its factor after a step that is accepted
_DAMPING_RISE = 8  # and its factor after one that is rejected
_RESTART_DAMPING = 1e-4  # of the slowest rate: the least after a rejected step
# Whole steps can cycle across a crew's kink, so a search that is slow takes short ones.
_WHOLE_STEPS, _SHORT_STEP = 40, 0.3


class _Iterate(NamedTuple):
    state: Tails
    damping: Real
    small_steps: Real  # in a row
    steps: Real

    @property
    def converged(self) -> Real:
        """Damping makes steps small too, so it takes two, the second all but undamped."""
        return self.small_steps >= 2


@partial(jax.jit, static_argnums=1)
@exact_products
def rest_point(fleet: Fleet, levels: int) -> tuple[Tails, Array]:
    """The equilibrium of the fleet cut at `levels`, and a status."""
    frozen = lax.stop_gradient(fleet)
    stable = frozen.arrival_rate < frozen.capacity()
    should_solve = stable & frozen.valid()
    last = lax.while_loop(
        lambda last: should_solve & ~last.converged & (last.steps < _MAX_STEPS),
        partial(_step, frozen),
        _Iterate(frozen.initial_state(levels), 2 * frozen.arrival_rate, 0, 0),
    )
    solve = frozen.block_solver(last.state)
    root = implicit_root(lambda state: fleet.vector_field(state), last.state, solve)
    return root, first_of((~stable, Code.UNSTABLE), (~last.converged, Code.NOT_SETTLED))


def _step(fleet: Fleet, last: _Iterate) -> _Iterate:
    eps = epsilon(last.state)
    correction = fleet.block_solver(last.state, last.damping)(fleet.vector_field(last.state))
    sizes = abs(joined(correction))
    size, accept = sizes.max(), (sizes < 2 * _TARGET_CHANGE).all()
    fraction = jnp.where((last.steps > _WHOLE_STEPS) & (size > eps**0.4), _SHORT_STEP, 1)
    trial = jax.tree.map(lambda x, change: x - fraction * change, last.state, correction)
    state = select(accept, _projected(trial), last.state)

    slowest = jnp.minimum(fleet.service_rate, fleet.repair_rate).min()
    lower = last.damping * jnp.clip((size / _TARGET_CHANGE) ** 2, *_DAMPING_FALL)
    higher = jnp.maximum(last.damping * _DAMPING_RISE, _RESTART_DAMPING * slowest)
    damping = jnp.where(accept, lower, higher)
    small = (sizes <= eps**0.45 * joined(state).max(-1, keepdims=True)).all()
    small_steps = jnp.where(small & (damping < eps * slowest), last.small_steps + 1, 0)
    return _Iterate(state, damping, small_steps, last.steps + 1)


def _projected(state: Tails) -> Tails:
    """The nearby state whose tails fall, from at most 1 to at least 0."""
    working, failed = (lax.cummin(jnp.maximum(tail, 0), axis=1) for tail in state)
    total = jnp.maximum(working + failed, 1)[:, :1]
    return Tails(working / total, failed / total)
