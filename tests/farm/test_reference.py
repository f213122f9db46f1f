"""The reference values, by both methods."""

import json

import jax
import numpy as np
import pytest
from support import REFERENCE, close, farm_of, rows

import mfjax as mf

ROWS = sorted(rows("equilibria.csv"), key=lambda row: (row["routing"], row["repair"]))
FLEETS = json.loads((REFERENCE / "fleets.json").read_text())
MEASURES = "mean_queue", "queue_variance", "availability"


def check(row, **options):
    result = mf.sensitivities(farm_of(row), **options)
    close(result.measures, {name: row[name] for name in MEASURES}, 1e-8)
    for measure in "mean_queue", "availability":
        for name, slope in result.gradient[measure].items():
            wanted = row[f"d_{measure}/d_{name}"]
            close(slope, wanted, 1e-6, atol=0 if wanted else 1e-12)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.optimised
def test_level_recursion(row):
    check(row, method="levels")


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS)
def test_ode(row):
    """Gradients take four times as long to compile, so each policy has them in one pair. Only
    the first pair chooses its depth.
    """
    pairs = ("shortest", "own"), ("prefer_working", "super"), ("avoid_failed", "crew")
    pair = row["routing"], row["repair"]
    options = {"method": "ode", "levels": None if pair == pairs[0] else 1024}
    if pair in pairs:
        check(row, **options)
    else:
        result = mf.equilibrium(farm_of(row), **options)
        close(result.measures, {name: row[name] for name in MEASURES}, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("row", rows("as_printed.csv"))
def test_printed_equations(row):
    model = mf.paper_model(
        row["model"], as_printed=True, **{k: row[k] for k in ("arrival_rate", "d1", "d2")}
    )
    if row["has_equilibrium"] == "no":
        with pytest.raises(mf.SolveError, match="no equilibrium"):
            mf.equilibrium(model)
        return
    result = mf.equilibrium(model)
    close(result.measures, {name: row[name] for name in MEASURES}, 1e-8)
    close(result.flow_gap, row["flow_gap"], 1e-8, atol=1e-12)
    slope = jax.grad(lambda m: mf.equilibrium(m).mean_queue)(model).repair_rate
    close(slope, row["d_mean_queue/d_repair_rate"], 1e-6)


@pytest.mark.parametrize("method", ["levels", "ode"])
@pytest.mark.parametrize("row", FLEETS)
@pytest.mark.slow
def test_fleets(row, method):
    fleet = farm_of(row, mf.Fleet, share=row["share"])
    result = mf.sensitivities(fleet, method=method)
    close(result.measures, {name: row[name] for name in MEASURES}, 1e-8)
    close(result.gradient["mean_queue"]["repair_rate"], row["d_mean_queue/d_repair_rate"], 1e-6)
    close(np.dot(row["share"], result.by_class["class_throughput"]), row["arrival_rate"], 1e-10)
