"""diffrax's implicit methods and their error control, adapted to states near rest."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from mfjax.numerics.tracing import PyTree, Real, epsilon

_NEGLIGIBLE_CORRECTION = 0.1  # of the tolerance; a smaller one may be only rounding


def chord_method(rtol: Real, atol: Real) -> diffrax.VeryChord:
    """Newton's method with one Jacobian a step, which does not take rounding for divergence."""
    return diffrax.VeryChord(rtol, atol, norm=_size_of_correction)


def _size_of_correction(correction: PyTree) -> Array:
    size = optimistix.rms_norm(correction)
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0, size)


class Stiff(diffrax.Kvaerno5):
    """Kvaerno's method of order 5, for a flat state.

    diffrax solves for the rates at each stage, and holds them to the tolerances that were meant
    for the state. Near rest, rounding alone exceeds those if rates are large, and no step
    converges. An error in a rate matters only times the step, so here it is judged that way.
    """

    def __init__(self, rtol: Real, atol: Real, scan_kind: Any) -> None:
        self.root_finder = chord_method(rtol, atol)
        self.scan_kind = scan_kind

    def step(self, terms: Any, t0: Real, t1: Real, y0: Array, *rest: PyTree) -> Any:  # type: ignore[override]
        chord: Any = self.root_finder
        allowed = lax.stop_gradient((chord.atol + chord.rtol * abs(y0)) / (t1 - t0))
        scaled = eqx.tree_at(lambda s: s.root_finder.atol, self, allowed.astype(y0.dtype))
        return diffrax.Kvaerno5.step(scaled, terms, t0, t1, y0, *rest)


class DeviationController(diffrax.PIDController):
    """Holds errors to `rtol` of the distance from `centre`, where that is less than the state."""

    centre: Array = eqx.field(kw_only=True)

    def adapt_step_size(self, t0: Real, t1: Real, y0: Array, y1: Array, *rest: PyTree) -> Any:  # type: ignore[override]
        rounding = 4 * epsilon(y0) * abs(self.centre) / self.rtol
        before, after = (jnp.minimum(abs(y), abs(y - self.centre) + rounding) for y in (y0, y1))
        return super().adapt_step_size(t0, t1, before, after, *rest)
