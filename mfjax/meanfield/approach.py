"""Integrating a model until it is near enough to a root for Newton's method to take over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.status import Code, first_of
from mfjax.meanfield.integrator import Choices
from mfjax.meanfield.newton import System, shifted_solver

_MOST_CHOSEN_STEPS = 10**6
_ABOVE_NOISE = 30  # tolerances
_FIRST_STEP = 0.1  # in units of the fastest rate
_SEED_SHARE = 1e-3  # of a seed or a deviation, which the absolute tolerance stays below
_PROGRESS = 0.01  # after a rejected root, the distance left must be this share of that covered


class Accuracy(NamedTuple):
    rtol: float
    atol: Real
    max_steps: int
    margin: float = 1

    def near(self, x: Array) -> Array:
        """For each entry, the distance from a root at which Newton's method takes over."""
        relative = jnp.maximum(
            max(1e-3, epsilon(x) ** 0.3), (self.margin > 1) * self.margin * self.rtol
        )
        return relative * abs(x) + self.margin * self.atol

    def with_choices(self, choices: Choices, start: Array) -> "Accuracy":
        """An explicit solver takes many steps, and comes only as near as its tolerance."""
        if choices.solver is None and choices.stepsize_controller is None:
            return self
        rtol, atol = choices.tolerances(*faithful(start)[:2])
        return Accuracy(rtol, atol, _MOST_CHOSEN_STEPS, _ABOVE_NOISE)


ROUGH = Accuracy(rtol=1e-2, atol=1e-4, max_steps=2_000)
"""For a model with one attractor, which every path reaches."""


def faithful(start: Array) -> Accuracy:
    """For any model. It does not round away a seed, such as the first infection."""
    eps, scale = epsilon(start), _scale(start)
    seed = jnp.where(start == 0, scale, abs(start)).min()
    atol = jnp.minimum(eps**0.7 * scale, _SEED_SHARE * seed)
    return Accuracy(rtol=max(1e-6, 100 * eps), atol=atol, max_steps=20_000)


def of_shares(start: Array) -> Accuracy:
    """For a state of shares, which has no seeds. A front may take steps for each entry."""
    eps = epsilon(start)
    return Accuracy(max(1e-5, 100 * eps), max(1e-9, 10 * eps), 20_000 + 20 * len(start))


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


class Arrival(NamedTuple):
    """Where an integration ended, after what time, and with what status."""

    state: Array
    time: Array
    code: Array


def approach(
    system: System, departure: Departure, accuracy: Accuracy, choices: Choices, should_solve: Real
) -> Arrival:
    """Follow the model's own field until Newton's step is short. A small drift says little."""
    import diffrax  # here, so that `mfjax solve` does not wait for what it rarely needs

    from mfjax.numerics.ode.controllers import RelativeTo

    start, (rtol, atol) = system.start, choices.tolerances(*accuracy[:2])
    eps, scale, rate = epsilon(start), _scale(start), _fastest_rate(system)
    huge = 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1  # its powers do not overflow

    def has_escaped(t: Real, y: Array, args: None, **_: Any) -> Array:
        return ~(should_solve & ((abs(y) < huge * scale) & jnp.isfinite(system.own(y))).all())

    def is_near(t: Real, y: Array, args: None, **_: Any) -> Array:
        step, covered = abs(system.inverse(y)(system.own(y))), abs(y - departure.state).max()
        moved_on = (step <= _PROGRESS * covered + 4 * eps * abs(y)).all()
        return (step <= accuracy.near(y)).all() & (moved_on | ~departure.rejected)

    def solver_at(t: Real, y: Array, args: None, shift: Real) -> Any:
        return shifted_solver(system.model, system.unravel(y), shift)

    # An implicit method damps a growing deviation that is below its tolerance. So beside an
    # unstable root, errors are held to `rtol` of the distance from it.
    deviation = abs(departure.state - departure.root).max()
    finest = jnp.where(departure.unstable, jnp.minimum(atol, _SEED_SHARE * deviation), atol)
    centre = jnp.where(departure.unstable, departure.root, 0)
    controller = RelativeTo(diffrax.PIDController(rtol, finest), centre)
    found: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: system.own(y)),
        choices.method(diffrax.Kvaerno3(), solver_at, rtol, atol),
        t0=0 * rate,
        t1=1e3 * huge / rate,  # late enough for a steady drift to escape
        dt0=None,
        y0=departure.state,
        stepsize_controller=choices.controller(controller, _FIRST_STEP / rate),
        event=diffrax.Event((has_escaped, is_near)),
        adjoint=diffrax.ForwardMode(),
        max_steps=accuracy.max_steps,
        throw=False,
    )
    (escaped, arrived), (state,), (time,) = found.event_mask, found.ys, found.ts
    is_still = (abs(system.own(state)) <= rate * atol).all()
    cases = (escaped, Code.DIVERGED), (arrived, Code.OK), (is_still, Code.DEGENERATE)
    return Arrival(state, time, first_of(*cases, (True, Code.NOT_SETTLED)))


def _scale(start: Array) -> Array:
    return jnp.where(start.any(), abs(start).max(), 1)


def _fastest_rate(system: System) -> Array:
    """The first step and the last time follow this, so that no unit of time matters."""
    start, scale = system.start, _scale(system.start)
    direction = scale * jnp.cos(jnp.arange(start.size, dtype=start.dtype))
    value, slope = jax.jvp(system.own, (start,), (direction,))
    rate = (abs(value) + abs(slope)).max() / scale
    return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
