"""`mfjax solve`."""

import warnings
from pathlib import Path
from typing import Any

import mfjax as mf
from mfjax.cli.models import is_cluster, steady_part, subject
from mfjax.cli.options import ModelFile, ModelFlags, SolverFlags, Words, measure_names
from mfjax.cli.runtime import print_json, start_jax, unoptimised_if_small
from mfjax.core.errors import AccuracyWarning, SolveError, warn_of_accuracy

_OF_THE_JOBS = "traffic", "service_time", "bursts", "timeout", "retries", "detection_time"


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

    A cluster with --proxies or --detection-time is simulated instead, and has no sensitivities.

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
    if is_cluster(model, set()) and steady_part(model).beyond_equations:
        _solve_by_simulation(model, names, json, plot, overwrite)
        return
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


def _solve_by_simulation(
    model: Any, names: list[str] | None, json: bool, plot: Path | None, overwrite: bool
) -> None:
    """Answer for a cluster that the equations do not cover, with intervals and no gradients."""
    from mfjax.cli.printing import in_words, model_lines, print_blocks, without_remarks
    from mfjax.core.display import Table
    from mfjax.core.quantities import are_response_times, quantity
    from mfjax.core.result import with_unit

    options = " or ".join(steady_part(model).beyond_equations)
    about = f"The equations do not cover {options}, so these figures are from a simulation."
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # it is raised below
        run = mf.simulate(model)
        if not run.ok and isinstance(model, mf.Cluster) and model.mtbf is not None:
            run = mf.simulate(model.replace(mtbf=float("inf"), failure_bursts=None))
            servers = mf.equilibrium(model.replace(**dict.fromkeys(_OF_THE_JOBS)))
            run.values.update(servers.values)
            run.half_width.update(dict.fromkeys(servers.values, 0.0))
            about += (
                " Failures are too rare to simulate, so the jobs' figures are those with all "
                "servers up, and the availability is from the equations. To see what a failure "
                f"does, use `mfjax simulate` with --at TIME:servers={model.servers - 1:.0f}."
            )
    if plot:
        mf.plot.save(mf.plot.response_time_tail(run), plot, overwrite)

    measures = {x: quantity(run, x) for x in names} if names else run.measures | run.percentiles
    if json:
        warn_of_accuracy(about)
        timed = dict(zip(measures, are_response_times(measures), strict=True))
        half_width = {x: run.half_width[x] for x in measures if timed[x] or x in run.half_width}
        document = {"parameters": model.parameters, "measures": measures, "gradients": {}}
        print_json(document | {"half_width": half_width})
    else:
        rows = [[name, with_unit(model, name, value, 5)] for name, value in measures.items()]
        tables = [Table(["measure", "estimate"], rows, 5)] if names else without_remarks(run)
        print_blocks(about, in_words(model, measures), model_lines(model), *tables)
    if not run.ok:
        raise SolveError(str(run.status))
    for remark in run.status.remarks():
        warn_of_accuracy(remark)
