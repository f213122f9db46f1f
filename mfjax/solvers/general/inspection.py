"""Checking, before anything is compiled, that a model's methods fit together."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError
from mfjax.models.base import Model, PopulationModel
from mfjax.solvers.general.starts import start_of
from mfjax.solvers.result import Result

_RESERVED = {*dir(Result), *Result.__annotations__, "depth", "half_width", "times"}
_RESERVED -= {"working", "failed", "tail", "quantile"}  # these need a `state_distribution`
_RESERVED -= {"response_time_tail", "response_time_quantile"}


def check_equations(model: Model) -> None:
    name, state = type(model).__name__, start_of(model)
    wanted, found = (jax.tree.map(np.shape, x) for x in (state, model.vector_field(state)))
    if wanted != found:
        raise InputError(
            f"{name}.vector_field returns shape {found}, but the state has shape {wanted}. "
            "Return one rate for each entry of the state, in the same kind of container."
        )

    measures = model.measures(state)
    if not isinstance(measures, Mapping) or not measures:
        raise InputError(f"{name}.measures must return a dict of scalars, as {{'size': state[0]}}.")
    for key, value in measures.items():
        if np.shape(value) != ():
            raise InputError(
                f"{name}.measures gives {key!r} shape {np.shape(value)}. A measure is a scalar: "
                "sum it or pick an entry. The whole state is in the result's `state`."
            )
        if key in _RESERVED:
            raise InputError(f"{name}.measures uses the name {key!r}, as results do. Rename it.")


def check_transitions(model: PopulationModel) -> None:
    name, state = type(model).__name__, start_of(model)
    transitions = model.transitions(state)
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    if not isinstance(transitions, tuple | list) or len(transitions) != 2:
        raise InputError(f"{name}.transitions must return a pair: (jumps, rates).")
    jumps, rates = (jnp.asarray(part).shape for part in transitions)
    if len(rates) != 1 or jumps != (*rates, size):
        raise InputError(
            f"{name}.transitions returns jumps of shape {jumps} and rates of shape {rates}. "
            f"For T transitions and a state of size {size}, return shapes (T, {size}) and (T,)."
        )
