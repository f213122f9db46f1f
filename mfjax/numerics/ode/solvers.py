"""Solvers that wrap another: for a field that jumps, and for steps that suit the derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real, epsilon

_LOOSER = 30  # than the state's tolerance: that halves the steps, and leaves about seven digits
_LOOSEST = 1e-6  # which float32 is at already
_SMALL_ENTRY = 1e-3  # of the largest in its sensitivity; below that, errors count as absolute
_SHORTEST_STEP = 64  # in roundings of the time; a jump in a schedule can be placed no better


class _Wrapper(diffrax.AbstractSolver):
    """No `AbstractWrappedSolver`, in which diffrax would look for the fields of the inner one."""

    solver: Any

    term_structure = property(lambda self: self.solver.term_structure)  # type: ignore[assignment]
    interpolation_cls = property(lambda self: self.solver.interpolation_cls)  # type: ignore[assignment]

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: Any) -> Real:
        return self.solver.error_order(terms)

    def func(self, terms: Any, t0: Real, y0: Array, args: PyTree) -> Array:
        return self.solver.func(terms, t0, y0, args)


class BySegment(_Wrapper):
    """For a field that jumps at times on which steps end. Stages may lie on those, or beyond.

    `args` is a list. Its last entry is replaced by `segment_at` the two ends of a step: the number
    of the stretch between two jumps in which that lies.
    """

    segment_at: Callable[[Real, Real], Array]

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> tuple:
        segment = self.segment_at(t0, t1)
        return self.solver.init(terms, t0, t1, y0, [*args[:-1], segment]), segment

    def step(
        self,
        terms: Any,
        t0: Real,
        t1: Real,
        y0: Array,
        args: PyTree,
        solver_state: tuple,
        made_jump: Real,
    ) -> tuple:
        (inner, last_segment), segment = solver_state, self.segment_at(t0, t1)
        *outputs, inner, result = self.solver.step(
            terms, t0, t1, y0, [*args[:-1], segment], inner, made_jump | (segment != last_segment)
        )
        return *outputs, (inner, segment), result


class WithSensitivities(_Wrapper):
    """Its error estimate covers derivatives too, and not only the flat state.

    Differentiating a solver gives the derivatives of its steps. Those are accurate only if the
    steps resolve the sensitivity equations, and a state at rest allows steps that do not. So
    sensitivities are advanced beside the state, in a row each:

    - one to the start, along a random direction. It excites every mode, and is never left to fade;
    - one to each of `args` that is `varied`; for an array, along a random direction.

    Attributes:
        size: Of the state, after which the values may hold integrals.
    """

    rtol: Real
    atol: Real
    size: int = eqx.field(static=True)
    varied: tuple[int, ...] = eqx.field(static=True, default=())

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: list) -> tuple:
        return self.solver.init(terms, t0, t1, y0, args), self._first(y0)

    def step(
        self,
        terms: Any,
        t0: Real,
        t1: Real,
        y0: Array,
        args: list,
        solver_state: tuple,
        made_jump: Real,
    ) -> tuple:
        (inner, before), chosen = solver_state, [args[i] for i in self.varied]

        def step(y: Array, chosen: list[Array]) -> tuple:
            # As after a jump, since a slope from the last step would come with no sensitivities.
            changed = replaced(args, self.varied, chosen)
            y1, error, *rest = self.solver.step(terms, t0, t1, y, changed, inner, True)
            return (y1, error), rest

        def along(*changes: Any) -> tuple:
            return jax.jvp(step, (y0, chosen), changes, has_aux=True)

        directions = [self._directions(x, row) for row, x in enumerate(chosen, 1)]
        (y1, error), rows, (dense, inner, result) = jax.vmap(along, out_axes=(None, 0, None))(
            before, directions
        )
        after, errors = lax.stop_gradient(rows)
        excess = self._excess(before, after, errors)
        # Shorter steps cure neither a derivative that does not exist, nor a jump in time.
        eps = epsilon(y0)
        curable = ~jnp.isnan(excess) & (t1 - t0 > _SHORTEST_STEP * eps * abs(t1))
        allowed = (self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1))) * (
            np.arange(len(y0)) < self.size
        )
        error = jnp.maximum(
            abs(error), jnp.nan_to_num(jnp.where(curable, excess, 0).max()) * allowed
        )

        after = jnp.where(jnp.isfinite(after), after, 0)
        after = after.at[0].divide(jnp.maximum(abs(after[0]).max(), 1))
        after += _SMALL_ENTRY * eps**1.5 * self._first(y0)
        return y1, lax.stop_gradient(error), dense, (inner, after), result

    def _excess(self, before: Array, after: Array, errors: Array) -> Array:
        """Of each row's error over its tolerance."""
        # The start's has no unit, so it is followed far down: it may grow again.
        least = jnp.where(jnp.arange(len(before))[:, None] == 0, epsilon(before) ** 1.5, self.atol)
        sizes = jnp.maximum(abs(before), abs(after))
        sizes += _SMALL_ENTRY * sizes.max(1, keepdims=True)
        allowed = least + jnp.maximum(self.rtol, jnp.minimum(_LOOSER * self.rtol, _LOOSEST)) * sizes
        return jnp.sqrt(jnp.mean((errors / allowed)[:, : self.size] ** 2, axis=1))

    def _first(self, like: Array) -> Array:
        first = np.zeros((1 + len(self.varied), len(like)), like.dtype)
        first[0, : self.size] = _random_direction((self.size,), seed=0)
        return jnp.asarray(first)

    def _directions(self, value: Array, row: int) -> Array:
        """The change in one input that each sensitivity is to: none but in its own row."""
        direction = np.zeros((1 + len(self.varied), *value.shape), value.dtype)
        direction[row] = _random_direction(value.shape, seed=row)
        return jnp.asarray(direction) * jnp.maximum(abs(value), 1)


def replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(i, value) for i, value in enumerate(values)]


def _random_direction(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """With no entry near zero."""
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
