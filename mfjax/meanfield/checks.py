"""Checking, before anything is compiled, that a model can do what a verb asks of it."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.core.errors import InputError, check_count, spelt
from mfjax.core.model import Model, PopulationModel
from mfjax.core.result import Result
from mfjax.meanfield.refined import check_second_size
from mfjax.meanfield.starts import start_of, state_size

M = TypeVar("M", bound=Model)

_RESERVED = {*dir(Result), *Result.__annotations__, "depth", "half_width", "times"}
_RESERVED -= {"working", "failed", "tail", "quantile"}  # these need a `state_distribution`
_RESERVED -= {"response_time_tail", "response_time_quantile"}


class Checks(Generic[M]):
    """For any model. Those that they are given have constant parameters."""

    def shapes(self, model: M) -> None:
        """Refuse a model whose methods do not fit together. Its values are abstract."""
        jax.eval_shape(_check_equations, model)

    def finite(self, model: M, feature: str) -> None:
        """Refuse a model that has no system of N objects behind it."""
        raise InputError(
            f"{feature} needs transitions, and {type(model).__name__} has only a vector field. "
            "Derive it from mf.PopulationModel."
        )

    def second_term(self, model: M) -> None:
        """Refuse at once a model for which the 1/N² term is out of reach."""
        check_second_size(
            state_size(model),
            f"Make it smaller, or use {spelt('terms', 1)} or {spelt('simulate')}.",
        )

    def in_time(self, model: M) -> None:
        """Refuse a model that cannot be followed over time."""

    def equations(self, model: M, has_schedule: bool) -> None:
        """Refuse a model that has none over time."""

    def same_size(self, model: M, servers: Any) -> None:
        """Refuse the option `servers` if the model has another size of its own."""

    def size(self, model: M, servers: Any) -> int:
        """The number of objects to simulate, from what the caller gave."""
        if servers is None:
            raise InputError(
                f"A simulation needs the size of the system. Pass {spelt('servers', 100)}, say."
            )
        return check_count("servers", servers)

    def has_settings(self, model: M) -> bool:
        """Whether a store must check the model's settings too, and not only its parameters."""
        return False


class PopulationChecks(Checks[PopulationModel]):
    def shapes(self, model: PopulationModel) -> None:
        jax.eval_shape(_check_transitions, model)
        super().shapes(model)

    def finite(self, model: PopulationModel, feature: str) -> None:
        """Transitions are all that it takes."""


def _check_equations(model: Model) -> None:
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


def _check_transitions(model: PopulationModel) -> None:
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
