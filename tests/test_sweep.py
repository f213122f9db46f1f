import csv
import os
import re
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from support import REFERENCE, close, lone_queue, slow, two_classes

import mfjax as mf
from mfjax.analysis.sweeps import schema
from mfjax.analysis.sweeps.job import Job
from mfjax.solvers.plan import make_plan

MODEL = mf.paper_model("I")
OPTIONS = {"measures": ["mean_queue"], "gradients": True}
GRID = {"arrival_rate": [1, 5, 7, -1], "d1": [1, 2]}
BIG = {"arrival_rate": np.linspace(0, 6.5, 901), "d1": np.linspace(1.5, 4, 700)}


def sweep(grid=None, model=MODEL, **options):
    return mf.sweep(model, grid, **OPTIONS | options)


def test_a_grid_is_labelled_and_bad_points_marked():
    data = sweep(GRID)
    assert data["d_mean_queue"].dims == ("arrival_rate", "d1", "parameter")
    assert data["status"].sel(d1=2).values.tolist() == [0, 0, mf.Code.UNSTABLE, mf.Code.INVALID]
    assert data["d_mean_queue"].isnull().all("parameter").equals(~data["ok"])
    close(data["mean_queue"].sel(d1=1)[:2], lone_queue(np.array([1, 5]), 9, 2, 5), 1e-11)
    wanted = mf.sensitivities(MODEL).gradient["mean_queue"]
    close(data["d_mean_queue"].sel(arrival_rate=5, d1=2).to_series().to_dict(), wanted, 1e-12)


def test_rows_keep_their_order_across_chunks_with_one_compilation(compilations):
    sweep(GRID)
    rates = np.random.default_rng(0).uniform(0, 5, 70_001)
    rates[12_345] = 6.42
    with compilations() as seen:
        data = sweep(points={"arrival_rate": rates, "d1": 1}, model=MODEL.replace(repair_rate=6))
    assert seen == []
    close(data["mean_queue"], lone_queue(rates, 9, 2, 6), 1e-10)


def test_float32():
    rough, fine = sweep(GRID, dtype="float32"), sweep(GRID)
    assert rough["d_mean_queue"].dtype == np.float32
    xr.testing.assert_allclose(rough, fine, rtol=2e-5)


@pytest.mark.parametrize(("method", "size"), [("levels", 40_001), slow("ode", 19)])
def test_two_devices_give_the_answer_of_one(tmp_path, method, size):
    script = f"""
import jax, numpy as np, mfjax as mf
assert len(jax.devices()) == 2
points = {{"arrival_rate": np.linspace(0, 7, {size}), "d1": 2}}
data = mf.sweep(mf.paper_model("I"), points=points, method={method!r}, **{OPTIONS})
mf.save(data, {str(tmp_path / "two.nc")!r})
"""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)
    one = sweep(points={"arrival_rate": np.linspace(0, 7, size), "d1": 2})
    xr.testing.assert_allclose(
        xr.load_dataset(tmp_path / "two.nc"),
        one,
        rtol=1e-13 if method == "levels" else 1e-9,
        atol=1e-15,
    )


def test_a_cluster_that_loses_a_worker_gives_the_local_answer(monkeypatch):
    from distributed import Client, LocalCluster

    local, write = sweep(BIG), schema.Schema.write
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        doomed = [next(iter(client.run(os.getpid).values()))]

        def write_and_kill(*arguments):
            if doomed:
                os.kill(doomed.pop(), 9)
            write(*arguments)

        monkeypatch.setattr(schema.Schema, "write", write_and_kill)
        remote = sweep(BIG, client=cluster.scheduler_address)
    assert not doomed
    xr.testing.assert_allclose(remote, local, rtol=1e-13)


def test_a_store_resumes_and_refuses_another_sweep(tmp_path, monkeypatch):
    store, write, written = tmp_path / "big.zarr", schema.Schema.write, []

    def write_some(self, arrays, piece, results):
        if len(written) >= limit:
            raise KeyboardInterrupt
        written.append(piece[0].start)
        write(self, arrays, piece, results)

    whole, limit = sweep(BIG), 2
    monkeypatch.setattr(schema.Schema, "write", write_some)
    with pytest.raises(KeyboardInterrupt):
        sweep(BIG, store=store)
    half = xr.load_dataset(store, engine="zarr", consolidated=False)
    assert not half.attrs["complete"]
    assert half["mean_queue"].where(half["status"] == -1).isnull().all()

    limit = 99
    resumed = sweep(BIG, store=store)
    assert len(written) == len(set(written)) == 5
    for name in whole:
        np.testing.assert_allclose(resumed[name], whole[name], rtol=1e-13)
    for other in (
        {"model": MODEL.replace(repair_rate=6)},
        {"grid": GRID},
        {"model": mf.paper_model("III")},
    ):
        with pytest.raises(mf.InputError, match="not a store of this sweep"):
            sweep(**{"grid": BIG} | other, store=store)
    assert sweep(GRID, store=store, overwrite=True).sizes["d1"] == 2


