"""`trajectory`: how a model's state moves in time."""

import dataclasses
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError, check_count
from mfjax.models.base import Model
from mfjax.models.parameters import Domain, as_parameter
from mfjax.numerics.tracing import PyTree, Real, can_see, float_type, visible
from mfjax.solvers.general.schedule import Schedule, converted, refuse_near
from mfjax.solvers.general.transient import integrate
from mfjax.solvers.methods import method_for, prepared
from mfjax.solvers.result import Path, as_time
from mfjax.solvers.status import Code

_OUT_OF_IMPLICIT_STEPS = (
    "The implicit integrator ran out of steps, or the state diverged. Try earlier `times`; or for "
    "a long run, raise `max_steps`."
)


def trajectory(
    model: Model,
    times: Real,
    initial: Any = None,
    schedule: Schedule | None = None,
    *,
    levels: int | None = None,
    stiff: bool | None = None,
    max_steps: int = 65_536,
    throw: bool = True,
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
        levels: For a farm, the longest queue that the state holds. If the values can be
            seen it grows as needed; under `jit` or `vmap` it is 128.
        stiff: Whether to use an implicit method. By default the explicit one is tried first,
            and is the only one under `jit` or `vmap`.
        max_steps: The most steps to take.
        throw: Whether to raise when there is no answer, or to give a `status` and NaN.

    Example:
        ```python
        times = jnp.linspace(0, 24, 97)
        daily = {"arrival_rate": lambda t: 4 + 2 * jnp.sin(2 * jnp.pi * t / 24)}
        mf.trajectory(mf.paper_model("IV"), times, schedule=daily).mean_queue
        ```
    """
    model = prepared(model)
    times = checked_times(times, model)
    changes = converted(model, schedule, times)
    method = method_for(model)
    start = method.starting_state(model, initial, levels)
    max_steps = check_count("max_steps", max_steps)

    def run(start: PyTree, implicit: bool) -> Path:
        path, invalid_at = integrate(method, model, times, start, changes, implicit, max_steps)
        t = visible(invalid_at)
        if changes is not None and t is not None and not np.isnan(t):
            refuse_near(model, changes, float(t), times)
        return path

    def attempt(implicit: bool) -> Path:
        if levels is not None:
            return run(start, implicit)
        can_retry = can_see((model, times, start, changes))
        return method.deep_enough(
            model, partial(run, implicit=implicit), start, implicit, can_retry
        )

    path = attempt(bool(stiff))
    if stiff is None and visible(path.code) == Code.OUT_OF_STEPS:
        path = attempt(True)
    if (stiff or stiff is None) and visible(path.code) == Code.OUT_OF_STEPS:
        path = dataclasses.replace(path, _explanation=_OUT_OF_IMPLICIT_STEPS)
    return path.enforced() if throw else path


def checked_times(times: Real, model: Model) -> Array:
    """`times` as an array, if they are finite, increasing and not negative."""
    times = as_parameter("times", as_time(model, "times", times))
    if times.ndim != 1 or not times.size:
        raise InputError(f"times has shape {times.shape}: pass a list, as jnp.linspace(0, 9, 50).")
    Domain(minimum=0).check("times", times)
    if (seen := visible(times)) is not None and (np.diff(seen) < 0).any():
        at = np.argmax(np.diff(seen) < 0)
        raise InputError(f"times go back from {seen[at]:g} to {seen[at + 1]:g}. Sort them.")
    return jnp.asarray(times, float_type(model))
