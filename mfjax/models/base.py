"""The two base classes: a model given by its drift, and one given by its transitions."""

import abc
from collections.abc import Mapping

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from mfjax.models.parameters import Parametrised
from mfjax.numerics.tracing import PyTree, Real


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
        """The measures, from averaged `moments`."""
        return moments

    def load(self) -> Real | None:
        """A number that is below 1 just when the system is stable, if one is known.

        `optimize` follows its gradient into the stable region.
        """
        return None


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
