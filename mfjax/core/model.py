"""The two base classes: a model given by its drift, and one given by its transitions."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, has_unit
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.parameters import Domain, Parametrised, as_parameter
from mfjax.core.public import is_ours, public
from mfjax.core.runtime.tracing import PyTree, Real, as_floats, float_type

FLOAT32_SPARE = 5e-4
"""The least share of its capacity that a system must have spare, to be solved in float32.

Rounding moves the load by about 1e-7, and a queue by that over the spare share. The errors of
percentiles and of gradients were seen to be up to thirty times as large.
"""


@public
class Model(Parametrised):
    """A mean-field model, dx/dt = f(x). Its fields are its parameters.

    Example:
        ```python
        class Tank(mf.Model):
            inflow: float

            def initial_state(self):
                return jnp.zeros(1)

            def vector_field(self, state):
                return self.inflow - 2 * state

            def measures(self, state):
                return {"level": state[0]}

        print(f"{mf.equilibrium(Tank(inflow=3)).level:.3f}")
        ```

        ```text
        1.500
        ```
    """

    @abc.abstractmethod
    def initial_state(self) -> PyTree:
        """Where solving starts: an array, or any pytree of arrays."""

    @abc.abstractmethod
    def vector_field(self, state: PyTree) -> PyTree:
        """The rate of change of the state, in the shape of the state."""

    @abc.abstractmethod
    def measures(self, state: PyTree) -> Mapping[str, Real]:
        """Scalars by name. They become attributes of results."""

    def moments(self, state: PyTree) -> PyTree:
        """What to average when the state is random, as it is in a finite system.

        By default that is the measures. For a measure that is a function of averages,
        such as a ratio of means, return the averages here and finish in `summarise`.
        """
        return self.measures(state)

    def summarise(self, moments: PyTree) -> Mapping[str, Real]:
        """The measures, from averaged `moments`.

        In a `Periodic` it sees the mean of each parameter that changes. So a product of such a
        parameter and the state belongs in `moments`.
        """
        return moments

    def averaged(self, moments: PyTree, mean: Callable[..., Real]) -> tuple[dict, PyTree]:
        """For a `Periodic`: the parameters that need a weighted mean, and the mean moments.

        Here the model and `moments` have the segments on axis 0. `mean(values, weights=1)` averages
        over those.
        """
        return {}, jax.tree.map(mean, moments)

    def domains_in_time(self) -> dict[str, Domain]:
        """The parameters that may change within a period, and the values that they may take.

        By default all may, and one that must be positive may pause at 0.
        """
        return {name: domain._replace(positive=False) for name, domain in self.domains.items()}

    def in_full_shape(self, values: Mapping[str, Real]) -> Mapping[str, Real]:
        """Values for parameters, with any that is short for a whole array written out."""
        return values

    def load(self) -> Real | None:
        """A number that is below 1 just when the system is stable, if one is known.

        mfjax then reports a value of 1 or more as unstable without solving, and `optimize`
        follows its gradient into the stable region.
        """
        return None

    def has_one_attractor(self) -> bool:
        """Whether every start is known to end in the same stable point, if there is any.

        The way there then need not be followed closely, and the point is not tested.
        """
        return False

    def conserved_directions(self, state: PyTree) -> Real | None:
        """A row c for each conserved total c · x of the flattened state; there may be no rows.

        With None, the totals are inferred. They are checked, unless there is one attractor.
        """
        return None

    def jacobian_solver(self, state: PyTree, shift: Real = 0) -> Callable[[PyTree], PyTree] | None:
        """A linear function that solves (J - shift) y = b, for the Jacobian J at `state`.

        With None, mfjax finds the band and the border of J itself, and uses those.
        """
        return None

    def has_jacobian_solver(self, state: PyTree) -> bool:
        """Whether `jacobian_solver` gives one. Override it only to be quicker."""
        return self.jacobian_solver(state) is not None

    def cut_off_loss(self, state: PyTree) -> tuple[Real, Real] | None:
        """If the state is cut off: the rate at which that loses objects, and how many it holds.

        A result in which the loss matters then has the status `too_few_levels`.
        """
        return None

    def kink_gaps(self, state: PyTree) -> Real | None:
        """Smooth quantities that are zero where the vector field has a kink; there may be none.

        With None, `servers=N` looks for kinks.
        """
        return None

    def state_distribution(self, state: PyTree) -> Any:
        """What results offer beside the measures: for a farm, its queue lengths."""
        return None

    def response_times(self, state: PyTree, fluctuations: Fluctuations | None) -> Any:
        """The distribution of the response time at rest, with a `tail` and a `quantile`, or None.

        `fluctuations` are those of a finite system, whose mean `state` then is.
        """
        return None

    def diagnose(self, status: Any) -> str:
        """What the model can add to the message of a `Status` that has no answer."""
        return ""

    def _needs_float64(self, measures: Mapping[str, Real], is_periodic: bool = False) -> Real:
        """Tell whether float32 may leave these measures at rest, or their gradients, 1% off."""
        load = known_load(self)
        return load is not None and abs(1 - load) < FLOAT32_SPARE

    def _example_calls(self) -> list[Callable[[], Any]]:
        start = functools.cache(lambda: as_state(self.initial_state(), self))

        def linear_solve() -> PyTree:
            if is_ours(type(self).jacobian_solver):  # which reads only the vector field
                return None
            solve = self.jacobian_solver(start())
            return None if solve is None else solve(start())

        return [
            *super()._example_calls(),
            start,
            lambda: self.vector_field(start()),
            lambda: self.summarise(self.moments(start())),
            lambda: known_load(self),
            self.has_one_attractor,
            lambda: self.conserved_directions(start()),
            linear_solve,
            lambda: self.cut_off_loss(start()),
            lambda: self.kink_gaps(start()),
        ]


@public
class PopulationModel(Model):
    """A model of N objects, given by its transitions: f(x) = Σ ℓ q(x).

    Transition t happens at rate `N * rates[t]` and moves the state by `jumps[t] / N`.
    That is enough for `simulate` and for `servers=N`.
    """

    @abc.abstractmethod
    def transitions(self, state: PyTree) -> tuple[Real, Real]:
        """Constant jumps of shape [T, n], and their rates of shape [T]."""

    def vector_field(self, state: PyTree) -> PyTree:
        flat, unravel = ravel_pytree(state)
        jumps, rates = (jnp.asarray(part, flat.dtype) for part in self.transitions(state))
        return unravel(jnp.dot(rates, jumps, precision="highest"))

    def _example_calls(self) -> list[Callable[[], Any]]:
        def transitions() -> tuple[Real, Real]:
            return self.transitions(as_state(self.initial_state(), self))

        return [*super()._example_calls(), transitions]


def as_state(state: PyTree, model: Model) -> PyTree:
    """`state` in floats of the model's precision. A list of numbers becomes one array."""
    for leaf in filter(has_unit, jax.tree.leaves(state)):
        raise InputError(f"The state holds {leaf!r}, which has a unit. Pass plain numbers.")
    if isinstance(state, list) and all(np.ndim(entry) == 0 for entry in state):
        state = as_parameter("state", state)
    return jax.tree.map(jnp.asarray, as_floats(state, float_type(model)))


def known_load(model: Model) -> Real | None:
    """`Model.load`. A parameter of that name is only a parameter, and tells nothing."""
    return None if "load" in vars(model) else model.load()


def scalar_measures(model: Model, state: PyTree) -> Mapping[str, Real]:
    """`Model.measures`, for a model that forms them in `summarise`."""
    summary = model.summarise(model.moments(state))
    return {name: value for name, value in summary.items() if jnp.ndim(value) == 0}
