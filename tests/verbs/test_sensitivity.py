"""Elasticities and second derivatives."""

import pytest
from support import close, differences

import mfjax as mf

MODEL = mf.paper_model("IV")


@pytest.mark.slow
def test_elasticities_and_second_order_terms():
    result = mf.sensitivities(MODEL, order=2)
    close(result.elasticity["mean_queue"]["d2"], -0.2068233723384 * 2 / 1.073707315529, 1e-9)
    assert set(result.elasticity["flow_gap"].values()) == {0}
    wanted = differences(lambda m: mf.sensitivities(m).gradient["mean_response_time"]["d2"], MODEL)
    close(result.hessian["mean_response_time"]["d2"], wanted, 1e-6)
