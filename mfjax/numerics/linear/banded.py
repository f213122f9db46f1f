"""Solving with a linear map whose blocks lie in a band, but for a few dense columns.

The unknowns are a head, and a body of levels. The rows of a level reach the level below, one or
two above, and the head. The rows of the head reach it and the first one or two levels. Time and
memory are linear in the number of levels.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import exact_products
from mfjax.core.runtime.xla import one_kernel, read_at
from mfjax.numerics.linear.blocks import applied, batch_last, inverse, pivoted_inverse, product


class Bordered(NamedTuple):
    """A vector. Any axes in front are those of systems that do not touch each other."""

    head: Array  # [..., entry]
    body: Array  # [..., entry, level]


LinearMap = Callable[[Bordered], Bordered]


def inverse_of_banded(apply: LinearMap, like: Bordered, reach: int) -> LinearMap:
    """Factor a linear map once. The solver can be transposed, and takes the map for constant.

    Args:
        apply: The map.
        like: A vector of its shape, with at least `reach` levels.
        reach: How many levels above its own a row reaches.
    """
    factor, solve, transposed = _factor, _substitute, _substitute_transposed
    for _ in like.head.shape[:-1]:
        factor, solve, transposed = (jax.vmap(f) for f in (factor, solve, transposed))
    factors = factor(lax.stop_gradient(_columns(apply, like, colours=reach + 2)))
    return partial(
        lax.custom_linear_solve,
        lambda x: x,  # which only a derivative in the matrix would use
        solve=lambda _, right: solve(factors, right),
        transpose_solve=lambda _, right: transposed(factors, right),
    )


class _Columns(NamedTuple):
    """Levels of one colour are so far apart that one product gives the columns of all."""

    head_by_head: Array  # [row, column]
    head_by_colour: Array  # [colour, row, column]
    body_by_head: Array  # [level, row, column]
    body_by_colour: Array  # [level, colour, row, column]


def _columns(apply: LinearMap, like: Bordered, colours: int) -> _Columns:
    (*systems, heads), (size, levels) = like.head.shape, like.body.shape[-2:]
    seeds = jnp.arange(heads + colours * size)
    colour_and_entry = np.arange(levels) % colours * size + np.arange(size)[:, None]

    def column(seed: Array) -> Bordered:
        chosen = Bordered(jnp.arange(heads) == seed, heads + colour_and_entry == seed)
        return apply(jax.tree.map(lambda x, y: x + jnp.zeros_like(y), chosen, like))

    head, body = jax.vmap(column)(seeds)
    head, body = jnp.moveaxis(head, 0, -1), jnp.moveaxis(body, (0, -1), (-1, -3))
    head_by_colour = head[..., heads:].reshape(*systems, heads, colours, size)
    body_by_colour = body[..., heads:].reshape(*systems, levels, size, colours, size)
    return _Columns(
        head[..., :heads],
        head_by_colour.swapaxes(-2, -3),
        body[..., :heads],
        body_by_colour.swapaxes(-2, -3),
    )


class _Elimination(NamedTuple):
    """A level is `by_lower` times the one below, `by_head` times the head, and an offset."""

    by_lower: Array
    by_head: Array


class _Level(NamedTuple):
    """The offset is `inverse` times its right side, less `uppers` times the offsets above."""

    elimination: _Elimination
    inverse: Array
    uppers: list[Array]


class _Factors(NamedTuple):
    levels: _Level
    head_inverse: Array
    head_uppers: list[Array]


def _eliminated(uppers: list[Array], above: list[_Elimination]) -> tuple[list[Array], Array]:
    """Put the levels above in terms of those below them, from the top down.

    That changes the upper blocks, and adds to the columns of the head.
    """
    uppers = list(uppers)
    for i in reversed(range(1, len(uppers))):
        uppers[i - 1] += product(uppers[i], above[i].by_lower)
    parts = [product(block, level.by_head) for block, level in zip(uppers, above, strict=True)]
    return uppers, sum(parts[1:], parts[0])


@batch_last
@one_kernel
@exact_products
def _factor(columns: _Columns) -> _Factors:
    """From the last level down. That way a queue's pivots need no exchange of rows."""
    count, colours = columns.body_by_colour.shape[:2]
    batch = jnp.broadcast_shapes(columns.head_by_head.shape[2:], columns.body_by_head.shape[3:])

    def eliminate(above: list[_Elimination], row: tuple[Array, ...]) -> tuple[list, _Level]:
        colour, by_colour, by_head = row
        lower, diagonal, *uppers = (
            read_at(by_colour, (colour + offset) % colours) for offset in range(colours)
        )
        uppers, more_by_head = _eliminated(uppers, above)
        pivot = inverse(diagonal + product(uppers[0], above[0].by_lower))
        this = _Elimination(-product(pivot, lower), -product(pivot, by_head + more_by_head))
        return [this, *above[:-1]], _Level(this, pivot, uppers)

    def zeros(rows: Array, axis: int) -> Array:
        return jnp.zeros((*rows.shape[axis : axis + 2], *batch), rows.dtype)

    nothing = _Elimination(zeros(columns.body_by_colour, 2), zeros(columns.body_by_head, 1))
    colour_below = (jnp.arange(count, dtype=jnp.int32) + colours - 1) % colours
    rows = colour_below, columns.body_by_colour, columns.body_by_head
    first, levels = lax.scan(eliminate, [nothing] * (colours - 2), rows, reverse=True)
    uppers, more_by_head = _eliminated(list(columns.head_by_colour[: colours - 2]), first)
    return _Factors(levels, pivoted_inverse(columns.head_by_head + more_by_head), uppers)


@exact_products
def _solve(factors: _Factors, right: Bordered) -> Bordered:
    def reduced(inverse: Array, uppers: list[Array], right: Array, above: list[Array]) -> Array:
        return applied(inverse, right - sum(map(applied, uppers, above)))

    def down(above: list[Array], row: tuple[_Level, Array]) -> tuple[list[Array], Array]:
        level, right = row
        offset = reduced(level.inverse, level.uppers, right, above)
        return [offset, *above[:-1]], offset

    def up(below: Array, row: tuple[_Elimination, Array]) -> tuple[Array, Array]:
        level, offset = row
        entries = applied(level.by_lower, below) + applied(level.by_head, head) + offset
        return entries, entries

    rights = right.body.swapaxes(0, 1)
    nothing = jnp.zeros_like(rights[0])
    start = [nothing] * len(factors.head_uppers)
    first, offsets = lax.scan(down, start, (factors.levels, rights), reverse=True)
    head = reduced(factors.head_inverse, factors.head_uppers, right.head, first)
    _, body = lax.scan(up, nothing, (factors.levels.elimination, offsets))
    return Bordered(head, body.swapaxes(0, 1))


def _for_each_system(factors: _Factors, right: Bordered) -> Bordered:
    batch = jnp.broadcast_shapes(
        factors.head_inverse.shape[2:], right.head.shape[1:], right.body.shape[2:]
    )
    head = jnp.broadcast_to(right.head, (len(right.head), *batch))
    return Bordered(head, jnp.broadcast_to(right.body, (*right.body.shape[:2], *batch)))


@batch_last
@one_kernel
def _substitute(factors: _Factors, right: Bordered) -> Bordered:
    return _solve(factors, _for_each_system(factors, right))


@batch_last
@one_kernel
def _substitute_transposed(factors: _Factors, right: Bordered) -> Bordered:
    right = _for_each_system(factors, right)
    # In JAX 0.8 `linear_transpose` fails on a scan. The solve that this adds is dead code.
    return jax.vjp(partial(_solve, factors), right)[1](right)[0]
