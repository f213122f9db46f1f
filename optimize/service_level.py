"""What is the least repair capacity that meets an availability and a response-time target?"""

from pathlib import Path

import numpy as np

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    model: str = "II",
    availability: float = 0.95,
    response_time: float = 0.2,
    bounds: tuple[float, float] = (1, 40),
    plot: mf.PlotFile = Path("service_level.png"),
):
    """Find the cheapest repair rate for a service level.

    Args:
        availability: The least share of servers that must work.
        response_time: The longest mean response time allowed.
        bounds: The least and the greatest repair rate.
    """
    farm = rates.farm(model)
    problem = {"minimize": "repair_rate", "vary": {"repair_rate": bounds}}
    quick = mf.at_most("mean_response_time", response_time)
    available = mf.at_least("availability", availability)
    best = mf.optimize(farm, subject_to=[quick, available], throw=True, **problem)

    print(f"A repair rate of {best.objective:.6f} is the least that meets both targets.")
    for target, binds, price in zip(
        best.constraints, best.binding, best.shadow_prices, strict=True
    ):
        cost = f"binds; tightening it by 0.001 takes {abs(price) / 1000:.3g} more repair rate"
        print(f"  {target} {cost if binds else 'is met with room to spare'}.")

    targets = mf.at_least("availability", 1 - (1 - availability) * np.geomspace(4, 0.25, 25))
    ax = mf.plot.trade_off(
        mf.trade_off(farm, targets, subject_to=[quick], **problem), "repair_rate"
    )
    ax.plot(availability, best.objective, "k*", markersize=15, label="your target")
    ax.set_title(f"The least repair rate, with a response time of at most {response_time:g}")
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The price of other targets is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
