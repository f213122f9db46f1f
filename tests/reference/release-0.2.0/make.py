"""How the files beside this one were made, at commit 969fa75. Never make them anew."""

import json
import pickle
import warnings
from pathlib import Path

import jax

import mfjax as mf

HERE = Path(__file__).parent
LOGS = HERE.parents[2] / "examples" / "logs"


def objects():
    model = mf.paper_model("IV")
    shapes = {"service_shape": mf.Hyperexponential(4), "repair_shape": mf.Erlang(2)}
    policies = {"routing": mf.HealthChecked(2), "repair": mf.Technicians(0.3)}
    real = model.replace(**shapes, **policies, buffer=6, on_failure="drop", idle_failure_rate=0.5)
    fleet = mf.Fleet(5, [6, 12], [3, 1], 5, share=[0.4, 0.6], names=["old", "new"])
    web = mf.Cluster(200, "30d", "4h", 3, traffic="12000/s", service_time="12ms")
    law = mf.PhaseType([1, 0], [[-3, 1], [0, -0.5]])
    day = mf.Periodic(model, 6, arrival_rate=[2, 6.5, 5], repair_rate=[4, 6])
    shifts = mf.Periodic(web, "1d", traffic=["6k/s", "13k/s"], technicians=[0, 3, 1])
    limit = mf.at_most("p99", "100ms")
    sizing = {"minimize": "servers", "vary": {"servers": (100, 400)}, "integer": ["servers"]}
    repairs = {"minimize": "repair_rate", "vary": {"repair_rate": (1, 40)}}
    logs = {"incidents": LOGS / "synthetic_incidents.csv", "jobs": LOGS / "synthetic_requests.csv"}
    small = mf.Cluster(20, 500, 10, traffic=12, service_time=1)
    return {
        "model": model,
        "printed": mf.paper_model("III", as_printed=True),
        "crew": model.replace(routing=mf.AvoidFailed(2), repair=mf.RepairCrew(2, 0.1)),
        "real": real,
        "phase type": model.replace(service_shape=law),
        "fleet": fleet,
        "cluster": web,
        "waves": mf.Cluster(400, 234.3, 5.552, failure_scv=0.52),
        "day": day,
        "shifts": shifts,
        "equilibrium": mf.equilibrium(model),
        "real equilibrium": mf.equilibrium(real),
        "corrected": mf.equilibrium(model, servers=20, levels=16),
        "two terms": mf.equilibrium(model, servers=20, terms=2, levels=8),
        "unstable": mf.equilibrium(model.replace(arrival_rate=8), throw=False),
        "fleet equilibrium": mf.equilibrium(fleet),
        "cluster equilibrium": mf.equilibrium(web, levels=32),
        "cycle": mf.equilibrium(day, levels=16),
        "cluster cycle": mf.equilibrium(shifts, levels=32, throw=False),
        "path": mf.trajectory(real, [0, 1, 2]),
        "corrected path": mf.trajectory(model, [0, 1, 2], servers=20, levels=16),
        "sensitivities": mf.sensitivities(model, measures=["mean_queue", "p99"]),
        "sobol": mf.sobol(model, {"arrival_rate": (3, 5), "d1": (2, 3)}, measures=["mean_queue"]),
        "constraint": limit,
        "design": mf.optimize(web, subject_to=[limit], **sizing),
        "trade-off": mf.trade_off(model, mf.at_least("availability", [0.9, 0.95]), **repairs),
        "simulation": mf.simulate(model, servers=20, replications=4),
        "cluster simulation": mf.simulate(small, replications=4),
        "simulated path": mf.simulate(model, servers=20, times=[0, 1, 2]),
        "fit": mf.fit(servers=120, **logs),
        "daily fit": mf.fit(servers=120, incidents=logs["incidents"], period="1d", mttr=[1e4, 2e4]),
        "level": mf.Level.of(*jax.numpy.array([[0.8, 0.5], [0.2, 0.1]])),
        "rate flags": mf.RateFlags(arrival_rate=3),
        "code": mf.Code.TOO_LARGE,
        "error": mf.InputError("d1=0 is not valid"),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mf.AccuracyWarning)
    made = objects()
    (HERE / "objects.pickle").write_bytes(pickle.dumps(made))
    printed = {name: repr(value) for name, value in made.items()}
    (HERE / "printed.json").write_text(json.dumps(printed, indent=1) + "\n")
