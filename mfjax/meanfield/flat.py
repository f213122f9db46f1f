"""A model's vector field on one flat array, and linear solves with its Jacobian."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, Real, Signature
from mfjax.numerics.linear.dense import LinearMap
from mfjax.numerics.linear.jacobian import Structure, inverse_of_jacobian, structure_of


@dataclasses.dataclass(frozen=True)
class FlatField:
    """The vector field, as a function of a model and a flat state.

    It holds only the shape of the state, so what is learnt about its Jacobian can be kept.
    """

    state: Signature

    @classmethod
    def like(cls, state: PyTree) -> "FlatField":
        return cls(Signature.of(state))

    def __call__(self, model: Model, x: Array) -> Array:
        rates = model.vector_field(self.state.unravel(x))
        return ravel_pytree(rates)[0].astype(x.dtype)


def flat_field(model: Model, like: PyTree) -> Callable[[Array], Array]:
    """Return the vector field of one model, for flat states that stand for a state `like` this."""
    field = FlatField.like(like)
    return jax.jit(lambda x: field(model, x))


def jacobian_structure(model: Model, state: PyTree) -> Structure | None:
    """Return the band and border of a model's Jacobian, or None if it is dense."""
    x = jax.eval_shape(lambda state: ravel_pytree(state)[0], state)
    return structure_of(FlatField.like(state), model, x)


def solver_by_structure(model: Model, state: PyTree, shift: Real) -> LinearMap:
    """Solve (J - shift) y = b on flat arrays, by the structure that is found in the Jacobian J."""
    return inverse_of_jacobian(FlatField.like(state), model, ravel_pytree(state)[0], shift)


def shifted_solver(model: Model, state: PyTree, shift: Real = 0) -> LinearMap:
    """Solve (J - shift) y = b on flat arrays, by the model's `jacobian_solver` if it has one."""
    if (solve := model.jacobian_solver(state, shift)) is None:
        return solver_by_structure(model, state, shift)
    unravel = ravel_pytree(state)[1]
    return lambda right: ravel_pytree(solve(unravel(right)))[0]
