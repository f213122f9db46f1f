"""Totals that a model conserves at all values of its parameters, as shares that add up to 1 are.

Their weights are constants. So they are found once for each kind of model, from its vector field at
random states and parameters, and holding them leaves a banded Jacobian banded. Samples prove
nothing, so `verdict` checks each total at each root. Any other law, such as one whose weights are
parameters, is left to the dense methods of `conserved`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, Real, Signature, exact_products
from mfjax.core.runtime.user_code import trace_cache
from mfjax.meanfield.flat import FlatField
from mfjax.numerics.linear.blocks import applied

_MOST_TOTALS = 32
_MOST_WEIGHTS = 512  # of a larger state, only the sums of its whole arrays are tried
_SPARE_SAMPLES = 16


class Totals(NamedTuple):
    """Conserved totals. Any excess of each is drained through one entry of the state, its outlet.

    Attributes:
        weights: [total, entry]. Each total has the weight 1 at its outlet, and 0 at the others'.
        outlets: [total, entry]: 1 at the outlet, and otherwise 0.
        rate: At which a total returns to that of the start.
    """

    weights: Array
    outlets: Array
    rate: Real

    @classmethod
    def with_outlets(cls, weights: np.ndarray, sizes: Array, rate: Real) -> "Totals":
        """Put each total's outlet where most of it lies, given the `sizes` of the entries.

        An entry that is nearly empty would hold the others too weakly, and cost digits.
        """
        sizes, rate = lax.stop_gradient((sizes, rate))

        def eliminate(weights: Array, is_this: Array) -> tuple[Array, Array]:
            row = (is_this[:, None] * weights).sum(0)
            outlet = (jnp.arange(len(row)) == jnp.argmax(abs(row) * sizes)).astype(row.dtype)
            at_outlet = (weights * outlet).sum(1)
            row /= (is_this * at_outlet).sum()
            return jnp.where(is_this[:, None], row, weights - at_outlet[:, None] * row), outlet

        first = jnp.asarray(weights, sizes.dtype)
        return cls(*lax.scan(eliminate, first, jnp.eye(len(weights), dtype=bool)), rate)

    def at_outlets(self, values: Array) -> Array:
        """Return a state that has one value at each outlet, and zeros elsewhere."""
        return applied(self.outlets.T, values)

    def excess(self, change: Array) -> Array:
        """Return what a change of the state adds to each total, placed at its outlet."""
        return self.at_outlets(applied(self.weights, change))

    def correction(self, change: Array) -> Array:
        """Return a drift that undoes the excess. See `Conservation.correction` for its purpose."""
        return -self.rate * self.excess(change)

    def bound(self, sizes: Array) -> Array:
        """Return the most that errors of these sizes can add to `excess`."""
        return self.at_outlets(applied(abs(self.weights), sizes))


def constant_weights(model: Model, start: PyTree) -> np.ndarray | None:
    """Return a row of weights for each total that all samples conserve; None if there is none."""
    if declares_no_laws(model, start):
        return None
    return _constant_weights(FlatField.like(start), Signature.of(model))


def declares_no_laws(model: Model, start: PyTree) -> bool:
    """Tell whether the model says that it conserves nothing."""
    declared = model.conserved_directions(start)
    return declared is not None and not len(declared)


@trace_cache(maxsize=128)
def _constant_weights(field: FlatField, model: Signature) -> np.ndarray | None:
    sizes = [int(np.prod(shape)) for shape, _ in field.state.leaves]
    if sum(sizes) <= _MOST_WEIGHTS:
        candidates = np.eye(sum(sizes))
    else:
        candidates = np.repeat(np.eye(len(sizes)), sizes, axis=1)
    rates = _sampled_rates(field, model, 2 * len(candidates) + _SPARE_SAMPLES)
    if len(rates) < len(candidates) + _SPARE_SAMPLES / 2:
        return None

    # Scale each sample, and then each candidate, so that a slow entry is not taken for a constant.
    tiny, eps = np.finfo(rates.dtype).tiny, np.finfo(rates.dtype).eps
    rates = rates.astype(float)
    rates /= abs(rates).max(1, keepdims=True) + tiny
    scales = np.linalg.norm(abs(rates) @ candidates.T, axis=0)
    scales = np.where(scales > 0, scales, 1)
    _, singular_values, directions = np.linalg.svd(rates @ candidates.T / scales, False)
    conserved = directions[singular_values < 30 * eps]
    if not 0 < len(conserved) <= _MOST_TOTALS:
        return None
    return _in_echelon_form(conserved / scales, eps) @ candidates


def _sampled_rates(field: FlatField, model: Signature, count: int) -> np.ndarray:
    """Return the field at random states and parameters, with a row for each finite sample."""
    random, dtype = np.random.default_rng(0), field.state.leaves[0][1]
    size = sum(int(np.prod(shape)) for shape, _ in field.state.leaves)
    # Most states are shares. A few are larger, to reach a leak that begins at some threshold.
    scales = np.resize([1, 1 / size, 1, 0.5, 1, 1 / size, 10, 1000], count)[:, None]
    states = (scales * random.uniform(0, 1, (count, size))).astype(dtype)
    leaves = [(30 ** random.uniform(-1, 1, (count, *x))).astype(kind) for x, kind in model.leaves]

    @exact_products
    def rates_at(sample: tuple[list[Array], Array]) -> Array:
        return field(model.structure.unflatten(sample[0]), sample[1])

    with jax.core.eval_context():  # the caller is being traced, and this must be known now
        rates = np.asarray(jax.jit(lambda samples: lax.map(rates_at, samples))((leaves, states)))
    return rates[np.isfinite(rates).all(1)]


def _in_echelon_form(weights: np.ndarray, eps: float) -> np.ndarray:
    """Combine the rows so that each has a 1 where the others have 0, and clear away rounding."""
    import scipy.linalg

    _, _, order = scipy.linalg.qr(weights, mode="economic", pivoting=True)
    weights = np.linalg.solve(weights[:, order[: len(weights)]], weights)
    return np.where(abs(weights - weights.round()) < eps**0.7, weights.round(), weights)
