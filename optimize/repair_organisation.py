"""At one service level, how much capacity does a super repairman save over own repairmen?"""

from pathlib import Path

import numpy as np

import mfjax as mf


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    d2: float = 2,
    response_time: float = 0.2,
    bounds: tuple[float, float] = (0.1, 200),
    plot: mf.PlotFile = Path("repair_organisation.png"),
):
    """Compare the least repair rates of Models III and IV.

    Args:
        d2: The servers that the super repairman samples.
        response_time: The longest mean response time allowed.
        bounds: The least and the greatest repair rate.
    """
    farms = {"own repairmen": rates.farm("III"), "a super repairman": rates.farm("IV", d2=d2)}
    problem = {"minimize": "repair_rate", "vary": {"repair_rate": bounds}}
    target = mf.at_most("mean_response_time", response_time)
    targets = mf.at_most("mean_response_time", response_time * np.geomspace(0.85, 2.5, 25))

    needs, ax = [], None
    for name, farm in farms.items():
        best = mf.optimize(farm, subject_to=[target], throw=True, **problem)
        needs.append(best.objective)
        print(
            f"With {name}, the repair rate must be {best.objective:.4f} a server; "
            f"the availability is then {best.equilibrium.availability:.2%}."
        )
        ax = mf.plot.trade_off(mf.trade_off(farm, targets, **problem), "repair_rate", ax=ax)
        ax.lines[-1].set_label(name)
    print(f"The super repairman saves {1 - needs[1] / needs[0]:.1%} of the capacity.")

    ax.plot([response_time] * 2, needs, "ko", label="your limit")
    ax.set_title("The least repair rate for a limit on the response time")
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"Other service levels are in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
