"""How deep a state is made, and what is said when that is not enough."""

import re

import numpy as np
import pytest
from support import close, queue

import mfjax as mf

MODEL = mf.paper_model("IV")


def test_the_tails_hold_all_that_the_measures_do():
    eq = mf.equilibrium(MODEL.replace(arrival_rate=6.4, d1=1, d2=1))
    close((eq.working + eq.failed)[1:].sum(), 305.92, 1e-10)


@pytest.mark.parametrize(
    "changes", [{"d1": 1}, {"d1": 1, "arrival_rate": 1, "failure_rate": 0, "repair_rate": 0.1}]
)
def test_too_few_levels_is_a_status(changes):
    eq = mf.equilibrium(MODEL.replace(**changes), method="ode", levels=32, throw=False)
    assert eq.status.name == "too_few_levels"
    assert np.isnan(eq.mean_queue)


@pytest.mark.slow
def test_the_depth_that_is_advised_is_enough():
    model = MODEL.replace(d1=1)
    advice = str(mf.equilibrium(model, method="ode", levels=32, throw=False).status)
    levels = int(re.search(r"`levels=(\d+)`", advice)[1])
    close(mf.equilibrium(model, method="ode", levels=levels).mean_queue, queue(model), 1e-9)
