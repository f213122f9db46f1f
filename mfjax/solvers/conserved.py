"""Finding the quantities that a vector field conserves, such as a total population.

They are inferred from samples, so they are only conjectures. Each later state that is added as
a sample can refute one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.numerics.tracing import epsilon

Field = Callable[[Array], Array]

_SAMPLES = 4


class Conservation(NamedTuple):
    """Linear conservation laws, in coordinates that give every entry a like rate of change.

    Attributes:
        projector: Onto the directions in which the state cannot move.
        rates: Of each entry; the unit of its coordinate.
    """

    projector: Array
    rates: Array

    def excess(self, change: Array) -> Array:
        """The part of a change in the state that breaks the laws."""
        # Projected twice, so that rounding too lies along the conserved directions.
        return self.rates * (self.projector @ (self.projector @ (change / self.rates)))

    def pull(self, change: Array) -> Array:
        """A drift that undoes that part, about as quickly as the slowest entry moves.

        A law makes the Jacobian singular. A field with this pull has the same path and rest
        point, but a Jacobian that can be inverted; and since the pull is differentiable,
        derivatives see how the parameters move what is conserved.
        """
        return -self.rates.min() * self.excess(change)

    def bound(self, sizes: Array) -> Array:
        """The most that errors of these sizes can add to `excess`."""
        return self.rates * (abs(self.projector) @ (sizes / self.rates))


def motions_at(field: Field, point: Array, start: Array) -> Array:
    """Columns that span every motion from `point` and from the states beside it."""
    slopes, value = jax.jacfwd(lambda x: (field(x),) * 2, has_aux=True)(lax.stop_gradient(point))
    return jnp.column_stack([slopes, value / _typical_size(start)])


def motions_around(field: Field, start: Array) -> Array:
    """The same for a few states near the start, side by side."""
    shape = 2, _SAMPLES, start.size
    shrink, grow = np.random.default_rng(0).random(shape).astype(start.dtype)
    reach = 0.2 ** np.arange(_SAMPLES, dtype=start.dtype)[:, None]
    points = lax.stop_gradient(start * (1 - reach * shrink) + _typical_size(start) * reach * grow)
    # A point outside the field's domain gives way to one inside.
    inside = jax.vmap(lambda x: jnp.isfinite(field(x)).all())(points)
    fallback = jnp.where(inside.any(), points[inside.argmax()], start)
    points = jnp.where(inside[:, None], points, fallback)
    return jnp.hstack([*jax.vmap(lambda x: motions_at(field, x, start))(points)])


def conservation(*motions: Array) -> Conservation:
    """What no combination of the columns of `motions` can change."""
    columns = jnp.hstack(motions)
    columns = jnp.where(jnp.isfinite(columns), columns, 0)
    size, eps = len(columns), epsilon(columns)
    rates = lax.stop_gradient(jnp.linalg.norm(columns, axis=1))
    rates = jnp.where(rates > 0, rates, jnp.where(rates.any(), rates.max(), 1))
    columns /= rates[:, None]  # so that a slow variable is not taken for a constant
    moving = columns @ jnp.linalg.pinv(columns, rtol=10 * size * eps)
    projector = jnp.eye(size, dtype=columns.dtype) - moving
    # With nothing conserved, it is only rounding.
    return Conservation(projector * (jnp.trace(projector) > 0.5), rates)


def pinned(field: Field, start: Array, root: Array) -> Field:
    """`field`, pulled back to the totals of `start` that are conserved there and at `root`."""
    laws = conservation(motions_around(field, start), motions_at(field, root, start))
    return lambda x: field(x) + laws.pull(x - start)


def _typical_size(start: Array) -> Array:
    return lax.stop_gradient(jnp.where(start.any(), jnp.sum(abs(start)), 1)) / start.size
