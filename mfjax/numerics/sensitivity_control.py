"""Step-size control that bounds the error of derivatives, not only that of the state.

Differentiating a solver gives the derivatives of its steps. Those are accurate only if the
steps resolve the sensitivity equations too, and a state at rest allows steps that do not.
So before a solution is differentiated, a first pass finds its steps. There sensitivities are
advanced beside the state, and their local errors can reject a step too:

- one for each input that is differentiated in; for an array, along a random direction;
- one for the start, along a random direction. It excites every mode, and is never left to vanish.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mfjax.numerics.tracing import PyTree, Real, epsilon
from mfjax.numerics.wrapped_solvers import Wrapper

Wrap = Callable[[diffrax.AbstractSolver, diffrax.PIDController, int], diffrax.AbstractSolver]
"""From a solver, its tolerances and the number of leading entries that are the state."""

_LOOSER = 30  # than the state's tolerance: that halves the steps, and leaves about seven digits
_LOOSEST = 1e-6  # which float32 is at already
_SMALL_ENTRY = 1e-3  # of the largest in its sensitivity; below that, errors count as absolute
_SHORTEST_STEP = 64  # in roundings of the time; a jump in a schedule can be placed no better


def with_controlled_derivatives(
    solve: Callable[[list[Array], PyTree, PyTree | None], PyTree],
    find_steps: Callable[[list[Array], PyTree, Wrap], PyTree],
) -> Callable[[list[Array], PyTree], PyTree]:
    """Have `solve` take steps that suit its derivatives, if any are taken.

    Both functions integrate a flat state. Their first argument goes to diffrax as its `args`,
    and the second is all else that is traced.

    Args:
        solve: Chooses its own steps if it is given None. Otherwise it keeps to those given,
            and is differentiable in both modes.
        find_steps: Gives the steps of a solver to which it has applied the `Wrap`.
    """
    wrapped = jax.custom_jvp(lambda args, rest: solve(args, rest, None))

    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        values, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
        varied = [i for i, change in enumerate(changes) if _is_nonzero(change)]
        varied_args = tuple(i for i in varied if i < len(primals[0]))

        def wrap(solver: Any, tolerances: Any, size: int) -> diffrax.AbstractSolver:
            return _WithSensitivities(solver, tolerances.rtol, tolerances.atol, varied_args, size)

        args, rest = lax.stop_gradient(primals)
        steps = find_steps(args, rest, wrap)

        def of_varied(*chosen: Array) -> PyTree:
            args, rest = jax.tree.unflatten(structure, _replaced(values, varied, chosen))
            return solve(args, rest, steps)

        return jax.jvp(of_varied, [values[i] for i in varied], [changes[i] for i in varied])

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, new, strict=True))
    return [changed.get(i, value) for i, value in enumerate(values)]


class _State(NamedTuple):
    solver: PyTree
    sensitivities: Array  # a row for each: that to the start, then those to `varied`


class _WithSensitivities(Wrapper):
    """A solver whose error estimate is also no less than that of any sensitivity."""

    rtol: float = eqx.field(static=True)
    atol: Real
    varied: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> _State:
        return _State(self.solver.init(terms, t0, t1, y0, args), self._first(y0))

    def step(
        self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree, state: _State, jumped: Real
    ) -> tuple:
        y1, y_error, dense, inner, result = self.solver.step(
            terms, t0, t1, y0, args, state.solver, jumped
        )
        sensitivities, excess = self._advance(terms, t0, t1, y0, args, state.sensitivities)
        allowed = self.atol + self.rtol * jnp.maximum(abs(y0), abs(y1))
        y_error = jnp.maximum(abs(y_error), excess * allowed * (jnp.arange(len(y0)) < self.size))
        return y1, y_error, dense, _State(inner, sensitivities), result

    def _first(self, y: Array) -> Array:
        first = np.zeros((1 + len(self.varied), len(y)), y.dtype)
        first[0, : self.size] = _random_direction((self.size,), seed=0)
        return jnp.asarray(first)

    def _advance(
        self, terms: Any, t0: Real, t1: Real, y0: Array, args: list[Array], before: Array
    ) -> tuple[Array, Array]:
        """The sensitivities after the step, and their largest error over its tolerance."""

        def step(y: Array, chosen: list[Array]) -> tuple[Array, Array]:
            now = _replaced(args, self.varied, chosen)
            afresh = self.solver.init(terms, t0, t1, y, now)
            return self.solver.step(terms, t0, t1, y, now, afresh, True)[:2]

        chosen = [args[i] for i in self.varied]
        directions = [self._directions(x, row) for row, x in enumerate(chosen, 1)]
        after, errors = jax.vmap(lambda *tangents: jax.jvp(step, (y0, chosen), tangents)[1])(
            before, directions
        )

        # The start's has no unit, so it is followed far down: it may grow again.
        eps = epsilon(y0)
        least = jnp.where(jnp.arange(len(before))[:, None] == 0, eps**1.5, self.atol)
        sizes = jnp.maximum(abs(before), abs(after))
        sizes += _SMALL_ENTRY * sizes.max(1, keepdims=True)
        allowed = least + max(self.rtol, min(_LOOSER * self.rtol, _LOOSEST)) * sizes
        excess = jnp.sqrt(jnp.mean((errors / allowed)[:, : self.size] ** 2, axis=1))
        # Shorter steps cure neither a derivative that does not exist, nor a jump in time.
        curable = ~jnp.isnan(excess) & (t1 - t0 > _SHORTEST_STEP * eps * abs(t1))

        after = jnp.where(jnp.isfinite(after), after, 0)
        after = after.at[0].divide(jnp.maximum(abs(after[0]).max(), 1))
        return after + _SMALL_ENTRY * eps**1.5 * self._first(y0), jnp.where(
            curable, excess, 0
        ).max()

    def _directions(self, value: Array, row: int) -> Array:
        """The change in one input that each sensitivity is to: none but in its own row."""
        direction = np.zeros((1 + len(self.varied), *value.shape), value.dtype)
        direction[row] = _random_direction(value.shape, seed=row)
        return jnp.asarray(direction) * jnp.maximum(abs(value), 1)


def _random_direction(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """With no entry near zero."""
    random = np.random.default_rng(seed)
    return random.choice([-1, 1], shape) * random.uniform(0.5, 1, shape)
