"""The states of farms and of clusters, and turning what a user gives as a start into one.

Such a model has `initial_state(levels)`, `state_from(working, failed)` and `longest_queue`.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, check_count
from mfjax.core.model import as_state
from mfjax.core.parameters import as_parameter
from mfjax.core.runtime.tracing import Real, concrete_tree, concrete_value, epsilon
from mfjax.core.tails import (
    DEFAULT_LEVELS,
    MAX_LEVELS,
    ExtendedTails,
    PhaseTails,
    State,
    Tails,
    are_falling,
    falling,
    fits,
    resized,
    with_each_tail,
)
from mfjax.meanfield.strategies import NEGLIGIBLE_SHARE, M, States, Truncation


class QueueTruncation(Truncation[M]):
    """For a model whose queues can be cut off at a depth that the caller gives."""

    def checked_levels(self, levels: Any) -> int | None:
        return None if levels is None else check_count("levels", levels, 2, MAX_LEVELS)


class QueueStates(States[Any]):
    """For a model whose state is the tails of its queues."""

    valid_states = "have tails that fall from working[0] + failed[0] = 1 and stay at or above 0"

    def converted(self, model: Any, initial: Any, levels: int | None) -> State:
        """`initial` is a state of any farm, or a pair of tails from k = 0."""
        if initial is None:
            return model.initial_state(levels or DEFAULT_LEVELS)
        if isinstance(initial, PhaseTails | ExtendedTails) and _has_phases_of(model, initial):
            state = as_state(initial, model)
        else:
            state = _from_tails(model, initial)
        buffer = model.longest_queue
        if buffer is not None and not fits(state, buffer):
            raise InputError(f"initial has queues beyond buffer={buffer}. Cut its tails there.")
        levels = levels or state.levels
        return resized(state, min(levels, buffer or levels))

    def is_valid(self, state: State) -> Array:
        return super().is_valid(state) & are_falling(state)

    def nearest_valid(self, state: State) -> State:
        return falling(state)

    def negligible(self, start: State) -> Real:
        return NEGLIGIBLE_SHARE  # of all servers, however small the start's last levels are


def _empty_state(model: Any) -> State:
    """Return the shapes and the kind of the model's state."""
    return jax.eval_shape(lambda model: model.initial_state(), model)


def _has_phases_of(model: Any, state: State) -> bool:
    def without_lengths(state: State) -> State:
        shapes = type(state)(*map(np.shape, state))
        return with_each_tail(lambda shape: shape[:-1], shapes)

    return without_lengths(_empty_state(model)) == without_lengths(state)


def _from_tails(model: Any, initial: Any) -> State:
    working, failed = _checked_tails(model, initial)
    is_plain = isinstance(_empty_state(model), Tails)
    # The entries at k = 0 have to agree with the others.
    empty_failed = failed[..., 0] - failed[..., 1]
    error = abs(working[..., 0] + failed[..., 0] - 1) + is_plain * abs(empty_failed)
    agrees = error <= epsilon(error) ** 0.4
    if (seen := concrete_value(agrees)) is not None and not seen.all():
        more = "; and only busy servers fail, so failed[0] = failed[1]" if is_plain else ""
        raise InputError.of(
            "initial",
            repr(concrete_tree(initial)),
            f"is not a valid state: the tails start at k = 0, so working[0] + failed[0] = 1{more}.",
        )
    return model.state_from(*(jnp.where(agrees[..., None], x, jnp.nan) for x in (working, failed)))


def _checked_tails(model: Any, initial: Any) -> tuple[Array, Array]:
    """From k = 0, of one length, and one for each class."""
    if isinstance(initial, Mapping):
        initial = [initial.get("working"), initial.get("failed")]
    elif isinstance(initial, PhaseTails | ExtendedTails):
        initial = initial.from_zero()
    if not hasattr(initial, "__len__") or len(initial) != 2:
        raise InputError.of(
            "initial",
            repr(initial),
            "is not valid: pass an earlier result, or the pair (working, failed) of tails from k "
            "= 0, as ([0.5, 0.2], [0.5, 0.5]).",
        )
    tails = [as_state(jnp.atleast_1d(as_parameter("initial", x)), model) for x in initial]
    empty = _empty_state(model)
    classes = empty.working.shape[: -1 if isinstance(empty, Tails) else -2]
    width = max(2, *(x.shape[-1] for x in tails))
    if any(x.shape[:-1] not in ((), classes) for x in tails):
        raise InputError(f"initial has shape {tails[0].shape}: give one tail, or one a class.")
    working, failed = (
        jnp.zeros((*classes, width), x.dtype).at[..., : x.shape[-1]].set(x) for x in tails
    )
    return Tails(working, failed).from_zero() if isinstance(initial, Tails) else (working, failed)
