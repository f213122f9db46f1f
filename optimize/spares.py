"""How many spare servers and technicians keep enough of a training cluster up?"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import mfjax as mf

SYNTHETIC = Path(__file__).parents[1] / "examples" / "logs" / "synthetic_incidents.csv"


def main(
    log: Path = SYNTHETIC,
    *,
    logged_servers: int = 120,
    time_unit: str | None = None,
    needed: int = 4096,
    hands_on: str = "2h",
    technician_price: float = 3,
    most_technicians: int = 40,
    confidence: float = 0.95,
    plot: mf.PlotFile = Path("spares.png"),
):
    """Find the cheapest spares and crew with which enough servers are up 99% of the time.

    Args:
        log: Of incidents. By default a small synthetic one.
        logged_servers: How many servers that log is of.
        time_unit: Of its times, if they are plain numbers.
        needed: The servers that the training run takes.
        hands_on: The part of an outage that needs a technician. The rest is a lead time.
        technician_price: In servers.
        confidence: That the design is enough, since the log only estimates the rates.
    """
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):
        found = mf.fit(servers=logged_servers, incidents=log, time_unit=time_unit, replay=False)
    print(*found.notes, sep="\n")
    work, outage = found.model.converted("mttr", hands_on), found.model.mttr
    if work >= outage:
        raise mf.InputError(f"--hands-on {hands_on} is longer than a logged outage. Lower it.")
    cluster = found.model.replace(servers=needed, mttr=work, lead_time=outage - work, technicians=1)

    def cheapest(technicians):
        return mf.optimize(
            cluster.replace(servers=1.1 * needed, technicians=technicians[1]),
            minimize=cost,
            vary={"servers": (needed, 2 * needed), "technicians": technicians},
            integer=["servers", "technicians"],
            subject_to=[mf.at_least("servers_up_p1", needed)],
            scenarios=draws,
            confidence=confidence,
        )

    def cost(model, _):
        return model.servers - needed + technician_price * model.technicians

    draws = found.scenarios(100)
    if not (best := cheapest((1, most_technicians))).ok:
        raise mf.SolveError(best.status)
    for words, design in ("By the estimates", best.plain), (f"At {confidence:.0%}", best):
        spares, crew = design.model.servers - needed, design.model.technicians
        print(f"{words}: {spares:g} spares and a crew of {crew:g}, for {design.objective:g}.")

    crews = sorted({max(round(best.model.technicians * x), 1) for x in (0.8, 0.9, 1, 1.2, 1.5)})
    designs = {crew: design for crew in crews if (design := cheapest((crew, crew))).ok}
    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    spares = [[x.model.servers - needed for x in (y, y.plain)] for y in designs.values()]
    labels = f"at {confidence:.0%} confidence", "by the estimates"
    ax.plot([*designs], spares, "o-", label=labels)
    ax.plot(best.model.technicians, best.model.servers - needed, "k*", ms=14, label="the cheapest")
    ax.set(xlabel="technicians", ylabel=f"spares for {needed:,} up, 99% of the time")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.locator_params(axis="x", integer=True)
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The plot is in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
