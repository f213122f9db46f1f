"""Step-size control that bounds the error of derivatives, not only that of the state.

Differentiating a solver gives the derivatives of its steps. Those are accurate only if the
steps resolve the sensitivity equations too, and a state at rest allows steps that do not.
So before a solution is differentiated, a first pass finds its steps. There sensitivities are
advanced beside the state, and their local errors can reject a step too:

- one for each input that is differentiated in; for an array, along a random direction;
- one for the start, along a random direction. It excites every mode, and is never left to vanish.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mfjax.numerics.ode.stepping import Course, Steps, choose_steps, repeat_steps
from mfjax.runtime.tracing import PyTree, Real, epsilon

_LOOSER = 30  # than the state's tolerance: that halves the steps, and leaves about seven digits
_LOOSEST = 1e-6  # which float32 is at already
_SMALL_ENTRY = 1e-3  # of the largest in its sensitivity; below that, errors count as absolute
_SHORTEST_STEP = 64  # in roundings of the time; a jump in a schedule can be placed no better


class Integration(NamedTuple):
    """An ODE on a flat state, and a method for it.

    Attributes:
        step: From whether it must be differentiable, the inputs, two times and the values, to the
            next values and their error.
        order: Of that.
        course: Where to go.
        size: Of the state, after which the values may hold integrals.
        rtol: The tolerance of a step.
        atol: Likewise.
        norm: From errors over their tolerances to one number.
        watch: Is called with the two ends of each step that is tried.
    """

    step: Callable[[bool, list[Array], Array, Array, Array], tuple[Array, Array]]
    order: int
    course: Course
    size: int
    rtol: float
    atol: Real
    norm: Callable[[Array], Array]
    watch: Callable[[Array, Array], None]

    def excess(self, y0: Array, y1: Array, error: Array) -> Array:
        """Of each entry's error over its tolerance."""
        return abs(error) / (self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1)))


class Solution(NamedTuple):
    """The values at the stops, which are differentiable; and where the integration ended."""

    at_stops: Array
    finished: Array
    time: Array
    last: Array

    @classmethod
    def of(cls, at_stops: Array, steps: Steps) -> "Solution":
        return cls(at_stops[:-1], steps.reached == len(at_stops) - 1, steps.time, steps.state)


def solve_ode(
    integration: Callable[[list[Array], PyTree], Integration], inputs: list[Array], rest: PyTree
) -> Solution:
    """Integrate with steps that suit the derivatives, if any are taken.

    `rest` is all else that `integration` needs and that is traced.
    """

    @jax.custom_jvp
    def solve(inputs: list[Array], rest: PyTree) -> Solution:
        steps = _steps(integration(inputs, rest), inputs)
        return Solution.of(steps.at_stops, steps)

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        values, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
        varied = [i for i, change in enumerate(changes) if _is_nonzero(change)]
        inputs, rest = lax.stop_gradient(primals)
        ode = integration(inputs, rest)
        steps = _Sensitivities(ode, inputs, [i for i in varied if i < len(inputs)]).steps()

        def of_varied(*chosen: Array) -> Solution:
            inputs, rest = jax.tree.unflatten(structure, _replaced(values, varied, chosen))
            ode = integration(inputs, rest)
            step = partial(ode.step, True, inputs)
            return Solution.of(repeat_steps(lambda *x: step(*x)[0], ode.course, steps), steps)

        return jax.jvp(of_varied, [values[i] for i in varied], [changes[i] for i in varied])

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(inputs, rest)


def _steps(ode: Integration, inputs: list[Array]) -> Steps:
    def attempt(t0: Array, t1: Array, y0: Array, nothing: None) -> tuple[Array, None, Array]:
        ode.watch(t0, t1)
        y1, error = ode.step(False, inputs, t0, t1, y0)
        return y1, None, ode.norm(ode.excess(y0, y1, error))

    return choose_steps(attempt, ode.order, ode.course)


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(i, value) for i, value in enumerate(values)]


class _Sensitivities(NamedTuple):
    """They have a row each: that to the start, then those to the inputs that are `varied`."""

    ode: Integration
    inputs: list[Array]
    varied: list[int]

    def steps(self) -> Steps:
        ode = self.ode
        return choose_steps(self._attempt, ode.order, ode.course, self._first(), records=True)

    def _first(self) -> Array:
        start = self.ode.course.start
        first = np.zeros((1 + len(self.varied), len(start)), start.dtype)
        first[0, : self.ode.size] = _random_direction((self.ode.size,), seed=0)
        return jnp.asarray(first)

    def _attempt(
        self, t0: Array, t1: Array, y0: Array, before: Array
    ) -> tuple[Array, Array, Array]:
        """A step whose error is also no less than that of any sensitivity."""
        ode, chosen = self.ode, [self.inputs[i] for i in self.varied]
        ode.watch(t0, t1)

        def step(y: Array, chosen: list[Array]) -> tuple[Array, Array]:
            return ode.step(True, _replaced(self.inputs, self.varied, chosen), t0, t1, y)

        directions = [self._directions(x, row) for row, x in enumerate(chosen, 1)]
        along = jax.vmap(lambda *changes: jax.jvp(step, (y0, chosen), changes), out_axes=(None, 0))
        (y1, error), (after, errors) = along(before, directions)

        # The start's has no unit, so it is followed far down: it may grow again.
        eps = epsilon(y0)
        least = jnp.where(jnp.arange(len(before))[:, None] == 0, eps**1.5, ode.atol)
        sizes = jnp.maximum(abs(before), abs(after))
        sizes += _SMALL_ENTRY * sizes.max(1, keepdims=True)
        allowed = least + max(ode.rtol, min(_LOOSER * ode.rtol, _LOOSEST)) * sizes
        excess = jnp.sqrt(jnp.mean((errors / allowed)[:, : ode.size] ** 2, axis=1))
        # Shorter steps cure neither a derivative that does not exist, nor a jump in time.
        curable = ~jnp.isnan(excess) & (t1 - t0 > _SHORTEST_STEP * eps * abs(t1))
        excess = jnp.where(jnp.arange(len(y0)) < ode.size, jnp.where(curable, excess, 0).max(), 0)

        after = jnp.where(jnp.isfinite(after), after, 0)
        after = after.at[0].divide(jnp.maximum(abs(after[0]).max(), 1))
        after += _SMALL_ENTRY * eps**1.5 * self._first()
        return y1, after, ode.norm(jnp.maximum(ode.excess(y0, y1, error), excess))

    def _directions(self, value: Array, row: int) -> Array:
        """The change in one input that each sensitivity is to: none but in its own row."""
        direction = np.zeros((1 + len(self.varied), *value.shape), value.dtype)
        direction[row] = _random_direction(value.shape, seed=row)
        return jnp.asarray(direction) * jnp.maximum(abs(value), 1)


def _random_direction(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """With no entry near zero."""
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
