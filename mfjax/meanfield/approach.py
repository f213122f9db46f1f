"""Integrating a model until it is near enough to a root for Newton's method to take over.

Explicit steps come first, since they take no linear solves. If the model is stiff they stall, and
implicit steps go on from there. Either ends when the state has hardly moved for the last fifth of
the time. A slow mode can hide from that test, but then Newton's root is far away and is rejected.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.status import Code, first_of
from mfjax.meanfield.flat import shifted_solver
from mfjax.meanfield.integrator import Choices
from mfjax.meanfield.newton import System

_MOST_EXPLICIT_STEPS = 1000  # they cost as much as the implicit steps of a typical stiff model
_MOST_CHOSEN_STEPS = 10**6
_ABOVE_NOISE = 30  # tolerances
_FIRST_STEP = 0.1  # over the typical rate
_HEAD_START = 40  # in the same units; it counts as elapsed, so that a few steps are never enough
_SEED_SHARE = 1e-3  # of a seed or a deviation, which the absolute tolerance stays below
_PROGRESS = 0.01  # after a rejected root, the last movement must be this share of all since then


class Accuracy(NamedTuple):
    """The tolerances of an integration's steps.

    Attributes:
        noise: For a solver that the caller chose, the number of tolerances by which the state may
            keep moving at rest. The default implicit steps come to rest exactly, and have 0.
    """

    rtol: float
    atol: Real
    max_steps: int
    noise: float = 0

    def near(self, x: Array) -> Array:
        """Return, for each entry, the distance from a root at which Newton's method takes over."""
        relative = jnp.maximum(max(1e-3, epsilon(x) ** 0.3), self.noise * self.rtol)
        return relative * abs(x) + max(self.noise, 1) * self.atol

    def with_choices(self, choices: Choices, start: Array) -> "Accuracy":
        """Return the accuracy of what the caller chose, if anything. That may be explicit."""
        if choices.solver is None and choices.stepsize_controller is None:
            return self
        rtol, atol = choices.tolerances(*faithful(start)[:2])
        return Accuracy(rtol, atol, _MOST_CHOSEN_STEPS, _ABOVE_NOISE)


ROUGH = Accuracy(rtol=1e-2, atol=1e-4, max_steps=2_000)
"""For a model with one attractor, which every path reaches."""


def faithful(start: Array) -> Accuracy:
    """Return the accuracy for any model. It keeps a tiny *seed*, such as the first infection."""
    eps, scale = epsilon(start), _scale(start)
    seed = jnp.where(start == 0, scale, abs(start)).min()
    atol = jnp.minimum(eps**0.7 * scale, _SEED_SHARE * seed)
    return Accuracy(rtol=max(1e-6, 100 * eps), atol=atol, max_steps=20_000)


def of_shares(start: Array) -> Accuracy:
    """Return the accuracy for a farm, which has no seeds. A front takes steps at each level."""
    eps = epsilon(start)
    return Accuracy(max(1e-5, 100 * eps), max(1e-9, 10 * eps), 20_000 + 20 * len(start))


class Arrival(NamedTuple):
    """Where an integration ended, the time since the model's start, and a status.

    Attributes:
        rate: A typical one at the start. Steps and times follow it, so no unit of time matters.
    """

    state: Array
    elapsed: Array
    code: Array
    rate: Array


class Rejection(NamedTuple):
    """Whether a root was found and turned down, whether for being unstable, and that root."""

    has_happened: Real
    was_unstable: Real
    root: Array


def not_yet_left(system: System) -> Arrival:
    """Return the start, as the end of an integration that has not arrived."""
    rate = system.typical_rate(system.start)
    return Arrival(system.start, _HEAD_START / rate, jnp.int8(Code.NOT_SETTLED), rate)


