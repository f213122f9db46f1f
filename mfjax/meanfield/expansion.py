"""The equations of the cumulants of N objects, as a series in 1/N.

With J the Jacobian of the drift f, each cumulant C obeys dC/dt = J C + S, where J acts on every
axis of C and the source S depends only on earlier ones. With Q = Σ ℓ ℓᵀ q_ℓ and R = Σ ℓ ℓ ℓ q_ℓ
over the jumps ℓ and their rates, L h = h′ V + ½ h″ : W, and each source made symmetric:

    W:  Q
    V:  ½ f″ : W
    K:  3 f″(W, W) + 3 Q′ W + R
    B:  2 (L f′) W + f″ : K + L Q
    A:  ½ f″ : B + ⅙ f‴ : K + ½ L L f

These are the equations of N. Gast, L. Bortolussi and M. Tribastone, Size Expansions of Mean Field
Approximation, 2018, for cumulants in place of moments. The fourth cumulant is of order 1/N³, so no
tensor has more than three axes.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.fluctuations import Cumulants, first_order, row_by_row, second_order
from mfjax.core.model import PopulationModel
from mfjax.core.runtime.tracing import PyTree, many_derivatives
from mfjax.meanfield.flat import flat_field
from mfjax.numerics.linear.lyapunov import on_every_axis, solve_on_every_axis, symmetric

Weights = Callable[[PyTree, int], Array | None]
"""For a state and a term, 1 or 2: how far the fluctuations of each entry count, from 0 to 1."""


@dataclasses.dataclass
class Expansion:
    """About one state of a model."""

    model: PopulationModel
    state: PyTree
    weights: Weights

    def __post_init__(self) -> None:
        self.x, self.unravel = ravel_pytree(self.state)
        self.field = flat_field(self.model, self.state)
        self.jumps = jnp.asarray(self.model.transitions(self.state)[0], self.x.dtype)
        self.rates = jax.jit(
            lambda x: jnp.asarray(self.model.transitions(self.unravel(x))[1], x.dtype)
        )

    def at_rest(self, jacobian: Array, known: Cumulants, names: tuple[str, ...]) -> Cumulants:
        """`known`, with those of `names` at their equilibrium. `jacobian` must be regular."""
        for name in names:
            known = known._replace(
                **{name: solve_on_every_axis(jacobian, self.source(name, known))}
            )
        return known

    def rates_of_change(self, cumulants: Cumulants) -> Cumulants:
        jacobian = jax.jacfwd(self.field)(self.x)
        return Cumulants(
            *(
                on_every_axis(jacobian, value) + self.source(name, cumulants)
                for name, value in cumulants._asdict().items()
                if value is not None
            )
        )

    def counted(self, cumulants: Cumulants, term: int) -> Cumulants:
        """As that term of the series is to see them."""
        if (weights := self.weights(self.state, term)) is None:
            return cumulants

        def faded(tensor: Array) -> Array:
            for axis in range(tensor.ndim):
                tensor *= weights.reshape(-1, *(1,) * axis)
            return tensor

        seen = jax.tree.map(faded, cumulants)
        return seen._replace(shift=cumulants.shift) if term == 1 else seen

    def source(self, name: str, known: Cumulants) -> Array:
        """S for the cumulant of this name."""
        term = 1 if name in FIRST_TERM else 2
        with many_derivatives(term == 2 or many_derivatives.value):
            return symmetric(getattr(self, f"_of_{name}")(self.counted(known, term)))

    def _noise(self, rates: Array) -> Array:
        return self.jumps.T * rates @ self.jumps

    def _of_covariance(self, _: Cumulants) -> Array:
        return self._noise(self.rates(self.x))

    def _of_shift(self, known: Cumulants) -> Array:
        return first_order(self.field, self.x, jnp.zeros_like(self.x), known.covariance)[1]

    def _of_third(self, known: Cumulants) -> Array:
        def slice_at(row: Array, jump: Array) -> Array:
            def curvature(other: Array) -> Array:
                return _slope(lambda x: _slope(self.field, x, row), self.x, other)

            rates, change = jax.jvp(self.rates, (self.x,), (row,))
            noise = self._noise(3 * change + jump * rates)
            return 3 * jax.vmap(curvature)(known.covariance) + noise

        return row_by_row(slice_at, known.covariance, self.jumps.T)

    def _of_second_covariance(self, known: Cumulants) -> Array:
        def term(x: Array, covariance: Array) -> Array:
            return first_order(self.field, x, known.shift, covariance)[1]

        def row_at(*changes: Array) -> Array:
            return jax.jvp(term, (self.x, known.covariance), changes)[1]

        _, more_rates = first_order(self.rates, self.x, known.shift, known.covariance)
        return 2 * row_by_row(row_at, known.covariance, known.third) + self._noise(more_rates)

    def _of_second_shift(self, known: Cumulants) -> Array:
        return second_order(self.field, self.x, known._replace(second_shift=0 * self.x))


FIRST_TERM, SECOND_TERM = Cumulants._fields[:2], Cumulants._fields[2:]


def _slope(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    return jax.jvp(function, (x,), (direction,))[1]
