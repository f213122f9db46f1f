"""The depth of a farm's state along a path, which grows until the cut loses nothing."""

import dataclasses

from mfjax.models.farm import DEFAULT_LEVELS, Farm
from mfjax.models.tails import State
from mfjax.runtime.tracing import concrete_value
from mfjax.solvers.farm.backlog import outlook
from mfjax.solvers.farm.depth import COSTLY_DEPTHS, MAX_DENSE_LEVELS, fits, level_size, resized
from mfjax.solvers.general.method import MAX_PATH_SIZE, PathRun
from mfjax.solvers.result import Path
from mfjax.solvers.status import Code

_GROWTH = 4  # from one attempt to the next, each of which compiles
_MAX_LEVELS = 8192
_FIRST_DENSE_LEVELS = 32  # of a path whose steps each take dense matrices


def deep_enough_path(model: Farm, run: PathRun, start: State) -> Path:
    """Integrate again with more levels, while the cut is seen to lose jobs."""
    levels, most = _first_and_last(model, run, start)
    growth = 2 if run.terms else _GROWTH
    while True:
        depth = min(levels, model.server_options.buffer or levels)
        path = run.integrate(resized(start, depth, run.starts_as_usual))
        if concrete_value(path.code) != Code.TOO_FEW_LEVELS:
            return path
        needed, refusal = levels + 1.0, ""
        if model.is_described and run.can_retry and levels < most:
            needed, refusal = outlook(*run.sampled(), run.is_stiff, most)
        if run.terms and (refusal or max(needed, levels + 1) > most):
            advice = (
                f"Too few levels: the queues outgrow the {most:,} that a path with `servers` "
                "holds. Leave out `servers`, or use `simulate`."
            )
            return dataclasses.replace(path, _explanation=advice)
        if refusal:
            advice = f"Too few levels: {refusal}. Or pass `levels={int(2 * needed)}`, and wait."
            return dataclasses.replace(path, _explanation=advice)
        if levels >= most:
            return path
        enough = min(max(needed, levels + 1), most)
        while levels < enough:
            levels = min(growth * levels, most)


def _first_and_last(model: Farm, run: PathRun, start: State) -> tuple[int, int]:
    """The depths that a path tries."""
    if run.terms:
        # With options, the servers that are failed and empty take a part of one more level.
        most = max(MAX_PATH_SIZE[run.terms] // level_size(model) - (not model.is_plain), 2)
        depths = (min(x, most) for x in COSTLY_DEPTHS if x >= _FIRST_DENSE_LEVELS // run.terms)
        enough = (x for x in depths if run.starts_as_usual or x >= start.levels or fits(start, x))
        return next(enough, start.levels), most
    levels = max(DEFAULT_LEVELS, start.levels)
    if not run.is_stiff or model.jacobian_structure() is not None:
        return levels, _MAX_LEVELS
    is_short = run.can_retry and fits(start, _FIRST_DENSE_LEVELS)
    return _FIRST_DENSE_LEVELS if is_short else levels, MAX_DENSE_LEVELS
