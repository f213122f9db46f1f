"""`mfjax simulate`."""

import warnings

import mfjax as mf
from mfjax.cli.options import ModelFlags
from mfjax.cli.runtime import print_json, start_jax
from mfjax.errors import AccuracyWarning, SolveError, check_count


def simulate(
    *,
    servers: int,
    flags: ModelFlags | None = None,
    seed: int = 0,
    horizon: float | None = None,
    precision: float | None = None,
    warmup: float | None = None,
    replications: int | None = None,
    max_events: float = 2e9,
    json: bool = False,
) -> None:
    """Simulate a farm of a given size exactly, and print its measures with 95% intervals.

    They include p50, p95 and p99 of the times that its jobs took.

    For example:

        mfjax simulate --servers 20
        mfjax simulate --model II --servers 50 --precision 0.002 --json

    Args:
        servers: The number of servers.
        seed: The same seed gives the same result.
        horizon: The time to measure each replication for.
        precision: The half width to reach, as a share of the mean queue; 0.01 by default.
        warmup: The time to discard; by default until the runs have settled.
        replications: The number of independent runs.
        max_events: Where to give up on a warm-up or a precision; 2e9 by default.
        json: Print only JSON.
    """
    start_jax()
    model = (flags or ModelFlags()).build()
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is raised below
        run = mf.simulate(
            model,
            servers=servers,
            key=seed,
            horizon=horizon,
            precision=precision,
            warmup=warmup,
            replications=replications,
            max_events=check_count("max_events", max_events),
        )
    if json:
        about = "servers", "replications", "warmup", "horizon", "events", "ok", "measures"
        tails = {"working": run.working, "failed": run.failed, "half_width": run.half_width}
        tails["percentiles"] = run.percentiles
        print_json(
            {"parameters": model.parameters} | {key: getattr(run, key) for key in about} | tails
        )
    else:
        # The remarks go to standard error below, in the words of the command line.
        print(model, *run.blocks()[len(run.status.remarks()) :], sep="\n\n")
    if not run.ok:
        raise SolveError(str(run.status))
