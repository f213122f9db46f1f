"""Sobol indices."""

import numpy as np
import pytest
from support import close

import mfjax as mf

MODEL = mf.paper_model("I")


def test_sobol_indices_of_a_product():
    """The failure frequency is αλ/μ, whose indices have a closed form."""
    ranges = {"arrival_rate": (1, 4), "failure_rate": (1, 2), "d1": (2, 3)}
    result = mf.sobol(MODEL, ranges, measures=["failure_frequency"])
    a, b = 9 / 12 / 2.5**2, 1 / 12 / 1.5**2
    close(
        list(result.first["failure_frequency"].values()),
        np.array([a, b, 0]) / (a + b + a * b),
        0,
        0.005,
    )
    with pytest.raises(mf.SolveError, match=r"% of the samples have no answer.*unstable"):
        mf.sobol(MODEL, ranges | {"arrival_rate": (1, 8)}, measures=["failure_frequency"])
