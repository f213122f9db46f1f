"""Stores that resume."""

import sys

import numpy as np
import pytest
import xarray as xr
from support import BIG, GRID, close, sweep

import mfjax as mf
from examples.threshold import Threshold
from mfjax.verbs.sweeps import schema

MODEL = mf.paper_model("I")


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
    assert len(written) == len(set(written)) == 3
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


def test_a_missing_extra_names_its_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[cluster\]"'):
        sweep(GRID, store=tmp_path / "x.zarr")


@pytest.mark.slow
def test_every_option_is_in_the_fingerprint(tmp_path):
    def into_store(model):
        return mf.sweep(model, {"d1": [2]}, measures=["availability"], store=tmp_path / "x.zarr")

    shape = mf.PhaseType([1, 0], [[-3, 1], [0, -0.5]])
    model = MODEL.replace(service_shape=shape, buffer=8, routing=Threshold(threshold=2))
    close(into_store(model)["availability"], into_store(model)["availability"], 0)
    for changes in (
        {"buffer": 9},
        {"on_failure": "drop"},
        {"routing": Threshold(threshold=3)},
        {"service_shape": mf.PhaseType([1, 0], [[-3, 1 + 1e-12], [0, -0.5]])},
    ):
        with pytest.raises(mf.InputError, match="not a store of this sweep"):
            into_store(model.replace(**changes))
