"""Solving with the Jacobian of any function, by whatever structure it turns out to have.

The structure is found once for each function and shape, while it is traced: `sparsity` gives the
pattern, and `ordering` a band with a border. Levels that are three apart share no row, so one
directional derivative gives a column of each (A. Curtis, M. Powell and J. Reid, On the Estimation
of Sparse Jacobian Matrices, 1974). The directions are called colours. A Jacobian that has no such
structure is formed whole.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime import xla
from mfjax.core.runtime.tracing import PyTree, Real, Signature, exact_products, many_derivatives
from mfjax.core.runtime.user_code import trace_cache
from mfjax.numerics.lanes import in_lanes
from mfjax.numerics.linear.banded import (
    PADDING,
    BandedMatrix,
    Bordered,
    factor_banded,
    solve_banded,
    solve_banded_transposed,
)
from mfjax.numerics.linear.dense import LinearMap, factor_dense, solve_dense

if TYPE_CHECKING:  # These load SciPy, for which a command that has its programs need not wait.
    from mfjax.numerics.linear.ordering import Layout
    from mfjax.numerics.linear.sparsity import Sparsity

Function = Callable[[PyTree, Array], Array]
"""From any arguments and a vector x to a vector of that size. It must be hashable and close over
nothing that is traced, since its structure is kept."""

_ALWAYS_DENSE = 6  # up to this size no band could save work
_MOST_COLOURS = 0.75  # times the size; with more, a dense solve is as quick


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The band and border of a function's extended Jacobian, and the program that applies it."""

    program: Any
    sparsity: "Sparsity"
    layout: "Layout"

    @property
    def entries(self) -> int:
        """The numbers that are stored for the matrix."""
        return (self.layout.levels.size + len(self.layout.border)) * self.layout.colours


def structure_of(function: Function, args: PyTree, x: Array) -> Structure | None:
    """Return the structure of the Jacobian in x, or None if it is dense. Only shapes are used."""
    if x.size <= _ALWAYS_DENSE:
        return None
    return _structure_of(function, Signature.of((args, x)), jax.config.read("jax_enable_x64"))


@trace_cache(maxsize=128)
def _structure_of(function: Function, signature: Signature, x64: bool) -> Structure | None:
    from mfjax.numerics.linear.ordering import banded_layout
    from mfjax.numerics.linear.sparsity import find_sparsity

    @exact_products
    def derivative(args: PyTree, x: Array, change: Array) -> Array:
        return jax.jvp(partial(function, args), (x,), (change,))[1]

    args, x = signature.abstract()
    # The program is kept, so it must not depend on what its first caller was tracing.
    with xla.large_batch(False), many_derivatives(False):
        program = jax.make_jaxpr(derivative)(args, x, x)
    if (sparsity := find_sparsity(program)) is None:
        return None
    layout = banded_layout(sparsity.pattern, int(_MOST_COLOURS * x.size))
    return None if layout is None else Structure(program, sparsity, layout)


def inverse_of_jacobian(function: Function, args: PyTree, x: Array, shift: Real = 0) -> LinearMap:
    """Factor J - diag(shift) once, for the Jacobian J in x, and return its inverse as a function.

    The function can be transposed, and takes the matrix for a constant. `shift` is a number, or
    has one for each entry. See `dense.checked_solution` for a check of its results.
    """
    return solver_from(factor_jacobian(function, args, x, shift))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JacobianFactors:
    """The arrays of a banded or a dense factorisation, and the structure that they belong to."""

    arrays: Any
    structure: Structure | None = dataclasses.field(metadata={"static": True})


def factor_jacobian(function: Function, args: PyTree, x: Array, shift: Real) -> JacobianFactors:
    """Do the first half of `inverse_of_jacobian`. The factors can be returned from `jax.vmap`."""
    args, x, shift = lax.stop_gradient((args, x, jnp.zeros_like(x) + shift))
    return _factor(function, structure_of(function, args, x), args, x, shift.astype(x.dtype))


def solver_from(factors: JacobianFactors) -> LinearMap:
    """Do the second half of `inverse_of_jacobian`."""
    return partial(
        lax.custom_linear_solve,
        lambda x: x,  # which only a derivative in the matrix would use
        solve=lambda _, right: _solve(factors, right, False),
        transpose_solve=lambda _, right: _solve(factors, right, True),
    )


@partial(jax.jit, static_argnums=(0, 1))
@exact_products
def _factor(
    function: Function, structure: Structure | None, args: PyTree, x: Array, shift: Array
) -> JacobianFactors:
    def factor(args: PyTree, x: Array, shift: Array) -> Any:
        if structure is None:
            return factor_dense(jax.jacfwd(partial(function, args))(x) - jnp.diag(shift))
        return factor_banded(_banded_matrix(structure, args, x, shift))

    return JacobianFactors(in_lanes(factor, x.size)(args, x, shift), structure)


