"""Integrating a model until it is near enough to a root for Newton's method to take over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.numerics.ode.stepping import next_length
from mfjax.runtime.tracing import Real, epsilon, select
from mfjax.solvers.general.newton import Polished, System, polish, shifted_solver
from mfjax.solvers.status import Code, first_of

_ORDER = 3  # of Kvaerno3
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


def of_shares(start: Array) -> Accuracy:
    """For a state of shares, which has no seeds. A front may take steps for each entry."""
    eps = epsilon(start)
    return Accuracy(max(1e-5, 100 * eps), max(1e-9, 10 * eps), 20_000 + 20 * len(start))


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


class Arrival(NamedTuple):
    """Where an integration ended, after what time, and with what status.

    Attributes:
        polished: The root from there, if that was asked for.
    """

    state: Array
    time: Array
    code: Array
    polished: Polished


class _Progress(NamedTuple):
    arrival: Arrival  # with the time in units of the fastest rate
    length: Array  # of the next step
    steps: Array
    goes_on: Array


def approach(
    system: System, departure: Departure, accuracy: Accuracy, should_solve: Real, polishes: bool
) -> Arrival:
    """Follow the model's own field until Newton's step is short. A small drift says little.

    If it `polishes`, that test is the first step of `polish`, which saves compiling another.
    """
    (_, atol, max_steps), start = accuracy, system.start
    eps, scale, rate = epsilon(start), _scale(start), _fastest_rate(system)
    huge = 1e6 * float(jnp.finfo(start.dtype).max) ** 0.1  # its powers do not overflow
    last_time = 1e3 * huge  # late enough for a steady drift to escape
    attempt = _attempt(system, departure, accuracy, rate)

    def newton_from(y: Array) -> Polished:
        def is_short(step: Array) -> Array:
            close = (abs(step) <= handover(y) * abs(y) + atol).all()
            covered = abs(y - departure.state).max()
            moved_on = (abs(step) <= _PROGRESS * covered + 4 * eps * abs(y)).all()
            return close & (moved_on | ~departure.rejected)

        if polishes:
            return polish(system, y, is_short)
        return Polished(y, jnp.array(False), is_short(system.inverse(y)(system.own(y))))

    def advance(last: _Progress) -> _Progress:
        y, time, *_ = last.arrival
        value, polished = system.own(y), newton_from(y)
        has_escaped = ~((abs(y) < huge * scale) & jnp.isfinite(value)).all()
        code = first_of(
            (has_escaped, Code.DIVERGED),
            (polished.is_near, Code.OK),
            ((abs(value) <= rate * atol).all(), Code.DEGENERATE),
            (True, Code.NOT_SETTLED),
        )
        goes_on = ~has_escaped & ~polished.is_near & (last.steps < max_steps) & (time < last_time)
        after, error = attempt(last.length, y)
        y, time = select(goes_on & (error < 1), (after, time + last.length), (y, time))
        length = jnp.minimum(next_length(last.length, error, _ORDER), last_time)
        return _Progress(Arrival(y, time, code, polished), length, last.steps + 1, goes_on)

    zero, no = jnp.zeros((), start.dtype), jnp.array(False)
    here = Arrival(departure.state, zero, first_of(), Polished(departure.state, no, no))
    first = _Progress(here, zero + _FIRST_STEP, jnp.int32(0), jnp.asarray(should_solve))
    arrival = lax.while_loop(lambda last: last.goes_on, advance, first).arrival
    return arrival._replace(time=arrival.time / rate)


def _attempt(system: System, departure: Departure, accuracy: Accuracy, rate: Array) -> Callable:
    """From the length of a step and its start, to its end and its error over the tolerance."""
    # Imported here, so that `mfjax solve` does not wait for what it rarely needs.
    import diffrax

    from mfjax.numerics.ode.implicit import StructuredESDIRK

    def field(t: Real, y: Array, args: None) -> Array:
        return system.own(y) / rate

    def solver_at(t: Real, y: Array, args: None, shift: Real) -> Any:
        solve = shifted_solver(system.model, system.unravel(y), shift * rate)
        return lambda right: solve(rate * right)

    rtol, atol, _ = accuracy
    solver = StructuredESDIRK(diffrax.Kvaerno3(), solver_at, rtol, atol)

    # An implicit method damps a growing deviation that is below its tolerance. So beside an
    # unstable root, errors are held to `rtol` of the distance from it.
    deviation = abs(departure.state - departure.root).max()
    finest = jnp.where(departure.unstable, jnp.minimum(atol, _SEED_SHARE * deviation), atol)
    centre = jnp.where(departure.unstable, departure.root, 0)
    rounding = 4 * epsilon(centre) * abs(centre) / rtol

    def attempt(length: Array, y0: Array) -> tuple[Array, Array]:
        y1, error = solver.step_with_error(field, 0 * length, length, y0, None)
        sizes = (jnp.minimum(abs(y), abs(y - centre) + rounding) for y in (y0, y1))
        return y1, jnp.sqrt(jnp.mean((error / (finest + rtol * jnp.maximum(*sizes))) ** 2))

    return attempt


def _scale(start: Array) -> Array:
    return jnp.where(start.any(), abs(start).max(), 1)


def _fastest_rate(system: System) -> Array:
    """Time is counted in this, so that the steps do not depend on the user's unit."""
    start, scale = system.start, _scale(system.start)
    direction = scale * jnp.cos(jnp.arange(start.size, dtype=start.dtype))
    value, slope = jax.jvp(system.own, (start,), (direction,))
    rate = (abs(value) + abs(slope)).max() / scale
    return jnp.where((rate > 0) & (rate < jnp.inf), rate, 1)
