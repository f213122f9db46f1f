"""`simulate`: the finite system itself, as a check on the mean field."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.cluster.model import Cluster
from mfjax.core import units
from mfjax.core.display import progress_bar
from mfjax.core.errors import (
    InputError,
    SolveError,
    check_count,
    check_names,
    in_python,
    spelt,
    warn_of_accuracy,
)
from mfjax.core.model import Model, known_load
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.result import Result, as_time
from mfjax.core.runtime.placement import on_the_cpu
from mfjax.core.runtime.tracing import Real
from mfjax.core.runtime.undefined import not_traceable
from mfjax.core.status import Code, Status
from mfjax.farm.model import Farm
from mfjax.farm.simulation.by_moves import farm_process
from mfjax.meanfield.plan import Plan
from mfjax.meanfield.schedule import Schedule, converted
from mfjax.meanfield.shooting import PeriodicClock
from mfjax.meanfield.simulation.jumps import JumpProcess
from mfjax.meanfield.simulation.lengths import (
    DEFAULT_MAX_EVENTS,
    Limits,
    Run,
    check_durations,
    check_reachable,
    path_shortfall,
    steady_state,
)
from mfjax.meanfield.simulation.process import Process, collapses_of
from mfjax.meanfield.simulation.result import HalfWidths, SimulatedPath, Simulation, with_collapses
from mfjax.meanfield.simulation.scheduled import Timeline, timeline_of
from mfjax.meanfield.simulation.statistics import aligned, estimate
from mfjax.meanfield.simulation.switching import PeriodicProcess
from mfjax.meanfield.simulation.timed import shares_by_count
from mfjax.verbs.equilibrium import equilibrium
from mfjax.verbs.methods import check_in_time, method_for, nearest, on_host
from mfjax.verbs.trajectory import checked_times

_SIMULATORS: dict[type, Any] = {Farm: farm_process, Model: JumpProcess}

_DEFAULT_PRECISION = 0.01
# Each replication pays for its own warm-up, which in a large system is most of the run.
_REPLICATIONS, _FEW_REPLICATIONS, _MANY_SERVERS = 32, 8, 2000
_MOST_REPLICATIONS = 10**6


@not_traceable
@on_the_cpu
def simulate(
    model: Model,
    *,
    servers: int | None = None,
    key: Any = 0,
    horizon: float | str | None = None,
    replications: int | None = None,
    precision: float | str | None = None,
    warmup: float | str | None = None,
    times: Real | None = None,
    schedule: Schedule | None = None,
    initial: Any = None,
    max_events: int = DEFAULT_MAX_EVENTS,
    progress: bool | None = None,
    jobs: Any = None,
    incidents: Any = None,
    logged_servers: int | None = None,
    **reading: Any,
) -> Any:
    """Simulate the exact Markov process of N servers, or replay logs; and estimate its measures.

    Args:
        model: A farm with whole d1 and d2, a `Cluster`, a `PopulationModel`, or a `Periodic` of
            one. That is warmed up and measured for whole periods.
        servers: N, up to 10^8 for a farm. A `Cluster` has its own.
        key: A JAX random key, or a seed. The same key gives the same result in one release.
        horizon: The time to measure each replication for, after its warm-up.
        replications: The number of independent runs: by default 32, or 8 above 2,000 servers.
        precision: Run until the 95% half width of the first measure, the mean queue of a
            farm, is this share of it. It is 0.01 unless a `horizon` is given; with both, the
            horizon is the least to run.
        warmup: The time to discard. By default it doubles until the runs have settled.
        times: Record the state at these times instead, to lay over a `trajectory`.
        schedule: With `times`, parameters that change in time, as for `trajectory`. A smooth
            change is followed by short steps that stay within 2% of it. The servers that a
            schedule takes from a `Cluster` are lost with their jobs, as in a failure.
        initial: The start, as for `trajectory`.
        max_events: Where to give up on a warm-up or a precision. A run whose slow rates or
            rare events would take more is cut short at once, and is not `ok`.
        progress: Whether to show a progress bar; by default, on a terminal.
        jobs: A job log, as for `fit`, to replay through a `Cluster`. Its arrivals take the place
            of the model's, and so do its sizes if it has any.
        incidents: An incident log, whose outages begin when they did. Repairs are the model's.
        logged_servers: How many servers the incident log is of. Its failures are scaled from that
            number to the cluster's. Without it the two must seem to be the same.
        **reading: How to read those, by the options of `fit`, as `columns` or `time_unit`.

    Returns:
        A `Simulation`, or with `times` a `SimulatedPath`.

    Example:
        ```python
        run = mf.simulate(mf.paper_model("IV"), servers=20, key=jax.random.key(0))
        print(f"{run.mean_queue:.1f}", run.half_width["mean_queue"] < 0.05)
        ```

        ```text
        1.1 True
        ```
    """
    model, replay = on_host(model), None
    if reading:
        from mfjax.logs.history import Options  # pandas loads slowly

        known = [*inspect.signature(simulate).parameters][1:-1]
        if jobs is not None or incidents is not None:
            known += Options._fields
        check_names(
            [x for x in reading if x not in Options._fields], known, "argument of `simulate`"
        )
    if incidents is None:
        _refuse({"logged_servers": logged_servers}, f"a run without {spelt('incidents')}")
    elif logged_servers is not None:
        logged_servers = check_count("logged_servers", logged_servers)
    if jobs is not None or incidents is not None:
        given = {"horizon": horizon, "precision": precision, "warmup": warmup}
        _refuse(
            given | {"times": times, "initial": initial, "schedule": schedule},
            "a replay, which follows its log",
        )
        replay = _replay_of(model, incidents, jobs, logged_servers, reading)
        model = on_host(replay.model)
        replications = replay.replications if replications is None else replications
    else:
        _refuse(reading, f"a run without {spelt('jobs')} or {spelt('incidents')}")
    if schedule is not None and times is None:
        raise InputError(
            f"A schedule has no steady state. Pass {spelt('times')} to record its path, or use "
            f"{spelt('Periodic')} for values that repeat."
        )
    method = method_for(model)
    steady = method.clock.mean(model)
    method.checks.finite(steady, "simulate")
    check_in_time(model)
    model.check()
    servers, max_events = method.checks.size(steady, servers), check_count("max_events", max_events)
    if replications is None:
        replications = _REPLICATIONS if servers <= _MANY_SERVERS else _FEW_REPLICATIONS
    fewest = 2 if times is None else 1
    replications = check_count("replications", replications, fewest, _MOST_REPLICATIONS)
    lengths = {
        "warmup": as_time(model, "warmup", warmup),
        "horizon": as_time(model, "horizon", horizon),
        "precision": _DEFAULT_PRECISION if horizon is precision is times is None else precision,
    }
    lengths["precision"] = units.as_share("precision", lengths["precision"])
    _refuse(lengths if times is not None else {}, "a path at `times`")
    for name, value in lengths.items():
        if value is not None:
            Domain(0, positive=name != "warmup").check(name, as_parameter(name, value))

    if times is warmup is replay is None:
        check_reachable(servers, replications, max_events)
    keys = jax.random.split(_as_key(key), replications)
    timeline = None
    if times is not None:
        times = np.asarray(checked_times(times, model))
        timeline = _timeline(model, schedule, times)
    if replay is not None:
        process = replay.process(steady.initial_state(), keys, max_events)
    elif isinstance(steady, Cluster):
        process = _cluster_process(model, initial, keys, timeline)
    else:
        process = _process(model, servers, initial, keys, timeline)
    if isinstance(steady, Cluster):
        servers = process.inputs.most_servers
    durations = {name: lengths[name] for name in ("warmup", "horizon")}
    check_durations(process, durations if times is None else {"times": times[-1]}, max_events)

    result: Result
    with progress_bar("simulating", progress) as report:
        if replay is not None:
            result = _replayed(replay, servers, process, report)
        elif times is None:
            _refuse_unstable(model)
            # A cluster's process averages over its cycle itself, so its mean forms the measures.
            measured = steady if isinstance(steady, Cluster) else model
            run = steady_state(measured, process, Limits(**lengths, max_events=max_events), report)
            result = dataclasses.replace(_report(measured, run, servers, process), model=model)
        elif isinstance(steady, Cluster):
            result = _record_cluster(model, process, times, timeline is not None, report)
        else:
            result = _record(model, process, times, timeline, report)
    if times is None and (collapses := collapses_of(process)).number:
        result = with_collapses(result, collapses, replay and replay.start)
    if result.code != Code.OK:
        warn_of_accuracy(str(result.status))
    return result


def _refuse(options: Mapping[str, Any], what: str) -> None:
    for name in [name for name, value in options.items() if value is not None][:1]:
        raise InputError.of(name, str(options[name]), f"does not apply to {what}. Leave it out.")


def _replay_of(
    model: Model, incidents: Any, jobs: Any, logged_servers: int | None, reading: Mapping[str, Any]
) -> Any:
    from mfjax.logs.history import Options, read_history  # pandas loads slowly
    from mfjax.verbs.replay import Replay, cluster_in

    cluster, logs = cluster_in(model), {"incidents": incidents, "jobs": jobs}
    servers = logged_servers or cluster.servers
    history = read_history(logs, servers, not cluster.has_traffic, Options(**reading))
    return Replay.of(model, history, logged_servers)


def _replayed(replay: Any, servers: int, process: Any, report: Callable) -> Simulation:
    cluster, sample, overload = replay.run(process, report)
    result = _report(cluster, Run(sample, 0.0, replay.end - replay.start, ""), servers, process)
    if len(replay.log.arrivals):  # whose log has too few outages to tell that
        result.values.pop("mean_downtime", None)
    code = np.int8(Code.OVERLOAD if overload else Code.OK)
    return dataclasses.replace(result, code=code, _explanation=overload, _replayed=replay.told)


def _timeline(model: Model, schedule: Schedule | None, times: np.ndarray) -> Timeline | None:
    """Return the models that a schedule passes through, if it changes any parameter."""
    first_values = schedule(jnp.asarray(times[0])) if callable(schedule) else schedule
    if isinstance(first_values, Mapping):  # It may set one that the model leaves at its default.
        model = model.with_parameters(first_values)
    changes = converted(model, schedule, jnp.asarray(times))
    if changes is None or not (names := {*changes(times[0])}):
        return None
    clock = method_for(model).clock
    steady = clock.mean(model)
    can_change = steady.parameters if isinstance(steady, Cluster) else steady.domains_in_time()
    if fixed := names - {*can_change}:
        raise InputError(
            f"{min(fixed)} cannot change in a simulation. Leave it out of the schedule, or use "
            f"{spelt('trajectory')}."
        )
    return timeline_of(model, clock, changes, times.astype(float))


def _process(
    model: Any, servers: int, initial: Any, keys: jax.Array, timeline: Timeline | None
) -> Any:
    """Start replications of a farm or a population. They switch models if parameters change."""
    method = method_for(model)
    steady, start = method.clock.mean(model), method.starting_state(model, initial, None)
    simulator = nearest(_SIMULATORS, type(steady))
    if timeline is not None:  # which is a cycle that never comes round
        process, end = simulator(timeline.models[0], servers, start, keys), timeline.edges[-1]
        return PeriodicProcess(process, timeline.models, end, timeline.edges / end, len(keys))
    if (segments := method.clock.segments(model)) is None:
        return simulator(steady, servers, start, keys)
    # The mean of whole numbers of samples need not be one, and those set only the speed.
    samples = {x: np.ceil(model.lists[x].mean()) for x in ("d1", "d2") if x in model.changing}
    process = simulator(steady.assign(samples), servers, start, keys)
    return PeriodicProcess(
        process, model.segment_models(), float(segments[0]), segments[1], len(keys)
    )


def _cluster_process(model: Any, initial: Any, keys: jax.Array, timeline: Timeline | None) -> Any:
    """Start replications of a cluster. Only this loads numba."""
    from mfjax.cluster.simulation.process import ClusterProcess
    from mfjax.cluster.simulation.segments import Timetable, timetable_of

    timetable = timetable_of(model)
    if timeline is not None:  # Its last values hold for as long as any jobs are left.
        edges = np.append(timeline.edges[:-1], np.inf)
        timetable = Timetable(timeline.models, edges, is_planned="servers" not in timeline.names)
    first = timetable.clusters[0]
    start = method_for(first).starting_state(first, PeriodicClock().start_in(model, initial), None)
    return ClusterProcess(method_for(model).clock.mean(model), timetable, start, keys)


def _record_cluster(
    model: Model, process: Any, times: np.ndarray, is_scheduled: bool, report: Callable
) -> SimulatedPath:
    from mfjax.cluster.simulation.path import record_path

    path = record_path(process, times.astype(float), report)
    # A schedule is the subject of its path, so that is of use even if no server fails by chance.
    shortfall = "" if is_scheduled else path_shortfall(process, path.samples, float(times[-1]))
    if path.unfinished:
        shortfall = (
            f"The run is too short to trust: {path.unfinished:,} jobs never left, and are not "
            "counted. End the schedule with enough servers and technicians to serve them."
        )
    result = SimulatedPath(
        path.values,
        path.state,
        model,
        _code(shortfall),
        times,
        path.half_width,
        _explanation=shortfall,
    )
    return with_collapses(result, path.collapses, None) if path.collapses.number else result


def _report(model: Model, run: Run, servers: int, process: Any) -> Simulation:
    values, state, half_width = estimate(model, run.sample)
    for name, least in process.least_half_widths(run.horizon).items():
        if name in half_width:
            half_width[name] = np.maximum(half_width[name], least)
    if run.sample.times is not None and model.state_distribution(state) is not None:
        half_width = HalfWidths.with_percentiles(
            half_width, run.sample.times * run.horizon, process.job_unit
        )
    if run.shortfall:  # a measure may have had no spread only because nothing happened to it
        for name in values:
            half_width[name] = np.where(half_width[name] == 0, np.inf, half_width[name])[()]
    down = missing = None
    if np.ndim(run.sample.times) == 3:
        missing = shares_by_count(run.sample.times[:, 3].sum(0))
        down = shares_by_count(run.sample.times[:, 2].sum(0))
        if getattr(model, "mtbf", None) is None and len(missing[0]) == 1 and not missing[0].any():
            down = missing = None
    return Simulation(
        values,
        state,
        model,
        _code(run.shortfall),
        half_width,
        servers=servers,
        replications=len(run.sample.rates),
        warmup=run.warmup,
        horizon=run.horizon,
        events=process.events,
        _explanation=run.shortfall,
        _down=down,
        _missing=missing,
    )


def _code(shortfall: str) -> np.int8:
    return np.int8(Code.TOO_SHORT if shortfall else Code.OK)


def _as_key(key: Any) -> jax.Array:
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if np.shape(key) == (2,):
        return jax.random.wrap_key_data(key)
    return jax.random.key(check_count("key", key, minimum=0))


def _refuse_unstable(model: Model) -> None:
    """Long queues must drain too, since chance takes a finite system from any start to them."""
    steady = method_for(model).clock.mean(model)
    if isinstance(steady, Cluster) and not steady.can_be_unstable:
        return
    # Only the servers down make a cluster's load inexact, and its queues are slow to compile.
    if not (method_for(model).stability.is_exact or isinstance(steady, Cluster)):
        status = equilibrium(model, throw=False).status
    else:
        load = _load(model)
        status = Status(np.int8(Code.OK if load is None or load < 1 else Code.UNSTABLE), model)
    if status.code == Code.UNSTABLE:
        cause = method_for(model).explanation(status, Plan()) or status
        path = in_python(" Record a path with `times` instead.")
        raise SolveError(f"{cause} It has no steady state.{path}")


@jax.jit
def _load(model: Model) -> Real | None:
    load = known_load(model)
    return method_for(model).stability.load(model, None) if load is None else load


def _record(
    model: Model,
    process: Process,
    times: np.ndarray,
    timeline: Timeline | None,
    report: Callable[[float], None],
) -> SimulatedPath:
    rows, samples = [], []
    for t, duration in zip(times, np.diff(times.astype(float), prepend=0), strict=True):
        samples.append(process.observe(duration))
        now = method_for(model).clock.at(model, t) if timeline is None else timeline.at(float(t))
        rows.append(estimate(now, samples[-1]))
        report(len(rows) / len(times))
    values, state, half_width = jax.tree.map(lambda *xs: np.stack(xs), *aligned(rows))
    shortfall = path_shortfall(process, samples, float(times[-1]))
    return SimulatedPath(
        values, state, model, _code(shortfall), times, half_width, _explanation=shortfall
    )
