"""What 200 scenarios cost a command, and how often a design at 95% confidence is enough."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import mfjax as mf
from benchmarks.measure import fresh_process
from examples.logs.make import DAY, outages
from mfjax.core.display import Table

LOG = Path(__file__).parents[1] / "examples" / "logs" / "synthetic_incidents.csv"
SIZING = """
--mttr 2h --lead-time 10h --minimize cost --price servers=1 technicians=3 --require
servers_up_p1>=4096 --vary servers=4096:6000 technicians=1:30 --integer servers technicians
"""
TRUE = mf.Cluster(200, "100d", "1d", failure_bursts=mf.Bursts(8, 0.15, "3d"))
LOGS = 90


def commands():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.toml")
        mf.save(mf.fit(servers=120, incidents=LOG, replay=False), path)
        line = "-m", "mfjax", "optimize", str(path), *SIZING.split()
        return [fresh_process(*line, *more)[0] for more in ([], ["--confidence", "95%"])]


def simulated_log(random):
    """A year of `TRUE`, whose waves are drawn hour by hour."""
    leaving, is_wave, factors = np.array([0.15 / 0.85, 1]) / 72, random.random() < 0.15, []
    for chance in random.random(365 * 24):
        factors.append((1 + 7 * is_wave) / 2.05)
        is_wave ^= chance < leaving[int(is_wave)]
    log = outages(random, 200, 100 * DAY, DAY, 365 * DAY, np.array(factors))
    return log.rename(columns={"start": "start_s", "end": "end_s"})


def coverage():
    """Sizing one number for a confidence comes to that quantile of the spares that draws need."""

    def spares(model):
        return float(mf.equilibrium(model.replace(servers=530)).servers_down_quantile(0.99))

    random, found = np.random.default_rng(0), []
    for key in range(LOGS):
        fit = mf.fit(servers=200, incidents=simulated_log(random), replay=False)
        draws = sorted(spares(x(fit.model)) for x in fit.scenarios(60, key))
        found.append([spares(fit.model), draws[56]])
    return np.mean(np.array(found) >= spares(TRUE), axis=0)


def run():
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):
        one, many = commands()
        yield Table(
            ["a first sizing", "one, s", "200, s", "ratio"], [["", one, many, many / one]], 3
        )
        rows = zip(("by the estimates", "at 95% confidence"), coverage(), strict=True)
        yield Table([f"designs from {LOGS} logs", "share that is enough"], [*rows], 3)
