"""Turning what a user gives as a start into the state of a farm."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError
from mfjax.models.farm import Farm
from mfjax.models.parameters import as_parameter
from mfjax.models.tails import PhaseTails, State, Tails
from mfjax.runtime.tracing import concrete_tree, concrete_value, epsilon
from mfjax.solvers.farm import depth
from mfjax.solvers.general import starts


def as_state(model: Farm, initial: Any, levels: int | None) -> State:
    """`initial` is a state of any farm, or a pair of tails from k = 0."""
    if isinstance(initial, PhaseTails) and _has_phases_of(model, initial):
        state = starts.as_state(initial, model)
    else:
        state = _from_tails(model, initial)
    buffer = model.server_options.buffer
    if buffer is not None and state.levels > buffer and not depth.fits(state, buffer):
        raise InputError(f"initial has queues beyond buffer={buffer}. Cut its tails there.")
    levels = levels or state.levels
    return depth.resized(state, min(levels, buffer or levels))


def _has_phases_of(model: Farm, state: PhaseTails) -> bool:
    own = jax.eval_shape(lambda model: model.initial_state(), model)
    return isinstance(own, PhaseTails) and own.failed.shape[:-1] == np.shape(state.failed)[:-1]


def _from_tails(model: Farm, initial: Any) -> State:
    working, failed = _checked_tails(model, initial)
    # The entries at k = 0 have to agree with the others.
    empty_failed = failed[..., 0] - failed[..., 1]
    error = abs(working[..., 0] + failed[..., 0] - 1) + model.is_plain * abs(empty_failed)
    agrees = error <= epsilon(error) ** 0.4
    if (seen := concrete_value(agrees)) is not None and not seen.all():
        more = "; and only busy servers fail, so failed[0] = failed[1]" if model.is_plain else ""
        raise InputError(
            f"initial={concrete_tree(initial)!r} is not a valid state: the tails start at k = 0, "
            f"so working[0] + failed[0] = 1{more}."
        )
    return model.state_from(*(jnp.where(agrees[..., None], x, jnp.nan) for x in (working, failed)))


def _checked_tails(model: Farm, initial: Any) -> tuple[Array, Array]:
    """From k = 0, of one length, and one for each class."""
    if isinstance(initial, Mapping):
        initial = [initial.get("working"), initial.get("failed")]
    elif isinstance(initial, PhaseTails):
        initial = initial.from_zero()
    if not hasattr(initial, "__len__") or len(initial) != 2:
        raise InputError(
            f"initial={initial!r} is not valid: pass an earlier result, or the pair "
            "(working, failed) of tails from k = 0, as ([0.5, 0.2], [0.5, 0.5])."
        )
    tails = [starts.as_state(jnp.atleast_1d(as_parameter("initial", x)), model) for x in initial]
    classes, width = np.shape(model.service_rate), max(2, *(x.shape[-1] for x in tails))
    if any(x.shape[:-1] not in ((), classes) for x in tails):
        raise InputError(f"initial has shape {tails[0].shape}: give one tail, or one a class.")
    working, failed = (
        jnp.zeros((*classes, width), x.dtype).at[..., : x.shape[-1]].set(x) for x in tails
    )
    return Tails(working, failed).from_zero() if isinstance(initial, Tails) else (working, failed)
