"""Following a curve F(x, t) = 0 from t = 0 towards 1, round its folds.

The method is pseudo-arclength continuation (H. B. Keller, 1977): a step along the tangent, and
Newton's method across it. A point is x and then t, in one array. Only the Jacobian in x is ever
solved with, so any structure that it has is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, epsilon, select
from mfjax.numerics.special.interpolation import Cubic

# Lengths are in shares of the range of t, and of the greatest norm of x so far.
_LONGEST_STEP, _GROWTH = 0.02, 1.5
_SHARPEST_TURN = 0.15  # in radians; a step that turns more is halved
_LONGEST_CORRECTION = 0.3
_CORRECTIONS, _FIRST_CORRECTIONS = 8, 60
_ORDERS = 4
_STENCIL = np.array([-1.5, -0.5, 0.5, 1.5])  # about a fold, and never on it, where F is singular


class Linearised(NamedTuple):
    """F, its slope in t, a solve with its Jacobian in x, and any test of whether that is stable."""

    value: Array
    slope: Array
    solve: Callable[[Array], Array]
    is_stable: Callable[[], Array] | None

    def direction(self) -> Array:
        """Along the curve, for a unit of t."""
        return jnp.append(-self.solve(self.slope), 1)

    def bordered(self, normal: Array) -> Callable[[Array], Array]:
        """A solve with the Jacobian of F and of the product with `normal`."""
        along = self.direction()

        def solve(right: Array) -> Array:
            across = jnp.append(self.solve(right[:-1]), 0)
            return across + along * ((right[-1] - normal @ across) / (normal @ along))

        return solve


class Curve(Protocol):
    """`noise` is the relative error of F."""

    @property
    def noise(self) -> float: ...

    def residual(self, point: Array) -> Array: ...

    def linearised(self, point: Array) -> Linearised: ...


class Traced(NamedTuple):
    """The first `length` rows of each array hold the points.

    Attributes:
        is_rising: Whether t does.
        is_whole: Whether it came to an end of the range.
    """

    points: Array
    is_rising: Array
    is_stable: Array
    length: Array
    is_whole: Array


class _Walk(NamedTuple):
    """`trial` is being corrected, on the plane through `predicted`; or at its t, if it `lands`."""

    traced: Traced
    tangent: Array
    size: Array  # of x
    step: Array
    predicted: Array
    trial: Array
    lands: Array
    corrections: Array
    goes_on: Array


def trace(curve: Curve, start: Array, most: int) -> Traced:
    """From near the point `start`, in `most` points at most. It has no derivatives."""
    eps = epsilon(start)
    tolerance, finest = max(eps**0.5, 100 * curve.noise), eps**0.38
    along_t = jnp.zeros_like(start).at[-1].set(1)

    def corrected(walk: _Walk) -> _Walk:
        traced, linear = walk.traced, curve.linearised(walk.trial)
        is_first, last = traced.length == 0, jnp.maximum(traced.length - 1, 0)
        direction, norm = linear.direction(), jnp.linalg.norm(walk.trial[:-1])
        first_size = jnp.fmax(norm, jnp.linalg.norm(direction[:-1]) / 100)
        size = jnp.where(is_first, jnp.where(first_size > 0, first_size, 1), walk.size)
        weights = _weights(start, size)
        normal = jnp.where(walk.lands, along_t, weights**2 * walk.tangent)
        change = linear.bordered(normal)(jnp.append(linear.value, 0))
        distance = jnp.linalg.norm(weights * change)
        point = walk.trial - change / jnp.maximum(distance / _LONGEST_CORRECTION, 1)
        point = jnp.where(walk.lands, point.at[-1].set(walk.predicted[-1]), point)

        cosine = _unit(weights * direction) @ _unit(weights * walk.tangent)
        tangent = jnp.where(is_first | (cosine > 0), direction, -direction)
        is_rising, has_converged = tangent[-1] > 0, distance <= tolerance
        is_stable = is_rising  # one eigenvalue changes its sign at each fold
        if linear.is_stable is not None:
            is_stable = lax.cond(has_converged, linear.is_stable, lambda: jnp.array(False))
        # Steps shrink to where stability changes with no fold, and pass a kink when they are short.
        bifurcates = (is_stable != traced.is_stable[last]) & (is_rising == traced.is_rising[last])
        is_smooth = (abs(cosine) > math.cos(_SHARPEST_TURN)) & ~bifurcates
        is_near = jnp.linalg.norm(weights * (point - walk.predicted)) <= 2 * walk.step
        is_inside = (point[-1] >= 0) & (point[-1] <= 1)
        is_good = is_first | is_near & is_inside & (is_smooth | (walk.step < finest))
        is_taken = has_converged & is_good
        allowed = jnp.where(is_first, _FIRST_CORRECTIONS, _CORRECTIONS)
        is_over = has_converged | (walk.corrections >= allowed) | ~jnp.isfinite(distance)

        rows = zip(traced, (point, is_rising, is_stable), strict=False)
        traced = Traced(
            *(x.at[traced.length].set(row) for x, row in rows),  # type: ignore[call-arg]
            traced.length + is_taken,
            is_taken & walk.lands & ~is_first,
        )
        size = jnp.where(is_taken, jnp.maximum(size, norm), size)
        tangent = jnp.where(is_taken, tangent, walk.tangent)
        step = jnp.where(is_taken, jnp.minimum(_GROWTH * walk.step, _LONGEST_STEP), walk.step / 2)
        here = jnp.where(is_taken, point, walk.traced.points[last])
        ahead = step * tangent / jnp.linalg.norm(_weights(start, size) * tangent)
        end = jnp.clip(here[-1] + ahead[-1], 0, 1)
        lands = (end == 0) | (end == 1)
        there = (here + ahead * jnp.where(lands, (end - here[-1]) / ahead[-1], 1)).at[-1].set(end)
        goes_on = ~traced.is_whole & (traced.length > 0) & (traced.length < most)
        # Where t stands still, rounding would pass for folds.
        paces = (abs(_unit(weights * x)[-1]) for x in (direction, walk.tangent))
        goes_on &= ~(is_taken & (jnp.maximum(*paces) < eps**0.6))
        after = tangent, size, step, there, there, lands, 0, goes_on & (step > finest / 100)
        within = *walk[1:5], point, walk.lands, walk.corrections + 1, True
        return _Walk(traced, *select(is_over, after, within))

    flags, yes, one = jnp.zeros(most, bool), jnp.array(True), jnp.ones_like(start[0])
    none = Traced(jnp.zeros((most, len(start)), start.dtype), flags, flags, jnp.int32(0), ~yes)
    first = _Walk(none, along_t, one, one * _LONGEST_STEP / 8, start, start, yes, jnp.int32(0), yes)
    return lax.while_loop(lambda walk: walk.goes_on, corrected, first).traced


def fold(curve: Curve, frozen: Curve, ends: Array) -> Array:
    """The t of a fold that lies between two points, with its derivatives.

    That is the extremum of a cubic through four points beside it. `frozen` is the same curve, with
    no derivatives.
    """
    chord, offsets = ends[1] - ends[0], jnp.asarray(_STENCIL, ends.dtype)
    normal = chord.at[-1].set(0) / (chord[:-1] @ chord[:-1])
    tolerance = max(epsilon(ends) ** 0.5, 100 * frozen.noise)

    def on_curve(guess: Array) -> Array:
        def corrected(last: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            linear = frozen.linearised(last[0])
            change = linear.bordered(normal)(jnp.append(linear.value, 0))
            return last[0] - change, abs(change[-1]) + abs(normal) @ abs(change), last[2] + 1

        def goes_on(last: tuple[Array, Array, int]) -> Real:
            return (last[1] > tolerance) & (last[2] < _CORRECTIONS)

        return lax.while_loop(goes_on, corrected, (guess, jnp.ones_like(guess[0]), 0))[0]

    def narrowed(centre: Array, width: Array) -> tuple[Array, Array]:
        points = lax.map(on_curve, centre + width * offsets[:, None] * chord)
        return Cubic(offsets, points)(Cubic(offsets, points[:, -1]).turn(0 * width)), points

    widths = jnp.array([1 / 2, 1 / 40 if ends.dtype.itemsize > 4 else 1 / 4], ends.dtype)
    points = lax.scan(narrowed, ends.mean(0), widths)[1][-1]

    def with_derivatives(point: Array) -> Array:
        """Each step with the Jacobian held gives one more order of them."""
        solve = frozen.linearised(point).bordered(normal)

        def step(_: int, x: Array) -> Array:
            return x - solve(jnp.append(curve.residual(x), normal @ (x - point)))

        return lax.fori_loop(0, _ORDERS, step, point)[-1]

    cubic = Cubic(offsets, points[:, -1] if curve is frozen else lax.map(with_derivatives, points))
    return cubic(cubic.turn(0 * widths[0]))


def _weights(like: Array, size: Array) -> Array:
    return jnp.full_like(like, 1 / size).at[-1].set(1)


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)
