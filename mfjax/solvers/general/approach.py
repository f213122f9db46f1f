"""Integrating a model until it is near enough to a root for Newton's method to take over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.numerics.tracing import Real, epsilon
from mfjax.solvers.general.newton import System, flat_solver
from mfjax.solvers.status import Code, first_of

_FIRST_STEP = 0.1  # in units of the fastest rate
_SEED_SHARE = 1e-3  # of a seed or a deviation, which the absolute tolerance stays below
_PROGRESS = 0.01  # after a rejected root, the distance left must be this share of that covered


class Accuracy(NamedTuple):
    rtol: float
    atol: Real
    max_steps: int


ROUGH = Accuracy(rtol=1e-2, atol=1e-4, max_steps=2_000)
"""For a model with one attractor, which every path reaches."""


def faithful(start: Array) -> Accuracy:
    """For any model. It does not round away a seed, such as the first infection."""
    eps, scale = epsilon(start), _scale(start)
    seed = jnp.where(start == 0, scale, abs(start)).min()
    atol = jnp.minimum(eps**0.7 * scale, _SEED_SHARE * seed)
    return Accuracy(rtol=max(1e-6, 100 * eps), atol=atol, max_steps=20_000)


def handover(x: Array) -> float:
    """The relative distance from a root at which Newton's method takes over."""
    return max(1e-3, epsilon(x) ** 0.3)


class Departure(NamedTuple):
    """Where an integration begins.

    Attributes:
        state: The flat state.
        rejected: Whether a root was found from there, and turned down.
        unstable: Whether that was for being unstable.
        root: That root.
    """

    state: Array
    rejected: Real
    unstable: Real
    root: Array


def approach(
    system: System, departure: Departure, accuracy: Accuracy, should_solve: Real
) -> tuple[Array, Array, Array]:
    """Follow the model's own field: the state at the end, the time taken, and a status."""
    # Imported here, so that `mfjax solve` does not wait for what it rarely needs.
    import diffrax

    from mfjax.numerics.stiff import DeviationController, chord_method
    from mfjax.numerics.structured import StructuredESDIRK

    (rtol, atol, max_steps), start = accuracy, system.start
    eps, scale, rate = epsilon(start), _scale(start), _fastest_rate(system)
    huge = 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1  # its powers do not overflow

    def escaped(y: Array, value: Array) -> Array:
        return ~((abs(y) < huge * scale) & jnp.isfinite(value)).all()

    def arrived(t: Real, y: Array, args: None, **unused: Any) -> Array:
        # A small drift says little of the distance to a root. Newton's step does.
        value = system.own(y)
        distance = abs(system.inverse(y)(value))
        close = (distance <= handover(y) * abs(y) + atol).all()
        covered = abs(y - departure.state).max()
        moved_on = (distance <= _PROGRESS * covered + 4 * eps * abs(y)).all()
        return ~should_solve | close & (moved_on | ~departure.rejected) | escaped(y, value)

    def solver_at(t: Real, y: Array, args: None, shift: Real) -> Any:
        solve: Any = flat_solver(system.model, system.unravel(y), shift * rate)
        return lambda right: solve(rate * right)

    solver: Any = diffrax.Kvaerno3(root_finder=chord_method(rtol, atol))
    if system.model.has_jacobian_solver(system.unravel(start)):
        solver = StructuredESDIRK(diffrax.Kvaerno3(), solver_at, rtol, atol)

    # An implicit method damps a growing deviation that is below its tolerance.
    deviation = abs(departure.state - departure.root).max()
    finest = jnp.where(departure.unstable, jnp.minimum(atol, _SEED_SHARE * deviation), atol)
    centre = jnp.where(departure.unstable, departure.root, 0)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: system.own(y) / rate),
        solver,
        t0=0.0,
        t1=1e3 * huge,  # long enough for a steady drift to escape
        dt0=_FIRST_STEP,
        y0=departure.state,
        stepsize_controller=DeviationController(rtol, finest, centre=centre),
        event=diffrax.Event(arrived),
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    end, time = solution.ys[0], (solution.ts[0] / rate).astype(start.dtype)
    value = system.own(end)
    code = first_of(
        (escaped(end, value), Code.DIVERGED),
        (solution.result == diffrax.RESULTS.event_occurred, Code.OK),
        ((abs(value) <= rate * atol).all(), Code.DEGENERATE),
        (True, Code.NOT_SETTLED),
    )
    return end, time, code


def _scale(start: Array) -> Array:
    return jnp.where(start.any(), abs(start).max(), 1)


def _fastest_rate(system: System) -> Array:
    """Time is counted in this, so that the steps do not depend on the user's unit."""
    start, scale = system.start, _scale(system.start)
    direction = scale * jnp.cos(jnp.arange(start.size, dtype=start.dtype))
    value, slope = jax.jvp(system.own, (start,), (direction,))
    rate = (abs(value) + abs(slope)).max() / scale
    return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
