"""How many probes, d1 for routing and d2 for repair, are worth their price?"""

from pathlib import Path

import mfjax as mf


def main(
    *,
    arrival_rate: float = 5,
    service_rate: float = 9,
    failure_rate: float = 2,
    repair_rate: float = 5,
    d1_price: float = 0.04,
    d2_price: float = 0.03,
    most: int = 8,
    plot: Path = Path("probes.png"),
):
    """Minimise the mean queue of Model IV plus the price of its probes, in whole numbers.

    Args:
        d1_price: Of a routing probe, in queued jobs.
        d2_price: Of a repair probe, in queued jobs.
        most: The most probes of each kind.
    """
    mf.plot.check_path(plot, overwrite=True)
    farm = mf.paper_model(
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        failure_rate=failure_rate,
        repair_rate=repair_rate,
    )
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
    data["cost"] = cost.clip(max=1.5 * best.objective)
    ax = mf.plot.heat_map(data, "cost")
    ax.plot(whole.d1, whole.d2, "wo", relaxed.d1, relaxed.d2, "w+")
    ax.set_title("Cost, up to 1.5 times the best (dot; + is relaxed)")
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The cost of every choice is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
