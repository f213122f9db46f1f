"""A sweep's first attempt at a farm with shapes: it is right, or it hands the point on."""

import numpy as np
import pytest
from support import close

import mfjax as mf
from mfjax.numerics.linear import blocks


def test_lists_of_scalars_are_eliminated_as_a_matrix_is_inverted():
    random = np.random.default_rng(0)
    rates, exits, inflows = random.random((5, 5)), random.random(5), random.random(5)
    leaving = np.diag(rates.sum(1) + exits) - rates
    found = blocks.occupation(list(inflows), rates.tolist(), list(exits))
    close(found, inflows @ np.linalg.inv(leaving), 1e-13)


@pytest.mark.slow
def test_a_sweep_agrees_with_newtons_method_on_all_levels():
    model = mf.paper_model("IV", service_shape=mf.Hyperexponential(3))
    random = np.random.default_rng(1)
    points = {
        "arrival_rate": np.append([0, 2, 9, -1], random.uniform(0, 4, 60)),
        "failure_rate": np.append([1, 0, 1, 1], 10 ** random.uniform(-9, 0, 60)),
        "repair_rate": np.append([5, 5, 5, 5], 10 ** random.uniform(0, 9, 60)),
        "d1": np.append([2, 1, 2, 2], random.uniform(1.2, 5, 60)),
    }
    options = {"points": points, "measures": ["mean_queue"], "gradients": True}
    found, wanted = mf.sweep(model, **options), mf.sweep(model, levels=128, **options)
    assert found["status"].values.tolist() == wanted["status"].values.tolist()
    found, wanted = (data.isel(point=wanted["ok"]) for data in (found, wanted))
    assert wanted["ok"].size == 62
    close(found["mean_queue"], wanted["mean_queue"], 1e-10)
    close(found["d_mean_queue"], wanted["d_mean_queue"], 1e-7, 1e-10)
