"""`trajectory`: how a model's state moves in time."""

import dataclasses
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.display import progress_bar, wants_progress
from mfjax.core.errors import InputError, check_count, check_length
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.model import Model
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.precision import in_float64
from mfjax.core.result import Path, Result, as_time
from mfjax.core.runtime.tracing import (
    PyTree,
    Real,
    as_floats,
    concrete_tree,
    concrete_value,
    float_type,
    is_concrete,
)
from mfjax.core.status import Code
from mfjax.meanfield.integrator import Choices, Integrator
from mfjax.meanfield.refined_path import expanded
from mfjax.meanfield.schedule import Schedule, applied, converted, refuse_near
from mfjax.meanfield.schedule_jumps import without_derivatives_in_jumps
from mfjax.meanfield.strategies import Method, PathRun
from mfjax.meanfield.transient import integrate
from mfjax.numerics.ode.explicit import STABLE_STEP
from mfjax.numerics.ode.progress import listening
from mfjax.verbs.methods import check_in_time, checked_size, checked_step, method_for, prepared

_MOST_STEPS = 10**8  # a derivative records the time of each
_MOST_SAVED = 2**29  # numbers, at all times together: 4 GB
_SAMPLED_TIMES = 4099  # a prime, which no period is likely to divide
_MOST_EXPLICIT_STEPS = 50_000  # which take as long as compiling the implicit ones
_OUT_OF_IMPLICIT_STEPS = (
    "The implicit integrator ran out of steps, or the state diverged. Try earlier `times`; or for "
    "a long run, raise `max_steps`."
)


