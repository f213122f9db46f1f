"""A sweep's first attempt at a farm that loses jobs: it is right, or it hands the point on."""

import jax
import numpy as np
import pytest
from support import close

import mfjax as mf
from mfjax.farm.solvers import losses


def test_a_buffer_without_failures_or_choice_is_the_finite_queue():
    model, loads = mf.Supermarket(1, 1, 0, 1, mf.ShortestQueue(1), buffer=5), np.array([0.3, 1.4])
    solve = jax.vmap(lambda x: losses.rest_point(model.replace(arrival_rate=x), 5)[1:])
    moments, codes = jax.jit(solve)(loads)
    law = loads[:, None] ** np.arange(6)
    assert codes.tolist() == [0, 0]
    close(moments.jobs, law @ np.arange(6) / law.sum(1), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"buffer": 24},
        {"routing": mf.HealthChecked(2), "on_failure": "drop", "idle_failure_rate": 1},
    ],
    ids=["buffer", "health checks"],
)
def test_a_sweep_agrees_with_newtons_method_on_all_levels(options):
    model, random = mf.paper_model("IV", **options), np.random.default_rng(1)
    points = {
        "arrival_rate": np.append([0, 2, 11, -1], random.uniform(0, 6, 60)),
        "failure_rate": np.append([1, 0, 4, 1], 10 ** random.uniform(-9, 0, 60)),
        "d1": np.append([2, 2, 2, 2], random.uniform(1.5, 5, 60)),
    }
    asked = {"points": points, "measures": ["mean_queue"], "gradients": True}
    found, wanted = mf.sweep(model, **asked), mf.sweep(model, levels=model.buffer or 32, **asked)
    assert found["status"].values.tolist() == wanted["status"].values.tolist()
    found, wanted = (data.isel(point=wanted["ok"]) for data in (found, wanted))
    assert wanted["ok"].size == 63
    close(found["mean_queue"], wanted["mean_queue"], 1e-10)
    close(found["d_mean_queue"], wanted["d_mean_queue"], 1e-7, 1e-10)
