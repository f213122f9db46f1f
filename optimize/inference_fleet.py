"""How many replicas does a language model need, if its requests come as they do in a log?"""

import bisect
import functools
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mfjax as mf

SYNTHETIC = Path(__file__).parents[1] / "examples" / "logs" / "synthetic_tokens.csv"


def main(
    log: Path = SYNTHETIC,
    *,
    wait_p99: str = "1s",
    slots: int = 4,
    balancer: str = "distinct",
    context_ms: float = 0.1,
    generated_ms: float = 30,
    columns: tuple[str, str, str] = ("TIMESTAMP", "ContextTokens", "GeneratedTokens"),
    time_unit: str | None = None,
    most_replicas: int = 1000,
    plot: mf.PlotFile = Path("inference_fleet.png"),
):
    """Find the fewest replicas for a wait p99, by a fitted model and by a replay.

    Args:
        log: A CSV with a row for each request. By default a small synthetic one.
        wait_p99: The longest time within which 99% of the requests must start.
        slots: The requests that a replica serves at once.
        context_ms: The milliseconds that a token of the context takes.
        generated_ms: The same for a token that is generated.
        columns: The headings of the time and of those two counts. By default Azure's.
        time_unit: Of times that are plain numbers, as s.
    """
    logs = {"jobs": jobs_in(log, columns, context_ms, generated_ms), "time_unit": time_unit}
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):
        found = mf.fit(servers=most_replicas, slots=slots, balancer=balancer, replay=False, **logs)
    print(*found.notes, sep="\n")
    model, limit = found.model, found.model.converted("wait_p99", wait_p99)
    counts = range(int(model.offered_load) + 1, most_replicas + 1)

    @functools.cache
    def wait(method, replicas):
        cluster = model.replace(servers=replicas)
        if method == "replay":
            return float(mf.simulate(cluster, **logs).wait_quantile(0.99))
        cluster = cluster.replace(bursts=None) if method == "Poisson" else cluster
        return float(mf.equilibrium(cluster).wait_quantile(0.99))

    def fewest(method):
        if not counts or wait(method, counts[-1]) > limit:
            raise mf.SolveError(f"{most_replicas} replicas are too few. Raise --most-replicas.")
        return counts[bisect.bisect(counts, False, key=lambda n: wait(method, n) <= limit)]

    needed = {method: fewest(method) for method in ("Poisson", "fitted bursts")}
    replicas = needed["fitted bursts"]  # each size of a replay compiles, so it starts from there
    while wait("replay", replicas) > limit:
        replicas += 1
    while replicas > counts[0] and wait("replay", replicas - 1) <= limit:
        replicas -= 1
    needed["replay"] = replicas
    print(
        f"For a wait p99 of {wait_p99}, the fitted bursts need {needed['fitted bursts']} replicas "
        f"and the replay needs {replicas}, at which it is {wait('replay', replicas):.3g} s.\n"
        f"Poisson arrivals would need {needed['Poisson']}, at which the replay's is "
        f"{wait('replay', needed['Poisson']):.3g} s."
    )

    _, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.set_yscale("symlog", linthresh=limit or 1)
    sizes = np.linspace(needed["Poisson"], 1.3 * max(needed.values()) + 1, 5).round().astype(int)
    sizes = sorted({*sizes.tolist(), *needed.values(), max(replicas - 1, counts[0])})
    for method, style in zip(needed, ("C1s--", "C0o-", "kx"), strict=True):
        label = f"{method}: {needed[method]} replicas"
        ax.plot(sizes, [wait(method, n) for n in sizes], style, label=label)
    ax.axhline(limit, color="0.6", linestyle=":", label=f"the limit of {wait_p99}")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"replicas of {slots} slots", ylabel="p99 of the wait (s)", title=log.name)
    ax.set_ylim(-0.05 * limit)
    mf.plot.legend(ax)
    mf.plot.save(ax, plot, overwrite=True)
    print(f"The plot is in {plot}.")


def jobs_in(log, columns, context_ms, generated_ms):
    """The arrivals as they are written, for mfjax to read, and the duration of each request."""
    try:
        table = pd.read_csv(log, usecols=columns, dtype=str, index_col=False)[list(columns)]
        tokens = table.iloc[:, 1:].astype("Int64").astype(float)
    except (OSError, ValueError, TypeError) as error:
        raise mf.InputError(
            f"Cannot read {log}: {error}. Pass a CSV in UTF-8 with commas and whole numbers of "
            "tokens, and name its headings as --columns TIME CONTEXT GENERATED."
        ) from None
    durations = tokens @ [context_ms, generated_ms]
    return pd.DataFrame({"arrival": table.iloc[:, 0], "duration_ms": durations})


if __name__ == "__main__":
    mf.run_script(main)