@in_float64
def trajectory(
    model: Model,
    times: Real,
    initial: Any = None,
    schedule: Schedule | None = None,
    *,
    servers: int | None = None,
    terms: int = 1,
    levels: int | None = None,
    stiff: bool | None = None,
    solver: Any = None,
    stepsize_controller: Any = None,
    adjoint: Any = None,
    dt0: Any = None,
    max_steps: int = 65_536,
    throw: bool = True,
    progress: bool | None = None,
) -> Path:
    """Integrate dx/dt = f(x) from time 0, and give the measures at `times`.

    It is differentiable in the parameters, the start, and whatever the schedule closes
    over. An unstable system has a trajectory too.

    Args:
        model: Any model.
        times: Increasing times, from 0 up. Every one is stepped on, so a change in the
            schedule that lasts from one to the next is never missed.
        initial: The state at time 0: an earlier result, a state of the model, or for a farm
            the pair `(working, failed)` of tails from k = 0. By default the model's own.
        schedule: Parameters that change in time: `{name: function of t}`, or one function
            of t that returns `{name: value}`. Each value is checked wherever it is evaluated.
        servers: N, for the mean over many runs of a system of that size, and each measure's
            `standard_deviation` among them. The start is fixed, unless it is an earlier result
            with `servers`, whose fluctuations then carry on.
        terms: As for `equilibrium`. The second takes a state of 64 numbers at most, and no
            implicit steps.
        levels: For a farm, the longest queue that the state holds. If the values can be
            seen it grows as needed; under `jit` or `vmap` it is 128, or 32 with `servers`.
        stiff: Whether to use an implicit method. By default it is used if the rates are seen to
            be too far apart for the explicit one, or if that runs out of steps. Where `jit` or
            `vmap` hides the rates, only the explicit one is.
        solver: A solver of diffrax, in place of `Tsit5`, or of `Kvaerno5` if the rates are stiff.
        stepsize_controller: One of diffrax; by default a `PIDController` that leaves about seven
            digits. An adaptive one is made to step on `times`.
        adjoint: One of diffrax. The default has derivatives of any order in both modes, and
            controls their errors too.
        dt0: The first step; for `diffrax.ConstantStepSize`, every step.
        max_steps: The most steps to take.
        throw: Whether to raise when there is no answer, or to give a `status` and NaN.
        progress: Whether to show a progress bar; by default, on a terminal. There is none under
            `jit` or `vmap`.

    Example:
        ```python
        times = jnp.linspace(0, 24, 97)
        daily = {"arrival_rate": lambda t: 4 + 2 * jnp.sin(2 * jnp.pi * t / 24)}
        path = mf.trajectory(mf.paper_model("IV"), times, schedule=daily)
        print(f"{path.mean_queue.max():.3f} at time {times[path.mean_queue.argmax()]}")
        ```

        ```text
        1.647 at time 6.75
        ```
    """
    model = prepared(model)
    times = checked_times(times, model)
    changes = converted(model, schedule, times)
    method = method_for(model)
    servers, terms = checked_size(model, servers, terms)
    if servers is not None:
        method.checks.same_size(method.clock.mean(model), servers)
        model = method.series.without_singular_derivatives(model)
    earlier = None if servers is None else _fluctuations_of(initial)
    check_in_time(model)
    method.checks.equations(method.clock.mean(model), schedule is not None)
    start = method.starting_state(model, initial if earlier is None else earlier.centre, levels)
    if earlier is not None and not _is_laid_out_alike(earlier.centre, start):
        raise InputError(
            "initial is a result with `servers` of another kind of model, whose fluctuations "
            "cannot carry on. Pass `initial.state` for a fixed start."
        )
    integrator = Integrator(Choices(solver, stepsize_controller, adjoint, checked_step(model, dt0)))
    if solver is not None:
        if stiff is not None:
            raise InputError.of(
                "stiff", str(stiff), "chooses a solver, and one is given. Leave one out."
            )
        stiff = isinstance(solver, diffrax.AbstractImplicitSolver)
    if terms == 2:
        if stiff:
            raise InputError.of("terms", "2", "does not go with stiff steps. Use `terms=1`.")
        stiff = False
    max_steps = check_count("max_steps", max_steps, 1, _MOST_STEPS)

    can_retry = is_concrete((model, times, start, changes, servers))
    is_watched = can_retry and wants_progress(progress)

    def run(start: PyTree, implicit: bool) -> Path:
        check_length("times", times, _MOST_SAVED // sum(map(np.size, jax.tree.leaves(start))))
        if servers is not None:
            start = expanded(start, earlier, servers, terms, len(times))
        with progress_bar("integrating", is_watched) as report, listening(report):
            path, invalid_at = integrate(
                method,
                model,
                times,
                start,
                changes,
                integrator,
                implicit,
                max_steps,
                is_watched,
                servers,
            )
            t = concrete_value(invalid_at)
        if changes is not None and t is not None and not np.isnan(t):
            refuse_near(model, changes, float(t), times)
        return path

    def sampled() -> tuple[Model, float]:
        seen: Any = concrete_tree((model, changes, times[-1]))
        return _sampled(method, *seen), float(seen[-1])

    def attempt(implicit: bool) -> Path:
        if levels is not None:
            return run(start, implicit)
        whole = PathRun(
            partial(run, implicit=implicit),
            is_stiff=implicit,
            can_retry=can_retry,
            sampled=sampled,
            terms=0 if servers is None else terms,
            starts_as_usual=initial is None,
        )
        return method.cut_off.deep_enough_path(method.system(model), whole, start)

    is_stiff = _looks_stiff(model, times, max_steps) if stiff is None else bool(stiff)
    path = attempt(is_stiff)
    has_stalled = concrete_value(path.code) in (Code.OUT_OF_STEPS, Code.DISCONTINUOUS)
    if stiff is None and not is_stiff and has_stalled:
        # Implicit steps may pass what only looked like a jump. If not, the first status says more.
        again = attempt(True)
        is_no_better = path.code == Code.DISCONTINUOUS and again.code == Code.OUT_OF_STEPS
        path = path if is_no_better else again
    if (stiff or stiff is None) and concrete_value(path.code) == Code.OUT_OF_STEPS:
        path = dataclasses.replace(path, _explanation=_OUT_OF_IMPLICIT_STEPS)
    if changes is not None:
        outputs = {name: getattr(path, name) for name in ("values", "state", "_deviations")}
        path = dataclasses.replace(path, **without_derivatives_in_jumps(outputs, changes, times))
    return path.enforced() if throw else path


def _fluctuations_of(initial: Any) -> Fluctuations | None:
    """Those of an earlier result with `servers`."""
    return getattr(initial, "_fluctuations", None) if isinstance(initial, Result) else None


def _is_laid_out_alike(one: PyTree, other: PyTree) -> bool:
    """But for their depth."""
    first, second = (jax.tree.map(lambda x: np.shape(x)[:-1], tree) for tree in (one, other))
    return first == second


@partial(jax.jit, static_argnums=0)
def _sampled(method: Method, model: Model, changes: Any, last: Array) -> Model:
    def at(t: Array) -> Model:
        return method.dynamics(method.clock.at(applied(model, changes, t)[0], t))

    return jax.lax.map(at, jnp.linspace(0, last, _SAMPLED_TIMES, dtype=last.dtype))


def _looks_stiff(model: Model, times: Array, max_steps: int) -> bool:
    """Whether stability alone would take most of the explicit steps."""
    if (seen := concrete_tree((model, times))) is None:
        return False
    method = method_for(model)
    rate = method.states.fastest_rate(method.system(seen[0])) or 0
    return rate * seen[1][-1] / STABLE_STEP > min(max_steps, _MOST_EXPLICIT_STEPS)


def checked_times(times: Real, model: Model) -> Array:
    """`times` as an array, if they are finite, increasing and not negative."""
    times = as_parameter("times", as_time(model, "times", times))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times has shape {times.shape}: pass a list, as jnp.linspace(0, 9, 50).")
    Domain(minimum=0).check("times", times)
    if (seen := concrete_value(times)) is not None and (np.diff(seen) < 0).any():
        at = np.argmax(np.diff(seen) < 0)
        raise InputError(f"times go back from {seen[at]:g} to {seen[at + 1]:g}. Sort them.")
    return as_floats(times, float_type(model))
