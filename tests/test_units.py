"""Times and rates as people type them."""

import datetime

import numpy as np
import pytest
from support import close

import mfjax as mf
from mfjax import units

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
