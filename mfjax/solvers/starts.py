"""Turning what a user gives as a starting point into a state of the model."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError
from mfjax.models.base import Model
from mfjax.models.farm import Farm, Tails
from mfjax.models.parameters import as_parameter
from mfjax.numerics.tracing import PyTree, Real, epsilon, visible, visible_tree
from mfjax.solvers.inspection import as_state, check_levels, start_of
from mfjax.solvers.result import Path, Result


def starting_state(model: Model, initial: Any, levels: int | None) -> PyTree:
    """The state that `initial` stands for, with `levels` levels if that is given."""
    levels = check_levels(model, levels)
    if initial is None:
        return start_of(model, levels)
    if isinstance(initial, Path):
        initial = jax.tree.map(lambda x: x[-1], initial.state)
    elif isinstance(initial, Result):
        initial = initial.state

    if isinstance(model, Farm):
        state = _farm_state(model, initial)
        state = state if levels is None else padded(state, levels)
    else:
        state = as_state(initial, model)
        wanted, found = (jax.tree.map(np.shape, x) for x in (start_of(model), state))
        if wanted != found:
            raise InputError(f"initial has shape {found}, but the model's state has {wanted}.")

    if (valid := visible(valid_start(model, state))) is not None and not valid:
        rule = "be finite"
        if isinstance(model, Farm):
            rule = "have tails that fall from working[0] + failed[0] = 1 and stay at or above 0"
        raise InputError(f"initial={visible_tree(initial)!r} is not a valid state: it must {rule}.")
    return state


@jax.jit
def valid_start(model: Model, state: PyTree) -> Real:
    valid = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(state)]))
    if isinstance(model, Farm):
        for tail in state.from_zero():
            valid &= (jnp.diff(tail, append=0) <= epsilon(state) ** 0.5).all()
    return valid


def fits(state: Tails, levels: int) -> bool:
    """Whether the farm is seen to be empty beyond `levels`."""
    beyond = visible(jnp.add(*state)[..., levels:])
    return beyond is not None and bool((beyond <= epsilon(state)).all())


def padded(state: Tails, levels: int) -> Tails:
    """The same farm with `levels` levels. Only empty ones can be dropped."""
    if levels >= state.levels:
        widths = [(0, 0)] * (state.working.ndim - 1) + [(0, levels - state.levels)]
        return jax.tree.map(lambda tail: jnp.pad(tail, widths), state)
    if not fits(state, levels):
        raise InputError(f"levels={levels} is too few for initial. Pass {state.levels} or more.")
    return jax.tree.map(lambda tail: tail[..., :levels], state)


def _farm_state(model: Farm, initial: Any) -> Tails:
    if isinstance(initial, Mapping):
        initial = [initial.get("working"), initial.get("failed")]
    if not hasattr(initial, "__len__") or len(initial) != 2:
        raise InputError(
            f"initial={initial!r} is not valid: pass an earlier result, or the pair "
            "(working, failed) of tails from k = 0, as ([0.5, 0.2], [0.5, 0.5])."
        )
    tails = [as_state(jnp.atleast_1d(as_parameter("initial", x)), model) for x in initial]
    classes, width = np.shape(model.service_rate), max(2, *(x.shape[-1] for x in tails))
    if any(x.shape[:-1] not in ((), classes) for x in tails):
        raise InputError(f"initial has shape {tails[0].shape}: give one tail, or one a class.")
    working, failed = (
        jnp.zeros((*classes, width), x.dtype).at[..., : x.shape[-1]].set(x) for x in tails
    )
    if isinstance(initial, Tails):
        return Tails(working, failed)

    # The entries at k = 0 follow from the others, so they only have to agree.
    state = Tails(working[..., 1:], failed[..., 1:])
    agrees = abs(working[..., 0] + failed[..., 1] - 1) + abs(failed[..., 0] - failed[..., 1])
    agrees = agrees <= epsilon(state) ** 0.4
    if (seen := visible(agrees)) is not None and not seen.all():
        raise InputError(
            f"initial={visible_tree(initial)!r} is not a valid state: the tails start at k = 0, "
            "so working[0] + failed[0] = 1; and only busy servers fail, so failed[0] = failed[1]."
        )
    return jax.tree.map(lambda tail: jnp.where(agrees[..., None], tail, jnp.nan), state)
