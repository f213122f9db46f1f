"""`mfjax simulate`."""

import warnings

import mfjax as mf
from mfjax.cli.models import subject
from mfjax.cli.options import ModelFile, ModelFlags, given
from mfjax.cli.runtime import print_json, start_jax
from mfjax.errors import AccuracyWarning, SolveError


def simulate(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    seed: int = 0,
    horizon: str | None = None,
    precision: str | None = None,
    warmup: str | None = None,
    replications: int | None = None,
    max_events: float | None = None,
    json: bool = False,
) -> None:
    r"""Simulate a farm of a given size, and print its measures with 95% intervals.

    They include p50, p95 and p99 of the times that its jobs took.

    For example:

        mfjax simulate --servers 20
        mfjax simulate --model II --servers 50 --precision 0.002 --json
        mfjax simulate --servers 50 --traffic 30 --service-time 1 \
            --mtbf 5000 --mttr 160

    Args:
        seed: The same seed gives the same result.
        horizon: The time to measure each replication for.
        precision: The half width to reach, as a share of the mean queue; 0.01 by default.
        warmup: The time to discard; by default until the runs have settled.
        replications: The number of independent runs.
        max_events: Where to give up on a warm-up or a precision; 2e9 by default.
        json: Print only JSON.
    """
    start_jax()
    from mfjax.cli.printing import model_lines, print_blocks, without_remarks

    model, servers = subject(file, flags)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is raised below
        run = mf.simulate(
            model,
            servers=servers,
            key=seed,
            horizon=horizon,
            precision=precision,
            warmup=warmup,
            replications=replications,
            **given(max_events=max_events),
        )
    if json:
        about = "servers", "replications", "warmup", "horizon", "events", "ok", "measures"
        tails = {
            name: getattr(run, name) for name in ("working", "failed") if name in run.half_width
        }
        tails |= {"half_width": run.half_width, "percentiles": run.percentiles}
        print_json(
            {"parameters": model.parameters} | {key: getattr(run, key) for key in about} | tails
        )
    else:
        print_blocks(model_lines(model), *without_remarks(run))
    if not run.ok:
        raise SolveError(str(run.status))
