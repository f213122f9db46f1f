"""Finding the quantities that a vector field conserves, such as a total population."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.numerics.tracing import epsilon

_SAMPLES = 4


def pinned(field: Callable[[Array], Array], start: Array) -> Callable[[Array], Array]:
    """The same flow from `start`, with a pull back along each conserved direction.

    A conserved quantity makes the Jacobian singular. This field has the same path and
    the same rest point, but a Jacobian that can be inverted; and since the pull is
    differentiable, derivatives see how the parameters move what is conserved.
    """
    size = start.size
    scale = lax.stop_gradient(jnp.where(start.any(), jnp.sum(abs(start)), 1)) / size
    shrink, grow = np.random.default_rng(0).random((2, _SAMPLES, size)).astype(start.dtype)
    reach = 0.2 ** np.arange(_SAMPLES, dtype=start.dtype)[:, None]
    points = lax.stop_gradient(start * (1 - reach * shrink) + scale * reach * grow)
    # A point outside the field's domain gives way to one inside.
    inside = jax.vmap(lambda x: jnp.isfinite(field(x)).all())(points)
    points = jnp.where(
        inside[:, None], points, jnp.where(inside.any(), points[inside.argmax()], start)
    )

    # Every motion is a combination of these columns. What they miss is conserved.
    slopes = jax.vmap(jax.jacfwd(field))(points)
    motions = jnp.hstack([*slopes, jax.vmap(field)(points).T / scale])
    rows = lax.stop_gradient(jnp.linalg.norm(motions, axis=1))
    rows = jnp.where(rows > 0, rows, jnp.where(rows.any(), rows.max(), 1))
    motions /= rows[:, None]  # so that a slow variable is not taken for a constant
    moving = motions @ jnp.linalg.pinv(motions, rtol=10 * size * epsilon(start))
    conserved = jnp.eye(size, dtype=start.dtype) - moving
    conserved *= jnp.trace(conserved) > 0.5  # with nothing conserved, it is only rounding
    rate = rows.min()

    # Projected twice, so that rounding too lies along the conserved directions.
    return lambda x: field(x) - rate * rows * (conserved @ (conserved @ ((x - start) / rows)))
