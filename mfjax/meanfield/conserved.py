"""Finding all that a vector field conserves at one set of parameters, by dense matrices.

Unless the model declares them they are inferred from samples, and so are only conjectures: each
later state that is added as a sample can refute one. The usual case, a total with constant
weights, has a quicker way in `totals`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, epsilon
from mfjax.meanfield.flat import flat_field

Field = Callable[[Array], Array]

_SAMPLES = 4
_CLOSER = 0.2  # each sample's distance from the start, over the last one's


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

    def correction(self, change: Array) -> Array:
        """A drift that undoes that part, about as quickly as the slowest entry moves.

        A law makes the Jacobian singular. A field with this term has the same path and rest
        point, but a Jacobian that can be inverted; and since the term is differentiable,
        derivatives see how the parameters move what is conserved.
        """
        return -self.rates.min() * self.excess(change)

    def bound(self, sizes: Array) -> Array:
        """The most that errors of these sizes can add to `excess`."""
        return self.rates * (abs(self.projector) @ (sizes / self.rates))


def laws_from(model: Model, start: PyTree) -> Callable[[Array | None], Conservation | None]:
    """The laws that hold around `start`, as a function of a state at which they must hold too.

    It gives None if the model declares that nothing is conserved.
    """
    field, origin = flat_field(model, start), ravel_pytree(start)[0]
    declared = model.conserved_directions(start)
    if declared is None:
        around = _motions_around(field, origin)

        def inferred(x: Array | None) -> Conservation:
            there = [] if x is None else [_motions_at(field, x, origin)]
            return _unchanged_by(around, *there)

        return inferred
    if not len(declared):
        return lambda _: None
    directions = jnp.atleast_2d(jnp.asarray(declared, origin.dtype))
    if directions.shape[1:] != origin.shape:
        raise InputError(
            f"{type(model).__name__}.conserved_directions returns shape {directions.shape}. "
            f"Return a row of {origin.size} weights for each total."
        )
    rate = lax.stop_gradient(jnp.linalg.norm(_motions_at(field, origin, origin)))
    rates = jnp.full_like(origin, jnp.where((rate > 0) & (rate < jnp.inf), rate, 1))
    return lambda _: Conservation(jnp.linalg.pinv(directions) @ directions, rates)


def common_laws(model: Model, stacked: Model, start: PyTree) -> Conservation | None:
    """Those that hold for each of several models. `model` is one of their kind."""
    if model.conserved_directions(start) is not None:
        return laws_from(model, start)(None)
    return _unchanged_by(motions_of_all(stacked, start))


def motions_of_all(stacked: Model, start: PyTree) -> Array:
    """Return columns that span the motions of several models, in states near `start`."""
    origin = ravel_pytree(start)[0]
    around = jax.vmap(lambda each: _motions_around(flat_field(each, start), origin), out_axes=1)
    return around(stacked).reshape(len(origin), -1)


def motions_between(model: Model, start: PyTree, root: Array) -> Array:
    """Return columns that span the motions of a model, in states near `start` and at `root`."""
    field, origin = flat_field(model, start), ravel_pytree(start)[0]
    return jnp.hstack([_motions_around(field, origin), _motions_at(field, root, origin)])


def _motions_at(field: Field, point: Array, start: Array) -> Array:
    """Columns that span every motion from `point` and from the states beside it."""
    slopes, value = jax.jacfwd(lambda x: (field(x),) * 2, has_aux=True)(lax.stop_gradient(point))
    return jnp.column_stack([slopes, value / _typical_size(start)])


def _motions_around(field: Field, start: Array) -> Array:
    """The same for a few states near the start, side by side."""
    shape = 2, _SAMPLES, start.size
    shrink, grow = np.random.default_rng(0).random(shape).astype(start.dtype)
    reach = _CLOSER ** np.arange(_SAMPLES, dtype=start.dtype)[:, None]
    points = lax.stop_gradient(start * (1 - reach * shrink) + _typical_size(start) * reach * grow)
    # A point outside the field's domain gives way to one inside.
    inside = jax.vmap(lambda x: jnp.isfinite(field(x)).all())(points)
    fallback = jnp.where(inside.any(), points[inside.argmax()], start)
    points = jnp.where(inside[:, None], points, fallback)
    return jnp.hstack([*jax.vmap(lambda x: _motions_at(field, x, start))(points)])


def _unchanged_by(*motions: Array) -> Conservation:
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


def _typical_size(start: Array) -> Array:
    return lax.stop_gradient(jnp.where(start.any(), jnp.sum(abs(start)), 1)) / start.size
