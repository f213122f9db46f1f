"""Sweeps on Dask."""

import os
import sys
import threading

import pytest
import xarray as xr
import zarr
from support import BIG, GRID, sweep

import mfjax as mf
from mfjax.verbs.sweeps import schema

CLUSTER_OPTIONS = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_answer(monkeypatch):
    from distributed import Client, LocalCluster

    local, write = sweep(BIG), schema.Schema.write
    with LocalCluster(n_workers=2, **CLUSTER_OPTIONS) as cluster, Client(cluster) as client:
        doomed = [next(iter(client.run(os.getpid).values()))]

        def write_and_kill(*arguments):
            if doomed:
                os.kill(doomed.pop(), 9)
            write(*arguments)

        monkeypatch.setattr(schema.Schema, "write", write_and_kill)
        remote = sweep(BIG, client=cluster.scheduler_address)
    assert not doomed
    xr.testing.assert_allclose(remote, local, rtol=1e-13)


@pytest.mark.slow
def test_a_sweep_needs_no_default_client():
    from distributed import Client, LocalCluster

    local = sweep(GRID)
    with LocalCluster(n_workers=1, **CLUSTER_OPTIONS) as cluster:
        by_address = sweep(GRID, client=cluster.scheduler_address)
        with Client(cluster, set_as_default=False) as client:
            by_client = sweep(GRID, client=client)
    xr.testing.assert_allclose(by_address, local, rtol=1e-13)
    xr.testing.assert_allclose(by_client, local, rtol=1e-13)


@pytest.mark.slow
def test_workers_without_this_mfjax_are_refused_and_none_are_waited_for():
    from distributed import Client, LocalCluster

    def other_release():
        import mfjax

        mfjax.__version__ = "0.0.1"

    def uninstalled():

        sys.modules["mfjax"] = None

    with LocalCluster(n_workers=0, **CLUSTER_OPTIONS) as cluster, Client(cluster) as client:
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


@pytest.mark.slow
def test_a_head_node_without_a_gpu_resumes_a_store_on_workers_with_one(tmp_path):
    from distributed import Client, LocalCluster

    def let_the_cpu_pass_for_a_gpu():
        import jax

        from mfjax.verbs.sweeps import job

        job.devices_of = lambda device: tuple(jax.devices("cpu"))

    path = tmp_path / "sweep.zarr"
    with LocalCluster(n_workers=1, **CLUSTER_OPTIONS) as cluster, Client(cluster) as client:
        client.run(let_the_cpu_pass_for_a_gpu)
        whole = sweep(BIG, client=client, device="gpu", store=path).load()
        stored = zarr.open_group(path, mode="r+")
        stored["status"][-1] = schema.PENDING
        stored["mean_queue"][-1] = 0
        resumed = sweep(BIG, client=client, device="gpu", store=path)
        xr.testing.assert_identical(resumed.load(), whole)
