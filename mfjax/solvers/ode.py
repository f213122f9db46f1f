"""The equilibrium of any model: integrate until it is near, then polish it by Newton.

What Newton's method finds is only a candidate. If the state would not stay there, or if it was
sought under a conservation law that has turned out false, the integration goes on.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.models.base import Model
from mfjax.models.farm import Farm
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.linear import inverse_of, is_stable
from mfjax.numerics.tracing import PyTree, Real, epsilon, exact_products
from mfjax.solvers.conserved import (
    Conservation,
    Field,
    conservation,
    motions_around,
    motions_at,
    pinned,
)
from mfjax.solvers.inspection import start_of
from mfjax.solvers.status import Code, first_of

_NEWTON_STEPS = 12
_COLLAPSE = 1e-4  # of a determinant, over the last short distance to a root
_MOST_CANDIDATES = 8  # each is an unstable point on the way, or a law that did not hold


class _Newton(NamedTuple):
    value: Array  # of the model's own field
    jacobian: Array  # with any pull
    step: Array  # the distance to the root, of which a small value says little


class _Candidate(NamedTuple):
    """The outcome of one integration and one polish."""

    state: Array  # where the integration stopped
    elapsed: Array  # in all integrations so far
    laws: Conservation | None
    root: Array
    code: Array
    goes_on: Array
    number: Array


def flat_field(model: Model, like: PyTree) -> Field:
    """The vector field on flat arrays."""
    unravel = ravel_pytree(like)[1]
    return jax.jit(lambda x: ravel_pytree(model.vector_field(unravel(x)))[0].astype(x.dtype))


def regular_field(model: Model, start: PyTree, root: Array) -> Field:
    """The flat field, with what is conserved from `start` to `root` pinned."""
    field = flat_field(model, start)
    return field if isinstance(model, Farm) else pinned(field, ravel_pytree(start)[0], root)


def rest_point(model: Model, levels: int | None) -> tuple[PyTree, Array]:
    """Where the state comes to rest from its start, and a status."""
    # Compiled apart, so that values and derivatives share the costly part.
    root, code = _search(lax.stop_gradient(model), levels)
    return _attach_derivatives(model, levels, root), code


@partial(jax.jit, static_argnums=1)
@exact_products
def _attach_derivatives(model: Model, levels: int | None, root: Array) -> PyTree:
    start = start_of(model, levels)
    field = regular_field(model, start, root)
    jacobian = lax.stop_gradient(jax.jacfwd(field)(root))
    return ravel_pytree(start)[1](implicit_root(field, root, inverse_of(jacobian)))


@partial(jax.jit, static_argnums=1)
@exact_products
def _search(model: Model, levels: int | None) -> tuple[Array, Array]:
    like = start_of(model, levels)
    field, start = flat_field(model, like), ravel_pytree(like)[0]
    load = model.load()
    stable = jnp.asarray(True if load is None else load < 1)
    should_solve, farm = stable & model.valid(), isinstance(model, Farm)
    around = None if farm else motions_around(field, start)

    def search(last: _Candidate) -> _Candidate:
        state, time, code = _integrate(field, start, last, should_solve, farm)
        laws = None if around is None else conservation(around, motions_at(field, state, start))
        root, converged = _polish(partial(_newton, field, laws, start), state, start)
        elapsed, goes_on = last.elapsed + time, jnp.array(False)
        if laws is None:
            verdict = first_of((~converged, Code.NOT_SETTLED))
        else:
            verdict = _judge(field, laws, start, state, root, converged, elapsed)
            final = (verdict == Code.OK) | (verdict == Code.NOT_CONSERVED) | (root == state).all()
            goes_on = should_solve & (code == Code.OK) & ~final
        code = first_of((code != Code.OK, code), (True, verdict))
        return _Candidate(state, elapsed, laws, root, code, goes_on, last.number + 1)

    first = _Candidate(
        state=start,
        elapsed=jnp.zeros((), start.dtype),
        laws=None if around is None else conservation(around),
        root=start,
        code=jnp.int8(Code.OK),
        goes_on=jnp.array(True),
        number=jnp.int32(0),
    )
    if farm:
        found = search(first)
    else:
        found = lax.while_loop(lambda c: c.goes_on & (c.number < _MOST_CANDIDATES), search, first)
    return found.root, first_of((~stable, Code.UNSTABLE), (True, found.code))


def _newton(field: Field, laws: Conservation | None, totals: Array, x: Array) -> _Newton:
    """A step towards the root whose conserved totals are those of the state `totals`."""

    def regular(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value = field(x)
        pulled = value if laws is None else value + laws.pull(x - totals)
        return pulled, (value, pulled)

    jacobian, (value, pulled) = jax.jacfwd(regular, has_aux=True)(x)
    return _Newton(value, jacobian, inverse_of(jacobian)(pulled))


def _judge(
    field: Field,
    laws: Conservation,
    start: Array,
    state: Array,
    root: Array,
    converged: Array,
    elapsed: Array,
) -> Array:
    """Whether `root` is where the model's own field leads from `state`, and rests."""
    eps, sizes = epsilon(root), abs(root) + _least(root, start)
    values, jacobians, _ = jax.vmap(partial(_newton, field, laws, start))(jnp.stack([state, root]))
    own_jacobian = jacobians[1] - jax.jacfwd(laws.pull)(root)
    # Beside a line of equilibria the Jacobian is regular, and collapses as the line is reached.
    before, after = (jnp.linalg.slogdet(jacobian)[1] for jacobian in jacobians)
    regular = after > before + math.log(_COLLAPSE)
    # The flows that cancel in each entry. Their rounding is all that a true law may lose.
    flows = jnp.where(jnp.isfinite(own_jacobian), abs(own_jacobian), 0) @ sizes
    rounding = eps**0.6 * (abs(start) + abs(state)) + 10 * eps * elapsed * flows
    leaked = (abs(laws.excess(state - start)) > laws.bound(rounding)).any()
    vanishes = (abs(values[1]) <= eps**0.45 * flows).all()
    beside = (abs(root - state) <= 10 * _handover(eps) * sizes + 10 * _tiny(start)).all()
    return first_of(
        (leaked, Code.NOT_CONSERVED),
        (~(converged & regular), Code.DEGENERATE),
        (~(vanishes & beside), Code.NOT_SETTLED),
        (~is_stable(jacobians[1]), Code.UNSTABLE_POINT),
    )


