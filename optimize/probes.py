"""How many probes, d1 for routing and d2 for repair, are worth their price?"""

from pathlib import Path

from matplotlib.colors import LogNorm
from matplotlib.ticker import StrMethodFormatter

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    d1_price: float = 0.04,
    d2_price: float = 0.03,
    most: int = 8,
    plot: mf.PlotFile = Path("probes.png"),
):
    """Minimise the mean queue of Model IV plus the price of its probes, in whole numbers.

    Args:
        d1_price: Of a routing probe, in queued jobs.
        d2_price: Of a repair probe, in queued jobs.
        most: The most probes of each kind.
    """
    farm = rates.farm()
    best = mf.optimize(
        farm,
        minimize=lambda m, eq: eq.mean_queue + d1_price * m.d1 + d2_price * m.d2,
        vary={"d1": (1, most), "d2": (1, most)},
        integer=["d1", "d2"],
        throw=True,
    )
    whole, relaxed = best.model, best.relaxed.model
    print(f"Use d1 = {whole.d1:g} and d2 = {whole.d2:g}, for a total cost of {best.objective:.6f}.")
    print(
        f"With fractions allowed, d1 = {relaxed.d1:.2f} and d2 = {relaxed.d2:.2f} would cost "
        f"{best.relaxed.objective:.6f}."
    )

    counts = range(1, most + 1)
    data = mf.sweep(farm, {"d1": counts, "d2": counts}, measures=["mean_queue"])
    cost = data["mean_queue"] + d1_price * data["d1"] + d2_price * data["d2"]
    data["excess"] = 100 * (cost / best.relaxed.objective - 1)
    ax = mf.plot.heat_map(data, "excess")
    mesh = ax.collections[0]
    mesh.set_norm(LogNorm(vmin=0.1, clip=True))  # so that the choices near the best differ
    mesh.colorbar.set_label("cost above the relaxed optimum (%)")
    mesh.colorbar.formatter = StrMethodFormatter("{x:g}")
    marks = {"color": "white", "markeredgecolor": "black", "markersize": 9}
    ax.plot(whole.d1, whole.d2, "o", label="best whole numbers", **marks)
    ax.plot(relaxed.d1, relaxed.d2, "P", label="best with fractions", **marks)
    ax.set_title("The mean queue plus the price of the probes")
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The cost of every choice is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
