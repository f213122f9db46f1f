"""How should a budget be split between faster service and faster repair?"""

from pathlib import Path

import numpy as np
from cyclopts.types import PositiveFloat

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    model: str = "III",
    budget: PositiveFloat = 12,
    service_price: PositiveFloat = 1,
    repair_price: PositiveFloat = 0.5,
    plot: mf.PlotFile = Path("budget_split.png"),
):
    """Minimise the mean queue within a budget.

    Args:
        budget: For one server.
        service_price: Of a unit of service rate.
        repair_price: Of a unit of repair rate.
    """
    farm = rates.farm(model)

    def cost(m, eq):
        return service_price * m.service_rate + repair_price * m.repair_rate

    best = mf.optimize(
        farm,
        minimize="mean_queue",
        vary={
            "service_rate": (0, budget / service_price),
            "repair_rate": (0, budget / repair_price),
        },
        subject_to=[mf.at_most(cost, budget, "cost")],
        throw=True,
    )
    service, repair = best.model.service_rate, best.model.repair_rate
    share = repair_price * repair / budget
    print(f"Buy a service rate of {service:.6f} and a repair rate of {repair:.6f}.")
    print(
        f"That is {share:.1%} of the budget on repairs, for a mean queue of {best.objective:.6f}."
    )
    print(f"More budget would shorten the queue by {-best.shadow_prices[0]:.4f} for each unit.")

    shares = np.linspace(0.002, 0.998, 499)
    splits = {
        "service_rate": (1 - shares) * budget / service_price,
        "repair_rate": shares * budget / repair_price,
    }
    data = mf.sweep(farm, points=splits, measures=["mean_queue"]).assign_coords(point=shares)
    ax = mf.plot.curves(data)
    ax.plot(share, best.objective, "ko")
    ax.set_title(f"The best split spends {share:.1%} on repairs")
    ax.set(xlabel="share of the budget on repairs", yscale="linear", ylim=(0, 4 * best.objective))
    mf.plot.save(ax, plot, overwrite=True)
    print(f"Every other split is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