def _handover(eps: float) -> float:
    """The relative distance from a root at which Newton's method takes over."""
    return max(1e-3, eps**0.3)


def _scale(start: Array) -> Array:
    return jnp.where(start.any(), abs(start).max(), 1)


def _tiny(start: Array) -> Array:
    """An absolute tolerance that does not round away a seed, such as the first infection."""
    seed = jnp.where(start == 0, _scale(start), abs(start)).min()
    return jnp.minimum(epsilon(start) ** 0.7 * _scale(start), 1e-3 * seed)


def _least(x: Array, start: Array) -> Array:
    """The size below which an entry of a root is held to an absolute tolerance."""
    return epsilon(x) ** 0.4 * jnp.maximum(abs(x).max(), abs(start).max())


def _integrate(
    field: Field, start: Array, last: _Candidate, should_solve: Real, farm: bool
) -> tuple[Array, Array, Array]:
    """Integrate on until Newton's method can take over: the state, the time taken, a status."""
    # Imported here, so that `mfjax solve` does not wait for what it rarely needs.
    import diffrax

    from mfjax.numerics.stiff import DeviationController, chord_method

    eps, scale = epsilon(start), _scale(start)
    huge = 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1
    # Time in units of the fastest rate makes the steps independent of the user's unit.
    direction = scale * jnp.cos(jnp.arange(start.size, dtype=start.dtype))
    value, slope = jax.jvp(field, (start,), (direction,))
    rate = (abs(value) + abs(slope)).max() / scale
    rate = jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
    atol: Real
    if farm:  # It has one attractor, so the way there need not be accurate.
        rtol, atol, max_steps = 1e-2, 1e-4, 2_000
    else:
        rtol, atol, max_steps = max(1e-6, 100 * eps), _tiny(start), 20_000

    def escaped(y: Array, value: Array) -> Array:
        return ~((abs(y) < huge * scale) & jnp.isfinite(value)).all()

    def arrived(t: Real, y: Array, args: None, **unused: Any) -> Array:
        value, _, step = _newton(field, last.laws, y, y)
        close = (abs(step) <= _handover(eps) * abs(y) + atol).all()
        # After a rejected candidate, the state must first move well beyond that distance.
        moved = (abs(step) <= 0.01 * abs(y - last.state).max() + 4 * eps * abs(y)).all()
        return ~should_solve | close & (moved | (last.number == 0)) | escaped(y, value)

    # An implicit method damps a growing deviation that is below its tolerance.
    leaving = last.code == Code.UNSTABLE_POINT
    finest = jnp.where(leaving, jnp.minimum(atol, 1e-3 * abs(last.state - last.root).max()), atol)
    centre = jnp.where(leaving, last.root, 0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: field(y) / rate),
        diffrax.Kvaerno3(root_finder=chord_method(rtol, atol)),
        t0=0.0,
        t1=1e3 * huge,
        dt0=0.1,
        y0=last.state,
        stepsize_controller=DeviationController(rtol, finest, centre=centre),
        event=diffrax.Event(arrived),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    end, time = solution.ys[0], (solution.ts[0] / rate).astype(start.dtype)
    fired = solution.result == diffrax.RESULTS.event_occurred
    if farm:
        return end, time, first_of((~fired, Code.NOT_SETTLED))
    value = field(end)
    code = first_of(
        (escaped(end, value), Code.DIVERGED),
        (fired, Code.OK),
        ((abs(value) <= rate * atol).all(), Code.DEGENERATE),
        (True, Code.NOT_SETTLED),
    )
    return end, time, code


class _Iterate(NamedTuple):
    x: Array
    step: Array
    number: Array


def _polish(newton: Callable[[Array], _Newton], near: Array, start: Array) -> tuple[Array, ...]:
    """The root to rounding, and whether Newton's method converged."""
    eps, least = epsilon(near), _least(near, start)

    def within(tolerance: float, last: _Iterate) -> Array:
        return (abs(last.step) <= tolerance * (abs(last.x) + least)).all()

    def improve(last: _Iterate) -> _Iterate:
        step = newton(last.x).step
        return _Iterate(last.x - step, step, last.number + 1)

    last = lax.while_loop(
        lambda last: (last.number < _NEWTON_STEPS) & ~within(eps**0.75, last),
        improve,
        _Iterate(near, jnp.full_like(near, jnp.nan), jnp.int32(0)),
    )
    return last.x, within(eps**0.45, last)
