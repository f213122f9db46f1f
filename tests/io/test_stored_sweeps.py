"""The stores of sweeps that earlier releases left half finished can be resumed."""

import shutil

import numpy as np
import pytest
import xarray as xr
from support import REFERENCE, close

import mfjax as mf

RELEASE = REFERENCE / "release-0.1.0"


def half_finished(name, folder):
    shutil.unpack_archive(RELEASE / f"{name}.zip", folder / name)
    before = xr.load_dataset(folder / name, engine="zarr", consolidated=False)
    assert not before.attrs["complete"]
    assert (before["status"] == -1).mean() == 0.5
    return folder / name, before


def test_a_half_finished_store_resumes(tmp_path):
    store, _ = half_finished("levels.zarr", tmp_path)
    grid = {
        "arrival_rate": [1, 2, 3, 4],
        "d1": np.linspace(2, 4, 200),
        "repair_rate": np.linspace(5, 9, 200),
    }
    data = mf.sweep(mf.paper_model("I"), grid, measures=["throughput"], store=store)
    assert data.attrs["complete"]
    close(data["throughput"] / data["arrival_rate"], 1, 1e-12)


@pytest.mark.slow
def test_a_half_finished_store_with_awkward_names_resumes(tmp_path):
    store, before = half_finished("ode.zarr", tmp_path)
    labels = {
        "cost/h": ["low", "high"] * 20,
        "plan name": ["a", "b"] * 20,
        "Status": ["draft"] * 40,
    }
    points = {"arrival_rate": np.linspace(1, 5, 40)} | labels
    model, measures = mf.paper_model("I"), ["mean_queue", "P(Q>=5)"]
    data = mf.sweep(model, points=points, measures=measures, method="ode", store=store)
    wanted = mf.sweep(model, points=points, measures=measures)
    for name in measures:
        close(data[name], wanted[name], 1e-8, 1e-14)
        np.testing.assert_array_equal(data[name][:20], before[name][:20])
    assert data["cost_h"].values.tolist() == labels["cost/h"]
    assert data["plan name"].values.tolist() == labels["plan name"]
