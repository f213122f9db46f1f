"""Sweeps that earlier releases stored still open, and those left half finished can be resumed."""

import shutil

import numpy as np
import pytest
import xarray as xr
from support import GRID, REFERENCE, close, lone_queue, sweep

import mfjax as mf

RELEASE = REFERENCE / "release-0.1.0"


def test_format_1_still_opens_and_resumes(tmp_path):
    data, store = sweep(GRID), tmp_path / "sweep.zarr"
    shutil.copytree(REFERENCE / "format-1" / "sweep.zarr", store)
    shutil.rmtree(store / "status" / "c")
    for old in xr.load_dataset(REFERENCE / "format-1" / "sweep.nc"), sweep(GRID, store=store):
        assert old.attrs["format_version"] == 1
        for name in data:
            np.testing.assert_allclose(old[name], data[name], rtol=1e-10)


def test_format_2_still_opens_and_resumes(tmp_path):
    release, store = REFERENCE / "release-0.2.0", tmp_path / "sweep.zarr"
    shutil.unpack_archive(release / "sweep.zarr.zip", store)
    assert mf.load(store)["status"].values.tolist() == [0, 0, 0, -1]

    shape = mf.PhaseType([0.5, 0.5], [[-1, 0], [0, -1]])
    points = {"arrival_rate": [1, 2, 3, 7], "cost ": ["low", "low", "high", "high"]}
    resumed = mf.sweep(
        mf.paper_model("I", d1=1, service_shape=shape),
        points=points,
        measures=["mean_queue", "P(Q>=1)"],
        gradients=True,
        store=store,
    )
    rates = np.array([1, 2, 3])
    for old in mf.load(release / "sweep.nc"), resumed:
        assert old.attrs["format_version"] == 2
        assert old["cost "].values.tolist() == points["cost "]
        assert old["status"].values.tolist() == [0, 0, 0, mf.Code.UNSTABLE]
        close(old["mean_queue"][:3], lone_queue(rates, 9, 2, 5), 1e-9)
        close(old["d_P(Q>=1)"].sel(parameter="arrival_rate")[:3], (1 + 2 / 5) / 9, 1e-9)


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
