"""Which repair rate best trades queue length against the cost of repairs?"""

from pathlib import Path

import numpy as np

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    model: str = "IV",
    price: float = 0.05,
    bounds: tuple[float, float] = (1, 40),
    plot: mf.PlotFile = Path("repair_capacity.png"),
):
    """Minimise the mean queue plus a price times the repair rate.

    Args:
        price: Of a unit of repair rate, in queued jobs.
        bounds: The least and the greatest repair rate.
    """
    farm = rates.farm(model)
    best = mf.optimize(
        farm,
        minimize=lambda m, eq: eq.mean_queue + price * m.repair_rate,
        vary={"repair_rate": bounds},
        throw=True,
    )
    rate, eq = best.model.repair_rate, best.equilibrium
    print(f"The best repair rate is {rate:.6f}, at a total cost of {best.objective:.6f}.")
    print(f"The mean queue is then {eq.mean_queue:.4f} and the availability {eq.availability:.2%}.")

    data = mf.sweep(farm, {"repair_rate": np.linspace(*bounds, 400)}, measures=["mean_queue"])
    data["cost"] = data["mean_queue"] + price * data["repair_rate"]
    ax = mf.plot.curves(data, "cost")
    ax.plot(rate, best.objective, "ko")
    ax.set(title=f"The best repair rate is {rate:.3f}", ylabel="queue plus price (jobs per server)")
    ax.set(yscale="linear", ylim=(0, 2.5 * best.objective))
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The cost curve is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
