"""How the stores beside this one were made, at commit ba31560. Never make them anew."""

import shutil
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from mfjax.analysis.sweeps.schema import Schema

import mfjax as mf

HERE = Path(__file__).parent
STORES = {
    "levels.zarr": {
        "grid": {
            "arrival_rate": [1, 2, 3, 4],
            "d1": np.linspace(2, 4, 200),
            "repair_rate": np.linspace(5, 9, 200),
        },
        "measures": ["throughput"],
    },
    "ode.zarr": {
        "points": {
            "arrival_rate": np.linspace(1, 5, 40),
            "cost/h": ["low", "high"] * 20,
            "plan name": ["a", "b"] * 20,
            "Status": ["draft"] * 40,
        },
        "measures": ["mean_queue", "P(Q>=5)"],
        "method": "ode",
    },
}


def write_half(name, options):
    write = Schema.write

    def first_piece_only(self, arrays, piece, results):
        if piece[0].start == 0:
            write(self, arrays, piece, results)

    def interrupted(store):
        raise KeyboardInterrupt

    finish = mock.patch("mfjax.analysis.sweeps.store.Store.finish", interrupted)
    one_thread = mock.patch("mfjax.analysis.sweeps.running.cores", lambda: 1)
    with mock.patch.object(Schema, "write", first_piece_only), finish, one_thread:
        try:
            mf.sweep(mf.paper_model("I"), store=HERE / name, **options)
        except KeyboardInterrupt:
            # Zipped, since Windows cannot check out a folder named P(Q>=5).
            shutil.make_archive(str(HERE / name), "zip", HERE / name)
            shutil.rmtree(HERE / name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, options in STORES.items():
        write_half(name, options)
