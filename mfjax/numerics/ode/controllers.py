"""Step-size controllers that stop at given times, repeat earlier steps, or watch for a rest."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real


class StopAt(diffrax.AbstractStepSizeController):
    """An adaptive controller, whose steps also end on `times`, and on `edges` of every period.

    diffrax's `ClipStepSizeController` takes no endless list of times. And its `dt0` is checked by
    a call to the host, which keeps a program from being cached or exported; `first_step` is not.

    Attributes:
        edges: From 0 to 1, as shares of the period.
    """

    controller: Any
    first_step: Real
    times: Array | None = None
    period: Real = None
    edges: Real = None

    def wrap(self, direction: Real) -> Self:
        def in_order(x: Any) -> Any:
            return None if x is None else jnp.where(direction > 0, x, -x[::-1])

        edges = None if self.edges is None else in_order(self.edges) + (direction < 0)
        inner = self.controller.wrap(direction)
        return type(self)(inner, self.first_step, in_order(self.times), self.period, edges)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, dt0: None, *rest: Any) -> tuple:
        first_step = jnp.asarray(self.first_step, t0.dtype)
        end, state = self.controller.init(terms, t0, t1, y0, first_step, *rest)
        return self._clipped(t0, end - t0), (lax.stop_gradient(end - t0), state)

    def adapt_step_size(self, t0: Real, t1: Real, *rest: Any) -> tuple:
        *rest, (wanted, state) = rest  # type: ignore[assignment]
        is_kept, start, end, jumped, state, result = self.controller.adapt_step_size(
            t0, t1, *rest, state
        )
        # A step that was cut short does not shorten the next.
        length = lax.stop_gradient(
            jnp.maximum(end - start, wanted * (is_kept & (t1 < t0 + wanted)))
        )
        return is_kept, start, self._clipped(start, length), jumped, (length, state), result

    def _clipped(self, t: Array, length: Array) -> Array:
        end = t + length
        if self.times is not None:
            stop = self.times[
                jnp.searchsorted(self.times, t, side="right").clip(max=len(self.times) - 1)
            ]
            end = jnp.where((stop > t) & (stop < end), stop, end)
        if self.edges is not None:
            # The quotient may round down from a whole number, so one more edge is needed.
            edges = jnp.append(self.edges[1:], 1 + self.edges[1]).astype(t.dtype)
            ends = self.period * (jnp.floor(t / self.period) + edges)
            end = jnp.minimum(end, jnp.where(ends > t, ends, jnp.inf).min())
        return end


class FixedSteps(diffrax.AbstractStepSizeController):
    """A controller that is not adaptive, with its `dt0` passed as for `StopAt`."""

    controller: Any
    first_step: Real

    def wrap(self, direction: Real) -> Self:
        return type(self)(self.controller.wrap(direction), self.first_step)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, dt0: None, *rest: Any) -> tuple:
        return self.controller.init(terms, t0, t1, y0, self.first_step, *rest)

    def adapt_step_size(self, *args: Any) -> tuple:
        return self.controller.adapt_step_size(*args)


class Replay(diffrax.AbstractStepSizeController):
    """Steps to each of `ends`. One that is among `times` moves with that, for derivatives.

    Unlike in diffrax's `StepTo`, `ends` may be padded with infinity.
    """

    ends: Array
    times: Array

    def wrap(self, direction: Real) -> Self:
        return self

    def init(self, *_: Any) -> tuple[Array, Array]:
        return self._end(0), jnp.int32(1)

    def adapt_step_size(self, t0: Real, t1: Real, *rest: Any) -> tuple:
        return True, t1, self._end(rest[-1]), False, rest[-1] + 1, diffrax.RESULTS.successful

    def _end(self, number: Real) -> Array:
        end, last = self.ends[number], len(self.times) - 1
        time = self.times[jnp.searchsorted(lax.stop_gradient(self.times), end).clip(max=last)]
        return jnp.where(time <= end, time, end)


class RelativeTo(diffrax.AbstractStepSizeController):
    """An adaptive controller whose `rtol` is of the distance from `centre`, where that is less."""

    controller: Any
    centre: Array

    def wrap(self, direction: Real) -> Self:
        return type(self)(self.controller.wrap(direction), self.centre)

    def init(self, *args: Any) -> tuple:
        return self.controller.init(*args)

    def adapt_step_size(self, t0: Real, t1: Real, y0: Array, y1: Array, *rest: Any) -> tuple:
        rounding = 4 * jnp.finfo(y0.dtype).eps * abs(self.centre) / self.controller.rtol
        sizes = (jnp.minimum(abs(y), abs(y - self.centre) + rounding) for y in (y0, y1))
        return self.controller.adapt_step_size(t0, t1, *sizes, *rest)


class UntilStill(diffrax.AbstractStepSizeController):
    """A controller that ends the solve, with `event_occurred`, once the state keeps still.

    The state is still when it has stayed within a tolerance of one point for the last fifth of the
    time. A diffrax `Event` could not tell that, since it has no memory.

    Attributes:
        tolerance: From a state to the distance that each entry may move.
        elapsed: The time that had passed before this solve began.
        bound: The solve also ends if an entry exceeds this.
    """

    controller: Any
    tolerance: Callable[[Array], Array] = eqx.field(static=True)
    elapsed: Real
    bound: Real

    def wrap(self, direction: Real) -> Self:
        return dataclasses.replace(self, controller=self.controller.wrap(direction))

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, *rest: Any) -> tuple:
        end, state = self.controller.init(terms, t0, t1, y0, *rest)
        return end, (t0, y0, state)

    def adapt_step_size(self, t0: Real, t1: Real, y0: Array, y1: Array, *rest: Any) -> tuple:
        *rest, (since, centre, state) = rest  # type: ignore[assignment]
        is_kept, *step, state, result = self.controller.adapt_step_size(
            t0, t1, y0, y1, *rest, state
        )
        has_moved = is_kept & ~(abs(y1 - centre) <= self.tolerance(y1)).all()
        since, centre = jnp.where(has_moved, t1, since), jnp.where(has_moved, y1, centre)
        is_still = t1 - since >= (self.elapsed + t1) / 5
        ends = is_kept & (is_still | ~(abs(y1) < self.bound).all())
        result = diffrax.RESULTS.where(ends, diffrax.RESULTS.event_occurred, result)
        return is_kept, *step, (since, centre, state), result
