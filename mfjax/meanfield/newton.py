"""Newton's method on a model's vector field, with any conserved totals held."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.meanfield.conserved import Conservation, laws_from
from mfjax.meanfield.flat import flat_field, shifted_solver, solver_by_structure
from mfjax.meanfield.totals import Totals, constant_weights
from mfjax.numerics.linear.blocks import applied
from mfjax.numerics.linear.dense import LinearMap, checked_solution, inverse_of, inverse_of_update

_USUAL_STEPS = 12  # from three digits, quadratic convergence takes three
_MAX_STEPS = 64  # entries below the integrator's tolerance may have to be found one by one

_CONTRACTION = 0.5  # each step over the last, within the region that belongs to one root


class System:
    """The equations f(x) = 0 on flat arrays, made regular by holding conserved totals.

    Attributes:
        own: The model's own field.
        start: The flat start.
        laws: What is conserved, or None if nothing is known to be.
    """

    def __init__(self, model: Model, start: PyTree, laws: Conservation | Totals | None) -> None:
        self.model, self.own, self.laws = model, flat_field(model, start), laws
        self.start, self.unravel = ravel_pytree(start)

    @classmethod
    def with_constant_totals(cls, model: Model, start: PyTree, near: Array) -> "System":
        """Hold the totals that the model conserves at any parameters, in states `near` this one."""
        system = cls(model, start, None)
        if (weights := constant_weights(model, start)) is not None:
            sizes = abs(near) + system.floor(near) + jnp.finfo(near.dtype).tiny
            system.laws = Totals.with_outlets(weights, sizes, system.typical_rate(near))
        return system

    @classmethod
    def with_inferred_laws(cls, model: Model, start: PyTree, root: Array) -> "System":
        """Hold all that is conserved from `start` to `root` at these parameters. This is dense."""
        return cls(model, start, laws_from(model, start)(root))

    def field(self, x: Array) -> Array:
        """Return a drift that is zero where the model is at rest with the totals of its start."""
        if self.laws is None:
            return self.own(x)
        return self.own(x) + self.laws.correction(x - self.start)

    def jacobian(self, x: Array) -> LinearMap:
        """Return the product with the Jacobian of `field`."""
        return lambda change: jax.jvp(self.field, (x,), (change,))[1]

    def inverse(self, x: Array) -> LinearMap:
        """Return a function that solves with the Jacobian of `field`, and can be transposed."""
        laws = self.laws
        if laws is None:
            return shifted_solver(self.model, self.unravel(x))
        if isinstance(laws, Conservation):
            return inverse_of(jax.jacfwd(self.field)(x))
        # With E for the outlets and W for the weights, the Jacobian of `field` is
        #     J - rate Eᵀ W  =  (J - rate Eᵀ E) - rate Eᵀ (W - E).
        # The first part is J with a shift at each outlet, which is regular and keeps the band.
        # The second has a low rank. A model's own solver takes no such shift, so it is not used.
        return inverse_of_update(
            solver_by_structure(self.model, self.unravel(x), laws.rate * laws.outlets.sum(0)),
            spread=lambda values: -laws.rate * laws.at_outlets(values),
            gather=lambda change: applied(laws.weights - laws.outlets, change),
            like=laws.weights[:, 0],
        )

    def checked_inverse(self, x: Array) -> LinearMap:
        """Return `inverse` with a check of each result, and a dense solve where that fails."""
        inverse = self.inverse(x)
        if isinstance(self.laws, Conservation):
            return inverse
        return lambda right: checked_solution(self.jacobian(x), right, inverse(right))

    def floor(self, x: Array) -> Array:
        """Return the size below which an entry of a root is held to an absolute tolerance."""
        return epsilon(x) ** 0.4 * jnp.maximum(abs(x).max(), abs(self.start).max())

    def typical_rate(self, x: Array) -> Array:
        """Estimate the fastest rate at which states beside x change; 1 if they do not."""
        scale = jnp.where(x.any(), abs(x).max(), 1)
        direction = scale * jnp.cos(jnp.arange(x.size, dtype=x.dtype))
        value, slope = jax.jvp(self.own, (x,), (direction,))
        rate = (abs(value) + abs(slope)).max() / scale
        return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)


class Polished(NamedTuple):
    """The outcome of Newton's method.

    Attributes:
        contracted: Whether each step was at most half of the one before. The start then lay in
            the region around this one root (P. Deuflhard, Newton Methods for Nonlinear Problems).
        response: The inverse of the last Jacobian, applied to the `probe` if there was one.
    """

    root: Array
    converged: Array
    contracted: Array
    response: Array | None


class _Iterate(NamedTuple):
    x: Array
    step: Array  # the largest entry of the last step, relative to that entry of x
    expected_step: Array  # the same for the next, if the steps shrink no faster than they have
    length: Array  # of the last step: its largest entry
    contracted: Real
    response: Array | None
    steps: Real


def polish(system: System, guess: Array, probe: Array | None = None) -> Polished:
    """Find a root by Newton's method, until the next step would not change most of its digits.

    Args:
        system: The equations.
        guess: Where the steps begin.
        probe: A vector whose `response` is wanted. It also marks a quick attempt from a neighbour's
            root, which does not check its linear solves, and ends if the steps do not contract.
    """
    eps, floor, is_attempt = epsilon(guess), system.floor(guess), probe is not None
    # It aims at three quarters of the digits. Stiff rates may leave half, which is accepted.
    aim, acceptable = eps**0.75, eps**0.45

    def largest(step: Array, sizes: Real) -> Array:
        shares = jnp.where(step == 0, 0, abs(step) / sizes)
        return jnp.where(jnp.isnan(shares), jnp.inf, shares).max()  # `max` can drop a NaN

    def improve(last: _Iterate) -> _Iterate:
        inverse = system.inverse(last.x) if is_attempt else system.checked_inverse(last.x)
        change = inverse(system.field(last.x))
        x = last.x - change
        step, length = largest(change, abs(x) + floor), largest(change, 1)
        shrinkage = jnp.where(last.steps > 0, jnp.fmin(step / last.step, 1), 1)
        contracts = (length <= _CONTRACTION * last.length) | (length <= floor)
        return _Iterate(
            x=x,
            step=step,
            expected_step=step * shrinkage,
            length=length,
            contracted=last.contracted & contracts,
            response=None if probe is None else inverse(probe),
            steps=last.steps + 1,
        )

    def is_acceptable(last: _Iterate) -> Array:
        return (last.expected_step <= aim) | (last.step <= acceptable)

    def unfinished(last: _Iterate) -> Array:
        done = (last.expected_step <= aim) | is_acceptable(last) & (last.steps >= _USUAL_STEPS)
        is_lost = ~jnp.isfinite(last.x).all() | (is_attempt & ~last.contracted)
        return ~done & ~is_lost & (last.steps < _MAX_STEPS)

    endless = jnp.full((), jnp.inf, guess.dtype)
    first = _Iterate(guess, endless, endless, endless, jnp.array(True), probe, jnp.int32(0))
    last = lax.while_loop(unfinished, improve, first)
    return Polished(last.x, is_acceptable(last), last.contracted, last.response)
