"""Parameters that change in time: converting a user's schedule, and checking its values."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.errors import InputError, check_names
from mfjax.core.model import Model
from mfjax.core.parameters import Domain
from mfjax.core.runtime.closures import Closure
from mfjax.core.runtime.tracing import Real, concrete_tree, float_type

Schedule = Mapping[str, Callable[[Array], Real]] | Callable[[Array], Mapping[str, Real]]

_SEARCHED_TIMES = 4096  # on each side of a step that met a bad value
_BLOCK = 1024  # times at which a schedule is evaluated in one call


def converted(model: Model, schedule: Schedule | None, times: Array) -> Closure | None:
    """The schedule as a pytree: a function of time, with what it closes over as leaves."""
    if schedule is None:
        return None
    if not all(map(callable, schedule.values() if isinstance(schedule, Mapping) else [schedule])):
        raise InputError.of(
            "schedule",
            repr(schedule),
            "is not valid: give each parameter a function of time, as {'arrival_rate': lambda t: "
            "4 + jnp.sin(t)}.",
        )

    def changes(t: Array) -> dict[str, Array]:
        values = (
            {k: f(t) for k, f in schedule.items()} if isinstance(schedule, Mapping) else schedule(t)
        )
        if not isinstance(values, Mapping):
            raise InputError("A schedule that is one function must return {parameter: value}.")
        model.check_switched_on(values)
        check_names(values, model.parameters, "parameter")
        values = {name: model.converted(name, value) for name, value in values.items()}
        return {
            name: jnp.broadcast_to(jnp.asarray(value, t.dtype), np.shape(model.parameters[name]))
            for name, value in values.items()
        }

    try:
        closure = Closure(changes, jnp.zeros((), times.dtype))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The schedule must be written in JAX: use jnp.where for `if`, and jnp.sin for "
            "math.sin; or call the host through jax.pure_callback."
        ) from error
    _check_at(model, closure, times)
    return closure


def applied(model: Model, changes: Closure | None, t: Array) -> tuple[Model, Array]:
    """The model at time t, and whether its values are valid. If not, it keeps its own."""
    values = {} if changes is None else changes(t)
    valid = jnp.array(True)
    for name, value in values.items():
        valid &= _domain(model, name).contains(value).all()
    own = model.parameters
    return model.assign({k: jnp.where(valid, x, own[k]) for k, x in values.items()}), valid


def refuse_near(model: Model, changes: Closure, t: float, times: Array) -> None:
    """Name the value that was not valid in the step that ended at t."""
    offsets = t * np.geomspace(1e-9, 1, _SEARCHED_TIMES)
    nearby = np.concat([[t], np.column_stack([t - offsets, t + offsets]).ravel()])
    _check_at(model, changes, jnp.minimum(jnp.asarray(nearby, times.dtype), times[-1]))
    raise InputError(f"Near t={t:g}, the schedule gives a value that is not valid. Bound it.")


def values_at(model: Model, changes: Closure, times: np.ndarray) -> dict[str, np.ndarray]:
    """Return the checked values of a schedule on the host, with the times on axis 0."""
    blocks = []
    for start in range(0, len(times), _BLOCK):  # of one size, which compiles once
        block = times[start : start + _BLOCK]
        padded = jnp.asarray(np.pad(block, (0, _BLOCK - len(block)), "edge"), float_type(model))
        values = jax.device_get(_values(changes, padded))
        _check_values(model, np.asarray(padded), values)
        blocks.append({name: x[: len(block)] for name, x in values.items()})
    return jax.tree.map(lambda *parts: np.concat(parts), *blocks)


def _domain(model: Model, name: str) -> Domain:
    """A rate that must be positive at equilibrium may pause for a while."""
    return model.domains[name]._replace(positive=False)


def _check_at(model: Model, changes: Closure, times: Array) -> None:
    """Refuse the first value that is not valid, if the values can be seen."""
    if seen := concrete_tree((times, _values(*lax.stop_gradient((changes, times))))):
        _check_values(model, *seen)


def _check_values(model: Model, times: np.ndarray, by_name: Mapping[str, np.ndarray]) -> None:
    for name, values in by_name.items():
        domain = _domain(model, name)
        at = np.argmin(domain.contains(values).reshape(len(times), -1).all(1))
        domain.check(f"At t={times[at]:g}, the schedule's {name}", values[at])


# Not `vmap`, which a call to the host need not support.
_values = jax.jit(lambda changes, times: lax.map(changes, times))
