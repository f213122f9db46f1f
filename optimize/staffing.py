"""What is the cheapest mix of servers and technicians for a p99 and an availability?"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mfjax as mf


def main(
    *,
    traffic: str = "12000/s",
    service_time: str = "12ms",
    mtbf: str = "10d",
    mttr: str = "8h",
    p99: str = "100ms",
    availability: float = 0.95,
    technician_price: float = 8,
    most_servers: int = 400,
    most_technicians: int = 30,
    plot: mf.PlotFile = Path("staffing.png"),
):
    """Size a cluster and its crew together.

    Args:
        p99: The longest time within which 99% of the jobs may finish.
        availability: The least share of the servers that must work.
        technician_price: What a technician costs, in servers.
    """
    cluster = mf.Cluster(
        most_servers, mtbf, mttr, most_technicians, traffic=traffic, service_time=service_time
    )

    def cost(model, eq):
        return model.servers + technician_price * model.technicians

    def cheapest(technicians, **options):
        return mf.optimize(
            cluster,
            minimize=cost,
            vary={"servers": (1, most_servers), "technicians": technicians},
            integer=["servers", "technicians"],
            subject_to=[mf.at_most("p99", p99), mf.at_least("availability", availability)],
            **options,
        )

    best = cheapest((1, most_technicians), throw=True)
    servers, crew = int(best.model.servers), int(best.model.technicians)
    print(f"The cheapest mix is {servers} servers and {crew} technicians, for {best.objective:g}.")
    print(best.blocks()[-1])

    crews = np.arange(crew, min(crew + 4, most_technicians) + 1)
    if crew > 1:
        crews = np.append(crew - 1, crews)
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):  # of other designs
        designs = [cheapest((size, size)) for size in crews]
    frontier = np.array([design.model.servers if design.ok else np.nan for design in designs])

    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.plot(crews, frontier, "o-", label="fewest servers that meet both targets")
    ax.plot(crew, servers, "k*", markersize=14, label="cheapest")
    for size, count, design in zip(crews, frontier, designs, strict=True):
        if design.ok:
            label = f"cost {design.objective:g}"
            ax.annotate(label, (size, count), (4, 7), textcoords="offset points", fontsize=8)
    mf.plot.mark_missing(ax, crews, np.isnan(frontier), "0.6", 0, label="no design meets them")
    ax.margins(0.12)
    ax.locator_params(integer=True)
    ax.set(xlabel="technicians", ylabel="servers")
    ax.set_title(f"A p99 of {p99} and an availability of {availability:g}")
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The frontier is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
