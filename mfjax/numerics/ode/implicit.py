"""diffrax's implicit methods, with any means of solving with the Jacobian.

diffrax forms and factors the Jacobian whole, and for the derivatives of a stage takes no other
solver. It also holds rates to the tolerance of the state, which near rest their rounding exceeds.
So the stages are solved here, from its tableaux.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real
from mfjax.numerics.derivatives import implicit_root

Solver = Callable[[Array], Array]

_MAX_CORRECTIONS = 10  # of one stage; then a shorter step is quicker
_SMALL_CORRECTION = 0.03  # of the tolerance, as in Hairer and Wanner's codes


class _Chord(NamedTuple):
    y: Array
    size: Array  # of the last correction, over the tolerance
    is_shrinking: Real
    corrections: Real


class StructuredESDIRK(diffrax.AbstractAdaptiveSolver):
    """A stiffly accurate method of diffrax, on a flat state.

    Attributes:
        method: One of those of Kvaerno.
        solver_at: From (t, y, args, shift) to a linear function that solves (J - shift) x = b.
        rtol: The tolerance of the steps.
        atol: Likewise.
        differentiable: Whether the stages have derivatives. That takes longer to trace.
    """

    method: Any
    solver_at: Callable[[Real, Array, PyTree, Real], Solver] = eqx.field(static=True)
    rtol: Real
    atol: Real
    differentiable: bool = False

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: Any) -> int | None:
        return self.method.order(terms)

    def func(self, terms: Any, t0: Real, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> None:
        return None

    def step(
        self,
        terms: Any,
        t0: Real,
        t1: Real,
        y0: Array,
        args: PyTree,
        solver_state: None,
        made_jump: Real,
    ) -> tuple:
        tableau, length = self.method.tableau, jnp.asarray(t1 - t0, y0.dtype)
        diagonal, stages = float(tableau.a_diagonal[-1]), len(tableau.b_sol)
        weight = diagonal * length

        def stage_solver(t: Real, y: Array) -> Solver:
            """Of (1 - weight J) x = b. A point of a batch that has finished takes steps of 0."""
            shift = lax.stop_gradient(1 / jnp.maximum(weight, jnp.finfo(y.dtype).tiny ** 0.25))
            solve = self.solver_at(*lax.stop_gradient((t, y, args)), shift)
            return lambda right: solve(-shift * right)

        def stage(slopes: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            number, weights, predictor, fraction = row
            t, known = jnp.where(fraction == 1, t1, t0 + fraction * length), y0 + weights @ slopes

            def residual(y: Array) -> Array:
                return y - known - weight * terms.vf(t, y, args)

            guess = known + diagonal * predictor @ slopes
            y, converged = self._root(residual, guess, chord, y0)
            if self.differentiable:
                y = implicit_root(residual, y, stage_solver(t, y))
            return slopes.at[number].set((y - known) / diagonal), (y, converged)

        chord = stage_solver(t0, y0)
        first = jnp.zeros((stages, len(y0)), y0.dtype).at[0].set(length * terms.vf(t0, y0, args))
        rows: Any = (
            np.arange(1, stages),
            tableau_matrix(tableau.a_lower, stages, y0.dtype),
            tableau_matrix(tableau.a_predictor, stages, y0.dtype),
            tableau.c.astype(jnp.result_type(t0)),
        )
        slopes, roots = lax.scan(stage, first, rows)
        ys, converged = roots
        # The estimate of a stiff entry's error is far too large until it is damped as that is.
        error = chord(tableau.b_error.astype(y0.dtype) @ slopes)
        dense = {"y0": y0, "y1": ys[-1], "k0": slopes[0], "k1": slopes[-1]}
        error = jnp.where(converged.all(), error, jnp.inf)
        return ys[-1], error, dense, None, diffrax.RESULTS.successful

    def _root(
        self, residual: Solver, guess: Array, solve: Solver, y0: Array
    ) -> tuple[Array, Array]:
        """By Newton's method with one Jacobian. If that fails, a harmless value."""
        guess, y0 = lax.stop_gradient((guess, y0))

        def correct(last: _Chord) -> _Chord:
            correction = solve(lax.stop_gradient(residual(last.y)))
            allowed = self.atol + self.rtol * jnp.maximum(abs(y0), abs(last.y))
            size = jnp.sqrt(jnp.mean((correction / allowed) ** 2))
            return _Chord(last.y - correction, size, size < last.size, last.corrections + 1)

        def goes_on(last: _Chord) -> Array:
            may_converge = last.is_shrinking & (last.corrections < _MAX_CORRECTIONS)
            return may_converge & (last.size > _SMALL_CORRECTION)

        last = lax.while_loop(
            goes_on, correct, _Chord(guess, jnp.full((), jnp.inf, y0.dtype), True, 0)
        )
        converged = last.size <= _SMALL_CORRECTION
        return jnp.where(converged, last.y, y0), converged


def with_integrals(solve: Solver, size: int, shift: Real) -> Solver:
    """For values that hold integrals after the `size` entries of the state.

    Nothing depends on those, so Newton's corrections make up for their rows.
    """
    return lambda right: jnp.concat([solve(right[:size]), right[size:] / -shift])


def tableau_matrix(rows: tuple[np.ndarray, ...], stages: int, dtype: np.dtype) -> np.ndarray:
    return np.array([np.pad(row, (0, stages - len(row))) for row in rows], dtype)
