"""The equilibrium of any model: integrate until it is near, then polish it by Newton."""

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
from mfjax.numerics.tracing import PyTree, Real, epsilon
from mfjax.solvers.conserved import pinned
from mfjax.solvers.inspection import start_of
from mfjax.solvers.status import Code, first_of

Field = Callable[[Array], Array]

_NEWTON_STEPS = 12


class Newton(NamedTuple):
    value: Array
    jacobian: Array
    step: Array  # the distance to the root, of which a small value says little


def flat_field(model: Model, start: PyTree) -> Field:
    """The vector field on flat arrays, with any conserved quantities pinned to `start`."""
    flat, unravel = ravel_pytree(start)

    @jax.jit
    def field(x: Array) -> Array:
        return ravel_pytree(model.vector_field(unravel(x)))[0].astype(x.dtype)

    return field if isinstance(model, Farm) else pinned(field, flat)


def rest_point(model: Model, levels: int | None) -> tuple[PyTree, Array]:
    """Where the state comes to rest from its start, and a status."""
    # Compiled apart, so that values and derivatives share the costly part.
    root, jacobian, code = _search(lax.stop_gradient(model), levels)
    return _attach_derivatives(model, levels, root, jacobian), code


@partial(jax.jit, static_argnums=1)
def _attach_derivatives(model: Model, levels: int | None, root: Array, jacobian: Array) -> PyTree:
    start = start_of(model, levels)
    unravel = ravel_pytree(start)[1]
    return unravel(implicit_root(flat_field(model, start), root, inverse_of(jacobian)))


@partial(jax.jit, static_argnums=1)
def _search(model: Model, levels: int | None) -> tuple[Array, Array, Array]:
    start = start_of(model, levels)
    field, origin = flat_field(model, start), ravel_pytree(start)[0]
    load = model.load()
    stable = jnp.asarray(True if load is None else load < 1)
    farm = isinstance(model, Farm)

    @jax.jit
    def newton(x: Array) -> Newton:
        jacobian, value = jax.jacfwd(lambda x: (field(x),) * 2, has_aux=True)(x)
        return Newton(value, jacobian, inverse_of(jacobian)(value))

    near, code = _integrate(field, newton, origin, stable & model.valid(), farm)
    root, jacobian, converged = _polish(newton, near, origin)
    return (
        root,
        jacobian,
        first_of(
            (~stable, Code.UNSTABLE),
            (code != Code.OK, code),
            (~converged, Code.NOT_SETTLED if farm else Code.DEGENERATE),
            (False if farm else ~is_stable(jacobian), Code.UNSTABLE_POINT),
        ),
    )


def _integrate(
    field: Field, newton: Callable[[Array], Newton], start: Array, worthwhile: Real, farm: bool
) -> tuple[Array, Array]:
    """Integrate until Newton's method can take over. A hopeless point takes no steps."""
    import diffrax  # here, so that `mfjax solve` does not wait for what it rarely needs

    eps = epsilon(start)
    scale = jnp.where(start.any(), abs(start).max(), 1)
    huge = 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1
    # Time in units of the fastest rate makes the steps independent of the user's unit.
    value, slope = jax.jvp(
        field, (start,), (scale * jnp.cos(jnp.arange(start.size, dtype=start.dtype)),)
    )
    rate = (abs(value) + abs(slope)).max() / scale
    rate = jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
    atol: Real
    if farm:  # It has one attractor, so the way there need not be accurate.
        rtol, atol, max_steps = 1e-2, 1e-4, 2_000
    else:  # A tiny seed, such as the first infection, must not be rounded away.
        seed = jnp.where(start == 0, scale, abs(start)).min()
        rtol, max_steps = max(1e-6, 100 * eps), 20_000
        atol = jnp.minimum(eps**0.7 * scale, 1e-3 * seed)

    def escaped(y: Array, value: Array) -> Array:
        return ~((abs(y) < huge * scale) & jnp.isfinite(value)).all()

    def arrived(t: Real, y: Array, args: None, **unused: Any) -> Array:
        value, _, step = newton(y)
        close = (abs(step) <= max(1e-3, eps**0.3) * abs(y) + atol).all()
        return ~worthwhile | close | escaped(y, value)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: field(y) / rate),
        diffrax.Kvaerno3(),
        t0=0.0,
        t1=1e3 * huge,
        dt0=0.1,
        y0=start,
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol),
        event=diffrax.Event(arrived),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    end, fired = solution.ys[0], solution.result == diffrax.RESULTS.event_occurred
    if farm:
        return end, first_of((~fired, Code.NOT_SETTLED))
    return end, first_of(
        (escaped(end, value := field(end)), Code.DIVERGED),
        (fired, Code.OK),
        ((abs(value) <= rate * atol).all(), Code.DEGENERATE),
        (True, Code.NOT_SETTLED),
    )


def _polish(newton: Callable[[Array], Newton], near: Array, start: Array) -> tuple[Array, ...]:
    """The root to rounding, the Jacobian there, and whether Newton's method converged."""
    eps = epsilon(near)
    least = eps**0.4 * jnp.maximum(abs(near).max(), abs(start).max())

    def within(tolerance: float, x: Array, step: Array) -> Array:
        return (abs(step) <= tolerance * (abs(x) + least)).all()

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, _, _, count = carry
        _, jacobian, step = newton(x)
        return x - step, step, jacobian, count + 1

    root, step, jacobian, _ = lax.while_loop(
        lambda carry: (carry[-1] < _NEWTON_STEPS) & ~within(eps**0.75, *carry[:2]),
        improve,
        (near, jnp.full_like(near, jnp.nan), jnp.diag(near), 0),
    )
    return root, jacobian, within(eps**0.45, root, step)
