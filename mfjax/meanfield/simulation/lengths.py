"""How long to run: until the start is forgotten, rare events have come, and it is precise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from mfjax.core.errors import InputError, spelt
from mfjax.core.model import Model
from mfjax.meanfield.simulation.process import Process, Sample, TimeScales, collapses_of
from mfjax.meanfield.simulation.statistics import (
    aligned,
    estimate,
    first_measure,
    has_settled,
    mean_of,
)

DEFAULT_MAX_EVENTS = 2 * 10**9
"""A minute or two of a farm."""

_HOURS = 8  # the most that a given length may take
_SEGMENTS = 8  # of a stretch of the run, which are compared for drift and memory
_RELAXATIONS = 5  # in the warm-up, and in the horizon
_START_WEIGHT = 1e-3  # the most that the start may weigh in an average
_RARE_EVENTS = 200  # of each kind in all replications, for their effect to be about normal
_PATH_EVENTS = 5  # expected of each kind along a path; under 1% of such paths have none
_FIRST_WARMUP, _FIRST_HORIZON = 80, 100  # transitions of one object
_FEWEST_PILOT_STEPS = 2**20  # before a run is given up: a start can have time scales of its own
_MOST_PILOT_STEPS = 2**25  # before the first look at them: a second or two
_WARMUP_HORIZONS = 10  # the longest warm-up, if the horizon is fixed
_OVERSHOOT, _MOST_GROWTH = 1.3, 16  # of the next horizon: over that wanted, and over the last
_UNASKED_GROWTH = 10  # of a large system's shortest run, for the sake of its time scales
_FEWEST_PERIODS = 5  # two to settle, two to see that it has, and one to measure
_MARGIN = 1.5  # on lengths that are advised, since the time scales are estimates


class Limits(NamedTuple):
    """What the caller asked for, as `simulate` names it."""

    warmup: float | None
    horizon: float | None
    precision: float | None
    max_events: int


class Run(NamedTuple):
    """The averages of each replication, and why they cannot be trusted, if so."""

    sample: Sample
    warmup: float
    horizon: float
    shortfall: str


def check_reachable(servers: int, replications: int, max_events: int) -> None:
    """Refuse a system so large that its shortest warm-up alone is beyond any usual run."""
    most = max(max_events, DEFAULT_MAX_EVENTS) // (_FIRST_WARMUP * replications)
    if servers > most:
        raise InputError.of(
            "servers",
            str(servers),
            f"is more than can be simulated to a steady state: pass {most:,} at most, or the "
            f"warm-up alone would exceed {spelt('max_events')}. For so many, use "
            f"{spelt('equilibrium')}.",
        )


def check_durations(process: Process, durations: dict[str, float | None], max_events: int) -> None:
    """Refuse a given length that would take hours, unless `max_events` allows for that."""
    most = max(max_events, _HOURS * 60 * process.steps_a_minute)
    for name, duration in durations.items():
        if duration is not None and duration * process.step_rate > most:
            raise InputError.of(
                name,
                f"{duration:g}",
                f"would take about {duration * process.step_rate:.2g} events: pass "
                f"{most / process.step_rate:.3g} at most, or raise {spelt('max_events')}.",
            )


def _check_periods(process: Process, max_events: int) -> None:
    if (needed := _FEWEST_PERIODS * process.period * process.step_rate) > max(
        max_events, DEFAULT_MAX_EVENTS
    ):
        raise InputError.of(
            "period",
            f"{process.period:g}",
            f"is too long to simulate: the {_FEWEST_PERIODS} periods of the shortest run take "
            f"about {needed:.2g} events, which exceeds {spelt('max_events')}. Use fewer "
            f"{spelt('servers')} or {spelt('replications')}, or {spelt('equilibrium')}.",
        )


def steady_state(
    model: Model, process: Process, limits: Limits, report: Callable[[float], None]
) -> Run:
    """Warm up and measure. A run that could never be long enough is cut short."""
    _check_periods(process, limits.max_events)
    warmup, settled, scales = _warm_up(process, limits)
    goal = limits.horizon or max(warmup, _FIRST_HORIZON * process.time_scale)
    if limits.precision and not _within_budget(process, scales, warmup, limits):
        goal = limits.horizon or warmup / 2

    sample, horizon = None, 0.0
    while True:
        goal = _whole_periods(process, goal, 1)
        sample, horizon = _extended(process, sample, horizon, goal, report), goal
        scales = process.time_scales(sample, horizon)
        least = _least_horizon(scales, warmup)
        wanted = max(least, _precise_horizon(model, sample, horizon, limits.precision))
        if wanted <= horizon or not limits.precision or process.work >= limits.max_events:
            break
        if collapses_of(process).number:  # it has no steady state to make precise
            break
        if least > horizon and not _within_budget(process, scales, warmup, limits):
            break
        # Aim past what is wanted, and past the budget, so as to stop few times.
        affordable = _OVERSHOOT * horizon * limits.max_events / max(process.work, 1)
        goal = min(_OVERSHOOT * wanted, _MOST_GROWTH * horizon, affordable)

    if process.absorbed and process.events:
        shortfall = (
            "The run has no steady state to trust: a replication reached a state that it cannot "
            "leave. Record a path with `times`."
        )
    elif wanted > horizon or not settled:
        shortfall = _shortfall(process, scales, warmup, horizon, wanted, settled)
    else:
        shortfall = ""
    return Run(sample, warmup, horizon, shortfall)


def path_shortfall(process: Process, samples: list[Sample], duration: float) -> str:
    """Why the intervals of a path cannot be trusted, if it has any: it missed a kind of event."""
    if len(samples[-1].rates) < 2 or not duration:
        return ""
    rates = np.mean([sample.rates for sample in samples], axis=0)
    scales = process.time_scales(samples[-1]._replace(rates=rates), duration)
    if (expected := scales.rarest_rate * duration) >= _PATH_EVENTS:
        return ""
    replications = math.ceil(len(rates) * _MARGIN * _PATH_EVENTS / expected)
    return (
        f"The run is too short to trust its intervals: {scales.rarest} is expected {expected:.2g} "
        f"times in all. It would need {spelt('replications', replications)}, or later `times`. Or "
        "use `trajectory`, which needs no run."
    )


def _warm_up(process: Process, limits: Limits) -> tuple[float, bool, TimeScales | None]:
    """The time that was discarded, whether its second half was steady, and the time scales."""
    if limits.warmup == 0:
        return 0.0, False, None
    shortest = _FIRST_WARMUP * process.time_scale
    fixed_horizon = None if limits.precision else limits.horizon
    longest = _WARMUP_HORIZONS * fixed_horizon if fixed_horizon else np.inf
    too_large = shortest * process.step_rate > limits.max_events
    pilot = _FEWEST_PILOT_STEPS if too_large else _MOST_PILOT_STEPS
    elapsed = limits.warmup or min(shortest, pilot / process.step_rate)
    elapsed = 2 * _whole_periods(process, elapsed / 2, 2)
    process.average(elapsed / 2)
    while True:
        segments = [process.average(piece) for piece in _pieces(process, elapsed / 2)]
        scales = process.time_scales(mean_of(segments), elapsed / 2)
        settled = has_settled(segments, strict=limits.warmup is None)
        if limits.warmup:
            return elapsed, settled, scales
        needed = max(shortest, _RELAXATIONS * scales.relaxation)
        if limits.precision:
            affordable = _within_budget(process, scales, max(elapsed, needed), limits)
        else:
            affordable = needed <= max(longest, shortest)
        if (
            (settled and elapsed >= needed)
            or (not affordable and process.work >= _FEWEST_PILOT_STEPS / 2)
            or elapsed > longest
            or collapses_of(process).number
            or 4 * process.work > limits.max_events
        ):
            return elapsed, settled, scales
        elapsed *= 2


def _whole_periods(process: Process, duration: float, fewest: int) -> float:
    """At least `duration`."""
    if not process.period:
        return duration
    return max(math.ceil(duration / process.period - 1e-9), fewest) * process.period


def _pieces(process: Process, duration: float) -> list[float]:
    if not process.period:
        return [duration / _SEGMENTS] * _SEGMENTS
    periods = max(round(duration / process.period), 1)
    counts = np.diff(np.linspace(0, periods, min(periods, _SEGMENTS) + 1).round())
    return (counts * process.period).tolist()


def _within_budget(
    process: Process, scales: TimeScales | None, warmup: float, limits: Limits
) -> bool:
    duration = 0 if scales is None else warmup + _least_horizon(scales, warmup)
    budget: float = limits.max_events
    if budget <= DEFAULT_MAX_EVENTS:  # nobody has asked to wait long for rare events
        usual = (_FIRST_WARMUP + _FIRST_HORIZON) * process.time_scale * process.step_rate
        budget = min(budget, max(process.steps_a_minute, _UNASKED_GROWTH * usual))
    return duration * process.step_rate <= budget


def _least_horizon(scales: TimeScales, warmup: float) -> float:
    return max(_forgetting_horizon(scales.relaxation, warmup), _RARE_EVENTS / scales.rarest_rate)


def _forgetting_horizon(relaxation: float, warmup: float) -> float:
    """Over a horizon T, the start weighs exp(-warmup / τ) τ / T."""
    remembered = math.exp(-warmup / relaxation) if relaxation else 0
    return relaxation * max(_RELAXATIONS, remembered / _START_WEIGHT)


def _precise_horizon(
    model: Model, sample: Sample, horizon: float, precision: float | None
) -> float:
    """Errors fall with the root of the time."""
    if precision is None:
        return 0
    values, _, half_widths = estimate(model, sample)
    name = first_measure(model, sample)
    half_width, allowed = float(half_widths[name]), precision * abs(float(values[name]))
    if half_width <= allowed:
        return 0
    return horizon * (half_width / allowed) ** 2 if allowed > 0 else np.inf


def _extended(
    process: Process, mean: Sample | None, elapsed: float, goal: float, report: Callable
) -> Sample:
    """Run on from `elapsed` to `goal`, and return the averages over all of it."""
    for piece in _pieces(process, goal - elapsed):
        latest = process.average(piece)
        elapsed += piece
        mean, latest = aligned([mean or latest, latest])
        mean = jax.tree.map(lambda a, b, weight=piece / elapsed: a + weight * (b - a), mean, latest)
        report(elapsed / goal)
    assert mean is not None
    return mean


def _shortfall(
    process: Process,
    scales: TimeScales,
    warmup: float,
    horizon: float,
    wanted: float,
    settled: bool,
) -> str:
    """What a run lacked, the lengths that it would need, and what to use instead."""
    causes = []
    if (expected := scales.rarest_rate * horizon) < _RARE_EVENTS:
        causes.append(f"{scales.rarest} is expected {expected:.2g} times, not {_RARE_EVENTS}")
    if horizon < _forgetting_horizon(scales.relaxation, warmup):
        causes.append(f"its slowest part takes a time of {scales.relaxation:.3g} to relax")
    if not settled:
        causes.append("it has not forgotten its start")
    if wanted > max(horizon, _least_horizon(scales, warmup)):
        causes.append("it has not reached its precision")
    else:
        wanted = 0

    warmup = warmup if settled else max(4 * warmup, _FIRST_WARMUP * process.time_scale)
    warmup = max(warmup, _MARGIN * _RELAXATIONS * scales.relaxation)
    horizon = max(horizon, _MARGIN * max(wanted, _least_horizon(scales, warmup)))
    return (
        f"The run is too short to trust: {'; '.join(causes)}. It would need at least "
        f"{spelt('warmup', _rounded(warmup))} and {spelt('horizon', _rounded(horizon))}, which is "
        f"about {(warmup + horizon) * process.step_rate:.2g} events. Or use "
        f"{spelt('equilibrium')} with {spelt('servers')}, which needs no run."
    )


def _rounded(time: float) -> float:
    return float(f"{time:.3g}")
