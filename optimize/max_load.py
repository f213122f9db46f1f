"""How much load can the farm take within a response-time limit?"""

from pathlib import Path

import numpy as np

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    model: str = "IV",
    response_time: float = 0.4,
    plot: mf.PlotFile = Path("max_load.png"),
):
    """Maximise the arrival rate.

    Args:
        response_time: The longest mean response time allowed.
    """
    farm = rates.farm(model)
    best = mf.optimize(
        farm,
        maximize="arrival_rate",
        vary={"arrival_rate": (0, farm.service_rate)},
        subject_to=[mf.at_most("mean_response_time", response_time)],
        throw=True,
    )
    print(f"Each server can take an arrival rate of {best.objective:.6f}.")
    print(f"That is {best.model.load():.1%} of the rate at which queues would grow without bound.")
    print(f"Allowing 1% more time adds {best.shadow_prices[0] * response_time / 100:.4f} to it.")

    loads = np.linspace(0, farm.service_rate, 400)
    data = mf.sweep(farm, {"arrival_rate": loads}, measures=["mean_response_time"])
    ax = mf.plot.curves(data, "mean_response_time")
    ax.axhline(response_time, color="black", linestyle=":")
    ax.plot(best.objective, response_time, "ko")
    ax.set(title=f"The most load within the limit is {best.objective:.3f}")
    ax.set(yscale="linear", ylim=(0, 3 * response_time))
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The response time at every load is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
