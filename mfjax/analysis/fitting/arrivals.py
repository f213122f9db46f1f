"""The traffic in a log's arrivals, and how far they are from a Poisson process."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mfjax import units
from mfjax.analysis.fitting.estimates import Estimate, by_block, jackknife
from mfjax.analysis.fitting.profile import Profile, fit_profile
from mfjax.errors import spelt

BLOCKS = 10
"""For the intervals of a job log."""

_INTERVALS = 1e-3, 0.01, 0.1, 1, 10, 60, 600, units.HOUR, units.DAY  # for counting, in seconds
_USUAL_INTERVAL, _FEWEST_INTERVALS, _LEAST_COUNT = 60, 20, 5
_BURSTY = 3  # the variance of a count over its mean, which is 1 for a Poisson process
_UNEVEN = 1.15  # the busiest hour, or stretch, over the mean
_FALSE_ALARMS = 1e-3


class Load(NamedTuple):
    """As observed: the arrivals in each whole `interval` from the first."""

    interval: float
    counts: np.ndarray

    @property
    def dispersion(self) -> float:
        """The variance of a count over its mean."""
        return float(self.counts.var() / self.counts.mean())


class ArrivalFit(NamedTuple):
    traffic: Estimate
    observed: Load
    notes: list[str]
    profile: Profile | None = None

    def traffic_at(self, t: np.ndarray) -> np.ndarray:
        """As fitted, at times that count from the first arrival."""
        return np.full(len(t), self.traffic.value) if self.profile is None else self.profile.at(t)


def fit_arrivals(arrivals: np.ndarray, period: float | None = None) -> ArrivalFit:
    """`arrivals` are sorted."""
    times = arrivals - arrivals[0]
    edges = np.linspace(0, times[-1], BLOCKS + 1)
    traffic = jackknife(np.divide, by_block(times[1:], edges), np.diff(edges))
    load = _counted(times, _interval(times[-1], traffic.value))
    # From one interval to the next, a slow change in the rate does not count.
    short_term = np.mean(np.diff(load.counts) ** 2) / 2 / load.counts.mean()
    freedom = len(load.counts) / 2
    notes = []
    if short_term > max(_BURSTY, stats.chi2.isf(_FALSE_ALARMS, freedom) / freedom):
        notes.append(
            f"Arrivals are far from Poisson: they come in bursts. The count in "
            f"{units.written(load.interval, units.TIME)} has a variance of {load.dispersion:.3g} "
            "times its mean, not 1. Bursts lengthen queues, so real response times will be longer "
            "than the model's. Size for the traffic of a burst."
        )
    if period is not None:
        return ArrivalFit(traffic, load, notes, fit_profile(arrivals, period, max(short_term, 1)))
    if note := _slow_change(times, traffic.value, max(short_term, 1)):
        notes.append(note)
    return ArrivalFit(traffic, load, notes)


def _interval(span: float, traffic: float) -> float:
    possible = [x for x in _INTERVALS if x * _FEWEST_INTERVALS <= span] or [
        span / _FEWEST_INTERVALS
    ]
    wanted = max(_USUAL_INTERVAL, _LEAST_COUNT / traffic)
    return next((x for x in possible if x >= wanted), possible[-1])


def _counted(times: np.ndarray, interval: float) -> Load:
    edges = interval * np.arange(int(times[-1] / interval) + 1)
    return Load(interval, np.diff(np.searchsorted(times, edges)).astype(float))


def _slow_change(times: np.ndarray, traffic: float, dispersion: float) -> str:
    """A daily cycle, if the log is long enough to show one; or else any drift."""
    hourly = _counted(times, units.HOUR).counts
    if len(hourly) >= units.DAY / units.HOUR - 1:
        hours = np.arange(len(hourly)) % 24
        counts, spans = np.bincount(hours, hourly), units.HOUR * np.bincount(hours)
        if peak := _peak(counts, spans, traffic, dispersion):
            note = _uneven("Load has a daily cycle", "hour of the day", peak, traffic)
            return f"{note} To follow the hours, pass {spelt('period', '1d')}."
    stretches = _counted(times, times[-1] / BLOCKS)
    if peak := _peak(stretches.counts, stretches.interval, traffic, dispersion):
        return _uneven("Load drifts", "tenth of the log", peak, traffic)
    return ""


def _peak(
    counts: np.ndarray, spans: np.ndarray | float, traffic: float, dispersion: float
) -> float:
    """The highest rate; or 0, unless it is well above the mean, and not by chance."""
    expected, peak = traffic * spans, (counts / spans).max()
    statistic = ((counts - expected) ** 2 / expected).sum() / dispersion
    is_real = statistic > stats.chi2.isf(_FALSE_ALARMS, len(counts) - 1)
    return peak if is_real and peak > _UNEVEN * traffic else 0


def _uneven(what: str, stretch: str, peak: float, traffic: float) -> str:
    return (
        f"{what}: the busiest {stretch} has {peak / traffic:.2g} times the mean traffic. The model "
        "takes the mean, so it understates response times and overload then. To size for the "
        f"peak, give traffic = {units.written(peak, units.RATE, 4)}."
    )
