"""The root of a monotone scalar function, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.numerics.elementary import floor_of
from mfjax.numerics.tracing import Real, epsilon

Function = Callable[[Array], Array]

_PATIENCE, _MAX_STEPS = 10, 126  # enough for 53 bisections


def falling_root(function: Function, guess: Real, upper: Real, scale: Real = 0) -> Array:
    """The root in [0, upper] of a decreasing function, by Newton steps kept in a bracket.

    It is NaN if they do not converge. optimistix's solvers carry several times the state,
    and in XLA's CPU loops the cost of a step is the size of its carry.

    Args:
        function: Of one scalar. Derivatives reach what it closes over.
        guess: Where to start.
        upper: A bound on the root.
        scale: A distance over which the function is known to bend little. If it is far
            above the root, that saves the step which would only confirm it.
    """
    guess, upper, scale = lax.stop_gradient((guess, upper, scale))
    tolerance, negligible = 100 * epsilon(guess), floor_of(guess) ** 4

    def solve(function: Function, guess: Array) -> Array:
        def step(carry: tuple) -> tuple:
            x, low, high, _, count = carry
            value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
            change = value / slope
            low, high = jnp.where(change < 0, x, low), jnp.where(change > 0, x, high)
            x = jnp.maximum(x - change, 0)
            # The error after a Newton step is about its square, over the scale.
            moving = change**2 > tolerance * x * jnp.maximum(x, scale) + negligible
            # Across a kink Newton's method can cycle, so a slow search bisects every other step.
            astray = (x < low) | (x >= high) | (count > _PATIENCE) & (count & 1 == 1)
            x = jnp.where(moving & astray, (low + high) / 2, x)
            return x, low, high, moving, count + 1

        start = guess, jnp.zeros_like(guess), jnp.full_like(guess, upper), True, jnp.int8(0)
        x, _, _, moving, _ = lax.while_loop(lambda c: c[3] & (c[4] < _MAX_STEPS), step, start)
        return jnp.where(moving, jnp.nan, x)

    return lax.custom_root(function, guess, solve, lambda g, y: y / g(jnp.ones_like(y)))
