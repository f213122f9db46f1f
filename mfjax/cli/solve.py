"""`mfjax solve`."""

from pathlib import Path

import mfjax as mf
from mfjax.cli.models import is_cluster, subject
from mfjax.cli.options import ModelFile, ModelFlags, SolverFlags, Words, measure_names
from mfjax.cli.runtime import print_json, start_jax, unoptimised_if_small


def solve(
    file: ModelFile = None,
    /,
    *,
    flags: ModelFlags | None = None,
    solver: SolverFlags | None = None,
    percentiles: bool = False,
    measures: Words = None,
    json: bool = False,
    plot: Path | None = None,
    overwrite: bool = False,
) -> None:
    r"""Print the measures at equilibrium, and their sensitivity to every parameter.

    For example:

        mfjax solve --model IV --arrival-rate 5 --d1 2
        mfjax solve --servers 200 --traffic 12000/s --service-time 12ms \
            --mtbf 30d --mttr 4h --percentiles
        mfjax solve --servers 12 --slots 8 --balancer leastconn \
            --traffic 1750/s --service-time 50ms
        mfjax solve --servers 400 --mtbf 50h --mttr 90min --technicians 17
        mfjax solve --model III --as-printed --json
        mfjax solve --routing health-checked --service-scv 4 --buffer 10
        mfjax solve --period 24 --cycle arrival_rate=3,7,5 repair_rate=4,6

    Args:
        percentiles: Add p50, p95 and p99 of the response time. A cluster has its p99 anyway.
        measures: Print only these; also p99.9, wait_p99, 'P(T>0.5)', 'P(W>0.5)' or 'P(Q>=5)'.
        json: Print only JSON.
        plot: Draw the first measure's sensitivity to this file; with --percentiles, the tail.
        overwrite: Replace that file if it exists.
    """
    start_jax()
    from mfjax.cli.printing import in_words, model_lines, print_blocks, without_remarks

    about = subject(file, flags)
    model, options, names = about.model, about.options(solver), measure_names(measures)
    if plot:
        mf.plot.check_path(plot, overwrite)
    cluster = is_cluster(model, set()) and "traffic" in model.parameters
    if percentiles or (cluster and not names):
        from mfjax.core.quantities import PERCENTILES
        from mfjax.verbs.equilibrium import measures_of

        more = [*(PERCENTILES if percentiles else ["p99"]), *["wait_p99"] * (cluster and not names)]
        names = [*(names or measures_of(model, options["method"], options["levels"])), *more]
    with unoptimised_if_small(model, options["method"] != "ode" and options["servers"] is None):
        result = mf.sensitivities(model, measures=names, **options)
    if plot and percentiles:
        equilibrium = mf.equilibrium(model, throw=False, **options)
        mf.plot.save(mf.plot.response_time_tail(equilibrium), plot, overwrite)
    elif plot:
        mf.plot.save(mf.plot.tornado(result, next(iter(result.measures))), plot, overwrite)
    if not json:
        print_blocks(in_words(model, result.measures), model_lines(model), *without_remarks(result))
        return
    document = {
        "parameters": model.parameters,
        "measures": result.measures,
        "gradients": result.gradient,
    }
    print_json(document | ({"classes": result.by_class} if result.by_class else {}))
