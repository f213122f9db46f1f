"""Newton's method on a model's vector field, with any conserved totals held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.meanfield.conserved import Conservation, flat_field, laws_from
from mfjax.numerics.linear.dense import inverse_of, shifted

_USUAL_STEPS = 12  # from three digits, quadratic convergence takes three
_MAX_STEPS = 64  # entries below the integrator's tolerance may have to be found one by one


class System:
    """The equations f(x) = 0 on flat arrays, made regular by holding conserved totals.

    Attributes:
        own: The model's own field.
        start: The flat start.
        laws: What is conserved, or None if nothing is known to be.
    """

    def __init__(self, model: Model, start: PyTree, laws: Conservation | None) -> None:
        self.model, self.own, self.laws = model, flat_field(model, start), laws
        self.start, self.unravel = ravel_pytree(start)

    @classmethod
    def at(cls, model: Model, start: PyTree, root: Array) -> "System":
        """With the laws that hold from `start` to `root`."""
        return cls(model, start, laws_from(model, start)(root))

    def field(self, x: Array) -> Array:
        """Zero where the model is at rest with the totals of its start."""
        return (
            self.own(x) if self.laws is None else self.own(x) + self.laws.correction(x - self.start)
        )

    def inverse(self, x: Array) -> Callable[[Array], Array]:
        """Solve with the Jacobian of `field`, by the model's own means if it has any."""
        solve = flat_solver(self.model, self.unravel(x)) if self.laws is None else None
        return solve or inverse_of(jax.jacfwd(self.field)(x))

    def floor(self, x: Array) -> Array:
        """The size below which an entry of a root is held to an absolute tolerance."""
        return epsilon(x) ** 0.4 * jnp.maximum(abs(x).max(), abs(self.start).max())


def flat_solver(model: Model, state: PyTree, shift: Real = 0) -> Callable[[Array], Array] | None:
    """The model's `jacobian_solver`, on flat arrays."""
    if (solve := model.jacobian_solver(state, shift)) is None:
        return None
    return lambda right: ravel_pytree(solve(ravel_pytree(state)[1](right)))[0]


def shifted_solver(model: Model, state: PyTree, shift: Real) -> Callable[[Array], Array]:
    """Solves (J - shift) y = b on flat arrays, by the model's own means if it has any."""
    if (solve := flat_solver(model, state, shift)) is not None:
        return solve
    x = ravel_pytree(state)[0]
    jacobian = jax.jacfwd(flat_field(model, state))(x)
    return inverse_of(shifted(jacobian, shift))


class _Iterate(NamedTuple):
    x: Array
    step: Array
    steps: Array


def polish(system: System, start: Array) -> tuple[Array, Array]:
    """The root to rounding, by Newton's method; and whether that converged."""
    eps, floor = epsilon(start), system.floor(start)

    def within(tolerance: float, last: _Iterate) -> Array:
        return (abs(last.step) <= tolerance * (abs(last.x) + floor)).all()

    def improve(last: _Iterate) -> _Iterate:
        step = system.inverse(last.x)(system.field(last.x))
        return _Iterate(last.x - step, step, last.steps + 1)

    def unfinished(last: _Iterate) -> Array:
        # It aims at three quarters of the digits. Stiff rates may leave half, which is accepted.
        settled = within(eps**0.45, last) | ~jnp.isfinite(last.x).all()
        done = within(eps**0.75, last) | settled & (last.steps >= _USUAL_STEPS)
        return ~done & (last.steps < _MAX_STEPS)

    first = _Iterate(start, jnp.full_like(start, jnp.nan), jnp.int32(0))
    last = lax.while_loop(unfinished, improve, first)
    return last.x, within(eps**0.45, last)
