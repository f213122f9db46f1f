"""Drawing the paper's Figures 3 to 9."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfjax.farm.supermarket import paper_model
from mfjax.report.labels import Quantity
from mfjax.report.plot import mark_missing
from mfjax.verbs.paper import SERVERS, Example

_MARKERS = "os^D"
_DASH, _GAP = 3.6, 2.4  # in widths of the line
_WIDEST, _NARROWEST = 7, 2  # points
_TINT = 0.45  # the share of white in the line of the described system


def figure(example: Example, table: pd.DataFrame) -> Figure:
    """Three panels on one scale, with the described system, the printed one and simulations."""
    compares_routing = table["routing"].nunique() > 1
    panel, line = ("d2", ["routing", "d1"]) if compares_routing else ("d1", ["d2"])
    result, axes = plt.subplots(
        1, 3, sharex=True, sharey=True, figsize=(11, 4.8), layout="constrained"
    )
    for ax, (value, rows) in zip(axes, table.groupby(panel), strict=True):
        curves = [curve for _, curve in rows.groupby(line)]
        handles = [_draw(ax, curve, index, len(curves)) for index, curve in enumerate(curves)]
        if np.allclose([curve["described"] for curve in curves], curves[0]["described"]):
            ax.text(0.03, 0.93, "the solid lines coincide", transform=ax.transAxes, color="0.3")
        models = f" (Models {' and '.join(rows['model'].unique())})"
        ax.set_title(f"{Quantity.of(panel, None).words} = {value}{models}", fontsize="medium")
    for handle, curve in zip(handles, curves, strict=True):
        routing = f"{curve['routing'].iloc[0]}, " if compares_routing else ""
        handle.set_label(f"{routing}{line[-1]} = {curve[line[-1]].iloc[0]}")
    if table["described"].max() > 5:
        axes[0].set_yscale("log")
    axes[0].margins(y=0.14)
    axes[0].set_ylabel(Quantity.of(example.measure, None).label)
    axes[1].set_xlabel(Quantity.of("arrival_rate", None).label)
    model = paper_model()
    result.suptitle(
        f"Figure {example.figure}: service rate {model.service_rate:g}, failure rate "
        f"{model.failure_rate:g}, repair rate {model.repair_rate:g}"
    )
    key = [
        Line2D([], [], color="0.7", linewidth=4, label="described system"),
        Line2D([], [], color="0.2", linestyle="--", label="printed equations"),
        Line2D(
            [],
            [],
            color="0.2",
            ls="",
            marker="o",
            mfc="none",
            label=f"{SERVERS} servers, simulated",
        ),
        Patch(color="0.3", alpha=0.5, linewidth=0, label="no printed equilibrium"),
    ]
    blanks = [Patch(visible=False)] * (len(key) - len(handles))
    by_column = [x for pair in zip(handles + blanks, key, strict=True) for x in pair]
    result.legend(handles=by_column, loc="outside lower center", ncols=len(key), frameon=False)
    return result


def _draw(ax: Axes, curve: pd.DataFrame, index: int, count: int) -> Any:
    """Where curves coincide, a later one is narrower, and its dashes are shifted."""
    x, colour = curve["arrival_rate"].to_numpy(), f"C{index}"
    tint = _TINT + (1 - _TINT) * np.array(to_rgb(colour))
    (described,) = ax.plot(
        x, curve["described"], color=tint, linewidth=np.linspace(_WIDEST, _NARROWEST, count)[index]
    )
    dashes = (_DASH + _GAP) * index / count, (_DASH, _GAP)
    ax.plot(x, curve["printed"], color=colour, linewidth=1.3, linestyle=dashes, zorder=3)
    points: Any = {
        "fmt": _MARKERS[index],
        "ms": 5 + 5.5 * (1 - index / (count - 1)),
        "mfc": "none",
        "zorder": 4,
    }
    ax.errorbar(x, curve["simulated"], curve["half_width"], color=colour, linewidth=1, **points)
    mark_missing(ax, x, (curve["printed_status"] == "no_equilibrium").to_numpy(), colour, index)
    handle = Line2D([], [], marker=_MARKERS[index], mfc="none", mec=colour)
    handle.set(color=tint, linewidth=described.get_linewidth(), markersize=points["ms"])
    return handle
