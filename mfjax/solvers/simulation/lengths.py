"""How long to run: until the start is forgotten, and then until the answer is precise."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mfjax.models.base import Model
from mfjax.solvers.simulation.process import Process, Sample
from mfjax.solvers.simulation.statistics import aligned, estimate, has_settled

_SEGMENTS = 8


def warm_up(
    process: Process, given: float | None, longest: float, budget: int
) -> tuple[float, bool]:
    """The time that was discarded, and whether its second half looked like a steady state."""

    def settles(duration: float) -> bool:
        segments = [process.average(duration / _SEGMENTS) for _ in range(_SEGMENTS)]
        return has_settled(segments, strict=given is None)

    if given == 0:
        return 0.0, False
    elapsed = given / 2 if given else 40 * process.time_scale
    process.average(elapsed)
    while True:
        settled, elapsed = settles(elapsed), 2 * elapsed
        if settled or given or elapsed > longest or 2 * process.work > budget:
            return elapsed, settled


def measure(
    model: Model,
    process: Process,
    goal: float,
    precision: float | None,
    budget: int,
    report: Callable[[float], None],
) -> tuple[Sample, float, bool]:
    """The averages of each replication, the time that they span, and whether that sufficed."""
    mean: Any = None
    elapsed = 0.0
    while True:
        piece = (goal - elapsed) / _SEGMENTS
        for _ in range(_SEGMENTS):
            latest, elapsed = process.average(piece), elapsed + piece
            mean, latest = aligned([mean or latest, latest])
            mean = jax.tree.map(
                lambda a, b, weight=piece / elapsed: a + weight * (b - a), mean, latest
            )
            report(elapsed / goal)
        if precision is None:
            return mean, goal, True
        values, _, half_width = estimate(model, mean)
        name = next(iter(values))
        allowed = precision * abs(values[name])
        if half_width[name] <= allowed or process.work >= budget:
            return mean, goal, half_width[name] <= allowed
        # Errors fall with the root of the time. Aim past that, so as to stop few times.
        wanted = 1.3 * (half_width[name] / allowed) ** 2 if allowed else np.inf
        goal *= float(min(wanted, 16, 1.2 * budget / max(process.work, 1)))
