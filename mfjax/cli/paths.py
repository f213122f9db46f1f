"""A simulated path from the command line: the flags --at and --every, and the table by time."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mfjax.cli.models import in_model_units
from mfjax.cli.options import flat_name, number, pairs_in
from mfjax.core.display import Table, show
from mfjax.core.errors import InputError, check_names
from mfjax.core.result import with_unit

_USUAL_ROWS, _MOST_ROWS = 10, 10_000
_LEFT_TO_JSON = "mean_downtime", "mean_servers_down", "flow_gap", "queue_variance"

Changes = dict[str, dict[float, float]]
"""For each parameter, the times at which it changes and its new values."""


def changes_in(model: Any, texts: list[str]) -> Changes:
    """Read flags such as --at 60s:servers=20 or --at 5min:servers=30,traffic=250/s."""
    changes: Changes = {}
    for text in texts:
        when, colon, assignments = text.partition(":")
        if not (colon and "=" in assignments):
            raise InputError(
                f"--at {text!r} is not valid: write TIME:NAME=VALUE, as 60s:servers=20."
            )
        time = in_model_units(model, "time", when)
        if not 0 <= time < math.inf:
            raise InputError(f"--at {text!r} is not valid: give a time of 0 or more.")
        for typed, value in (pairs_in("at", [assignments], "60s:servers=20") or {}).items():
            name = flat_name(typed)
            if time in changes.setdefault(name, {}):
                raise InputError(f"--at sets {name} twice at {when}. Remove one.")
            changes[name][time] = _value_of(model.with_parameters([name]), name, value)
    return changes


def _value_of(model: Any, name: str, text: str) -> float:
    model.check_switched_on([name])
    check_names([name], model.parameters, "parameter")
    if np.ndim(model.parameters[name]):
        raise InputError(
            f"--at cannot set {name}, which has several values. Use a schedule in Python."
        )
    return in_model_units(model, name, text) if model.dimension_of(name) else number(name, text)


def schedule_of(model: Any, changes: Changes) -> dict[str, Callable]:
    """Return the schedule in which each value holds from its time on."""
    before = model.with_parameters(changes).parameters

    def steps(name: str) -> Callable:
        times = sorted(changes[name])
        values = jnp.array([before[name], *(changes[name][time] for time in times)])
        return lambda t: values[(t >= jnp.array(times)).sum()]

    return {name: steps(name) for name in changes}


def times_in(model: Any, changes: Changes, horizon: str | None, every: str | None) -> np.ndarray:
    """Return the times to record. By default the path lasts twice as long as its last change."""
    last_change = max((time for by_time in changes.values() for time in by_time), default=0)
    end = 2 * last_change if horizon is None else in_model_units(model, "time", horizon)
    if not 0 < end < math.inf:
        raise InputError("A path needs its length. Add --horizon with a time above 0, as 10min.")
    if end < last_change:
        raise InputError(f"--horizon {horizon} ends before the last --at. Lengthen it.")
    step = end / _USUAL_ROWS if every is None else in_model_units(model, "time", every)
    if not end / _MOST_ROWS <= step <= end:
        raise InputError(
            f"--every {every} is not valid: pass a time that splits the horizon into 1 to "
            f"{_MOST_ROWS:,} steps."
        )
    return np.minimum(step * np.arange(1, math.ceil(end / step - 1e-9) + 1), end)


def columns_of(path: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each measure of a path with its half width; first the p99, if jobs were timed."""
    percentiles = ["p99", "wait_p99"] if hasattr(path.half_width, "estimate") else []
    columns = {name: path.half_width.estimate(name) for name in percentiles}
    return columns | {name: (x, path.half_width[name]) for name, x in path.measures.items()}


def blocks_of(path: Any) -> list[str | Table]:
    """Lay a path out with a row for each time, and each estimate beside its half width."""
    columns = {name: x for name, x in columns_of(path).items() if name not in _LEFT_TO_JSON}

    def cell(name: str, value: float, half_width: float) -> str:
        if np.isnan(value):
            return "no jobs"
        estimate = show(with_unit(path.model, name, value, 3), 3)
        spread = show(with_unit(path.model, name, float(f"{half_width:.2g}"), 3, value), 3)
        return f"{estimate} ± {spread}" if half_width > 0 else estimate

    rows = [
        [
            with_unit(path.model, "time", time, 4),
            *(cell(k, x[i], w[i]) for k, (x, w) in columns.items()),
        ]
        for i, time in enumerate(path.times)
    ]
    about = "Each estimate has the half width of its 95% interval."
    if "p99" in columns:
        about += " Times, waits and losses are those of the jobs that came since the row before."
    return [about, Table(["time", *columns], rows, 4)]
