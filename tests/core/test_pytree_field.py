"""Dicts and networks as parameters."""

import functools
import pickle
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import mfjax as mf
from examples.learned_policy import LearnedProbing

NETWORK = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))


class Relaxation(mf.Model):
    target: Callable
    weights: dict = eqx.field(default_factory=lambda: {"gain": 1, "shift": np.zeros(2)})

    def initial_state(self):
        return jnp.zeros(())

    def vector_field(self, x):
        return self.weights["gain"] * self.target(x) + self.weights["shift"].sum() - x

    def measures(self, x):
        return {"level": x}

    def iterated(self):
        return jax.lax.fori_loop(0, 60, lambda _, x: x + self.vector_field(x), jnp.zeros(()))


def level(model):
    return mf.equilibrium(model, throw=False).level


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_a_network_and_a_dict_get_their_gradients(batched):
    model, transform = Relaxation(NETWORK), lambda function: function
    if batched:
        model, transform = jax.tree.map(lambda x: jnp.stack([x, x / 2]), model), jax.vmap
    found, wanted = (jax.jit(transform(jax.grad(f)))(model) for f in (level, Relaxation.iterated))
    assert np.all(wanted.target.layers[1].bias > 0)
    for name, slope in wanted.parameters.items():
        close(found.parameters[name], slope, 1e-9, 1e-14)


def test_leaves_have_flat_names_and_settings_stay():
    model = Relaxation(NETWORK).replace(**{"weights.gain": 2})
    assert {"target.layers.0.weight", "weights.shift"} < {*model.parameters}
    assert (model.weights["gain"], model.target.activation) == (2, jnp.tanh)
    stored = pickle.loads(pickle.dumps(Relaxation(abs, {"layers": [np.ones(2), np.ones(3)]})))
    assert (stored.target, [*stored.parameters]) == (abs, ["weights.layers.0", "weights.layers.1"])
    with pytest.raises(mf.InputError, match=r"weights\.gain=nan"):
        Relaxation(NETWORK, {"gain": np.nan})
    with pytest.raises(mf.InputError, match="arrival_rate="):
        mf.paper_model(arrival_rate={"a": jnp.ones(())})


@pytest.mark.slow
def test_a_network_in_a_policy():
    def queue(policy):
        return mf.equilibrium(mf.paper_model("I", routing=policy, arrival_rate=4)).mean_queue

    policy, name = LearnedProbing(network=NETWORK), "network.layers.1.weight"
    weight, step = policy.parameters[name], 1e-5 * np.eye(4)[:1]
    above, below = (queue(policy.replace(**{name: weight + x})) for x in (step, -step))
    close(jax.grad(queue)(policy).parameters[name][0, 0], (above - below) / 2e-5, 1e-6)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return self.factor * jnp.cos(x)


@pytest.mark.parametrize(
    "hiding", [Scaled, lambda a: lambda x: a * jnp.cos(x), lambda a: functools.partial(jnp.add, a)]
)
def test_a_value_that_is_hidden_from_jax_is_refused_only_when_differentiated(hiding):
    def at_zero(a):
        return Relaxation(hiding(a)).vector_field(0.0)

    assert jax.jit(at_zero)(0.5) == 0.5
    for slope in jax.grad(at_zero), jax.grad(jax.jit(at_zero)):
        with pytest.raises(mf.InputError, match="target holds a value that cannot be different"):
            slope(0.5)
