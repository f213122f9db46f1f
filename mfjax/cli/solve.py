"""`mfjax solve`."""

from pathlib import Path

import mfjax as mf
from mfjax.cli.options import ModelFlags, SolverFlags
from mfjax.cli.runtime import print_json, start_jax


def solve(
    *,
    flags: ModelFlags | None = None,
    solver: SolverFlags | None = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Print the measures at equilibrium, and their sensitivity to every parameter.

    For example:

        mfjax solve --model IV --arrival-rate 5 --d1 2
        mfjax solve --model III --as-printed --json
        mfjax solve --routing avoid-failed --repair crew --crew-share 0.05 --servers 500
        mfjax solve --fleet classes.csv

    Args:
        json: Print only JSON.
        plot: Draw a tornado plot of the mean queue to this file.
        overwrite: Replace that file if it exists.
    """
    start_jax()
    model = (flags or ModelFlags()).build()
    if plot:
        mf.plot.check_path(plot, overwrite)
    result = mf.sensitivities(model, **vars(solver or SolverFlags()))
    if plot:
        mf.plot.save(mf.plot.tornado(result), plot, overwrite)
    if not json:
        print(f"{model!r}\n\n{result}")
        return
    document = {
        "parameters": model.parameters,
        "measures": result.measures,
        "gradients": result.gradient,
    }
    print_json(document | ({"classes": result.by_class} if result.by_class else {}))
