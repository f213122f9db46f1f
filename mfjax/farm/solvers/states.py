"""The states of a farm, and turning what a user gives as a start into one."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError
from mfjax.core.model import as_state
from mfjax.core.parameters import as_parameter
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_tree, concrete_value, epsilon
from mfjax.core.shapes import Shape
from mfjax.core.tails import PhaseTails, State, Tails, are_falling, falling
from mfjax.farm.model import DEFAULT_LEVELS, Farm
from mfjax.farm.solvers import depth
from mfjax.meanfield.strategies import NEGLIGIBLE_SHARE, States


class FarmStates(States[Farm]):
    valid_states = "have tails that fall from working[0] + failed[0] = 1 and stay at or above 0"

    def converted(self, model: Farm, initial: Any, levels: int | None) -> State:
        """`initial` is a state of any farm, or a pair of tails from k = 0."""
        if initial is None:
            return model.initial_state(levels or DEFAULT_LEVELS)
        if isinstance(initial, PhaseTails) and _has_phases_of(model, initial):
            state = as_state(initial, model)
        else:
            state = _from_tails(model, initial)
        buffer = model.server_options.buffer
        if buffer is not None and not depth.fits(state, buffer):
            raise InputError(f"initial has queues beyond buffer={buffer}. Cut its tails there.")
        levels = levels or state.levels
        return depth.resized(state, min(levels, buffer or levels))

    def is_valid(self, state: State) -> Array:
        return super().is_valid(state) & are_falling(state)

    def nearest_valid(self, state: State) -> State:
        return falling(state)

    def negligible(self, start: State) -> Real:
        return NEGLIGIBLE_SHARE  # of all servers, however small the start's last levels are

    def fastest_rate(self, model: Farm) -> float | None:
        """A queue's modes reach (√λ + √μ)², and a short one draws d1 times the mean traffic."""
        if not model.is_described:
            return None
        options = model.server_options
        service, repair = map(_fastest_phase, (options.service_shape, options.repair_shape))
        arrivals = model.arrival_rate * min(model.routing.d1, 4)
        queueing = (np.sqrt(arrivals) + np.sqrt(service * model.service_rate)) ** 2
        repairs = repair * model.repair_rate * model.repair.samples
        return float(np.max(queueing + repairs + model.failure_rate + options.idle_failure_rate))


def _fastest_phase(shape: Shape | None) -> float:
    with jax.ensure_compile_time_eval():
        return 1 if shape is None else -np.asarray(_law(shape).generator).diagonal().min()


_law = program(lambda shape: shape.law())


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
        raise InputError.of(
            "initial",
            repr(concrete_tree(initial)),
            f"is not a valid state: the tails start at k = 0, so working[0] + failed[0] = 1{more}.",
        )
    return model.state_from(*(jnp.where(agrees[..., None], x, jnp.nan) for x in (working, failed)))


def _checked_tails(model: Farm, initial: Any) -> tuple[Array, Array]:
    """From k = 0, of one length, and one for each class."""
    if isinstance(initial, Mapping):
        initial = [initial.get("working"), initial.get("failed")]
    elif isinstance(initial, PhaseTails):
        initial = initial.from_zero()
    if not hasattr(initial, "__len__") or len(initial) != 2:
        raise InputError.of(
            "initial",
            repr(initial),
            "is not valid: pass an earlier result, or the pair (working, failed) of tails from k "
            "= 0, as ([0.5, 0.2], [0.5, 0.5]).",
        )
    tails = [as_state(jnp.atleast_1d(as_parameter("initial", x)), model) for x in initial]
    classes, width = np.shape(model.service_rate), max(2, *(x.shape[-1] for x in tails))
    if any(x.shape[:-1] not in ((), classes) for x in tails):
        raise InputError(f"initial has shape {tails[0].shape}: give one tail, or one a class.")
    working, failed = (
        jnp.zeros((*classes, width), x.dtype).at[..., : x.shape[-1]].set(x) for x in tails
    )
    return Tails(working, failed).from_zero() if isinstance(initial, Tails) else (working, failed)
