"""Solving a block tridiagonal system with a border, in a time that is linear in its size.

The unknowns are a *body* of levels, each of which meets only the levels next to it, and a *border*
of a few that may meet all:

    [ A  B ] [ body   ]   [ f ]
    [ C  D ] [ border ] = [ g ]

A is factored by block elimination, and the border follows from the Schur complement D - C A⁻¹ B
(G. Golub and C. Van Loan, Matrix Computations, 4th edition, section 4.5). No rows of A are
exchanged, so callers check what they get.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.xla import one_kernel
from mfjax.numerics.lanes import scan_of_short_steps
from mfjax.numerics.linear.blocks import product
from mfjax.numerics.linear.dense import DenseFactors, factor_dense, solve_dense, unpivoted_inverse

PADDING = -1
"""Among the numbers of a level's unknowns, a place that holds none. All levels have one width."""


class Bordered(NamedTuple):
    """A vector, as its body [level, entry] and its border [entry]."""

    body: Array
    border: Array


class BandedMatrix(NamedTuple):
    """The blocks of the matrix.

    Attributes:
        below: [level, row, column]: how each level reads the one before it.
        diagonal: The same for the level itself.
        above: The same for the level after it.
        right_border: B, as [level, row, border column].
        bottom_border: C, as [border row, level, column].
        corner: D.
    """

    below: Array
    diagonal: Array
    above: Array
    right_border: Array
    bottom_border: Array
    corner: Array


class _Levels(NamedTuple):
    """The factors of A. Eliminating the later levels leaves, for each level k:

    offset[k] = inverse[k] (f[k] - above[k] offset[k + 1])
    x[k] = offset[k] - from_below[k] x[k - 1]
    """

    inverse: Array
    above: Array
    from_below: Array


class BandedFactors(NamedTuple):
    """The factors of A; A⁻¹ B; C; and the factors of the Schur complement, if there is a border."""

    levels: _Levels
    response_to_border: Array
    bottom_border: Array
    schur_complement: DenseFactors | None


def factor_banded(matrix: BandedMatrix) -> BandedFactors:
    """Factor a matrix once, for `solve_banded` and its transpose."""
    levels = _eliminate(matrix.below, matrix.diagonal, matrix.above)
    if not len(matrix.corner):
        return BandedFactors(levels, matrix.right_border, matrix.bottom_border, None)
    response = _substitute(levels, matrix.right_border)
    complement = matrix.corner - jnp.einsum("rle,lec->rc", matrix.bottom_border, response)
    return BandedFactors(levels, response, matrix.bottom_border, factor_dense(complement))


def solve_banded(factors: BandedFactors, right: Bordered) -> Bordered:
    """Solve a system whose matrix was given to `factor_banded`."""
    body = _substitute(factors.levels, right.body[..., None])[..., 0]
    if factors.schur_complement is None:
        return Bordered(body, right.border)
    border = right.border - jnp.einsum("rle,le->r", factors.bottom_border, body)
    border = solve_dense(factors.schur_complement, border)
    return Bordered(body - jnp.einsum("ler,r->le", factors.response_to_border, border), border)


def solve_banded_transposed(factors: BandedFactors, right: Bordered) -> Bordered:
    """Solve with the transpose of a matrix that was given to `factor_banded`."""
    body, border = right
    if factors.schur_complement is not None:
        border -= jnp.einsum("ler,le->r", factors.response_to_border, body)
        border = solve_dense(factors.schur_complement, border, transposed=True)
        body -= jnp.einsum("rle,r->le", factors.bottom_border, border)
    return Bordered(_substitute_transposed(factors.levels, body[..., None])[..., 0], border)


@one_kernel
def _eliminate(below: Array, diagonal: Array, above: Array) -> _Levels:
    """Eliminate from the last level to the first.

    The levels begin near the state's first entry, which for a queue is usually the shortest length.
    What goes up a level then comes down again, so a pivot is a rate of going down, and not small.
    """

    def step(next_from_below: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        below, diagonal, above = row
        inverse = unpivoted_inverse(diagonal - product(above, next_from_below))
        from_below = product(inverse, below)
        return from_below, (inverse, from_below)

    rows = below, diagonal, above
    _, (inverses, from_below) = scan_of_short_steps(
        step, jnp.zeros_like(below[0]), rows, reverse=True
    )
    return _Levels(inverses, above, from_below)


@one_kernel
def _substitute(levels: _Levels, right: Array) -> Array:
    """Solve A x = right, for columns [level, entry, column]."""

    def downwards(next_offset: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, above, value = row
        offset = product(inverse, value - product(above, next_offset))
        return offset, offset

    def upwards(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        from_below, offset = row
        entries = offset - product(from_below, previous)
        return entries, entries

    nothing = jnp.zeros_like(right[0])
    _, offsets = scan_of_short_steps(
        downwards, nothing, (levels.inverse, levels.above, right), reverse=True
    )
    return scan_of_short_steps(upwards, nothing, (levels.from_below, offsets))[1]


@one_kernel
def _substitute_transposed(levels: _Levels, right: Array) -> Array:
    """Solve Aᵀ x = right, by the transposes of the two passes of `_substitute` in reverse."""

    def downwards(passed_down: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        from_below, value = row
        offset = value - passed_down
        return product(from_below.T, offset), offset

    def upwards(passed_up: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, above, offset = row
        entries = product(inverse.T, offset - passed_up)
        return product(above.T, entries), entries

    nothing = jnp.zeros_like(right[0])
    _, offsets = scan_of_short_steps(downwards, nothing, (levels.from_below, right), reverse=True)
    return scan_of_short_steps(upwards, nothing, (levels.inverse, levels.above, offsets))[1]
