"""Plots."""

import numpy as np
import pytest
import xarray as xr
from support import WEB, close, sweep

import mfjax as mf


def test_plots_mark_the_unstable_region():
    data = sweep({"arrival_rate": np.linspace(1, 8, 20), "d1": [1, 2, 3]})
    for ax in mf.plot.curves(data), mf.plot.heat_map(data):
        assert ax.get_legend().get_texts()[-1].get_text() == "unstable"
    close(mf.plot.curves(data).lines[1].get_ydata()[:5], data["mean_queue"].sel(d1=2)[:5], 0)


def test_axes_have_words_and_units_and_the_legend_covers_nothing():
    ax = mf.plot.curves(sweep({"arrival_rate": np.linspace(1, 8, 20), "d1": [1, 2, 3]}))
    assert ax.get_xlabel() == "arrival rate (jobs per server and unit of time)"
    assert ax.get_ylabel() == "mean queue (jobs per server)"
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0


def test_times_keep_their_values_and_show_fitting_units():
    times = {"mttr": [3600.0, 7200, 28_800], "service_time": [0.012, 0.02]}
    data = xr.Dataset(
        {"p99": (tuple(times), np.linspace(0.08, 0.13, 6).reshape(3, 2))},
        times,
        {"model": repr(WEB)},
    )
    ax = mf.plot.curves(data.assign(ok=data["p99"] > 0, status=0 * data["p99"]), "p99")
    ax.figure.draw_without_rendering()
    for axis, value, text in (ax.xaxis, 14_400, "4 h"), (ax.yaxis, 0.1, "100 ms"):
        (place,) = (x.get_position() for x in axis.get_ticklabels() if x.get_text() == text)
        close(max(place), value, 1e-12)
    assert ax.get_legend().get_texts()[0].get_text() == "mean service time = 12 ms"


@pytest.mark.slow
def test_the_tail_of_the_response_time():
    eq = mf.equilibrium(mf.paper_model("I", arrival_rate=1, failure_rate=0, d1=1))
    ax = mf.plot.response_time_tail(eq)
    times, tails = ax.lines[0].get_data()
    close([*tails, tails[-1]], [*np.exp(-8 * times), 1e-4], 1e-7)
    assert [text.get_text() for text in ax.texts] == ["p50 = 0.0866", "p95 = 0.374", "p99 = 0.576"]
