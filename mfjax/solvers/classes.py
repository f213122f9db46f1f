"""The equilibrium of a fleet, in time linear in its number of classes.

Classes meet only through the two fleet-wide tails. So the Jacobian is one block for each
class plus a term of low rank, and solving with it takes one small system for the tails.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.farm import Tails
from mfjax.models.fleet import Fleet
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.tracing import Real, epsilon, exact_products
from mfjax.solvers.status import Code, first_of

_PATIENCE, _MAX_STEPS = 40, 500
_STRIDE = 0.25  # the change in a tail that a damped step aims at


@partial(jax.jit, static_argnums=1)
@exact_products
def rest_point(fleet: Fleet, levels: int) -> tuple[Tails, Array]:
    """The equilibrium of the fleet cut at `levels`, and a status."""
    frozen = lax.stop_gradient(fleet)
    stable = frozen.arrival_rate < frozen.capacity()
    root, converged = _damped_newton(
        frozen, _joined(frozen.initial_state(levels)), stable & frozen.valid()
    )
    root = implicit_root(partial(_field, fleet), root, _inverse(frozen, root, 0))
    return _split(root), first_of((~stable, Code.UNSTABLE), (~converged, Code.NOT_SETTLED))


def _joined(state: Tails) -> Array:
    return jnp.concat(state, axis=-1)


def _split(x: Array) -> Tails:
    return Tails(*jnp.split(x, 2, axis=-1))


def _field(fleet: Fleet, x: Array, farm: Array | None = None) -> Array:
    return _joined(fleet.vector_field(_split(x), None if farm is None else _split(farm)))


def _inverse(fleet: Fleet, x: Array, damping: Real) -> Callable[[Array], Array]:
    """Solve with the Jacobian less `damping`, by the Woodbury identity."""
    shares, identity = fleet.shares(), jnp.eye(x.shape[1], dtype=x.dtype)
    farm, zero = shares @ x, identity[0] * 0
    # One shift, applied to every class at once, gives a column of every block.
    own = jax.jacfwd(lambda shift: _field(fleet, x + shift, farm))(zero)
    shared = jax.jacfwd(lambda farm: _field(fleet, x, farm))(farm)
    blocks = jnp.linalg.inv(own - damping * identity)
    pooled = jnp.einsum("cij,cjk->ik", shares[:, None, None] * blocks, shared)
    coupling = jnp.linalg.inv(identity + pooled)

    def solve(right: Array) -> Array:
        by_class = partial(jnp.einsum, "cij,cj->ci", blocks)
        return by_class(right - shared @ (coupling @ (shares @ by_class(right))))

    return solve


def _damped_newton(fleet: Fleet, start: Array, worthwhile: Array) -> tuple[Array, Real]:
    """Newton's method from the empty fleet, damped so that it follows the flow at first."""
    eps = epsilon(start)

    def step(carry: tuple) -> tuple:
        x, damping, settled, count = carry
        change = -_inverse(fleet, x, damping)(_field(fleet, x))
        size = abs(change).max()
        accept = (abs(change) < 2 * _STRIDE).all()
        # Whole steps can cycle across a crew's kink, so a slow search takes short ones.
        fraction = jnp.where((count > _PATIENCE) & (size > eps**0.4), 0.3, 1)
        x = jnp.where(accept, _valid_tails(x + fraction * change), x)
        damping *= jnp.where(accept, jnp.clip((size / _STRIDE) ** 2, 1e-6, 0.7), 8)
        # Damping makes steps small too, so it takes two in a row, the second all but undamped.
        small = (abs(change) <= eps**0.45 * x.max(-1, keepdims=True)).all()
        slowest = jnp.minimum(fleet.service_rate, fleet.repair_rate).min()
        damping = jnp.where(accept, damping, jnp.maximum(damping, 1e-4 * slowest))
        return x, damping, jnp.where(small & (damping < eps * slowest), settled + 1, 0), count + 1

    x, _, settled, _ = lax.while_loop(
        lambda carry: worthwhile & (carry[2] < 2) & (carry[3] < _MAX_STEPS),
        step,
        (start, 2 * fleet.arrival_rate, 0, 0),
    )
    return x, settled >= 2


def _valid_tails(x: Array) -> Array:
    """The nearby state whose tails fall, from at most 1 to at least 0."""
    working, failed = (lax.cummin(jnp.maximum(tail, 0), axis=1) for tail in _split(x))
    return _joined(Tails(working, failed)) / jnp.maximum(working + failed, 1)[:, :1]
