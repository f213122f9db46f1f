"""Lyapunov equations for symmetric tensors, by products alone. They run on any device."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import epsilon, exact_products

_FIRST_STEP = 1 / 16  # times the norm of the matrix
_TAYLOR_TERMS = 11  # which at three times that step leave 1e-16


def symmetric(tensor: Array) -> Array:
    """The mean over all orders of its axes."""
    orders = list(itertools.permutations(range(tensor.ndim)))
    return sum((tensor.transpose(order) for order in orders[1:]), tensor) / len(orders)


def on_every_axis(matrix: Array, tensor: Array) -> Array:
    """The sum of the products of A with each axis of a symmetric tensor: A W + W Aᵀ, for two."""
    # Over all orders of the axes, or else rounding that is not symmetric could grow along a path.
    return tensor.ndim * symmetric(jnp.tensordot(matrix, tensor, 1))


def solve_on_every_axis(matrix: Array, source: Array) -> Array:
    """The X with `on_every_axis(A, X)` + S = 0, for a stable A and a symmetric S.

    S has up to three axes. X is differentiable in both.
    """
    if source.ndim == 1:
        return -jnp.linalg.solve(matrix, source)
    frozen, series = lax.stop_gradient(matrix), _smith if source.ndim == 2 else _integral
    return lax.custom_linear_solve(
        lambda x: -on_every_axis(matrix, x),
        source,
        solve=lambda _, right: series(frozen, symmetric(right))[0],
        transpose_solve=lambda _, right: series(frozen.T, symmetric(right))[0],
    )


def is_stable(matrix: Array) -> Array:
    """Whether every eigenvalue has a negative real part."""
    return _smith(matrix, jnp.zeros_like(matrix))[1]


class _Series(NamedTuple):
    power: Array
    total: Array
    terms: Array


@exact_products
def _smith(matrix: Array, source: Array) -> tuple[Array, Array]:
    """Smith's iteration for A W + W Aᵀ + Q = 0, and whether it converged.

    The Cayley transform M of A has its eigenvalues inside the unit circle just when A is
    stable, and W is a sum over the powers of M, which squaring runs through quickly. It
    takes only products, where a Schur form exists on the CPU alone.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shift = jnp.sqrt(jnp.linalg.norm(matrix) / jnp.linalg.norm(jnp.linalg.inv(matrix)))
    resolvent = jnp.linalg.inv(shift * identity - matrix)
    first = 2 * shift * resolvent @ source @ resolvent.T
    return _doubling(2 * shift * resolvent - identity, first)


@exact_products
def _integral(matrix: Array, source: Array) -> tuple[Array, Array]:
    """X as the integral of exp(A t) on all axes of S: over a short time, and then by doubling.

    The Cayley transform serves only two axes.
    """
    step = _FIRST_STEP / jnp.linalg.norm(matrix, 1)

    def taylor(apply: Callable[[Array], Array], first: Array) -> Array:
        """(exp(M) - 1) / M, on `first`, by Horner's rule."""
        divisors = jnp.arange(_TAYLOR_TERMS, 1, -1, dtype=matrix.dtype)
        return lax.scan(lambda x, n: (first + apply(x) / n, None), first, divisors)[0]

    scaled = step * matrix
    power = jnp.eye(len(matrix), dtype=matrix.dtype) + taylor(scaled.__matmul__, scaled)
    return _doubling(power, taylor(lambda x: on_every_axis(scaled, x), step * source))


def _doubling(power: Array, first: Array) -> tuple[Array, Array]:
    """The sum over k of Mᵏ on all axes of `first`, and whether it converged."""
    eps = epsilon(power)

    def double(series: _Series) -> _Series:
        later = series.total
        for _ in range(first.ndim):  # each product moves the axis that it took to the end
            later = jnp.tensordot(later, series.power, (0, 1))
        return _Series(series.power @ series.power, series.total + later, 2 * series.terms)

    def converged(series: _Series) -> Array:
        return jnp.sum(series.power**2) <= eps**2

    def unfinished(series: _Series) -> Array:
        # Beyond 1/eps terms, rounding alone would shrink a neutral direction.
        return ~converged(series) & (series.terms < 0.01 / eps)

    last = lax.while_loop(unfinished, double, _Series(power, first, jnp.ones((), power.dtype)))
    return last.total, converged(last)
