"""Asking an optax optimiser for a step within bounds, where the penalty is stiff.

The optimiser works in coordinates that are squeezed across the active constraints, by the
curvature that the penalty is known to add. It is left to learn only the model's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from mfjax.design.merit import Merit, Point
from mfjax.errors import InputError
from mfjax.numerics.tracing import epsilon, select

LONGEST_STEP = 0.25


class Frame(NamedTuple):
    """What the optimiser's memory is valid for."""

    blocked: Array  # the coordinates that are held at a bound
    normals: Array  # of the active constraints, times the root of the penalty
    squeeze: Array  # from the optimiser's coordinates to the unit box
    stretch: Array  # and back

    @classmethod
    def of(cls, blocked: Array, normals: Array) -> "Frame":
        stiffness, axes = jnp.linalg.eigh(normals.T @ normals)
        factor = jnp.sqrt(1 + jnp.maximum(stiffness, 0))
        return cls(blocked, normals, axes / factor @ axes.T, axes * factor @ axes.T)


class Course(NamedTuple):
    """What to try next: `fraction` of `direction`."""

    frame: Frame
    memory: optax.OptState
    direction: Array
    fraction: Array


class Pilot:
    """An optimiser; by default L-BFGS, whose steps the descent shortens itself."""

    def __init__(self, chosen: optax.GradientTransformation | None) -> None:
        self.default = chosen is None
        self.optimizer = optax.with_extra_args_support(chosen or optax.lbfgs(linesearch=None))

    def blank(self, point: Point) -> Course:
        square = jnp.diag(point.u)
        frame = Frame(point.u < 0, point.slopes[1:], square, square)
        return Course(frame, _strong(self.optimizer.init(point.u)), 0 * point.u, 0 * point.u[0])

    def steer(
        self,
        course: Course,
        point: Point,
        merit: Merit,
        merit_at: Callable[[Array], Array],
        afresh: Array,
        reach: Array,
    ) -> Course:
        """The next course. `reach` is how far to go when there is no curvature to go by."""
        u, weights, old = point.u, merit.weights(point.values), course.frame
        gradient = weights @ point.slopes
        blocked = (u <= 0) & (gradient > 0) | (u >= 1) & (gradient < 0)
        # A constraint that lets go for a step or two stays in the frame.
        active = (weights[1:] > 0) | old.normals.any(1) & (merit.slack(point.values) < 0.01)
        normals = point.slopes[1:] * (active * jnp.sqrt(merit.penalty) / merit.scales[1:])[:, None]
        normals *= ~blocked
        afresh |= (blocked != old.blocked).any() | (((normals - old.normals) ** 2).sum() > 25)
        frame = lax.cond(afresh, lambda: Frame.of(blocked, normals), lambda: old)
        position, slope = frame.stretch @ u, frame.squeeze @ (gradient * ~blocked)

        def update(memory: optax.OptState) -> tuple[Array, optax.OptState]:
            step, memory = self.optimizer.update(
                slope,
                memory,
                position,
                value=merit(point.values),
                grad=slope,
                value_fn=lambda v: merit_at(u + frame.squeeze @ (v - position) * ~blocked),
            )
            return frame.squeeze @ step * ~blocked, _strong(memory)

        fresh = _strong(self.optimizer.init(position))
        direction, memory = update(select(afresh, fresh, course.memory))
        if not self.default:
            return Course(frame, memory, direction, jnp.ones_like(reach))
        lost = ~(direction @ gradient < 0)  # the curvature has the wrong sign
        direction, memory = lax.cond(lost, lambda: update(fresh), lambda: (direction, memory))
        length = jnp.maximum(abs(direction).max(), epsilon(u) ** 2)
        wanted = jnp.where(lost, jnp.maximum(reach, length), length)
        return Course(frame, memory, direction, jnp.minimum(wanted, LONGEST_STEP) / length)


def check_optimizer(optimizer: Any, x: np.ndarray) -> None:
    """Refuse what cannot step one array from a value, a gradient and the function itself."""

    def step(x: Array) -> Array:
        chosen = optax.with_extra_args_support(optimizer)
        extra = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
        return x + chosen.update(x, chosen.init(x), x, **extra)[0]

    if not hasattr(optimizer, "update"):
        raise InputError(f"optimizer={optimizer!r} is not valid: pass one as optax.adam(0.05).")
    try:
        jax.eval_shape(step, x)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"optimizer= cannot step a plain array ({error}). Transformations that keep "
            "parameters of their own kind, as optax.lookahead does, or that need more than a "
            "value and its gradient, cannot work. Pass one as optax.adam(0.05)."
        ) from error


def _strong(memory: optax.OptState) -> optax.OptState:
    """Without weak types, which a loop's carry may not change."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)
