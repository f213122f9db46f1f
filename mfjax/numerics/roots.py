"""The root of a monotone scalar function, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.numerics.special.elementary import floor_of

Function = Callable[[Array], Array]

_NEWTON_STEPS = 10  # a smooth function needs fewer; after these, every other step bisects
_MAX_STEPS = 126  # enough for 53 bisections, and within an int8


class _Bracket(NamedTuple):
    x: Array
    low: Array
    high: Array
    moving: Real
    steps: Array


def falling_root(
    function: Function,
    guess: Real,
    upper: Real,
    scale: Real = 0,
    addend: Real = 0,
    is_strict: bool = True,
    tolerance: float | None = None,
    most_steps: int = _MAX_STEPS,
) -> Array:
    """The root in [0, upper] of a decreasing function, by Newton steps kept in a bracket.

    It is NaN if they do not converge. optimistix's solvers carry several times the state,
    and in XLA's CPU loops the cost of a step is the size of its carry.

    Args:
        function: Of one scalar. Derivatives reach what it closes over.
        guess: Where to start.
        upper: A bound on the root.
        scale: A distance over which the function is known to bend little. If it is far
            above the root, that saves the step which would only confirm it.
        addend: The root need be no more exact than this number is, as when it is added to it.
        is_strict: If not, it bisects where the function is flat, is never NaN, and takes 1 for
            the scale.
        tolerance: On the square of the last step, over that of the root; by default 100 roundings.
        most_steps: After which it gives up.
    """
    guess, upper, scale, addend = lax.stop_gradient((guess, upper, scale, addend))
    tolerance, negligible = tolerance or 100 * epsilon(guess), floor_of(guess) ** 4

    def solve(function: Function, guess: Array) -> Array:
        def step(last: _Bracket) -> _Bracket:
            value, slope = jax.jvp(function, (last.x,), (jnp.ones_like(last.x),))
            change = value / slope
            sign = -change if is_strict else value
            low = jnp.where(sign > 0, last.x, last.low)
            high = jnp.where(sign < 0, last.x, last.high)
            x = jnp.maximum(last.x - change, 0)
            # The error after a Newton step is about its square, over the scale.
            allowed = tolerance * jnp.maximum(x, addend)
            moving = change**2 > allowed * jnp.maximum(x, scale) + negligible
            # Across a kink Newton's method can cycle.
            cycling = (last.steps > _NEWTON_STEPS) & (last.steps & 1 == 1)
            bisect = moving & ((x < low) | (x >= high) | cycling)
            if not is_strict:
                is_flat = ~((slope < 0) & jnp.isfinite(change))
                moving = ((change**2 > tolerance) | is_flat) & (high - low > tolerance * high / 10)
                bisect = is_flat | moving & ((x <= low) | (x >= high) | cycling)
            return _Bracket(
                jnp.where(bisect, (low + high) / 2, x), low, high, moving, last.steps + 1
            )

        whole = _Bracket(
            guess, jnp.zeros_like(guess), jnp.full_like(guess, upper), True, jnp.int8(0)
        )
        last = lax.while_loop(lambda last: last.moving & (last.steps < most_steps), step, whole)
        return jnp.where(last.moving & is_strict, jnp.nan, last.x)

    return lax.custom_root(function, guess, solve, lambda g, y: y / g(jnp.ones_like(y)))
