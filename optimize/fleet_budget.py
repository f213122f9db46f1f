"""How should a repair budget be spread over a hundred classes of servers?"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from cyclopts.types import NonNegativeInt, PositiveInt

import mfjax as mf


def main(
    *,
    classes: PositiveInt = 100,
    arrival_rate: float = 5,
    budget: float = 4,
    seed: NonNegativeInt = 0,
    plot: mf.PlotFile = Path("fleet_budget.png"),
):
    """Minimise the mean queue of a made-up fleet, with one repair rate for each class.

    Args:
        classes: Of equal size, with service rates of 6 to 14 and failure rates of 0.1 to 6.
        budget: The mean repair rate of a server.
        seed: For the classes' rates.
    """
    random = np.random.default_rng(seed)
    fleet = mf.Fleet(
        arrival_rate,
        share=np.full(classes, 1 / classes),
        service_rate=random.uniform(6, 14, classes),
        failure_rate=np.exp(random.uniform(np.log(0.1), np.log(6), classes)),
        repair_rate=budget,
    )
    even = mf.equilibrium(fleet, throw=False)
    best = mf.optimize(
        fleet,
        minimize="mean_queue",
        vary={"repair_rate": (budget / 20, budget * 10)},
        subject_to=[mf.at_most(lambda m, eq: m.share @ m.repair_rate, budget, "cost")],
        throw=True,
    )
    rates = best.model.repair_rate
    print(f"The best repair rates run from {rates.min():.2f} to {rates.max():.2f}.")
    print(f"They give a mean queue of {best.objective:.4f}.")
    if even.ok:
        gain = 1 - best.objective / even.mean_queue
        print(f"An even split gives {even.mean_queue:.4f}, so the gain is {gain:.1%}.")
    else:
        print(f"An even split has no answer. {even.status}")

    figure, ax = plt.subplots(layout="constrained")
    dots = ax.scatter(fleet.failure_rate, rates, c=fleet.service_rate)
    ax.axhline(budget, color="black", linestyle=":", label="even split")
    ax.set_xlabel("failure rate of the class (per unit of time)")
    ax.set_ylabel("its best repair rate (per unit of time)")
    mf.plot.legend(ax)
    figure.colorbar(dots, label="its service rate (jobs per unit of time)")
    mf.plot.save(figure, plot, overwrite=True)
    print(f"The allocation is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
