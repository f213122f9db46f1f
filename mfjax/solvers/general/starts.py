"""Turning what a model or a user gives as a starting point into a state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError, has_unit
from mfjax.models.base import Model
from mfjax.models.parameters import as_parameter
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import PyTree, as_floats, float_type


def start_of(model: Model) -> PyTree:
    """The model's initial state, in floats of its precision."""
    return as_state(model.initial_state(), model)


compiled_start = program(start_of)


def state_size(model: Model) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(compiled_start, model)))


def as_state(state: PyTree, model: Model) -> PyTree:
    """`state` in floats of the model's precision. A list of numbers becomes one array."""
    for leaf in filter(has_unit, jax.tree.leaves(state)):
        raise InputError(f"The state holds {leaf!r}, which has a unit. Pass plain numbers.")
    if isinstance(state, list) and all(np.ndim(entry) == 0 for entry in state):
        state = as_parameter("state", state)
    return jax.tree.map(jnp.asarray, as_floats(state, float_type(model)))


def like_start(model: Model, initial: Any) -> PyTree:
    """`initial` as a state, if it has the shape of the model's own."""
    state = as_state(initial, model)
    wanted, found = (jax.tree.map(np.shape, x) for x in (start_of(model), state))
    if wanted != found:
        raise InputError(f"initial has shape {found}, but the model's state has {wanted}.")
    return state
