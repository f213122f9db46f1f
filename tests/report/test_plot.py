"""Plots."""

import numpy as np
import pytest
from support import close, sweep

import mfjax as mf


def test_plots_mark_the_unstable_region():
    data = sweep({"arrival_rate": np.linspace(1, 8, 20), "d1": [1, 2, 3]})
    for ax in mf.plot.curves(data), mf.plot.heat_map(data):
        assert ax.get_legend().get_texts()[-1].get_text() == "unstable"
    close(mf.plot.curves(data).lines[1].get_ydata()[:5], data["mean_queue"].sel(d1=2)[:5], 0)


@pytest.mark.slow
def test_the_tail_of_the_response_time():
    eq = mf.equilibrium(mf.paper_model("I", arrival_rate=1, failure_rate=0, d1=1))
    ax = mf.plot.response_time_tail(eq)
    times, tails = ax.lines[0].get_data()
    close([*tails, tails[-1]], [*np.exp(-8 * times), 1e-4], 1e-7)
    assert [text.get_text() for text in ax.texts] == ["p50 = 0.0866", "p95 = 0.374", "p99 = 0.576"]
