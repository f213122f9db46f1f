"""Turning what a model or a user gives as a starting point into a state."""

from typing import Any

import jax
import numpy as np

from mfjax.core.errors import InputError
from mfjax.core.model import Model, as_state
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree


def start_of(model: Model) -> PyTree:
    """The model's initial state, in floats of its precision."""
    return as_state(model.initial_state(), model)


compiled_start = program(start_of)


def state_size(model: Model) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(compiled_start, model)))


def like_start(model: Model, initial: Any) -> PyTree:
    """`initial` as a state, if it has the shape of the model's own."""
    state = as_state(initial, model)
    wanted, found = (jax.tree.map(np.shape, x) for x in (start_of(model), state))
    if wanted != found:
        raise InputError(f"initial has shape {found}, but the model's state has {wanted}.")
    return state
