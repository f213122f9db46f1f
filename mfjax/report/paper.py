"""Drawing the paper's Figures 3 to 9."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfjax.analysis.paper import SERVERS, Example
from mfjax.report.plot import mark_missing


def figure(example: Example, table: pd.DataFrame) -> Figure:
    """Three panels, each with the described system, the printed equations and simulations."""
    compares_routing = table["routing"].nunique() > 1
    panel, line = ("d2", ["routing", "d1"]) if compares_routing else ("d1", ["d2"])
    result, axes = plt.subplots(1, 3, figsize=(11, 4.2), layout="constrained")
    for ax, (value, rows) in zip(axes, table.groupby(panel), strict=True):
        for index, (_, curve) in enumerate(rows.groupby(line)):
            x, colour, first = curve["arrival_rate"].to_numpy(), f"C{index}", curve.iloc[0]
            label = f"Model {first['model']}, {line[-1]} = {first[line[-1]]}"
            ax.plot(x, curve["described"], color=colour, label=label)
            ax.plot(x, curve["printed"], color=colour, linestyle="--")
            ax.errorbar(x, curve["simulated"], curve["half_width"], color=colour, fmt="o", ms=4)
            mark_missing(
                ax, x, (curve["printed_status"] == "no_equilibrium").to_numpy(), colour, index
            )
        ax.set(title=f"{panel} = {value}", xlabel="arrival rate λ")
        if rows["described"].max() > 5:
            ax.set_yscale("log")
        ax.margins(y=0.12)
        ax.legend(fontsize="small")
    axes[0].set_ylabel(example.measure.replace("_", " "))
    result.suptitle(f"Figure {example.figure}: μ = 9, α = 2, β = 5")
    key = [
        Line2D([], [], color="0.3", label="described system"),
        Line2D([], [], color="0.3", linestyle="--", label="printed equations"),
        Line2D(
            [], [], color="0.3", linestyle="", marker="o", ms=4, label=f"simulated, N = {SERVERS}"
        ),
        Patch(color="0.3", alpha=0.5, linewidth=0, label="no printed equilibrium"),
    ]
    result.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)
    return result
