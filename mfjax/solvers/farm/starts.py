"""Turning a pair of tails, as a user writes them, into the state of a farm."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError
from mfjax.models.farm import Farm
from mfjax.models.parameters import as_parameter
from mfjax.models.tails import Tails
from mfjax.numerics.tracing import epsilon, visible, visible_tree
from mfjax.solvers.general.starts import as_state


def as_tails(model: Farm, initial: Any) -> Tails:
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
