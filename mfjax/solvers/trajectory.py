"""`trajectory`: how a model's state moves in time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.errors import InputError, check_count, check_names
from mfjax.models.base import Model
from mfjax.models.farm import DEFAULT_LEVELS, Farm
from mfjax.models.parameters import Domain, as_parameter
from mfjax.numerics.closures import Closure
from mfjax.numerics.tracing import PyTree, Real, epsilon, float_type, visible, visible_tree
from mfjax.solvers.inspection import prepared
from mfjax.solvers.result import Path, summary
from mfjax.solvers.starts import padded, starting_state, valid_start
from mfjax.solvers.status import Code, Status, first_of

Schedule = Mapping[str, Callable[[Array], Real]] | Callable[[Array], Mapping[str, Real]]

_MAX_LEVELS = 8192
_MAX_STIFF_LEVELS = 1024  # an implicit step factors a dense matrix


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
            of t that returns `{name: value}`.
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
    changes = _changes(model, schedule, times)
    start = starting_state(model, initial, levels)
    max_steps, implicit = check_count("max_steps", max_steps), bool(stiff)
    grows = isinstance(model, Farm) and levels is None
    if grows:
        start = padded(start, max(DEFAULT_LEVELS, start.levels))
    while True:
        path = _integrate(model, times, start, changes, implicit, max_steps)
        code = visible(path.code)
        limit = _MAX_STIFF_LEVELS if implicit else _MAX_LEVELS
        if code == Code.OUT_OF_STEPS and stiff is None and not implicit:
            implicit = True
        elif code == Code.TOO_FEW_LEVELS and grows and start.levels < limit:
            start = padded(start, min(4 * start.levels, limit))
        else:
            return path.enforced() if throw else path


def checked_times(times: Real, model: Model) -> Array:
    """`times` as an array, if they are finite, increasing and not negative."""
    times = as_parameter("times", times)
    if times.ndim != 1 or not times.size:
        raise InputError(f"times has shape {times.shape}: pass a list, as jnp.linspace(0, 9, 50).")
    Domain(minimum=0).check("times", times)
    if (seen := visible(times)) is not None and (np.diff(seen) < 0).any():
        at = np.argmax(np.diff(seen) < 0)
        raise InputError(f"times go back from {seen[at]:g} to {seen[at + 1]:g}. Sort them.")
    return jnp.asarray(times, float_type(model))


def _changes(model: Model, schedule: Schedule | None, times: Array) -> Closure | None:
    """The schedule as a pytree: a function of time, with what it closes over as leaves."""
    if schedule is None:
        return None
    if not all(map(callable, schedule.values() if isinstance(schedule, Mapping) else [schedule])):
        raise InputError(
            f"schedule={schedule!r} is not valid: give each parameter a function of time, "
            "as {'arrival_rate': lambda t: 4 + jnp.sin(t)}."
        )

    def changes(t: Array) -> dict[str, Array]:
        values = (
            {k: f(t) for k, f in schedule.items()} if isinstance(schedule, Mapping) else schedule(t)
        )
        if not isinstance(values, Mapping):
            raise InputError("A schedule that is one function must return {parameter: value}.")
        check_names(values, model.parameters, "parameter")
        return {
            name: jnp.broadcast_to(jnp.asarray(value, t.dtype), np.shape(model.parameters[name]))
            for name, value in values.items()
        }

    try:
        converted = Closure(changes, jnp.zeros((), times.dtype))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The schedule must be written in JAX: use jnp.where for `if`, and jnp.sin for math.sin."
        ) from error
    if seen := visible_tree((times, jax.vmap(converted)(times))):
        for name, values in seen[1].items():
            domain = _scheduled_domain(model, name)
            at = np.argmin(domain.contains(values).reshape(len(times), -1).all(1))
            domain.check(f"At t={seen[0][at]:g}, the schedule's {name}", values[at])
    return converted


def _scheduled_domain(model: Model, name: str) -> Domain:
    """A rate that must be positive at equilibrium may pause for a while."""
    return model.domains[name]._replace(positive=False)


@partial(jax.jit, static_argnames=("stiff", "max_steps"))
def _integrate(
    model: Model, times: Array, start: PyTree, changes: Closure | None, stiff: bool, max_steps: int
) -> Path:
    def at(t: Array) -> Model:
        return model if changes is None else model.assign(changes(t.astype(times.dtype)))

    def field(t: Real, both: tuple[PyTree, Array], _: None) -> tuple[PyTree, Array]:
        now, state = at(t), both[0]
        # The second part counts the arrivals that the cut turns away.
        lost = now.arrival_rate * now.turned_away(state) if isinstance(now, Farm) else 0
        rates = now.vector_field(state), lost
        return jax.tree.map(lambda rate: jnp.asarray(rate, times.dtype), rates)

    valid = model.valid() & valid_start(model, start) & (jnp.diff(times, prepend=0) >= 0).all()
    if changes is not None:
        for name, values in jax.vmap(changes)(times).items():
            valid &= _scheduled_domain(model, name).contains(values).all()
    # An invalid point takes no steps, and gets harmless values: an implicit step of its batch
    # would raise on a NaN.
    given, stops = model, jnp.where(valid, times, 0)
    model = jax.tree.map(lambda x: jnp.where(valid, x, 1), model)
    start = jax.tree.map(lambda x: jnp.where(valid, x, 0), start)

    eps = epsilon(times)
    tolerance = max(1e-9, 10 * eps)
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance * _smallness(model, start))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        t0=0.0,
        t1=stops[-1],
        dt0=None,
        y0=(start, jnp.zeros((), times.dtype)),
        saveat=diffrax.SaveAt(ts=stops),
        stepsize_controller=diffrax.ClipStepSizeController(
            controller, step_ts=jax.lax.stop_gradient(stops)
        ),
        adjoint=diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    states, lost = solution.ys
    values = jax.vmap(lambda t, x: summary(at(t), at(t).moments(x)))(times, states)
    cut_short = isinstance(model, Farm) and lost[-1] > 10 * tolerance * values["mean_queue"].max()
    code = first_of(
        (~valid, Code.INVALID),
        (solution.result != diffrax.RESULTS.successful, Code.OUT_OF_STEPS),
        (cut_short, Code.TOO_FEW_LEVELS),
    )
    values, states = Status(code, given).mask((values, states))
    return Path(values, states, given, code, times)


def _smallness(model: Model, start: PyTree) -> Real:
    """The size below which an entry of the state is as good as zero."""
    if isinstance(model, Farm):
        return 1e-3
    sizes = jax.lax.stop_gradient(abs(ravel_pytree(start)[0]))
    return 1e-3 * jnp.minimum(jnp.where(sizes > 0, sizes, 1).min(), 1).clip(epsilon(start) ** 2)
