"""Taking the steps of a method: choosing them, or taking the same again for their derivatives.

diffrax's own loop traces a step four times, and its reverse mode holds six copies of one. These
hold one and three, and compile in half the time. Steps end on the times that are wanted, so
nothing is interpolated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.runtime.batching import largest_in_batch
from mfjax.runtime.tracing import PyTree, Real, select
from mfjax.runtime.xla import read_at, written_at

_FIRST_STEP = 1e-8  # of the whole time
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 10.0  # as in Hairer, Nørsett and Wanner


class Course(NamedTuple):
    """Where steps begin and end.

    Attributes:
        start: The state at time 0.
        stops: The times at which it is wanted, in order.
        next_break: From a time to the next on which a step must end too.
        is_over: From a state to whether there is no point in going on.
        max_steps: Those that are rejected count too.
    """

    start: Array
    stops: Array
    next_break: Callable[[Array], Real]
    is_over: Callable[[Array], Real]
    max_steps: int


class Steps(NamedTuple):
    """Those that were taken.

    Attributes:
        ends: The time at the end of each.
        rows: The stop on which each ended, or else one beyond the last.
        at_stops: The states there. The last row is of no use.
        reached: How many of the stops were.
    """

    ends: Array
    rows: Array
    count: Array  # type: ignore[assignment]
    at_stops: Array
    reached: Array
    time: Array
    state: Array


def next_length(length: Real, error: Array, order: int) -> Array:
    """After a step with this error over its tolerance. It was kept if that is below 1."""
    factor = jnp.where(jnp.isnan(error), 0, _SAFETY * error ** (-1 / order))
    return length * jnp.clip(factor, jnp.where(error < 1, 1, _LEAST_FACTOR), _MOST_FACTOR)


def choose_steps(
    attempt: Callable[[Array, Array, Array, PyTree], tuple[Array, PyTree, Array]],
    order: int,
    course: Course,
    beside: PyTree = None,
    records: bool = False,
) -> Steps:
    """Integrate, with no derivatives.

    Args:
        attempt: From a step's two ends, the state and `beside`, to the last two after it and to its
            error over the tolerance.
        order: Of the method.
        course: Where to go.
        beside: What else a step advances.
        records: Whether to keep the `ends` and `rows` of all steps, for `repeat_steps`.
    """
    stops, last_row = course.stops, len(course.stops)

    def goes_on(steps: Steps) -> Array:
        return (steps.reached < last_row) & jnp.logical_not(course.is_over(steps.state))

    def advance(last: tuple) -> tuple:
        steps, beside, length, tries = last
        t, stop, is_live = steps.time, read_at(stops, steps.reached), goes_on(steps)
        wanted = t + is_live * length
        end = jnp.minimum(wanted, jnp.minimum(stop, course.next_break(t)))
        *after, error = attempt(t, end, steps.state, beside)

        is_kept = is_live & (error < 1)
        time, state, beside = select(is_kept, (end, *after), (t, steps.state, beside))
        row = jnp.where(is_kept & (end == stop), steps.reached, last_row)
        steps = Steps(
            ends=written_at(steps.ends, steps.count, end),
            rows=written_at(steps.rows, steps.count, row),
            count=steps.count + is_kept,
            at_stops=written_at(steps.at_stops, row, state),
            reached=steps.reached + (row < last_row),
            time=time,
            state=state,
        )
        # A step that was cut short does not shorten the next.
        shortest = length * (is_kept & (end < wanted))
        return steps, beside, jnp.maximum(next_length(end - t, error, order), shortest), tries + 1

    def any_goes_on(last: tuple) -> Array:
        """One answer for a whole batch, or each step would copy all that is recorded."""
        return largest_in_batch(goes_on(last[0])) & (last[-1] < course.max_steps)

    zero, room = jnp.int32(0), _block(course) ** 2 if records else 1
    first = Steps(
        ends=jnp.zeros(room, stops.dtype),
        rows=jnp.full(room, last_row, jnp.int32),
        count=zero,
        at_stops=_rows_for(course),
        reached=zero,
        time=jnp.zeros((), stops.dtype),
        state=course.start,
    )
    return lax.while_loop(any_goes_on, advance, (first, beside, _FIRST_STEP * stops[-1], zero))[0]


def repeat_steps(
    step: Callable[[Array, Array, Array], Array], course: Course, steps: Steps
) -> Array:
    """The states at the stops. It has derivatives of any order in both modes, in the stops too.

    Reverse mode needs loops of a fixed length. So there are √max_steps blocks of as many steps,
    most of which are skipped, and only the start of each block is stored.
    """
    size, last_row = _block(course), len(course.stops)
    numbers = jnp.arange(size**2, dtype=jnp.int32).reshape(size, size)
    ends, rows = (x.reshape(size, size) for x in (steps.ends, steps.rows))
    plan = ends, rows, numbers < steps.count, numbers < largest_in_batch(steps.count)

    def one(last: tuple, entry: tuple) -> tuple[tuple, None]:
        (t, state, at_stops), (end, row, is_taken, is_taken_in_batch) = last, entry
        end = jnp.where(row < last_row, read_at(course.stops, row), end)
        end = jnp.where(is_taken, end, t)
        stepped = _unless_skipped(lambda state, t0, t1: step(t0, t1, state))
        state = stepped(is_taken_in_batch, state, t, end)
        return (end, state, written_at(at_stops, row, state)), None

    def block(last: tuple, entries: tuple) -> tuple[tuple, None]:
        run = _unless_skipped(lambda last, entries: lax.scan(one, last, entries)[0])
        return run(entries[-1][0], last, entries), None

    first = jnp.zeros_like(steps.time), course.start, _rows_for(course)
    return lax.scan(block, first, plan)[0][-1]


def _unless_skipped(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """With a flag in front, without which it returns its first argument. It stores no parts."""
    return jax.checkpoint(
        lambda flag, *args: lax.cond(flag, function, lambda same, *_: same, *args),
        prevent_cse=False,
    )


def _block(course: Course) -> int:
    """Its square exceeds `max_steps`."""
    return math.isqrt(course.max_steps) + 1


def _rows_for(course: Course) -> Array:
    return jnp.zeros((len(course.stops) + 1, len(course.start)), course.start.dtype)
