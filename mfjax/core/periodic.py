"""A model whose parameters repeat with a period, each as a list of values."""

import functools
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core import units
from mfjax.core.errors import InputError, check_length, check_names
from mfjax.core.model import Model, scalar_measures
from mfjax.core.parameters import Domain, as_parameter, built_in, parameter
from mfjax.core.public import public
from mfjax.core.runtime.tracing import PyTree, Real, concrete_tree, epsilon

MAX_SEGMENTS = 2016
"""Five minutes each, in a week."""


class Segments(NamedTuple):
    """The stretches of a period in which no parameter changes.

    Attributes:
        edges: From 0 to 1, as shares of the period.
        entries: For each length of a list, the entry of it that holds in each segment.
    """

    edges: np.ndarray
    entries: dict[int, np.ndarray]

    @staticmethod
    def of(lengths: frozenset[int]) -> "Segments":
        # JAX cannot use one NumPy array in both precisions, so each caller gets copies.
        edges, entries = _edges_and_entries(lengths)
        return Segments(edges.copy(), {length: x.copy() for length, x in entries.items()})

    @property
    def shares(self) -> np.ndarray:
        return np.diff(self.edges)

    def mean(self, values: Real, weights: Real = 1) -> Array:
        """Over the period, of values with the segments on axis 0. Weights of 0 count as equal."""
        values = jnp.asarray(values)
        shares = self.shares.astype(values.dtype).reshape(-1, *(1,) * (values.ndim - 1))
        weights = shares * weights
        weights = jnp.where(weights.sum(0) > 0, weights, shares)
        return (weights * values).sum(0) / weights.sum(0)


