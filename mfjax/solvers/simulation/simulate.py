"""`simulate`: the finite system itself, as a check on the mean field."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.display import progress_bar
from mfjax.errors import AccuracyWarning, InputError, SolveError, check_count
from mfjax.models.base import Model
from mfjax.models.farm import Farm
from mfjax.models.fleet import Fleet
from mfjax.models.parameters import Domain, as_parameter
from mfjax.numerics.tracing import Real
from mfjax.solvers.equilibrium import equilibrium
from mfjax.solvers.inspection import on_host
from mfjax.solvers.plan import check_population
from mfjax.solvers.simulation.jumps import JumpProcess
from mfjax.solvers.simulation.lengths import measure, warm_up
from mfjax.solvers.simulation.process import Process
from mfjax.solvers.simulation.result import SimulatedPath, Simulation
from mfjax.solvers.simulation.servers import ServerProcess
from mfjax.solvers.simulation.statistics import aligned, estimate
from mfjax.solvers.starts import starting_state
from mfjax.solvers.status import Code, Status
from mfjax.solvers.trajectory import checked_times

_DEFAULT_PRECISION = 0.01
_FEWEST_EVENTS = 100  # in a replication, for its average to be about normal


def simulate(
    model: Model,
    *,
    servers: int,
    key: Any = 0,
    horizon: float | None = None,
    replications: int | None = None,
    precision: float | None = None,
    warmup: float | None = None,
    times: Real | None = None,
    initial: Any = None,
    max_events: int = 2 * 10**9,
    progress: bool | None = None,
) -> Any:
    """Simulate the exact Markov process of N servers, and estimate its measures.

    Args:
        model: A farm with whole d1 and d2, or a `PopulationModel`.
        servers: N.
        key: A JAX random key, or a seed. The same key gives the same result.
        horizon: The time to measure each replication for, after its warm-up.
        replications: The number of independent runs: by default 32, or 8 above 2,000 servers.
        precision: Run until the 95% half width of the first measure, the mean queue of a
            farm, is this share of it. It is 0.01 unless a `horizon` is given; with both, the
            horizon is the least to run.
        warmup: The time to discard. By default it doubles until the runs have settled.
        times: Record the state at these times instead, to lay over a `trajectory`.
        initial: The start, as for `trajectory`.
        max_events: Where to give up on a warm-up or a precision.
        progress: Whether to show a progress bar; by default, on a terminal.

    Returns:
        A `Simulation`, or with `times` a `SimulatedPath`.

    Example:
        ```python
        run = mf.simulate(mf.paper_model("IV"), servers=20, key=jax.random.key(0))
        run.mean_queue, run.half_width["mean_queue"]
        ```
    """
    model = on_host(model, "simulate")
    check_population(model, "simulate")
    model.check()
    servers, max_events = check_count("servers", servers), check_count("max_events", max_events)
    replications = (32 if servers <= 2000 else 8) if replications is None else replications
    replications = check_count("replications", replications, minimum=2 if times is None else 1)
    lengths = {"horizon": horizon, "precision": precision, "warmup": warmup}
    for name, value in lengths.items():
        if value is not None and times is not None:
            raise InputError(f"{name}={value} does not apply to a path at `times`. Leave it out.")
        if value is not None:
            Domain(0, positive=name != "warmup").check(name, as_parameter(name, value))

    kind: Any = ServerProcess if isinstance(model, Farm) else JumpProcess
    start = starting_state(model, initial, None)
    process = kind(model, servers, start, jax.random.split(_as_key(key), replications))
    with progress_bar("simulating", progress) as report:
        if times is not None:
            return _record(model, process, np.asarray(checked_times(times, model)), report)
        _refuse_unstable(model)
        if horizon is None and precision is None:
            precision = _DEFAULT_PRECISION
        longest = 10 * horizon if horizon and not precision else np.inf
        warmup, settled = warm_up(process, warmup, longest, max_events // 2)
        events = process.events
        sample, horizon, precise = measure(
            model,
            process,
            horizon or max(warmup, 100 * process.time_scale),
            precision,
            max_events,
            report,
        )
    enough = process.events == 0 or process.events - events >= _FEWEST_EVENTS * replications
    trusted = settled and precise and enough and not (process.absorbed and process.events)
    values, state, half_width = estimate(model, sample)
    code = np.int8(Code.OK if trusted else Code.TOO_SHORT)
    result = Simulation(
        values,
        state,
        model,
        code,
        half_width,
        servers,
        replications,
        warmup,
        horizon,
        process.events,
    )
    if not trusted:
        warnings.warn(str(result.status), AccuracyWarning, stacklevel=2)
    return result


def _as_key(key: Any) -> jax.Array:
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if np.shape(key) == (2,):
        return jax.random.wrap_key_data(key)
    return jax.random.key(check_count("key", key, minimum=0))


def _refuse_unstable(model: Model) -> None:
    if isinstance(model, Fleet):  # whose load is only a bound
        status = equilibrium(model, throw=False).status
    else:
        load = _load(model)
        status = Status(np.int8(Code.OK if load is None or load < 1 else Code.UNSTABLE), model)
    if status.code == Code.UNSTABLE:
        raise SolveError(f"{status} It has no steady state; record a path with `times` instead.")


_load = jax.jit(lambda model: model.load())


def _record(
    model: Model, process: Process, times: np.ndarray, report: Callable[[float], None]
) -> SimulatedPath:
    rows = []
    for duration in np.diff(times.astype(float), prepend=0):
        rows.append(estimate(model, process.observe(duration)))
        report(len(rows) / len(times))
    values, state, half_width = jax.tree.map(lambda *xs: np.stack(xs), *aligned(rows))
    return SimulatedPath(values, state, model, np.int8(Code.OK), times, half_width)
