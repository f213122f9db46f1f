"""Which rates explain what was observed, and can the observations tell?"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mfjax as mf

EXAMPLE = {"mean_queue": 1.2, "availability": 0.86, "failure_frequency": 1.5}


def main(
    *,
    rates: mf.RateFlags = mf.RateFlags(),
    model: str = "IV",
    fit: str = "failure_rate,repair_rate",
    observed: dict[str, float] | None = None,
    histogram: str = "",
    noise: float = 0.02,
    plot: mf.PlotFile = Path("calibrate.png"),
):
    """Fit parameters by least squares. Those that are fitted start from their flags.

    Args:
        fit: The parameters to fit, with commas between them.
        observed: Measures, as --observed.availability 0.9. By default a made-up example.
        histogram: How many independent looks at a server found 0, 1, 2, ... jobs, with commas.
        noise: The relative standard error of an observed measure.
    """
    farm, names = rates.farm(model), fit.split(",")
    observed = observed or ({} if histogram else EXAMPLE)
    counts = np.array([int(n) if n.strip().isdigit() else -1 for n in histogram.split(",") if n])
    if min(noise, *observed.values(), 1) <= 0 or (
        histogram and not counts.min() >= 0 < counts.max()
    ):
        raise mf.InputError(f"Pass {observed=} and {noise=} above 0, and counts as {histogram=}.")
    if unknown := {*names} - {*farm.parameters} | {*observed} - {
        *mf.equilibrium(farm.replace(arrival_rate=0)).measures
    }:
        raise mf.InputError(f"Unknown {unknown}. `mfjax solve` lists measures and parameters.")

    def residuals(eq):
        """In standard errors. The root of a count has one of a half, whatever the count."""
        errors = [(eq.measures[name] / value - 1) / noise for name, value in observed.items()]
        if histogram:
            tails = jnp.stack([eq.tail(k) for k in range(len(counts) + 1)])
            expected = counts.sum() * -jnp.diff(tails, append=0)
            errors.extend(2 * (jnp.sqrt(expected + 0.25) - np.sqrt(np.append(counts, 0) + 0.25)))
        return jnp.stack(errors)

    start = {name: farm.parameters[name] or 1 for name in names}
    best = mf.optimize(
        farm,
        minimize=lambda m, eq: jnp.sum(residuals(eq) ** 2),
        vary={n: (max(x / 100, farm.domains[n].minimum), 100 * x) for n, x in start.items()},
    )
    if best.model is None:
        raise mf.SolveError(best.status)
    fitted = np.array([best.parameters[name] for name in names])

    def at(logs):
        return residuals(
            mf.equilibrium(
                farm.replace(**dict(zip(names, jnp.exp(logs), strict=True))), throw=False
            )
        )

    slopes, errors = map(
        np.asarray, jax.jit(jax.jacfwd(lambda x: (at(x),) * 2, has_aux=True))(np.log(fitted))
    )
    # Relative standard errors. A direction in which nothing changes makes them huge.
    spreads = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes + 1e-6 * np.eye(len(names)))))
    for name, value, spread in zip(names, fitted, spreads, strict=True):
        known = f"= {value:.5g}, with a standard error of {spread:.1%}"
        print(f"{name} {known if spread < 1 else 'cannot be determined from these data'}.")
    if spreads.max() >= 1:
        print("Other values fit as well. Fit fewer rates, or observe more, as failure_frequency.")
    elif not best.ok:
        print(best.status)
    if abs(errors).max() > 3:
        print(f"The fit is poor: an observation is {abs(errors).max():.1f} standard errors off.")

    bins = [f"queue of {k}" for k in range(len(counts))] + ["longer"] * bool(histogram)
    figure, ax = plt.subplots(layout="constrained")
    ax.axvspan(-2, 2, color="0.9", label="noise alone stays in this band 19 times in 20")
    bars = ax.barh([name.replace("_", " ") for name in observed] + bins, errors)
    ax.bar_label(bars, [f"{error + 0:.2f}" for error in errors.round(2)], padding=3)
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.set(xlabel="fitted less observed (standard errors)", title="What the fit leaves unexplained")
    mf.plot.legend(ax)
    mf.plot.save(figure, plot, overwrite=True)
    print(f"The residuals are in {plot}.")


if __name__ == "__main__":
    mf.run_script(main)
