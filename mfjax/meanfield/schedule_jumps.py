"""Finding the inputs of a schedule that move the moment of a jump.

A path depends on the moment t0 at which `jnp.where(t < t0, low, high)` switches, but JAX gives
a comparison the derivative 0. So the schedule is searched for jumps by bisection. Each input is
then nudged, and if a jump leaves the short interval that held it, the derivative in that input is
made NaN. A kink or a steep ramp is continuous, and keeps its derivatives.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.closures import Closure
from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.core.runtime.undefined import without_derivatives

_EVEN_TIMES = 64  # between which jumps are sought, beside the times of the path
_NUDGE = 1e-3  # relative to an input, or absolute for an input that is below 1
_VANISHED = 0.01  # the share of a jump that may be left in its interval once it has moved away


def without_derivatives_in_jumps(outputs: PyTree, schedule: Closure, times: Array) -> PyTree:
    """Return `outputs`, with NaN derivatives in the values by which the schedule moves a jump."""
    inputs, constants = eqx.partition(schedule, _may_be_differentiated)
    if not jax.tree.leaves(inputs):
        return outputs
    moves_jump = _moves_jump(*lax.stop_gradient((inputs, constants, times)))
    return without_derivatives(outputs, inputs, where=moves_jump)


def _may_be_differentiated(value: Array) -> bool:
    return isinstance(value, jax.core.Tracer) and eqx.is_inexact_array(value)


@jax.jit
def _moves_jump(inputs: Closure, constants: Closure, times: Array) -> Closure:
    """Tell for each entry of the inputs whether it moves a jump."""
    point, unravel = ravel_pytree(inputs)

    def values_at(point: Array, times: Array) -> Array:
        schedule = eqx.combine(unravel(point), constants)
        # Not `vmap`, which a call to the host need not support.
        return lax.map(lambda t: ravel_pytree(schedule(t))[0], times)

    def change(point: Array, starts: Array, ends: Array) -> Array:
        return abs(values_at(point, ends) - values_at(point, starts))

    def halve(_: int, intervals: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, ends = intervals
        middles = (starts + ends) / 2
        first, second = change(point, starts, middles), change(point, middles, ends)
        is_in_first = (first / scale).sum(1) > (second / scale).sum(1)
        return jnp.where(is_in_first, starts, middles), jnp.where(is_in_first, middles, ends)

    even = jnp.linspace(0, times[-1], _EVEN_TIMES, dtype=times.dtype)
    edges = jnp.sort(jnp.concat([even, times]))
    largest = abs(values_at(point, edges)).max(0)
    scale = jnp.where(largest > 0, largest, 1)

    # An interval shrinks until it has used up two thirds of the digits. A smooth change shrinks
    # with it, so what still shows in the first third of the digits is a jump.
    halvings = 2 * np.finfo(times.dtype).nmant // 3
    starts, ends = lax.fori_loop(0, halvings, halve, (edges[:-1], edges[1:]))
    heights = change(point, starts, ends)
    is_jump = heights > epsilon(times) ** (1 / 3) * scale

    def moves_along(direction: Real) -> Array:
        nudged = point + _NUDGE * jnp.maximum(abs(point), 1) * direction
        return (is_jump & (change(nudged, starts, ends) < _VANISHED * heights)).any()

    def entry_by_entry() -> Array:
        entries = jnp.arange(len(point))
        return lax.map(lambda entry: moves_along(entries == entry), entries)

    # A network has many entries and seldom a jump, so all are first nudged at once.
    any_direction = np.random.default_rng(0).uniform(0.5, 1, len(point)).astype(point.dtype)
    none_moves = jnp.zeros_like(point, bool)
    moves = lax.cond(moves_along(any_direction), entry_by_entry, lambda: none_moves)
    return jax.tree.map(lambda flags: flags > 0, unravel(moves.astype(point.dtype)))
