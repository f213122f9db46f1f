"""Plots."""

import numpy as np
from support import close, sweep

import mfjax as mf


def test_plots_mark_the_unstable_region():
    data = sweep({"arrival_rate": np.linspace(1, 8, 20), "d1": [1, 2, 3]})
    for ax in mf.plot.curves(data), mf.plot.heat_map(data):
        assert ax.get_legend().get_texts()[-1].get_text() == "unstable"
    close(mf.plot.curves(data).lines[1].get_ydata()[:5], data["mean_queue"].sel(d1=2)[:5], 0)
