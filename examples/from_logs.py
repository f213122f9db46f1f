"""From a ticket export and a request log to a number of servers. Both logs are synthetic."""

import warnings
from pathlib import Path

import jax

import mfjax as mf

jax.config.update("jax_enable_x64", True)
logs = Path(__file__).parent / "logs"

with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):  # the report has them
    found = mf.fit(
        servers=120,
        incidents=logs / "synthetic_incidents.csv",
        jobs=logs / "synthetic_requests.csv",
    )
print(found, end="\n\n")
mf.plot.save(mf.plot.fit(found), "from_logs.png", overwrite=True)

# Plan for the top of the interval of the traffic, not for its estimate.
cluster = found.model.replace(traffic=found.model.traffic + found.half_width["traffic"])
best = mf.optimize(
    cluster,
    minimize=lambda model, eq: model.servers + 3 * model.technicians,
    vary={"servers": (50, 200), "technicians": (1, 20)},
    integer=["servers", "technicians"],
    subject_to=[mf.at_most("p99", "8s"), mf.at_least("availability", 0.985)],
    throw=True,
)
print(f"It takes {best.model.servers:g} servers and {best.model.technicians:g} technicians.")
