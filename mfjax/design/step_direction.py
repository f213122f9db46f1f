"""Asking an optax optimiser for a step within bounds, where the penalty is stiff.

The optimiser works in coordinates that are preconditioned by the curvature that the penalty is
known to add across the active constraints. It is left to learn only the model's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import PyTree, epsilon, select
from mfjax.design.augmented_lagrangian import Lagrangian, Point

Optimizer: TypeAlias = Any
"""An `optax.GradientTransformation`. optax is imported late: a kept program needs none."""

LONGEST_STEP = 0.25
"""In the unit box, which may span many decades."""

_GROWTH = 4  # of a step, over the blind length
_NEARLY_ACTIVE = 0.01  # a constraint with less slack stays in the preconditioner
_STALE_NORMALS = 25  # their squared change, which is the curvature that is then left unscaled


class Preconditioner(NamedTuple):
    """The coordinates that the optimiser's memory is valid in."""

    at_bound: Array  # the coordinates that are held there
    normals: Array  # of the active constraints, times the root of the penalty
    to_box: Array  # from the optimiser's coordinates to the unit box
    from_box: Array

    @classmethod
    def of(cls, at_bound: Array, normals: Array) -> "Preconditioner":
        """Stretch across one constraint after another, by the root of 1 + v vᵀ for its normal."""

        def stretch(last: tuple[Array, Array], normal: Array) -> tuple[tuple[Array, Array], None]:
            to_box, from_box = last
            v = normal @ to_box
            factor = jnp.sqrt(1 + v @ v)
            w = v / (1 + factor)
            return (
                to_box - jnp.outer(to_box @ v, w / factor),
                from_box + jnp.outer(w, v @ from_box),
            ), None

        identity = jnp.eye(len(at_bound), dtype=normals.dtype)
        return cls(at_bound, normals, *lax.scan(stretch, (identity, identity), normals)[0])


class Step(NamedTuple):
    """What to try next, `fraction` of `direction`; and the optimiser's state that gave it."""

    direction: Array
    fraction: Array
    preconditioner: Preconditioner
    memory: PyTree


class Directions:
    """An optimiser; by default L-BFGS, whose steps the line search shortens."""

    def __init__(self, chosen: Optimizer | None) -> None:
        import optax

        self._is_default = chosen is None
        self._optimizer = optax.with_extra_args_support(chosen or optax.lbfgs(linesearch=None))

    def init(self, point: Point) -> Step:
        """No step, in the shapes of one."""
        square = jnp.diag(point.u)
        preconditioner = Preconditioner(point.u < 0, point.slopes[1:], square, square)
        memory = _strong(self._optimizer.init(point.u))
        return Step(0 * point.u, 0 * point.u[0], preconditioner, memory)

    def next(
        self,
        last: Step,
        point: Point,
        lagrangian: Lagrangian,
        value_at: Callable[[Array], Array],
        restart: Array,
        blind_length: Array,
    ) -> Step:
        """The next step. `blind_length` is how far to go when there is no curvature to go by."""
        u, gradient = point.u, lagrangian.weights(point.values) @ point.slopes
        at_bound = (u <= 0) & (gradient > 0) | (u >= 1) & (gradient < 0)
        old, free = last.preconditioner, ~at_bound
        normals = _normals(point, lagrangian, old) * free
        restart |= (at_bound != old.at_bound).any()
        restart |= ((normals - old.normals) ** 2).sum() > _STALE_NORMALS
        new = lax.cond(restart, lambda: Preconditioner.of(at_bound, normals), lambda: old)
        position, slope = new.from_box @ u, (gradient * free) @ new.to_box

        def update(memory: PyTree) -> tuple[Array, PyTree]:
            step, memory = self._optimizer.update(
                slope,
                memory,
                position,
                value=lagrangian(point.values),
                grad=slope,
                value_fn=lambda v: value_at(u + new.to_box @ (v - position) * free),
            )
            return new.to_box @ step * free, _strong(memory)

        fresh = _strong(self._optimizer.init(position))
        direction, memory = update(select(restart, fresh, last.memory))
        if not self._is_default:
            return Step(direction, jnp.ones_like(blind_length), new, memory)
        uphill = ~(direction @ gradient < 0)  # the curvature has the wrong sign
        direction, memory = lax.cond(uphill, lambda: update(fresh), lambda: (direction, memory))
        length = jnp.maximum(abs(direction).max(), epsilon(u) ** 2)
        wanted = jnp.where(uphill, jnp.maximum(blind_length, length), length)
        # Beside a steep wall each full step would fail, and be cut to a hundredth.
        reach = jnp.minimum(jnp.where(restart, 1, _GROWTH * blind_length), LONGEST_STEP)
        return Step(direction, jnp.minimum(wanted, reach) / length, new, memory)


def _normals(point: Point, lagrangian: Lagrangian, old: Preconditioner) -> Array:
    """Those of the active constraints, and of any that has let go for a step or two."""
    slack = lagrangian.slack(point.values)
    active = (slack < 0) | old.normals.any(1) & (slack < _NEARLY_ACTIVE)
    factors = active * jnp.sqrt(lagrangian.penalty) / lagrangian.scales[1:]
    return point.slopes[1:] * factors[:, None]


def check_optimizer(optimizer: Any, x: np.ndarray) -> None:
    """Refuse what cannot step one array from a value, a gradient and the function itself."""
    import optax

    def step(x: Array) -> Array:
        chosen = optax.with_extra_args_support(optimizer)
        extra = {"value": x.sum(), "grad": x, "value_fn": jnp.sum}
        return x + chosen.update(x, chosen.init(x), x, **extra)[0]

    if not hasattr(optimizer, "update"):
        raise InputError.of(
            "optimizer", repr(optimizer), "is not valid: pass one as optax.adam(0.05)."
        )
    try:
        jax.eval_shape(step, x)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError.of(
            "optimizer",
            "",
            f"cannot step a plain array ({error}). Transformations that keep parameters of their "
            "own kind, as optax.lookahead does, or that need more than a value and its gradient, "
            "cannot work. Pass one as optax.adam(0.05).",
        ) from error


def _strong(memory: PyTree) -> PyTree:
    """Without weak types, which a loop's carry may not change."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), memory)
