"""Telling whether an integration stalled at a jump in the drift.

If the drift on both sides of a surface points towards it, the state slides along that surface, as
under join-idle-queue when no server is idle. Adaptive steps then shrink without end.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model
from mfjax.core.runtime.tracing import PyTree, epsilon
from mfjax.meanfield.flat import flat_field

_FURTHER = 100  # the second look ahead, over the first
_LEAST_JUMP = 1e-3  # of the drift


def is_at_a_jump(model: Model, state: PyTree, scale: Array) -> Array:
    """Tell whether the drift changes as much in a tiny step from a state as in a far longer one.

    A smooth drift, however stiff, changes in proportion to the step. `scale` is the size of the
    start, for a state that has come to 0.
    """
    field, x = flat_field(model, state), ravel_pytree(state)[0]
    drift = field(x)
    speed = abs(drift).max()
    step = epsilon(x) ** 0.45 * jnp.maximum(abs(x).max(), scale) * drift / speed
    multiples = jnp.array([1, _FURTHER], x.dtype)
    near, far = lax.map(lambda multiple: abs(field(x + multiple * step) - drift).max(), multiples)
    return (near > far / 2) & (near > _LEAST_JUMP * speed)
