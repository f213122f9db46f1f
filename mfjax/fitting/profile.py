"""The traffic of each hour of a period, from a log's arrivals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from mfjax.core import units
from mfjax.core.errors import InputError, spelt
from mfjax.core.periodic import MAX_SEGMENTS
from mfjax.core.units import written_time
from mfjax.logs.history import within_period

_OTHER_SEGMENTS = 24  # in a period that is no whole number of hours
_PARTS = 12  # of a segment, in each of which a smooth rate is taken as constant
_MOST_CELLS = 2 * 10**7  # segments in all periods
_LEAST_COVER = 0.5  # of each segment, that the log must span


class Profile(NamedTuple):
    """For each segment: the traffic, and the half width of its 95% interval.

    Attributes:
        offset: The time within the period at which the log begins.
    """

    period: float
    offset: float
    traffic: np.ndarray
    half_width: np.ndarray

    def at(self, t: np.ndarray) -> np.ndarray:
        """The traffic at times that count from the log's first."""
        return self.traffic[((t + self.offset) / self.period % 1 * len(self.traffic)).astype(int)]

    def evened(self, t: np.ndarray) -> np.ndarray:
        """Sorted times on a clock that runs with the traffic, so that the cycle is taken out.

        That may change in steps or smoothly: it is the reading that leaves the evener counts.
        """
        segments = len(self.traffic)
        edges = np.linspace(0, self.period, segments * _PARTS + 1)
        middles = (np.arange(segments * _PARTS) + 0.5) / _PARTS - 0.5
        smooth = np.interp(middles, np.arange(segments), self.traffic, period=segments)
        periods, phases = np.divmod(t + self.offset, self.period)
        clocks = [
            self.period * (periods + np.interp(phases, edges, np.append(0, x.cumsum()) / x.sum()))
            for x in (self.traffic.repeat(_PARTS), smooth)
        ]
        bins = 1 + int(t[-1] / self.period * segments * _PARTS / 3)
        return min(clocks, key=lambda clock: np.histogram(clock, bins)[0].var())


def fit_profile(
    first: float, span: float, counted: Callable, period: float, dispersion: float
) -> Profile:
    """`counted` gives the jobs and the time watched between edges, which count from `first`.

    `dispersion` is the variance of a count over its mean, apart from slow changes.
    """
    hours = period / units.HOUR
    segments = (
        round(hours) if hours.is_integer() and 2 <= hours <= MAX_SEGMENTS else _OTHER_SEGMENTS
    )
    offset, length = within_period(first, period), period / segments
    periods = int((offset + span) // period) + 1
    if periods * segments > _MOST_CELLS:
        raise InputError.of(
            "period", str(written_time(period)), "is too short for this log. Pass '1d', say."
        )
    edges = length * np.arange(periods * segments + 1) - offset
    counts, covered = (x.reshape(periods, segments) for x in counted(edges))
    count, cover = counts.sum(0), covered.sum(0)
    if cover.min() < _LEAST_COVER * length:
        raise InputError.of(
            "period",
            str(written_time(period)),
            f"is not covered: the log spans {written_time(span)}, and misses "
            f"{(cover < _LEAST_COVER * length).sum()} of the {segments} segments. Use a longer "
            f"log, or leave out {spelt('period')}.",
        )

    traffic = count / cover
    half_width = stats.norm.ppf(0.975) * np.sqrt(dispersion * np.maximum(count, 1)) / cover
    # Periods may differ by more than chance, as days do.
    seen = (covered > _LEAST_COVER * length).sum(0)
    scatter = ((counts - traffic * covered) ** 2).sum(0) * seen / np.maximum(seen - 1, 1)
    between = stats.t.ppf(0.975, np.maximum(seen - 1, 1)) * np.sqrt(scatter) / cover
    return Profile(period, offset, traffic, np.maximum(half_width, between * (seen > 2)))
