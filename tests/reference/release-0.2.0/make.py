"""How the sweeps beside this file were made, at commit d43de88. Never make them anew."""

import shutil
from pathlib import Path

import jax
import zarr

import mfjax as mf

HERE = Path(__file__).parent

# A shape of two phases that is exponential with a mean of 1, so that closed forms hold.
SHAPE = mf.PhaseType([0.5, 0.5], [[-1, 0], [0, -1]])
MODEL = mf.paper_model("I", d1=1, service_shape=SHAPE)
# A name that ends in a space can be stored only in format version 2.
SWEEP = {
    "points": {"arrival_rate": [1, 2, 3, 7], "cost ": ["low", "low", "high", "high"]},
    "measures": ["mean_queue", "P(Q>=1)"],
    "gradients": True,
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    store = HERE / "sweep.zarr"
    mf.save(mf.sweep(MODEL, **SWEEP), HERE / "sweep.nc")
    mf.sweep(MODEL, store=store, **SWEEP)

    # Mark the last point as unsolved, as if the run had been killed.
    group = zarr.open_group(store, mode="r+")
    group["status"][-1] = -1
    group.attrs["complete"] = False
    shutil.make_archive(str(store), "zip", store)
    shutil.rmtree(store)
