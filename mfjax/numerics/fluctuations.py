"""Averages of smooth functions over small fluctuations about a point."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.numerics.tracing import PyTree


class Fluctuations(NamedTuple):
    """A random state near `centre`. The mean `shift` and the `covariance` are of it flattened."""

    centre: PyTree
    shift: Array
    covariance: Array

    def mean(self, function: Callable[[PyTree], PyTree]) -> PyTree:
        """E[h] ≈ h + h′ V + ½ h″ : W."""
        centre, unravel = ravel_pytree(self.centre)

        def of_flat(x: Array) -> PyTree:
            return jax.tree.map(lambda value: jnp.asarray(value, x.dtype), function(unravel(x)))

        first_orders = jax.jvp(of_flat, (centre,), (self.shift,))
        second_order = curvature(of_flat, centre, self.covariance)
        return jax.tree.map(lambda *parts: sum(parts), *first_orders, second_order)


def curvature(function: Callable[[Array], PyTree], x: Array, covariance: Array) -> PyTree:
    """½ f″ : W, as one second derivative for each row of W. No third-order tensor is formed."""

    def along(axis: Array, row: Array) -> PyTree:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (axis,))[1], (x,), (row,))[1]

    terms = jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype), covariance)
    return jax.tree.map(lambda term: term.sum(0) / 2, terms)