@partial(jax.jit, static_argnums=2)
@exact_products
def _solve(factors: JacobianFactors, right: Array, transposed: bool) -> Array:
    def solve(arrays: Any, right: Array) -> Array:
        if factors.structure is None:
            return solve_dense(arrays, right, transposed)
        layout = factors.structure.layout
        # The equations of the auxiliaries, and those of the padding, have 0 on the right.
        found = (solve_banded_transposed if transposed else solve_banded)(
            arrays, Bordered(_at(right, layout.levels), _at(right, layout.border))
        )
        entries = _at(found.body.ravel(), _places(layout.levels.ravel(), len(right)))
        if not len(layout.border):
            return entries
        return entries + _at(found.border, _places(layout.border, len(right)))

    return in_lanes(solve, right.size)(factors.arrays, right)


def _banded_matrix(structure: Structure, args: PyTree, x: Array, shift: Array) -> BandedMatrix:
    from mfjax.numerics.linear.sparsity import apply_extended

    (levels, border), (pattern, auxiliaries) = structure.layout, structure.sparsity
    (count, width), inputs = levels.shape, jax.tree.leaves((args, x))
    apply = partial(apply_extended, structure.program, auxiliaries, inputs)

    # An entry's colour is its place among three levels. Each entry of the border has its own.
    colours = np.empty(pattern.shape[0], np.int32)
    in_three_levels = np.arange(levels.size).reshape(levels.shape) % (3 * width)
    colours[levels[levels != PADDING]] = in_three_levels[levels != PADDING]
    colours[border] = 3 * width + np.arange(len(border))
    directions = jnp.arange(structure.layout.colours)[:, None] == colours
    images = jax.vmap(apply, out_axes=1)(directions.astype(x.dtype))  # [row, colour]

    of_levels = _at(images, levels)
    thirds = jnp.split(of_levels[..., : 3 * width], 3, axis=-1)

    def block(offset: int) -> Array:
        """Return how each level reads the level that is `offset` further on."""
        third = (np.arange(count) + offset) % 3
        first, *others = (_masked(part, third == i) for i, part in enumerate(thirds))
        return sum(others, first)

    # A place of padding has the equation -x = 0, which changes nothing.
    on_diagonal = _at(shift, levels) + (levels == PADDING).astype(x.dtype)
    bottom = _border_rows(structure, apply, images, colours)  # [column, border row]
    return BandedMatrix(
        below=block(-1),
        diagonal=block(0) - on_diagonal[..., None] * np.eye(width, dtype=x.dtype),
        above=block(1),
        right_border=of_levels[..., 3 * width :],
        bottom_border=jnp.moveaxis(_at(bottom, levels), -1, 0),
        corner=_at(bottom, border).T - jnp.diag(_at(shift, border)),
    )


def _border_rows(
    structure: Structure, apply: LinearMap, images: Array, colours: np.ndarray
) -> Array:
    """Return the border's rows, as columns. Reverse mode finds them if colours cannot."""
    border, size = structure.layout.border, len(colours)
    rows = structure.sparsity.pattern[border]
    row, column = rows.nonzero()
    if len({*zip(row, colours[column], strict=True)}) == len(row):  # no row has a colour twice
        return _masked(_at(_at(images, border).T, colours), rows.toarray().T)
    _, transposed = jax.vjp(apply, jnp.zeros(size, images.dtype))
    units = jnp.arange(size) == border[:, None]
    return jax.vmap(transposed, out_axes=1)(units.astype(images.dtype))[0]


def _at(array: Array, indices: np.ndarray) -> Array:
    """Return the rows at some indices. Padding, and an index beyond the last row, give zeros."""
    is_inside = (indices != PADDING) & (indices < len(array))
    taken = array.at[np.where(is_inside, indices, 0).astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    return taken if is_inside.all() else _masked(taken, is_inside)


def _masked(array: Array, is_kept: np.ndarray) -> Array:
    """Set rows to zero. A product is vectorised, where `jnp.where` on whole rows is not."""
    factors = is_kept.reshape(is_kept.shape + (1,) * (array.ndim - is_kept.ndim))
    return array * factors.astype(array.dtype)


def _places(unknowns: np.ndarray, size: int) -> np.ndarray:
    """Return the place of each entry of the state among these unknowns, or `PADDING`."""
    places, is_of_state = np.full(size, PADDING), (unknowns != PADDING) & (unknowns < size)
    places[unknowns[is_of_state]] = np.flatnonzero(is_of_state)
    return places