@functools.cache
def _edges_and_entries(lengths: frozenset[int]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    edges = sorted({Fraction(i, n) for n in lengths | {1} for i in range(n + 1)})
    entries = {n: np.array([int(edge * n) for edge in edges[:-1]]) for n in lengths}
    return np.array(edges, float), entries


@public
class Periodic(Model):
    """A model whose parameters follow a cycle, such as the hours of a day.

    Each list splits the period evenly, so 24 arrival rates and 3 repair rates are hours and
    shifts. The equilibrium is the cycle that the system settles into. Its measures are averages
    over the period, and its `path` has the cycle itself.

    Args:
        model: Any model. It supplies the parameters that do not change.
        period: The length of the cycle. If the model has units it may have one, as "1d".
        **values: A list for each parameter that changes, by its flat name. A rate or a crew may
            be 0 for a while. The lists are parameters, with a gradient for each entry.

    Example:
        ```python
        day = mf.Periodic(mf.paper_model("IV"), 24, arrival_rate=[3, 7.5, 5], repair_rate=[4, 6])
        eq = mf.equilibrium(day)
        print(f"{eq.mean_queue:.2f} on average, {eq.path.mean_queue.max():.2f} at most")
        ```

        ```text
        1.98 on average, 4.79 at most
        ```
    """

    _with_lists: Model  # the model, with a list in place of each value that changes
    changing: tuple[str, ...] = eqx.field(static=True)
    _lengths: frozenset[int] = eqx.field(static=True)  # of the lists
    period: Real = parameter(**built_in("period"))

    def __init__(self, model: Model, period: Any, **values: Any) -> None:
        if not isinstance(model, Model) or isinstance(model, Periodic):
            raise InputError.of(
                "model",
                repr(model),
                "is not valid: pass one that is not periodic yet, as mf.paper_model('IV'). To "
                "change a Periodic, use its `replace`.",
            )
        model = model.with_parameters(values)
        model.check_switched_on(values)
        check_names(values, model.parameters, "parameter")
        for name, x in values.items():
            check_length(name, x, MAX_SEGMENTS, "segments")
        values = {name: as_parameter(name, model.converted(name, x)) for name, x in values.items()}
        lists = {name: _checked_list(model, name, x) for name, x in values.items() if x.ndim}
        if constants := {name: x for name, x in values.items() if name not in lists}:
            model = model.replace(**constants)
        self._with_lists, self.changing = model.assign(lists), tuple(sorted(lists))
        self._lengths = frozenset(map(len, lists.values()))
        self.period = units.converted("period", period, self.dimension_of("period"))

    # Parameters.

    def _convert(self, name: str, value: Any) -> Any:
        return value if name == "_with_lists" else super()._convert(name, value)

    @property
    def lists(self) -> dict[str, Real]:
        """The parameters that change."""
        return {k: x for k, x in self._with_lists.parameters.items() if k in self.changing}

    @property
    def domains(self) -> dict[str, Domain]:
        in_time = self._with_lists.domains_in_time()
        return (
            super().domains
            | self._with_lists.domains
            | {name: in_time[name] for name in self.changing}
        )

    def check(self) -> None:
        if np.ndim(self.period):
            raise InputError(f"period has shape {np.shape(self.period)}, but must be one number.")
        for (name, domain), value in zip(
            self.domains.items(), self.parameters.values(), strict=True
        ):
            domain.check(name, value)
        if (count := len(self.segments.shares)) > MAX_SEGMENTS:
            raise InputError(
                f"The lists of {', '.join(self.changing)} split the period into {count:,} "
                f"segments: pass {MAX_SEGMENTS:,} at most. Average neighbouring values."
            )
        if (seen := concrete_tree(self)) is not None:
            for model in seen.segment_models():
                model.check()

    def valid(self) -> Real:
        segments_are_valid = jax.vmap(lambda model: jnp.asarray(model.valid()))(self.stacked())
        return segments_are_valid.all() & self.domains["period"].contains(self.period)

    def replace(self, **changes: Any) -> Self:
        """A copy with new values. A list makes a parameter change, and one number fixes it."""
        period, lists = changes.pop("period", self.period), self.lists
        model = self.model.with_parameters(changes)
        for name in changes.keys() & model.parameters.keys():
            value = as_parameter(name, model.converted(name, changes[name]))
            if name in lists or value.ndim > np.ndim(model.parameters[name]):
                lists[name] = changes.pop(name)
        return type(self)(model.replace(**changes), period, **lists)

    def check_switched_on(self, names: Iterable[str]) -> None:
        self._with_lists.check_switched_on(names)

    def with_parameters(self, names: Iterable[str]) -> Self:
        if {*names} <= {*self.parameters}:
            return self
        return type(self)(self.model.with_parameters(names), self.period, **self.lists)

    def dimension_of(self, name: str) -> int | None:
        return self._with_lists.dimension_of(name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._with_lists!r}, period={self._shown('period')})"

    # The models that it is made of.

    @property
    def segments(self) -> Segments:
        return Segments.of(self._lengths)

    @property
    def edges(self) -> Real:
        """The times at which the segments begin, and then the period."""
        return self.period * self.segments.edges

    @property
    def kind(self) -> type:
        """The class of the model that it wraps."""
        return type(self._with_lists)

    @property
    def model(self) -> Any:
        """The model that it wraps, with each list at its mean."""
        axis = np.ndim(self.period)  # a batch of models has its axes in front
        return self._holding({name: x.mean(axis) for name, x in self.lists.items()})

    def at(self, t: Real) -> Any:
        """The model at time t, which may lie in any period."""
        phase = jnp.asarray(self.converted("period", t, "t")) / self.period
        # A time on an edge belongs to the segment that begins there, whichever way it rounds.
        phase = phase * (1 + 2 * epsilon(phase)) % 1
        return self.in_segment(jnp.sum(phase >= self.segments.edges[1:-1].astype(phase.dtype)))

    def in_segment(self, segment: Real) -> Any:
        xp: Any = jnp if isinstance(segment, jax.Array) else np
        entries, values = self.segments.entries, {}
        for name, x in self.lists.items():
            values[name] = (jnp.asarray(x) if xp is jnp else x)[
                xp.asarray(entries[len(x)])[segment]
            ]
        return self._holding(values)

    def segment_models(self) -> list[Any]:
        return [self.in_segment(segment) for segment in range(len(self.segments.shares))]

    def stacked(self) -> Any:
        """The models of all segments as one, with the segments on axis 0 of every parameter."""
        return jax.vmap(self.in_segment)(jnp.arange(len(self.segments.shares)))

    def _holding(self, values: Mapping[str, Real]) -> Any:
        """The model with one value for each list."""
        model, held, lists = self._with_lists, {}, self.lists
        domains = model.domains
        for name, value in values.items():
            xp: Any = jnp if isinstance(value, jax.Array) else np
            if domains[name].positive:
                # Formulas may divide by a rate that pauses, so it runs too slowly to be seen.
                largest = xp.max(lists[name])
                least = epsilon(value) * xp.where(largest > 0, largest, epsilon(value))
                value = value + (value == 0) * (
                    jax.lax.stop_gradient(least) if xp is jnp else least
                )
            held[name] = value
        return model.assign(model.in_full_shape(held))

    # As a model. Its moments are by segment, and its measures are of the whole period.

    def initial_state(self, *args: Any) -> PyTree:
        return self.model.initial_state(*args)

    def vector_field(self, state: PyTree) -> PyTree:
        """The drift at `state`, averaged over the period."""
        fields = jax.vmap(lambda model: model.vector_field(state))(self.stacked())
        return jax.tree.map(self.segments.mean, fields)

    def moments(self, state: PyTree) -> PyTree:
        return jax.vmap(lambda model: model.moments(state))(self.stacked())

    def summarise(self, moments: PyTree) -> Mapping[str, Real]:
        values, means = self.stacked().averaged(moments, self.segments.mean)
        return self.model.assign(values).summarise(means)

    def measures(self, state: PyTree) -> Mapping[str, Real]:
        return scalar_measures(self, state)

    def _needs_float64(self, measures: Mapping[str, Real], is_periodic: bool = True) -> Real:
        return self.model._needs_float64(measures, is_periodic)

    def cut_off_loss(self, state: PyTree) -> tuple[Real, Real] | None:
        return self.model.cut_off_loss(state)

    def state_distribution(self, state: PyTree) -> Any:
        return self.model.state_distribution(state)

    def response_times(self, state: PyTree, fluctuations: Any) -> Any:
        raise InputError(
            f"A periodic {self.kind.__name__} has no response times but the mean, "
            "since a job's time depends on the segments that follow. Use `simulate`; or a periodic "
            "`Cluster`."
        )

    @property
    def names(self) -> Any:
        """Of a fleet's classes."""
        return getattr(self._with_lists, "names", None)


def _checked_list(model: Model, name: str, values: Real) -> Real:
    if name not in model.domains_in_time():
        raise InputError(f"{name} cannot change within a period. Give it one value, in the model.")
    if not len(values):
        raise InputError.of(name, "[]", "is not valid: pass a list with a value for each segment.")
    own = np.shape(model.parameters[name])
    try:
        fits = np.shape(model.in_full_shape({name: values[0]})[name]) == own
    except ValueError:
        fits = False
    if not fits:
        each = f"an array of shape {own}" if own else "one number"
        raise InputError(
            f"{name} has shape {values.shape}: pass a list with {each} for each segment."
        )
    return values
