"""The response times that a simulation measured.

A job is timed in steps. Each step lasts an exponential time, so a job of n steps took an Erlang
time, and the distribution of all is a mixture of those.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special, stats

from mfjax.numerics.probability.jackknife import half_width

FEWEST_JOBS = 20
"""On either side of a quantile, for it to have an interval."""

UNSEEN = 3.7
"""Events that were never seen may have this mean, at 95%."""

# A bin is the leading bits of a float32: 64 bins to each doubling, up to 2^40 steps.
DROPPED_BITS, FIRST_BIN, BINS = 17, 127 * 64, 40 * 64
_EDGE_BITS = (FIRST_BIN + np.arange(BINS + 1, dtype=np.int32)) << DROPPED_BITS
_EDGES = np.ceil(_EDGE_BITS.view(np.float32), dtype=float)


def bin_of(steps: np.ndarray) -> np.ndarray:
    bits = steps.astype(np.float32).view(np.int32)
    return np.minimum((bits >> DROPPED_BITS) - FIRST_BIN, BINS - 1)


def shares_by_count(histogram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts whose doubles were binned, and the share of each. Beyond 128 they are rounded."""
    first, widths = np.ceil(_EDGES[:-1] / 2), np.diff(np.ceil(_EDGES / 2))
    counts = np.append(0, (first + (widths - 1) // 2)[1:])
    return counts[histogram > 0], histogram[histogram > 0] / histogram.sum()


class TimedJobs(NamedTuple):
    """Each method gives estimates, and the half widths of their 95% intervals by the jackknife.

    Attributes:
        counts: [replication, bin] of jobs.
        stages: Of the gamma law of the times in each bin.
        stage_times: Its scale.
    """

    counts: np.ndarray
    stages: np.ndarray
    stage_times: np.ndarray

    @classmethod
    def of(cls, histograms: np.ndarray, step_time: float) -> "TimedJobs":
        used = histograms.any(0)
        first, widths = _EDGES[:-1][used], np.diff(_EDGES)[used]
        steps = first + (widths - 1) / 2
        # The spread of a wide bin adds to that of the Erlang law, and leaves no gap to the next.
        variance = steps + (widths**2 - 1) / 4
        return cls(histograms[:, used], steps**2 / variance, step_time * variance / steps)

    @classmethod
    def of_waits(cls, histograms: np.ndarray, step_time: float) -> "TimedJobs":
        """The first bin has the jobs that did not wait. It gets no stages."""
        jobs = cls.of(histograms, step_time)
        jobs.stages[:1] *= not histograms[:, 0].any()
        return jobs

    def tail(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = self.counts.sum(0)
        rows = np.vstack([total, total - self.counts])
        with np.errstate(invalid="ignore"):  # no job came
            tails = self._later(t) @ rows.T / rows.sum(1)
        width = half_width(tails[..., 1:], axis=-1)
        return tails[..., 0][()], np.maximum(width, UNSEEN / max(total.sum(), 1))

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (jobs := self.counts.sum()):
            return probability * np.nan, probability * np.nan
        weights, latest = (
            self.counts.sum(0) / jobs,
            ((2 * self.stages + 100) * self.stage_times).max(),
        )

        def time_at(chance: float) -> float:
            if self._later(0) @ weights <= chance:
                return 0
            return optimize.brentq(
                lambda t: self._later(t) @ weights - chance, 0, latest, xtol=1e-300
            )

        t = np.vectorize(time_at, otypes=[float])(1 - probability)
        densities = stats.gamma.pdf(t[..., None], self.stages, scale=self.stage_times)
        density = np.where(t > 0, np.nan_to_num(densities) @ weights, np.inf)
        is_seen = np.minimum(probability, 1 - probability) * jobs >= FEWEST_JOBS
        with np.errstate(divide="ignore"):
            return t[()], np.where(is_seen, self.tail(t)[1] / density, np.inf)[()]

    def _later(self, t: np.ndarray | float) -> np.ndarray:
        """For each bin on the last axis, the chance that its jobs took longer than t."""
        later = special.gammaincc(self.stages, np.asarray(t)[..., None] / self.stage_times)
        return np.where(self.stages > 0, later, 0)


@dataclasses.dataclass(frozen=True)
class TimedWindows:
    """The jobs that came in each window of a path. The methods are those of `TimedJobs`.

    Their results have an axis for the windows in front, and are NaN where no job came.

    Attributes:
        histograms: For each replication, a sparse array [window, bin].
        step_time: The unit of the bins.
        are_waits: Whether the first bin has the jobs that did not wait.
    """

    histograms: list[Any]
    step_time: float
    are_waits: bool

    def tail(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._by_window(TimedJobs.tail, t)

    def quantile(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._by_window(TimedJobs.quantile, probability)

    def _by_window(self, method: Any, argument: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        windows, stacked = self.histograms[0].shape[0], sparse.vstack(self.histograms, "csr")
        timed = TimedJobs.of_waits if self.are_waits else TimedJobs.of
        rows = [
            method(timed(stacked[window::windows].toarray(), self.step_time), argument)
            for window in range(windows)
        ]
        values, half_widths = map(np.array, zip(*rows, strict=True))
        return values, half_widths
