"""Arithmetic on many small matrices at once.

The two axes of a matrix come first and those of the batch last, so that a processor's vectors
run along the batch. Nothing here calls LAPACK on a small block, where the call is the cost.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real

SMALL = 8
"""Up to this size, operations on a block are written out entry by entry."""


def product(left: Array, right: Array) -> Array:
    """[i, j, ...] times [j, k, ...]."""
    if left.shape[1] > SMALL:
        return contract("ij...,jk...->ik...", left, right)
    return _total([left[:, j, None] * right[j] for j in range(left.shape[1])])


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` at full precision, of arrays that may be real or complex."""
    # JAX 0.8 warns when it differentiates a product of a real and a complex matrix.
    dtype = jnp.result_type(left, right)
    return jnp.einsum(subscripts, left.astype(dtype), right.astype(dtype), precision="highest")


def applied(matrix: Array, vector: Array) -> Array:
    """[i, j, ...] times [j, ...]."""
    return product(matrix, vector[:, None])[:, 0]


def inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination. A small block is not pivoted, so its diagonal must serve."""
    size = len(matrix)
    if size > SMALL:
        inverses = jnp.linalg.inv(jnp.moveaxis(matrix, (0, 1), (-2, -1)))
        return jnp.moveaxis(inverses, (-2, -1), (0, 1))
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    for i in range(size):
        pivot_row = jnp.where(columns[0] == i, 1, matrix[i]) / matrix[i, i]
        others = jnp.where(columns == i, 0, matrix) - matrix[:, i, None] * pivot_row
        matrix = jnp.where(rows == i, pivot_row, others)
    return matrix


def occupation(inflows: list[Real], rates: list[list[Real]], exits: list[Real]) -> list[Real]:
    """`inflows` times the `occupation_times`, by the same elimination on lists of scalars."""
    *inflows, inflow = inflows
    *rates, leaving = rates
    *exits, exit_rate = exits
    stay = 1 / sum(leaving[:-1], exit_rate)
    if not inflows:
        return [inflow * stay]
    # Leave out the last state: whatever enters it goes on at once.
    into = [row[-1] * stay for row in rates]
    others = occupation(
        [x + inflow * stay * rate for x, rate in zip(inflows, leaving, strict=False)],
        [
            [x + via * rate for x, rate in zip(row[:-1], leaving, strict=False)]
            for row, via in zip(rates, into, strict=True)
        ],
        [x + via * exit_rate for x, via in zip(exits, into, strict=True)],
    )
    return [*others, sum(map(jnp.multiply, others, into), inflow * stay)]


def batch_last(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Under `vmap`, give each argument of a function that broadcasts a last axis for the batch.

    `vmap` itself would put it first. The result is not differentiable.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        def moved(x: Array, mapped: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if mapped else x[..., None]

        outputs = wrapped(*jax.tree.map(moved, list(args), is_batched))
        outputs = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
