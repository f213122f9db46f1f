"""Parameters, bad input, and the formulas that everything rests on."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, two_classes

import mfjax as mf
from mfjax.numerics.elementary import geometric_sum, power

MODEL = mf.paper_model("IV")


def test_parameters_are_flat_and_models_immutable():
    changed = MODEL.replace(repair_rate=6, d1=2.5)
    assert list(changed.parameters.values()) == [5, 9, 2, 6, 2.5, 2]
    assert (MODEL.d1, changed.routing.d1) == (2, 2.5)
    assert "d2" not in mf.paper_model("III", d2=3).parameters
    assert MODEL.replace(repair=mf.RepairCrew(), crew_share=0.3).crew_share == 0.3
    with pytest.raises(dataclasses.FrozenInstanceError):
        MODEL.arrival_rate = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: MODEL.replace(arrival_rate=-1),
            "arrival_rate=-1 is not valid: pass a finite number of at least 0",
        ),
        (lambda: MODEL.replace(service_rate=0), "service_rate=0"),
        (lambda: MODEL.replace(failure_rate=np.nan), "failure_rate=nan"),
        (lambda: MODEL.replace(repair_rate=np.inf), "repair_rate=inf"),
        (lambda: MODEL.replace(d1=0.5), "d1=0.5"),
        (lambda: MODEL.replace(d1="2"), "d1='2'"),
        (lambda: MODEL.replace(d2=None), "d2=None"),
        (lambda: MODEL.replace(repiar_rate=1), "Did you mean 'repair_rate'"),
        (lambda: MODEL.replace(routing=mf.ShortestQueue), "pass a policy"),
        (lambda: mf.RepairCrew(2, 1.5), "crew_share=1.5"),
        (lambda: mf.paper_model("V"), "Unknown model 'V'"),
        (lambda: mf.paper_model("I", d2=0), "d2=0"),
        (lambda: mf.equilibrium(MODEL.replace(d1=[1, 2])), "mf.sweep"),
        (lambda: mf.equilibrium(MODEL, method="newton"), "Unknown method 'newton'"),
        (lambda: mf.equilibrium(MODEL, levels=0), "levels=0"),
        (lambda: mf.equilibrium(MODEL, servers=2.5), "servers=2.5"),
        (lambda: mf.equilibrium("IV"), "pass a model"),
        (lambda: mf.sensitivities(MODEL, order=3), "order=3"),
        (lambda: jax.grad(lambda x: MODEL.replace(d1=x).d1)(0.5), "d1=0.5"),
        (lambda: two_classes(share=[0.5, 0.6]), "sums to 1.1"),
        (
            lambda: two_classes(service_rate=[1, 2, 3]),
            "service_rate has shape (3,), but share has 2",
        ),
        (lambda: two_classes(repair_rate=[1, -2]), "repair_rate[1]=-2"),
        (lambda: two_classes(names=["old"]), "pass 2 names"),
        (lambda: mf.equilibrium(two_classes(), servers=10, levels=2000), "4,096 at most"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(mf.InputError, match=re.escape(message)):
        make()


def test_powers_match_the_library():
    random = np.random.default_rng(0)
    x, d = np.exp(random.uniform(-100, 1, 2000)), random.uniform(1, 3, 2000)
    close(power(x, d), x**d, 2e-13)
    share = np.exp(random.uniform(-40, 0, 2000))
    close(mf.any_of(share, d), -np.expm1(d * np.log1p(-share)), 1e-14)


@pytest.mark.parametrize("q", [0.0, 1e-9, 0.5, 1 - 1e-3, 1 - 1e-5, 1 - 1e-12, 1.0, 1.001])
def test_geometric_sum_has_the_derivatives_of_its_polynomial(q):
    first = jax.grad(geometric_sum)
    found = geometric_sum(q, 4.0), first(q, 4.0), jax.grad(first)(q + 1e-30, 4.0)
    close(found, [1 + q + q**2 + q**3, 1 + 2 * q + 3 * q**2, 2 + 6 * q], 1e-8)


@pytest.mark.parametrize("routing", [mf.ShortestQueue, mf.PreferWorking, mf.AvoidFailed])
def test_the_vector_field_is_smooth_at_the_empty_start(routing):
    model = MODEL.replace(routing=routing(1.5))

    def flow(model, state):
        return sum(jnp.sum(part * jnp.arange(3.0)) for part in model.vector_field(state))

    hessian = jax.jit(jax.hessian(flow, (0, 1)))
    for overshoot in 0, -1e-20:
        state = jax.tree.map(lambda x, by=overshoot: x + by, model.initial_state(3))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(hessian(model, state)))


def test_sampling_formulas_take_whole_numbers():
    close([jax.grad(mf.all_of)(0.0, 1), jax.grad(mf.any_of)(0.25, 2)], [1, 1.5], 1e-15)
    close(jax.grad(mf.best_of)(0.5, 0.25, 2), 1, 1e-15)


def test_transitions_add_up_to_the_vector_field():
    fleet = two_classes(routing=mf.AvoidFailed(2.5), repair=mf.RepairCrew(3, 0.1))
    state = mf.Tails(*np.sort(np.random.default_rng(0).uniform(0, 0.5, (2, 2, 5)))[..., ::-1])
    jumps, rates = jax.jit(mf.Fleet.transitions)(fleet, state)
    assert (rates >= 0).all()
    close(rates @ jumps, np.ravel(jax.jit(mf.Fleet.vector_field)(fleet, state)), 1e-12, 1e-14)
