"""Averages of smooth functions over small fluctuations about a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.tracing import PyTree, Real, many_derivatives

Function = Callable[[Array], PyTree]

_FEW_ROWS = 32


class Cumulants(NamedTuple):
    """Of a flat random state of N objects, as terms of a series in 1/N.

    Each follows from those before it. The last three are None if the series stops at 1/N.

    Attributes:
        covariance: W, of order 1/N.
        shift: V, of the mean; of order 1/N.
        third: K, the third cumulant; of order 1/N².
        second_covariance: B, of order 1/N².
        second_shift: A, of order 1/N².
    """

    covariance: Array
    shift: Array
    third: Any = None
    second_covariance: Any = None
    second_shift: Any = None

    @classmethod
    def zeros(cls, like: Array, terms: int) -> "Cumulants":
        ranks = (2, 1, 3, 2, 1)[: 2 if terms == 1 else None]
        return cls(*(jnp.zeros((like.size,) * rank, like.dtype) for rank in ranks))

    def scaled(self, factor: Real) -> "Cumulants":
        """For 1 / `factor` times as many objects."""
        powers = zip(self, (1, 1, 2, 2, 2), strict=True)
        return Cumulants(*(x * factor**n for x, n in powers if x is not None))


class SecondTerm(NamedTuple):
    """`cumulants` to order 1/N² of a `window`: the leading entries of each array of a state."""

    window: PyTree
    cumulants: Cumulants


class Fluctuations(NamedTuple):
    """A random state near `centre`. The mean `shift` and the `covariance` are of it flattened.

    Both are those of a system of `servers` objects, and so of order 1/N.
    """

    centre: PyTree
    shift: Array
    covariance: Array
    second: SecondTerm | None = None
    servers: Real = None

    def mean(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """E[h], to order 1/N; or with a `second` term, to order 1/N²."""
        centre, unravel = ravel_pytree(self.centre)

        def of_flat(x: Array) -> PyTree:
            return jax.tree.map(lambda value: jnp.asarray(value, x.dtype), function(unravel(x)))

        parts = [*first_order(of_flat, centre, self.shift, self.covariance)]
        if self.second is not None:
            window, cumulants = self.second

            def of_change(change: Array) -> PyTree:
                return of_flat(centre + in_layout(change, window, self.centre))

            parts.append(second_order(of_change, jnp.zeros_like(cumulants.shift), cumulants))
        return jax.tree.map(lambda *terms: sum(terms), *parts)

    def deviation(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """The standard deviation of h to leading order: √(h′ W h′ᵀ)."""
        centre, unravel = ravel_pytree(self.centre)

        def root(slopes: Array) -> Array:
            variance = (slopes @ self.covariance * slopes).sum(-1)
            varies = ~(variance <= 0)  # the root has no derivative at 0
            return varies * jnp.sqrt(jnp.where(varies, variance, 1))

        return jax.tree.map(root, jax.jacfwd(lambda x: function(unravel(x)))(centre))


def first_order(
    function: Function, x: Array, shift: Array, covariance: Array
) -> tuple[PyTree, PyTree]:
    """h, and the 1/N term of its mean: L h = h′ V + ½ h″ : W.

    It takes one second derivative for each row of W. No third-order tensor is formed.
    """

    def with_slope(x: Array, direction: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (x,), (direction,))

    def along(axis: Array, row: Array) -> tuple[PyTree, PyTree]:
        (value, _), (_, term) = jax.jvp(with_slope, (x, axis), (row / 2, shift * axis))
        return value, term

    values, terms = jax.vmap(along)(_axes(x), covariance)
    return jax.tree.map(lambda same: same[0], values), _summed(terms)


def second_order(function: Function, x: Array, cumulants: Cumulants) -> PyTree:
    """The 1/N² term of the mean of h: h′ A + ½ h″ : B + ⅙ h‴ : K + ½ L L h.

    With one derivative taken out of each term, the rest is a change in L h. So this takes one
    fourth derivative for each pair of entries.
    """
    first = x, cumulants.shift, cumulants.covariance

    def along(axis: Array, own: Cumulants) -> PyTree:
        changes = own.covariance / 4, own.second_covariance / 2, own.third / 3

        def combine(value: Array, term: Array, change: Array) -> Array:
            return own.second_shift * value + own.shift / 2 * term + change

        def integrand(x: Array) -> PyTree:
            (value, term), (_, change) = jax.jvp(
                lambda *point: first_order(function, *point), (x, *first[1:]), changes
            )
            return jax.tree.map(combine, value, term, change)

        return jax.jvp(integrand, (x,), (axis,))[1]

    with many_derivatives(True):
        return _summed(row_by_row(along, _axes(x), cumulants))


def row_by_row(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """`vmap` over the rows of square arrays. Of many, it holds the work of only one at a time."""
    if len(jax.tree.leaves(arrays)[0]) <= _FEW_ROWS:
        return jax.vmap(function)(*arrays)
    return lax.map(lambda rows: jax.checkpoint(function)(*rows), arrays)


def in_layout(tensor: Array, old: PyTree, new: PyTree) -> Array:
    """Along every axis, from the flat entries of `old` to those of `new`.

    Each array of the one is cut, or padded with zeros, to the shape of the other's.
    """

    def resized(array: Array, like: Array) -> Array:
        widths = [(0, b - a, 0) for a, b in zip(array.shape, jnp.shape(like), strict=True)]
        return lax.pad(array, array.dtype.type(0), widths)

    def moved(flat: Array) -> Array:
        return ravel_pytree(jax.tree.map(resized, ravel_pytree(old)[1](flat), new))[0]

    for axis in range(tensor.ndim):
        tensor = jnp.apply_along_axis(moved, axis, tensor)
    return tensor


def _axes(x: Array) -> Array:
    return jnp.eye(len(x), dtype=x.dtype)


def _summed(terms: PyTree) -> PyTree:
    return jax.tree.map(lambda term: term.sum(0), terms)