def test_format_1_still_opens_and_resumes(tmp_path):
    data, store = sweep(GRID), tmp_path / "sweep.zarr"
    shutil.copytree(REFERENCE / "format-1" / "sweep.zarr", store)
    shutil.rmtree(store / "status" / "c")
    for old in xr.load_dataset(REFERENCE / "format-1" / "sweep.nc"), sweep(GRID, store=store):
        assert old.attrs["format_version"] == 1
        for name in data:
            np.testing.assert_allclose(old[name], data[name], rtol=1e-10)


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
            xr.testing.assert_equal(sweep(**options, store=path), data)
    else:
        mf.save(data, path)
    assert len(data.coords) == len(points)
    xr.testing.assert_equal(mf.load(path), data)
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


def test_accelerators_get_batches_by_their_memory():
    def chunk(model, method, memory, size=10**6, levels=None):
        plan = make_plan(model, method, levels, None, anywhere=True)
        return Job(model, plan, None, True, None, size).chunk(plan, memory)

    assert chunk(MODEL, "ode", None) == 8
    assert chunk(MODEL, "ode", 2**34) == chunk(two_classes(), "auto", 2**34) == 4096
    assert chunk(MODEL, "ode", 2**34, size=100) == 128
    assert [chunk(MODEL, "ode", 2**n, levels=512) for n in (20, 34, 36)] == [1, 32, 128]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("mf.paper_model('I')", "method='ode'"),
        ("mf.Fleet(5, np.linspace(8, 10, 16), 2, 5, share=np.full(16, 1 / 16))", "levels=32"),
    ],
)
def test_threads_that_factor_matrices_do_not_deadlock(model, options):
    script = f"""
import numpy as np, mfjax as mf
assert mf.sweep({model}, {{"arrival_rate": np.linspace(1, 5, 200)}}, {options})["ok"].all()
"""
    settings = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=settings, check=True, timeout=300)


@pytest.mark.slow
def test_workers_without_this_mfjax_are_refused_and_none_are_waited_for():
    from distributed import Client, LocalCluster

    def other_release():
        import mfjax

        mfjax.__version__ = "0.0.1"

    def uninstalled():
        import sys

        sys.modules["mfjax"] = None

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        client.register_worker_callbacks(other_release)
        threading.Timer(4, cluster.scale, [1]).start()
        with (
            pytest.warns(UserWarning, match="Waiting for workers.*dask worker tcp://127.0.0.1"),
            pytest.raises(mf.InputError, match=r"A Dask worker has mfjax 0\.0\.1"),
        ):
            sweep(GRID, client=client)
        client.run(uninstalled)
        with pytest.raises(mf.InputError, match=r"worker at tcp://127.* has no mfjax"):
            sweep(GRID, client=client)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr("pandas.DataFrame.to_csv", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mf.save(sweep(GRID), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_plots_mark_the_unstable_region():
    data = sweep({"arrival_rate": np.linspace(1, 8, 20), "d1": [1, 2, 3]})
    for ax in mf.plot.curves(data), mf.plot.heat_map(data):
        assert ax.get_legend().get_texts()[-1].get_text() == "unstable"
    close(mf.plot.curves(data).lines[1].get_ydata()[:5], data["mean_queue"].sel(d1=2)[:5], 0)


def test_sobol_indices_of_a_product():
    """The failure frequency is αλ/μ, whose indices have a closed form."""
    ranges = {"arrival_rate": (1, 4), "failure_rate": (1, 2), "d1": (2, 3)}
    result = mf.sobol(MODEL, ranges, measures=["failure_frequency"])
    a, b = 9 / 12 / 2.5**2, 1 / 12 / 1.5**2
    close(
        list(result.first["failure_frequency"].values()),
        np.array([a, b, 0]) / (a + b + a * b),
        0,
        0.005,
    )
    with pytest.raises(mf.SolveError, match=r"% of the samples have no answer.*unstable"):
        mf.sobol(MODEL, ranges | {"arrival_rate": (1, 8)}, measures=["failure_frequency"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": None}, "one of grid= and points="),
        ({"grid": {"arival_rate": [1]}}, "Did you mean 'arrival_rate'"),
        ({"grid": {"d1": []}}, "list of numbers"),
        ({"grid": None, "points": {"d1": [1, 2], "arrival_rate": [1, 2, 3]}}, "differ in length"),
        ({"measures": ["mean_que"]}, "Did you mean 'mean_queue'"),
        ({"gradients": ["d2"]}, "Unknown parameter 'd2'"),
        ({"device": "tpu"}, "device='tpu' is not available"),
        (
            {"grid": dict.fromkeys(["d1", "arrival_rate", "repair_rate"], np.ones(10**4))},
            "1,000,000,000,000 points.*Zarr",
        ),
    ],
)
def test_bad_sweeps(options, message):
    with pytest.raises(mf.InputError, match=message):
        sweep(**{"grid": GRID} | options)


def test_a_missing_extra_names_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[cluster\]"'):
        sweep(GRID, store=tmp_path / "x.zarr")
