"""How the files beside this one were made, at commit ba31560. Never make them anew."""

import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import mfjax as mf
from mfjax.analysis.sweeps.schema import Schema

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


def objects():
    model = mf.paper_model("IV")
    fleet = mf.Fleet(5, [6, 12], [3, 1], 5, share=[0.4, 0.6], names=["old", "new"])
    limit = mf.at_least("availability", 0.9)
    problem = {"minimize": "repair_rate", "vary": {"repair_rate": (1, 40), "d2": (1, 2.5)}}
    return {
        "model": model,
        "printed": mf.paper_model("III", as_printed=True),
        "crew": model.replace(routing=mf.AvoidFailed(2), repair=mf.RepairCrew(2, 0.1)),
        "fleet": fleet,
        "equilibrium": mf.equilibrium(model),
        "corrected": mf.equilibrium(model, servers=20),
        "unstable": mf.equilibrium(model.replace(arrival_rate=8), throw=False),
        "fleet equilibrium": mf.equilibrium(fleet),
        "swamped": mf.equilibrium(fleet.replace(arrival_rate=9), throw=False).status,
        "path": mf.trajectory(model, [0, 1, 2]),
        "sensitivities": mf.sensitivities(model, order=2),
        "sobol": mf.sobol(model, {"arrival_rate": (3, 5), "d1": (2, 3)}, measures=["mean_queue"]),
        "constraint": limit,
        "design": mf.optimize(model, subject_to=[limit], integer=["d2"], **problem),
        "trade-off": mf.trade_off(model, mf.at_least("availability", [0.9, 0.95]), **problem),
        "simulation": mf.simulate(model, servers=20),
        "simulated path": mf.simulate(model, servers=20, times=[0, 1, 2]),
        "level": mf.Level(0.5, 0.2, 0.3, 0.1, 0.2),
        "code": mf.Code.UNSTABLE,
        "error": mf.InputError("d1=0 is not valid"),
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
    made = objects()
    (HERE / "objects.pickle").write_bytes(pickle.dumps(made))
    printed = {name: repr(value) for name, value in made.items()}
    (HERE / "printed.json").write_text(json.dumps(printed, indent=1) + "\n")
    for name, options in STORES.items():
        write_half(name, options)
