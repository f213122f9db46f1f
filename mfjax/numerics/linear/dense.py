"""Dense linear algebra that runs on any device and never raises."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mfjax.core.runtime.rare import only_where
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.runtime.xla import read_at
from mfjax.numerics.linear import blocks
from mfjax.numerics.linear.blocks import applied

LinearMap = Callable[[Array], Array]

DenseFactors = Array | tuple[Array, Array]
"""The inverse of a small matrix, or the LU factors of a larger one."""

MOST_DENSE = 2048
"""The size of the largest system that is solved densely as a fallback."""

_MOST_WITHOUT_LAPACK = 32  # up to here, plain arithmetic across lanes beats a call for each lane


def shifted(matrix: Array, shift: Real) -> Array:
    """Subtract `shift` from the diagonal of a matrix."""
    return matrix - shift * jnp.eye(len(matrix), dtype=matrix.dtype)


def factor_dense(matrix: Array) -> DenseFactors:
    """Factor any square matrix. If it is singular, solutions will not be finite."""
    if len(matrix) > _MOST_WITHOUT_LAPACK:
        return lu_factor(matrix)
    return general_inverse(matrix)


def solve_dense(factors: DenseFactors, right: Array, transposed: bool = False) -> Array:
    """Solve with a matrix that was given to `factor_dense`, or with its transpose."""
    if isinstance(factors, tuple):
        return lu_solve(factors, right, trans=int(transposed))
    return applied(factors.T if transposed else factors, right)


def inverse_of(matrix: Array) -> LinearMap:
    """Factor a matrix once by LAPACK. If it is singular, the solutions are not finite."""
    factors = lu_factor(matrix)
    return lambda right: lu_solve(factors, right)


def unpivoted_inverse(matrix: Array) -> Array:
    """Invert a matrix whose diagonal can serve as its pivots, by Gauss-Jordan elimination."""
    size = len(matrix)
    if size <= blocks.SMALL or size > _MOST_WITHOUT_LAPACK:
        return blocks.inverse(matrix)
    numbers = jnp.arange(size, dtype=jnp.int32)

    def eliminate(i: Array, table: Array) -> Array:
        """Column i is no longer needed, so its place goes to that column of the inverse."""
        column = lax.dynamic_index_in_dim(table, i, 1, False, allow_negative_indices=False)
        pivot_row = jnp.where(numbers == i, 1, read_at(table, i)) / read_at(column, i)
        others = jnp.where(numbers == i, 0, table) - column[:, None] * pivot_row
        return jnp.where(numbers[:, None] == i, pivot_row, others)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, matrix)


def general_inverse(matrix: Array) -> Array:
    """Invert a matrix whose diagonal may vanish.

    In lanes, a search for pivots takes ten times as long as the elimination. So a small matrix is
    first tried as it is, which also keeps its exact zeros. If that fails, its rows are mixed by a
    fixed random rotation, after which a pivot is hardly ever small (V. Pan, G. Qian and A. Zheng,
    Randomized Preprocessing versus Pivoting, 2013).
    """
    size = len(matrix)
    if size == 1 or size > _MOST_WITHOUT_LAPACK:
        return blocks.inverse(matrix)
    rotation: Real = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    rotation = rotation.astype(matrix.dtype)
    row_sizes = abs(matrix).max(1)

    def after_mixing() -> Array:
        mixed = blocks.product(rotation, matrix / row_sizes[:, None])
        return blocks.product(unpivoted_inverse(mixed), rotation) / row_sizes

    inverse, probe = unpivoted_inverse(matrix), row_sizes * rotation[0]
    solution = applied(inverse, probe)
    residual = abs(applied(matrix, solution) - probe) / row_sizes
    is_good = (residual < epsilon(matrix) ** 0.7 * abs(solution).max()).all()
    return lax.cond(is_good, lambda: inverse, after_mixing)


def inverse_of_update(
    solve: LinearMap, spread: LinearMap, gather: LinearMap, like: Array
) -> LinearMap:
    """Solve (B + U V) x = right by the Woodbury identity, given B⁻¹, U and V as linear functions.

    `like` has the shape of V x.
    """
    identity = jnp.eye(len(like), dtype=like.dtype)
    columns = jax.vmap(lambda x: gather(solve(spread(x))), out_axes=1)(identity)
    capacitance = general_inverse(identity + columns)
    return lambda right: solve(right - spread(applied(capacitance, gather(solve(right)))))


def checked_solution(apply: LinearMap, right: Array, solution: Array) -> Array:
    """Return `solution` if it solves apply(x) = right, and otherwise solve densely, with pivoting.

    A banded solve does not pivot from level to level, so it can fail on a regular matrix. A system
    that is too large for the dense solve then gives NaN. The result cannot be differentiated.
    """
    size, dtype = len(right), right.dtype
    # The images of two random vectors tell the size of each row, without forming the matrix.
    probes = np.random.default_rng(0).uniform(-1, 1, (2, size)).astype(dtype)
    image, *probed = jax.vmap(apply)(jnp.vstack([solution, probes]))
    row_sizes = abs(probed[0]) + abs(probed[1])
    allowed = epsilon(right) ** 0.5 * (row_sizes * abs(solution).max() + abs(right))
    is_solved = (abs(image - right) <= allowed + jnp.finfo(dtype).tiny ** 0.5).all()
    is_solved &= jnp.isfinite(solution).all()
    if size > MOST_DENSE:
        return jnp.where(is_solved, solution, jnp.nan)

    def densely() -> Array:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(size, dtype=dtype))
        return inverse_of(matrix)(right)

    can_help = jnp.isfinite(row_sizes + right).all()
    return jnp.where(is_solved | ~can_help, solution, only_where(~is_solved & can_help, densely))
