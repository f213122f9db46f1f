"""Flat parameters, and bad input."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from support import two_classes

import mfjax as mf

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


def test_an_error_carries_the_flat_name_of_its_parameter():
    with pytest.raises(mf.InputError) as caught:
        MODEL.replace(service_shape=mf.Hyperexponential(2), service_scv=0.5)
    assert (caught.value.parameter, caught.value.value) == ("service_scv", "0.5")
