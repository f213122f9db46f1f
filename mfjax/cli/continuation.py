"""`mfjax continuation`."""

from pathlib import Path

import mfjax as mf
from mfjax.cli.models import in_model_units, subject
from mfjax.cli.optimize import parsed
from mfjax.cli.options import ModelFile, ModelFlags, Words, measure_names
from mfjax.cli.runtime import print_json, start_jax
from mfjax.core.errors import InputError


def continuation(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    vary: str | None = None,
    measures: Words = None,
    levels: int | None = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    r"""Follow the equilibria as one parameter moves, and print where they fold.

    For example:

        mfjax continuation --servers 20 --service-time 50ms --buffer 20 \
            --timeout 400ms --retries 2 --vary traffic=50/s:450/s --plot branch.png

    Args:
        vary: NAME=LOW:HIGH, for the parameter.
        measures: Those to keep; by default all. Also p99 and the like.
        levels: The longest queue that the state of a farm holds; 128 by default.
        json: Print only JSON, with every point.
        plot: Draw the first measure along the branch to this file.
        overwrite: Replace that file if it exists.
    """
    start_jax()
    from mfjax.cli.printing import print_blocks, without_remarks

    if vary is None:
        raise InputError("There is nothing to follow. Add --vary arrival_rate=1:6, say.")
    ((name, low, high),) = parsed("vary", [vary])
    if plot:
        mf.plot.check_path(plot, overwrite)
    model, servers = subject(file, flags, {name: high})
    if servers is not None:
        raise InputError("--servers does not apply: a farm's branch is that of its mean field.")
    bounds = in_model_units(model, name, low), in_model_units(model, name, high)
    branch = mf.continuation(model, name, bounds, measures=measure_names(measures), levels=levels)
    if json:
        parts = "name", "folds", "bifurcations", "values", "measures"
        document = {part: getattr(branch, part) for part in parts}
        print_json(document | {"stable": branch.stable.tolist(), "ok": bool(branch.ok)})
    else:
        print_blocks(*without_remarks(branch))
    if plot:
        mf.plot.save(mf.plot.branch(branch), plot, overwrite)
