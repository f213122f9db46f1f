"""Testing whether a matrix J is stable, by solves with it and without forming it.

The Cayley transform (J + s)(J - s)⁻¹, for a shift s > 0, shrinks every mode of J that decays, and
shrinks no other. It shrinks most those whose rate is near s. So a random vector is transformed
again and again, with shifts that span all of the rates, as in the ADI iteration (E. Wachspress, The
ADI Model Problem, 2013). If it falls to 1e-7 of its size, then J is stable, unless by a chance of
about that size the vector held next to nothing of the unstable mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real
from mfjax.numerics.linear.dense import LinearMap

_DECAYED, _GROWN = 1e-7, 1e12  # a stable J whose entries have unlike units may grow at first
_SHIFT_RATIO = 4
_FIRST_REPEATS, _MOST_REPEATS = 6, 2000  # of each transform; they double in each round
_POWER_ITERATIONS = 4


def random_vector(like: Array, seed: int = 0) -> np.ndarray:
    """Return a fixed vector of length 1, with entries of either sign and of like sizes."""
    random = np.random.default_rng(seed)
    vector = random.choice([-1, 1], like.shape) * random.uniform(0.5, 1, like.shape)
    return (vector / np.linalg.norm(vector)).astype(like.dtype)


def spectral_radius(apply: LinearMap, like: Array) -> Array:
    """Estimate the size of a linear map's largest eigenvalue, to within a small factor."""

    def iterate(vector: Array, _: None) -> tuple[Array, Array]:
        image = apply(vector)
        size = _length(image)
        return image / size, size

    _, sizes = lax.scan(iterate, jnp.asarray(random_vector(like)), length=_POWER_ITERATIONS)
    return jnp.sqrt(sizes[-1]) * jnp.sqrt(sizes[-2])  # a complex pair makes them alternate


class Decay(NamedTuple):
    """What the transforms did to the vector.

    Attributes:
        has_decayed: Whether it fell far enough to show that J is stable.
        has_grown: Whether it became huge, or was still growing when the test ended. If it neither
            decayed nor grew, some mode is damped too lightly for this test to be sure of it.
        damping: The logarithm of the factor by which it shrank, for one transform at each shift.
            That is about twice the least damping ratio of an oscillating mode, and over 1 if no
            mode oscillates.
    """

    has_decayed: Array
    has_grown: Array
    damping: Array


class _Round(NamedTuple):
    vector: Array
    earlier_size: Array  # before the last round
    repeats: Array  # of each transform in the next round
    repeats_so_far: Array


def decay_of(
    solver_with: Callable[[Array], LinearMap],
    within_subspace: LinearMap,
    like: Array,
    slowest: Array,
    fastest: Array,
    should_test: Real,
) -> Decay:
    """Test the stability of J on a subspace that it leaves invariant.

    Args:
        solver_with: From a shift s to a function that solves (J - s) y = b.
        within_subspace: A projection onto that subspace.
        like: A vector of the right shape and type.
        slowest: About the size of the least eigenvalue.
        fastest: About that of the largest.
        should_test: If not, no work is done, and the test is undecided.
    """

    def one_round(last: _Round) -> _Round:
        def at_shift(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift, vector = state
            solve = solver_with(shift)

            def transform(_: Array, vector: Array) -> Array:
                return within_subspace(vector + 2 * shift * solve(vector))

            return _SHIFT_RATIO * shift, lax.fori_loop(0, last.repeats, transform, vector)

        def is_within_the_rates(state: tuple[Array, Array]) -> Array:
            return state[0] < _SHIFT_RATIO * jnp.maximum(fastest, slowest)

        _, vector = lax.while_loop(is_within_the_rates, at_shift, (slowest / 2, last.vector))
        return _Round(
            vector, _length(last.vector), 2 * last.repeats, last.repeats_so_far + last.repeats
        )

    def is_undecided(last: _Round) -> Array:
        size = _length(last.vector)
        return should_test & (size > _DECAYED) & (size < _GROWN) & (last.repeats <= _MOST_REPEATS)

    should_test &= (slowest > 0) & jnp.isfinite(slowest + fastest)
    first = within_subspace(jnp.asarray(random_vector(like)))
    last = lax.while_loop(
        is_undecided,
        one_round,
        _Round(first, _length(first), jnp.int32(_FIRST_REPEATS), jnp.int32(0)),
    )
    size = _length(last.vector)
    damping = -jnp.log(size) / jnp.maximum(last.repeats_so_far, 1).astype(size.dtype)
    has_grown = should_test & ~((size < _GROWN) & (size <= last.earlier_size))  # NaN is an overflow
    return Decay(should_test & (size <= _DECAYED), has_grown, damping)


def _length(vector: Array) -> Array:
    return jnp.sqrt((vector**2).sum())
