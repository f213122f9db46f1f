"""`mfjax solve`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.options import ModelFlags, SolverFlags, measure_names
from mfjax.cli.runtime import print_json, start_jax


def solve(
    *,
    flags: ModelFlags | None = None,
    solver: SolverFlags | None = None,
    percentiles: bool = False,
    measures: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Print the measures at equilibrium, and their sensitivity to every parameter.

    For example:

        mfjax solve --model IV --arrival-rate 5 --d1 2
        mfjax solve --model III --as-printed --json
        mfjax solve --routing avoid-failed --repair crew --crew-share 0.05 --servers 500
        mfjax solve --routing health-checked --service-scv 4 --buffer 10 --percentiles
        mfjax solve --fleet classes.csv

    Args:
        percentiles: Add p50, p95 and p99 of the response time.
        measures: Print only these; also p99.9, 'P(T>0.5)' or 'P(Q>=5)'.
        json: Print only JSON.
        plot: Draw a tornado plot of the first measure to this file; with --percentiles, the
            tail of the response time.
        overwrite: Replace that file if it exists.
    """
    start_jax()
    model = (flags or ModelFlags()).build()
    if plot:
        mf.plot.check_path(plot, overwrite)
    options, names = vars(solver or SolverFlags()), measure_names(measures)
    if percentiles:
        from mfjax.solvers.quantities import PERCENTILES

        equilibrium = mf.equilibrium(model, **options)
        names = [*(names or equilibrium.measures), *PERCENTILES]
    result = mf.sensitivities(model, measures=names, **options)
    if plot:
        first = next(iter(result.measures))
        axes = (
            mf.plot.response_time_tail(equilibrium)
            if percentiles
            else mf.plot.tornado(result, first)
        )
        mf.plot.save(axes, plot, overwrite)
    if not json:
        print(f"{model!r}\n\n{result}")
        return
    document = {
        "parameters": model.parameters,
        "measures": result.measures,
        "gradients": result.gradient,
    }
    print_json(document | ({"classes": result.by_class} if result.by_class else {}))
