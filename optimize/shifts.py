"""How should a repair budget be spread over the day?"""

from pathlib import Path
from typing import Annotated

import matplotlib.pyplot as plt
import numpy as np
from cyclopts import Parameter
from cyclopts.types import PositiveInt

import mfjax as mf

DAILY_LOAD = (5 - 2.5 * np.cos(2 * np.pi * (np.arange(24) + 0.5) / 24)).round(2).tolist()


def main(
    *,
    model: str = "IV",
    load: Annotated[list[float] | None, Parameter(consume_multiple=True)] = None,
    period: float = 24,
    shifts: PositiveInt = 6,
    budget: float = 5,
    plot: mf.PlotFile = Path("shifts.png"),
):
    """Minimise the mean queue, with a repair rate for each shift.

    Args:
        load: Arrival rates that split the period evenly. By default 24, from 2.5 at midnight to
            7.5 at noon.
        shifts: How many there are in a period.
        budget: The mean repair rate.
    """
    farm = mf.paper_model(model, repair_rate=budget)
    even = mf.Periodic(farm, period, arrival_rate=load or DAILY_LOAD, repair_rate=[budget] * shifts)

    best = mf.optimize(
        even,
        minimize="mean_queue",
        vary={"repair_rate": (0, budget * shifts)},
        subject_to=[mf.at_most(lambda m, eq: m.repair_rate.mean(), budget, "mean repair rate")],
        throw=True,
    )
    plans = {"even split": mf.equilibrium(even, throw=False), "best shifts": best.equilibrium}
    print("Repair at rates of", ", ".join(f"{rate:.4f}" for rate in best.model.repair_rate))
    for name, eq in plans.items():
        if eq.ok:
            peak = eq.path.mean_queue.max()
            print(
                f"With the {name} the mean queue is {eq.mean_queue:.6f}, and peaks at {peak:.2f}."
            )
        else:
            print(f"The {name} has no answer. {eq.status}")

    figure, (traffic, repair, queue) = plt.subplots(
        3, sharex=True, figsize=(6.4, 6.6), layout="constrained"
    )
    edges = np.linspace(0, period, len(even.arrival_rate) + 1)
    traffic.stairs(even.arrival_rate, edges, baseline=None, color="black", label="load")
    for (name, eq), style in zip(plans.items(), ("--", "-"), strict=True):
        line = {"linestyle": style, "color": f"C{int(style == '--')}", "linewidth": 1.5}
        traffic.plot(eq.path.times, farm.service_rate * eq.path.availability, label=name, **line)
        repair.stairs(
            eq.model.repair_rate, np.linspace(0, period, shifts + 1), baseline=None, **line
        )
        queue.plot(eq.path.times, eq.path.mean_queue, **line)
    traffic.set(ylabel="load and capacity (jobs per\nserver and unit of time)")
    repair.set(ylabel="repair rate\n(per unit of time)", ylim=(0, None))
    queue.set(ylabel="mean queue\n(jobs per server)", ylim=(0, None))
    queue.set(xlabel="time within the period (units of time)", xlim=(0, period))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    mf.plot.save(figure, plot, overwrite=True)
    print(f"The day is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
