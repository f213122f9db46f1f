"""Checking, before anything is compiled, that a model's methods fit together."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError, check_count
from mfjax.models.base import Model, PopulationModel
from mfjax.models.farm import Farm
from mfjax.models.parameters import as_parameter
from mfjax.numerics.tracing import PyTree, Signature, as_floats, float_type, visible_tree
from mfjax.solvers.result import Result

_RESERVED = {*dir(Result), *Result.__annotations__, "depth", "half_width", "times"}
_RESERVED -= {"working", "failed", "tail", "quantile"}  # these are only for farms


def prepared(model: Model) -> Model:
    """The model in one precision, once its shapes are known to be right."""
    if not isinstance(model, Model):
        raise InputError(f"model={model!r} is not valid: pass a model, as mf.paper_model('IV').")
    model = as_floats(model)
    _check_shapes(Signature.of(model))
    return model


def on_host(model: Model, verb: str) -> Model:
    """The prepared model with NumPy values, for verbs that run programs of their own."""
    if (seen := visible_tree(prepared(model))) is None:
        raise InputError(f"{verb} cannot run under jit or vmap: it compiles and batches itself.")
    return as_floats(seen)


def check_levels(model: Model, levels: int | None) -> int | None:
    if levels is not None and not isinstance(model, Farm):
        raise InputError(f"levels={levels} applies only to farms. Leave it out.")
    return None if levels is None else check_count("levels", levels, minimum=2)


def start_of(model: Model, levels: int | None = None) -> PyTree:
    """The model's initial state, in floats of its precision."""
    if isinstance(model, Farm) and levels is not None:
        return model.initial_state(levels)
    return as_state(model.initial_state(), model)


def as_state(state: PyTree, model: Model) -> PyTree:
    """`state` in floats of the model's precision. A list of numbers becomes one array."""
    if isinstance(state, list) and all(np.ndim(entry) == 0 for entry in state):
        state = as_parameter("state", state)
    return jax.tree.map(jnp.asarray, as_floats(state, float_type(model)))


@functools.lru_cache(maxsize=256)
def _check_shapes(signature: Signature) -> None:
    model = signature.abstract()
    if isinstance(model, Farm):
        model.check_shapes()
    else:
        jax.eval_shape(_check_methods, model)


def _check_methods(model: Model) -> None:
    name, state = type(model).__name__, start_of(model)
    if isinstance(model, PopulationModel):
        _check_transitions(name, model.transitions(state), state)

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


def _check_transitions(name: str, transitions: Any, state: PyTree) -> None:
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    if not isinstance(transitions, tuple | list) or len(transitions) != 2:
        raise InputError(f"{name}.transitions must return a pair: (jumps, rates).")
    jumps, rates = (jnp.asarray(part).shape for part in transitions)
    if len(rates) != 1 or jumps != (*rates, size):
        raise InputError(
            f"{name}.transitions returns jumps of shape {jumps} and rates of shape {rates}. "
            f"For T transitions and a state of size {size}, return shapes (T, {size}) and (T,)."
        )
