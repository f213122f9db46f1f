"""Grids, tables, chunks and devices."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
import xarray as xr
from support import GRID, ROOT, close, lone_queue, sweep, two_classes

import mfjax as mf
from mfjax.verbs.methods import make_plan
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.rows import Outputs

MODEL = mf.paper_model("I")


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


@pytest.mark.slow
@pytest.mark.parametrize("tests", ["test_several_devices.py", "test_verbs_on_the_cpu.py"])
def test_on_two_virtual_devices(tests):
    """JAX fixes its devices when it starts, so these need a process of their own."""
    command = [sys.executable, "-m", "pytest", "-q", f"tests/devices/{tests}"]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert "skipped" not in run.stdout


class Card:
    """It stands in for a GPU, of which a sweep asks only the kind and the memory."""

    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**34}


@pytest.mark.parametrize("count", [1, 2])
def test_an_accelerator_solves_one_chunk_at_a_time(monkeypatch, count):
    cards, solving, at_once = [Card() for _ in range(count)], [], []
    solve_on, all_are_busy = Job._for_each_on, threading.Barrier(count, timeout=60)

    def on_the_cpu_instead(job, card, *work):
        solving.append(card)
        all_are_busy.wait()
        results = solve_on(job, jax.devices("cpu")[0], *work)
        at_once.append(solving.count(card))
        solving.remove(card)
        return results

    monkeypatch.setattr(Job, "_for_each_on", on_the_cpu_instead)
    rates = np.linspace(0, 5, 8 * 2**16)
    data = sweep(points={"arrival_rate": rates, "d1": 1}, device=cards)
    assert at_once == [1] * 8
    close(data["mean_queue"], lone_queue(rates, 9, 2, 5), 1e-10)


def test_accelerators_get_batches_by_their_memory():
    def chunk(model, method, memory, size=10**6, levels=None):
        plan = make_plan(model, method, levels, None, values_vary=True)
        return Job(model, plan, Outputs(("mean_queue",), ()), True, float, None, size, None).chunk(
            plan, memory
        )

    assert chunk(MODEL, "ode", None) == 512
    assert chunk(MODEL, "ode", 2**34) == chunk(two_classes(), "auto", 2**34) == 4096
    assert chunk(MODEL, "ode", 2**34, size=100) == 128
    assert [chunk(MODEL, "ode", 2**n, levels=512) for n in (19, 25, 27)] == [1, 32, 128]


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": None}, "one of grid= and points="),
        ({"grid": {"arival_rate": [1]}}, "Did you mean 'arrival_rate'"),
        ({"grid": {"d1": []}}, "list of numbers"),
        ({"grid": None, "points": {"d1": [1, 2], "arrival_rate": [1, 2, 3]}}, "differ in length"),
        ({"measures": ["mean_que"]}, "Did you mean 'mean_queue'"),
        ({"gradients": ["d2"]}, "Unknown parameter 'd2'"),
        ({"device": [0, 1]}, r"device=\[0, 1\] is not valid"),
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
