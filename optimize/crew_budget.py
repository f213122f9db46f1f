"""How should a repair budget be split between small repairmen and the large one?"""

from pathlib import Path

import numpy as np
from cyclopts.types import PositiveFloat

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    d2: float = 2,
    budget: PositiveFloat = 5,
    small_price: PositiveFloat = 0.6,
    large_price: PositiveFloat = 1,
    plot: mf.PlotFile = Path("crew_budget.png"),
):
    """Minimise the mean queue over the crew's share, with the repair rate that the budget buys.

    Args:
        d2: The servers that the large repairman samples.
        budget: For one server.
        small_price: Of a unit of repair rate from small repairmen.
        large_price: Of a unit of repair rate from the large one.
    """
    farm = rates.farm(repair=mf.RepairCrew(d2), repair_rate=budget)

    def price(share):
        return share * small_price + (1 - share) * large_price

    # The queue is longest near the kink, so there can be an optimum on each side of it.
    best = mf.optimize(
        farm,
        minimize="mean_queue",
        vary={"crew_share": (0, 1), "repair_rate": (0, budget / min(small_price, large_price))},
        subject_to=[mf.at_most(lambda m, eq: m.repair_rate * price(m.crew_share), budget, "cost")],
        starts=[{"crew_share": s, "repair_rate": budget / price(s)} for s in (0, 0.05, 0.5, 1)],
        throw=True,
    )
    share = best.model.crew_share
    print(f"Spend {share * small_price / price(share):.1%} of the budget on small repairmen.")
    print(
        f"That is {share:.3f} of them a server, at a repair rate of {best.model.repair_rate:.4f}, "
        f"for a mean queue of {best.objective:.6f}."
    )

    shares = np.linspace(0, 1, 401)
    splits = {"crew_share": shares, "repair_rate": budget / price(shares)}
    data = mf.sweep(farm, points=splits, measures=["mean_queue"]).swap_dims(point="crew_share")
    ax = mf.plot.curves(data)
    ax.plot(share, best.objective, "ko")
    ax.set_title("The mean queue that the budget buys")
    mf.plot.save(ax, plot, overwrite=True)
    print(f"Every other split is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
