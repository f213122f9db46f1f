"""The equilibrium of a farm that is cut off, by Newton's method with banded solves.

In a busy farm most queues are about equally long, so the tails drop in a front. To move that,
Newton's step raises or lowers a few levels by more than they can take. Clipping would move the
front a level a step. Here the excess goes on to the next levels, and moves it as far as was meant.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, epsilon, exact_products, select
from mfjax.core.runtime.xla import one_kernel
from mfjax.core.status import Code, first_of
from mfjax.core.tails import PhaseTails, State
from mfjax.farm.model import Farm
from mfjax.farm.solvers.guess import guess
from mfjax.meanfield.flat import flat_field, shifted_solver
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.linear.blocks import batch_last

_MAX_STEPS = 200  # nine in ten farms take a dozen or fewer
_LARGEST_CHANGE = 0.5  # in the share of servers that are busy, or down, in one step
_SHRINK, _GROW = 0.5, 1.5  # factors on the trust radius
_RARE_PHASE = 1e-6  # of the largest tail: a phase below this is held to an absolute tolerance


class _Phases(NamedTuple):
    """A state with all phases on one axis."""

    tails: Array  # [..., phase, k]
    empty_failed: Array  # [..., repair phase]

    @classmethod
    def of(cls, state: State) -> "_Phases":
        working, failed, empty_failed = state.by_phase()
        failed = failed.reshape(*working.shape[:-2], -1, state.levels)
        return cls(jnp.concat([working, failed], axis=-2), empty_failed)

    def like(self, state: State) -> State:
        shaped = state.by_phase()
        working, failed = jnp.split(self.tails, [shaped.working.shape[-2]], axis=-2)
        failed = failed.reshape(shaped.failed.shape)
        return state.from_phases(PhaseTails(working, failed, self.empty_failed))

    def first_level(self) -> Array:
        """The shares of the servers that are not idle."""
        return jnp.concat([self.tails[..., 0], self.empty_failed], axis=-1)

    def totals(self) -> Array:
        """The jobs in each phase, and the failed servers that hold none."""
        return jnp.concat([self.tails.sum(-1), self.empty_failed], axis=-1)


class _Iterate(NamedTuple):
    state: State
    radius: Real  # the most by which a step may change the totals
    totals: Real  # of the last step
    change: Real  # of the last whole step, relative to the tails
    is_near: Real  # so that one more step leaves only rounding
    converged: Real
    steps: Real


@partial(program, static_argnums=1)
def rest_point(model: Farm, levels: int) -> tuple[State, Array]:
    """The equilibrium of the farm cut at `levels`, and a status."""
    root, code, _ = search(lax.stop_gradient(model), levels)
    return _with_derivatives(model, root), code


@partial(program, static_argnums=1)
@exact_products
def search(model: Farm, levels: int) -> tuple[State, Array, Array]:
    """The equilibrium without derivatives, a status, and the number of steps."""
    load = model.load()
    stable = jnp.asarray(load is None or load < 1)
    should_solve, start = stable & model.valid(), guess(model, levels)
    no_step = 0 * _Phases.of(start).totals()
    radius, change = jnp.array([levels, jnp.inf], no_step.dtype)
    last = lax.while_loop(
        lambda last: should_solve & ~last.converged & (last.steps < _MAX_STEPS),
        partial(_step, model),
        _Iterate(start, radius, no_step, change, False, False, 0),
    )
    code = first_of((~stable, Code.UNSTABLE), (~last.converged, Code.NOT_SETTLED))
    return last.state, code, last.steps


@exact_products
def _with_derivatives(model: Farm, root: State) -> State:
    flat, unravel = ravel_pytree(root)
    solve = shifted_solver(lax.stop_gradient(model), root)
    return unravel(implicit_root(flat_field(model, root), flat, solve, is_checked=True))


def _step(model: Farm, last: _Iterate) -> _Iterate:
    eps, solve = epsilon(last.state), model.jacobian_solver(last.state)
    assert solve is not None
    state = _Phases.of(last.state)
    step = jax.tree.map(jnp.negative, _Phases.of(solve(model.vector_field(last.state))))

    # A step that takes back much of the last one may be the start of a cycle.
    totals = step.totals()
    size, last_size = (abs(x).sum(-1).max() for x in (totals, last.totals))
    goes_back = (totals * last.totals).sum() < -_SHRINK * (last.totals**2).sum()
    radius = jnp.where(goes_back, _SHRINK * last_size, jnp.maximum(last.radius, _GROW * last_size))
    largest = jnp.maximum(size / radius, abs(step.first_level()).max() / _LARGEST_CHANGE)
    fraction = 1 / jnp.fmax(largest, 1)
    moved = _moved(state, jax.tree.map(lambda x: fraction * x, step))
    # The last step is taken as it is, since bounds on it would gather rounding from all levels.
    moved = select(last.is_near, jax.tree.map(jnp.add, state, step), moved)

    # If convergence is quadratic, `expected` is the size of the next step.
    change = _relative_size(step, state)
    expected = change * (change / last.change) ** 2
    is_quadratic = (change < eps**0.25) & (last.change < 1) & (expected < eps**0.55)
    is_near = (change <= eps**0.45) | is_quadratic & (fraction == 1)
    radius = jnp.clip(radius, eps**0.45, last.state.levels)
    return _Iterate(
        state=moved.like(last.state),
        radius=radius,
        totals=fraction * totals,
        change=change,
        is_near=is_near,
        converged=last.is_near,
        steps=last.steps + 1,
    )


def _relative_size(step: _Phases, state: _Phases) -> Array:
    """The largest entry, relative to the share of servers in its phase."""
    sizes = jnp.where(jnp.isnan(step.tails), jnp.inf, abs(step.tails))  # `max` can drop a NaN
    sizes = jnp.concat([sizes.max(-1), abs(step.empty_failed)], axis=-1)
    shares = state.first_level()
    scales = shares + _RARE_PHASE * shares.max(-1, keepdims=True)
    return jnp.where(sizes == 0, 0, sizes / scales).max()


def _moved(state: _Phases, step: _Phases) -> _Phases:
    """The sum of the two, with tails that fall from at most 1 to at least 0."""
    first = jnp.maximum(state.first_level() + step.first_level(), 0)
    first /= jnp.maximum(first.sum(-1, keepdims=True), 1)
    first, empty_failed = jnp.split(first, [state.tails.shape[-2]], axis=-1)
    tails = _carried(first, *(jnp.moveaxis(x.tails, -1, 0) for x in (state, step)))
    return _Phases(jnp.moveaxis(tails, 0, -1), empty_failed)


@batch_last
@one_kernel
def _carried(first: Array, tails: Array, step: Array) -> Array:
    """What a level cannot lose, the shorter ones do; and what it cannot gain, the longer."""

    def bounded(bound: Real, carry: tuple[Array, Array], wanted: Array) -> tuple[tuple, Array]:
        neighbour, excess = carry
        level = bound(wanted + excess, neighbour)
        return (level, wanted + excess - level), level

    lowered = tails + jnp.minimum(step, 0)
    zero = jnp.zeros_like(lowered[0] + first)
    _, lowered = lax.scan(partial(bounded, jnp.maximum), (zero, zero), lowered, reverse=True)
    raised = lowered[1:] + jnp.maximum(step[1:], 0)
    _, rest = lax.scan(partial(bounded, jnp.minimum), (first + zero, zero), raised)
    return jnp.concat([(first + zero)[None], rest])
