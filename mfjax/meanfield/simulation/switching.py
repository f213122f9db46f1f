"""A simulated farm or population, with its model changed from segment to segment."""

from typing import Any

import jax
import numpy as np

from mfjax.meanfield.simulation.process import (
    Sample,
    Switchable,
    TimeScales,
)
from mfjax.meanfield.simulation.statistics import aligned

_STEPS_IN_A_SWITCH = 2000  # that take as long as changing the model does, in one replication


class PeriodicProcess:
    """`process` was made for the mean model, and `edges` are shares of the period.

    Its averages are over whole periods, and their moments have an axis for the segments.
    """

    def __init__(
        self, process: Switchable, models: list, period: float, edges: np.ndarray, replications: int
    ) -> None:
        self._process, self._edges, self.period = process, edges * period, period
        self._switch = process.switch_among(models)
        self._switch_work, self._switches = _STEPS_IN_A_SWITCH * replications, 0
        self._segment, self._clock = 0, 0.0  # within the period
        self.absorbed = self._has_averaged = False
        self.job_unit = getattr(process, "job_unit", None)
        self.time_scale, self.steps_a_minute = process.time_scale, process.steps_a_minute

    @property
    def work(self) -> int:
        return self._process.work + self._switches * self._switch_work

    @property
    def step_rate(self) -> float:
        return self._process.step_rate + (len(self._edges) - 1) * self._switch_work / self.period

    @property
    def events(self) -> int:
        return self._process.events

    def average(self, duration: float) -> Sample:
        lengths, periods = np.diff(self._edges), max(1, round(duration / self.period))
        total, times, self._has_averaged = None, 0, True
        for _ in range(periods):
            by_segment, stuck = [], []
            for segment, length in enumerate(lengths):
                self._enter(segment)
                self._process.absorbed = False
                sample = self._process.average(length)
                if sample.times is not None:  # which are too large to keep for each segment
                    times += sample.times * length / (periods * self.period)
                by_segment.append(sample._replace(times=None))
                stuck.append(self._process.absorbed)
            self.absorbed |= all(stuck)  # a state that one segment cannot leave, the next may
            sample = jax.tree.map(lambda *x: np.stack(x, axis=1), *aligned(by_segment))
            total = sample if total is None else jax.tree.map(np.add, *aligned([total, sample]))
        sample = jax.tree.map(lambda x: x / periods, total)
        whole = self._over_segments(sample._replace(moments=None))
        return whole._replace(moments=sample.moments, times=times if np.ndim(times) else None)

    def observe(self, duration: float) -> Sample:
        """A time on an edge belongs to the segment that begins there."""
        rounding = 4 * np.finfo(float).eps * (self.period + duration)
        while self._clock + duration >= (end := self._edges[self._segment + 1]) - rounding:
            self._enter(self._segment)
            self._process.observe(max(end - self._clock, 0))
            duration -= end - self._clock
            self._segment = (self._segment + 1) % (len(self._edges) - 1)
            self._clock = self._edges[self._segment]
        self._enter(self._segment)
        self._clock += duration
        return self._process.observe(max(duration, 0))

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        self._switch(None)
        if self._has_averaged:
            sample = sample._replace(moments=self._over_segments(sample.moments))
        return self._process.time_scales(sample, duration)

    def least_half_widths(self, duration: float) -> dict[str, float]:
        self._switch(None)
        return self._process.least_half_widths(duration)

    def _enter(self, segment: int) -> None:
        self._switch(segment)
        self._switches += 1

    def _over_segments(self, tree: Any) -> Any:
        return jax.tree.map(lambda x: np.average(x, 1, np.diff(self._edges)), tree)
