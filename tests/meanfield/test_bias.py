"""The vector V and the matrix W of the series in 1/N."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import close

import mfjax as mf


class Pairs(mf.PopulationModel):
    """Objects come at a rate, and each leaves at the rate x."""

    inflow: float

    def initial_state(self):
        return jnp.ones(1)

    def transitions(self, state):
        return jnp.array([[1], [-1]]), jnp.array([self.inflow, state[0] ** 2])

    def measures(self, state):
        return {"size": state[0]}


def test_closed_form_for_any_number_of_servers():
    # With x = 2: A = -4, Q = 8 and f″ = -2. So W = 1, and V = -1/4.
    both = jax.vmap(lambda n: mf.equilibrium(Pairs(4), servers=n))(jnp.array([10.0, 300]))
    close(both.covariance, np.ones((2, 1, 1)), 1e-9)
    close(both.bias, np.full((2, 1), -0.25), 1e-9)


@pytest.mark.slow
def test_the_published_bias_of_the_supermarket():
    """Gast and Van Houdt (2017) give a mean queue of 2.3527 + 3.9862 / N at a load of 0.9."""
    farm = mf.Supermarket(0.9, 1, 0, 1)
    eq = mf.equilibrium(farm, servers=10)
    close(eq.bias.sum(), 3.9862, 1e-4)
    centre = mf.equilibrium(farm, levels=eq.state.levels, method="ode").state
    assert abs(ravel_pytree(centre)[0] + eq.bias / 10 - ravel_pytree(eq.state)[0]).max() < 1e-9


def test_the_mean_field_has_none():
    with pytest.raises(AttributeError, match="Pass `servers=100`"):
        _ = mf.equilibrium(Pairs(4)).bias
