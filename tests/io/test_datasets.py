"""Saving sweeps, and opening them again."""

import csv
import re

import numpy as np
import pytest
import xarray as xr
from support import GRID, sweep

import mfjax as mf


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_files_hold_the_sweep_and_are_not_overwritten(suffix, tmp_path):
    labels = {"name": ["=1+1", "Zürich"], "cost/unit": ["-5", "@x"], "status": ["draft", "final"]}
    data, path = sweep(points={"arrival_rate": [5, 7], "d1": 2} | labels), tmp_path / f"out{suffix}"
    mf.save(data, path)
    with pytest.raises(mf.InputError, match="exists"):
        mf.save(data, path)
    mf.save(data, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    if suffix == ".csv":
        good, bad = csv.DictReader(path.read_text("utf-8-sig").splitlines())
        assert (good["name"], good["cost/unit"], bad["cost/unit"]) == ("'=1+1", "-5", "'@x")
        assert (bad["name"], bad["status"], bad["status_given"], bad["mean_queue"]) == (
            "Zürich",
            "unstable",
            "final",
            "",
        )
        assert float(good["d_mean_queue/d_d1"]) == data["d_mean_queue"].sel(parameter="d1")[0]
    else:
        back = xr.load_dataset(path, **{"consolidated": False} if suffix == ".zarr" else {})
        assert back.attrs == data.attrs
        assert back["name"].values.tolist() == labels["name"]
        np.testing.assert_array_equal(back["d_mean_queue"], data["d_mean_queue"])


AWKWARD = [
    *("Cost/h", "Cost_h", "cost_h", "Status", "status", "status_given", "MEAN_QUEUE", "plan name"),
    *(
        " padded ",
        "why?",
        "a:b",
        "dot.",
        "aux",
        "zarr.json",
        "__x",
        "#1",
        "é",
        "e\u0301",
        "x" * 300,
    ),
]


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize("way", ["out.nc", "out.zarr", "store"])
def test_awkward_names_save_and_read_back(way, tmp_path):
    points = {"arrival_rate": [5, 2]} | {name: [f"{i}", "x"] for i, name in enumerate(AWKWARD)}
    options = {"points": points, "measures": ["mean_queue", "P(Q>=5)"], "gradients": False}
    data, path = sweep(**options), tmp_path / way
    if way == "store":
        for _ in range(2):  # the second resumes
            streamed = sweep(**options, store=path)
            xr.testing.assert_equal(streamed["P(Q>=5)"].variable, data["P(Q>=5)"].variable)
            assert streamed["_1"].values.tolist() == points["#1"]  # as version 1 named it
    else:
        mf.save(data, path)
    assert len(data.coords) == len(points)
    xr.testing.assert_equal(mf.load(path), data)
    assert mf.load(path).attrs["format_version"] == 2
    if path.is_dir():
        folders = [entry.name for entry in path.iterdir()]
        assert len({name.casefold() for name in folders}) == len(folders)
        assert not any(re.search(r'[<>:"|?*]|[ .]$|^aux$', name) for name in folders)
    else:
        assert {"P(Q>=5)", "plan name", "Status"} <= {*xr.load_dataset(path).variables}


def test_load_refuses_other_files(tmp_path):
    mf.save(sweep(GRID), tmp_path / "out.csv")
    mf.save(sweep(GRID).assign_attrs(format_version=99), tmp_path / "later.nc")
    for name, message in {"out.csv": "read_csv", "later.nc": "later mfjax", "no.nc": "no "}.items():
        with pytest.raises(mf.InputError, match=message):
            mf.load(tmp_path / name)


def test_a_carriage_return_does_not_split_a_row(tmp_path):
    labels = {"na\r=me": ["safe\r=1+1", "plain"]}
    mf.save(sweep(points={"arrival_rate": [5, 9]} | labels), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["na\r=me"] for row in rows] == labels["na\r=me"]
    assert [row["status"] for row in rows] == ["ok", "unstable"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("pandas.DataFrame.to_csv", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mf.save(sweep(GRID), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
