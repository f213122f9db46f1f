"""At one service level, how much capacity does a super repairman save over own repairmen?"""

from pathlib import Path

import numpy as np

import mfjax as mf


def main(
    *,
    arrival_rate: float = 5,
    service_rate: float = 9,
    failure_rate: float = 2,
    d2: float = 2,
    response_time: float = 0.2,
    bounds: tuple[float, float] = (0.1, 200),
    plot: Path = Path("repair_organisation.png"),
):
    """Compare the least repair rates of Models III and IV.

    Args:
        d2: The servers that the super repairman samples.
        response_time: The longest mean response time allowed.
        bounds: The least and the greatest repair rate.
    """
    mf.plot.check_path(plot, overwrite=True)
    rates = {
        "arrival_rate": arrival_rate,
        "service_rate": service_rate,
        "failure_rate": failure_rate,
    }
    farms = {
        "own repairmen": mf.paper_model("III", **rates),
        "a super repairman": mf.paper_model("IV", d2=d2, **rates),
    }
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
        ax = mf.plot.trade_off(mf.trade_off(farm, targets, **problem), "least repair rate", ax=ax)
        ax.lines[-1].set_label(name)
    print(f"The super repairman saves {1 - needs[1] / needs[0]:.1%} of the capacity.")

    ax.plot([response_time] * 2, needs, "ko")
    ax.legend()
    mf.plot.save(ax, plot, overwrite=True)
    print(f"Other service levels are in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
