"""Times and rates as people type them."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from support import close, two_classes

import mfjax as mf
from mfjax.core import units

TIMES = {
    "12ms": 0.012,
    "4 h": 14_400,
    "10 Days": 864_000,
    "1h30m": 5400,
    "2 hrs 5 mins": 7500,
    "250\N{MICRO SIGN}s": 250e-6,
    "1e3\N{NO-BREAK SPACE}s": 1000,
    "1 month": 2_629_800,
    datetime.timedelta(minutes=2): 120,
}
RATES = {
    "90000/min": 1500,
    "12k/s": 12_000,
    "500 rps": 500,
    "12000 requests a second": 12_000,
    "3 jobs per hour": 1 / 1200,
    "1/30d": 1 / 2_592_000,
}


@pytest.mark.parametrize(("text", "value"), (TIMES | RATES).items())
def test_texts_become_seconds(text, value):
    close(units.parsed("x", text), [value, 1 if text in TIMES else -1], 1e-15)


@pytest.mark.parametrize(
    "text", ["", "ms", "12 kg", "3M", "12,000/s", "1/0s", "4h-1min", "2**3 s", "__import__('os')"]
)
def test_other_texts_are_refused_by_name(text):
    with pytest.raises(mf.InputError, match=r"^mttr="):
        units.parsed("mttr", text)


def test_what_is_written_reads_back_as_the_very_same():
    assert [units.written(x, 1) for x in (0.0202331, 90, 14_400, 2_592_000)] == [
        "20.2331 ms",
        "90 s",
        "4 h",
        "30 d",
    ]
    for value in [0.0, *10 ** np.random.default_rng(0).uniform(-12, 12, 50)]:
        for dimension in 1, -1:
            text = units.written(float(value), dimension, digits=None)
            assert units.parsed("x", text) == (value, dimension)


def test_quantities_and_durations_keep_their_units():
    u, wanted = (
        pint.UnitRegistry(),
        mf.Cluster(9, "30d", "4h", traffic="120/min", service_time="5ms"),
    )
    times = {"traffic": 7200 / u.hour, "service_time": np.timedelta64(5_000_000, "ns")}
    close(
        mf.Cluster(9, 30 * u.day, pd.Timedelta(hours=4), **times).parameters,
        wanted.parameters,
        1e-15,
    )
    day = mf.Periodic(
        wanted, np.timedelta64(1, "D"), mttr=[1, 2] * u.hour, mtbf=np.array([1, 2], "m8[W]")
    )
    close([day.period, *day.mttr, *day.mtbf], [86_400, 3600, 7200, 604_800, 1_209_600], 1e-15)
    assert mf.at_most("p99", 100 * u.ms).label(0) == "p99 <= 100 ms"
    crew = mf.Cluster(100, "30d", "4h")
    for hours in [4, 8] * u.hour, pd.to_timedelta([4, 8], "h"), [np.timedelta64(4, "h"), "8h"]:
        data = mf.sweep(crew, {"mttr": hours}, measures=["availability"])
        close(data["availability"], [720 / 724, 720 / 728], 1e-9)


def test_a_probability_may_be_a_percentage():
    assert mf.at_least("availability", "99.9%").limit == 0.999
    assert mf.RepairCrew(2, "10 %").crew_share == mf.RepairCrew(2, 10 * pint.Unit("%")).crew_share
    assert two_classes(share=["40%", "60%"]) == two_classes()
    eq = mf.equilibrium(mf.Cluster(100, 30, 1))
    assert eq.servers_down_quantile("99.9%") == eq.servers_down_quantile(0.999)


class Measured(np.ndarray):
    """As the arrays of astropy and unyt are."""

    unit = "h"


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("mttr", lambda u: mf.Cluster(9, "1d", np.ones(()).view(Measured))),
        ("mttr", lambda u: mf.Cluster(9, 9, xr.DataArray(1.0, attrs={"units": "h"}))),
        ("mttr", lambda u: mf.Cluster(9, "1d", 4 * u.metre)),
        ("mttr", lambda u: mf.Cluster(9, "1d", 4 / u.hour)),
        ("mttr", lambda u: mf.Cluster(9, "1d", np.timedelta64(4))),
        ("mttr", lambda u: mf.Cluster(9, 9, "5%")),
        ("servers", lambda u: mf.Cluster(9 * u.hour, 9, 1)),
        ("arrival_rate", lambda u: mf.paper_model(arrival_rate=5 / u.second)),
        ("repair_rate", lambda u: two_classes(repair_rate=[5, 5 / u.second])),
        (
            "arrival_rate",
            lambda u: mf.sweep(mf.paper_model(), {"arrival_rate": np.ones(2) / u.second}),
        ),
        ("d1", lambda u: mf.sweep(mf.paper_model(), {"d1": ["200%"]})),
        ("times", lambda u: mf.trajectory(mf.paper_model(), [1, 2] * u.hour)),
        ("levels", lambda u: mf.equilibrium(mf.paper_model(), levels=np.timedelta64(9, "ns"))),
        ("p99", lambda u: mf.at_most("p99", "99%")),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_by_name(name, make):
    with pytest.raises(mf.InputError, match=f"{name}="):
        make(pint.UnitRegistry())
