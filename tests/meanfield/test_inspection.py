"""A user's methods that do not fit together."""

import jax.numpy as jnp
import pytest
from support import Exchange

import mfjax as mf


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"vector_field": lambda self, state: jnp.zeros(3)}, r"vector_field returns shape \(3,\)"),
        ({"measures": lambda self, state: {"both": jnp.ones(2)}}, r"gives 'both' shape \(2,\)"),
        ({"measures": lambda self, state: state["x"]}, "must return a dict"),
        ({"measures": lambda self, state: {"ok": 1}}, "uses the name 'ok'"),
    ],
)
def test_wrong_shapes_are_explained(methods, message):
    with pytest.raises(mf.InputError, match=message):
        mf.equilibrium(type(Exchange)("Faulty", (Exchange,), methods)())


def test_wrong_transitions_are_explained():
    class Faulty(mf.PopulationModel):
        size: int = 3

        def initial_state(self):
            return jnp.zeros(self.size)

        def transitions(self, state):
            return jnp.ones((self.size, 2)), jnp.ones(2)

        def measures(self, state):
            return {"total": state.sum()}

    assert Faulty().parameters == {}
    with pytest.raises(mf.InputError, match=r"jumps of shape \(3, 2\)"):
        mf.equilibrium(Faulty())