def approach_explicitly(system: System, accuracy: Accuracy, should_solve: Real) -> Arrival:
    """Follow the model's own field by Tsit5, for a limited number of steps."""
    import diffrax  # here, so that `mfjax solve` does not wait for what it rarely needs

    from mfjax.numerics.ode.controllers import UntilStill

    def tolerance(y: Array) -> Array:
        """At its limit of stability the method leaves noise of about its own tolerance."""
        return accuracy.near(y) + _ABOVE_NOISE * accuracy.atol

    departure, bound = not_yet_left(system), _bound(system.start)
    steps = diffrax.PIDController(accuracy.rtol, accuracy.atol)
    steps = Choices().controller(steps, _FIRST_STEP / departure.rate)
    controller = UntilStill(steps, tolerance, departure.elapsed, bound)
    state, time, found = _integrate(
        system, departure, diffrax.Tsit5(), controller, None, _MOST_EXPLICIT_STEPS, should_solve
    )
    has_arrived = (found.result == diffrax.RESULTS.event_occurred) & (abs(state) < bound).all()
    code = first_of((~has_arrived, Code.NOT_SETTLED))
    return Arrival(state, departure.elapsed + time, code, departure.rate)


def approach(
    system: System,
    departure: Arrival,
    rejection: Rejection,
    accuracy: Accuracy,
    choices: Choices,
    should_solve: Real,
) -> Arrival:
    """Go on from an earlier arrival, by implicit steps or by those that the caller chose."""
    import diffrax

    from mfjax.numerics.ode.controllers import RelativeTo, UntilStill

    (rtol, atol), eps = choices.tolerances(*accuracy[:2]), epsilon(system.start)
    rate, bound = departure.rate, _bound(system.start)

    def has_escaped(t: Real, y: Array, args: None, **_: Any) -> Array:
        return ~((abs(y) < bound) & jnp.isfinite(system.own(y))).all()

    def tolerance(y: Array) -> Array:
        since_rejection = _PROGRESS * abs(y - departure.state).max() + 4 * eps * abs(y)
        return jnp.minimum(
            accuracy.near(y), jnp.where(rejection.has_happened, since_rejection, jnp.inf)
        )

    def solver_at(t: Real, y: Array, args: None, shift: Real) -> Any:
        return shifted_solver(system.model, system.unravel(y), shift)

    # An implicit method damps a growing deviation that is below its tolerance. So beside an
    # unstable root, errors are held to `rtol` of the distance from it.
    deviation = abs(departure.state - rejection.root).max()
    finest = jnp.where(rejection.was_unstable, jnp.minimum(atol, _SEED_SHARE * deviation), atol)
    centre = jnp.where(rejection.was_unstable, rejection.root, 0)
    steps = RelativeTo(diffrax.PIDController(rtol, finest), centre)
    steps = choices.controller(steps, _FIRST_STEP / rate)

    is_there = (departure.code == Code.OK) & ~rejection.has_happened
    state, time, found = _integrate(
        system,
        departure,
        choices.method(diffrax.Kvaerno3(), solver_at, rtol, atol),
        UntilStill(steps, tolerance, departure.elapsed, bound),
        diffrax.Event(has_escaped),
        accuracy.max_steps,
        should_solve & ~is_there,
    )
    code = first_of(
        (~should_solve | has_escaped(time, state, None), Code.DIVERGED),
        (is_there | (found.result == diffrax.RESULTS.event_occurred), Code.OK),
        ((abs(system.own(state)) <= rate * atol).all(), Code.DEGENERATE),
        (True, Code.NOT_SETTLED),
    )
    return Arrival(state, departure.elapsed + time, code, rate)


def _integrate(
    system: System,
    departure: Arrival,
    solver: Any,
    controller: Any,
    event: Any,
    max_steps: int,
    should_solve: Real,
) -> tuple[Array, Array, Any]:
    """Return the last state, the time that it took, and diffrax's solution."""
    import diffrax

    # The end is late enough for a steady drift to escape.
    late = 1e3 * _bound(system.start) / _scale(system.start) / departure.rate
    found: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: system.own(y)),
        solver,
        t0=0 * late,
        t1=jnp.where(should_solve, late, 0),
        dt0=None,
        y0=departure.state,
        stepsize_controller=controller,
        event=event,
        adjoint=diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    state = jnp.where(should_solve, found.ys[0], departure.state)
    return state, jnp.where(should_solve, found.ts[0], 0), found


def _scale(start: Array) -> Array:
    return jnp.where(start.any(), abs(start).max(), 1)


def _bound(start: Array) -> Array:
    """Return the size at which a state has diverged. Its low powers do not overflow."""
    return 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1 * _scale(start)
