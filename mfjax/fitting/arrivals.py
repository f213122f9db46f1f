"""The traffic in a log's arrivals, with its cycle and its bursts."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import stats

from mfjax.cluster.bursts import Modulation
from mfjax.core import units
from mfjax.core.errors import InputError, spelt
from mfjax.fitting.bursts import fit_bursts, in_words
from mfjax.fitting.estimates import Estimate, by_block, jackknife
from mfjax.fitting.profile import Profile, fit_profile
from mfjax.logs.history import unrounded
from mfjax.logs.rates import Rates

BLOCKS = 10
"""For the intervals of a job log."""

_INTERVALS = 1e-3, 0.01, 0.1, 1, 10, 60, 600, units.HOUR, units.DAY  # for counting, in seconds
_USUAL_INTERVAL, _FEWEST_INTERVALS, _LEAST_COUNT = 60, 20, 5
_MOST_INTERVALS = 10**6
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
    bursts: Modulation | None = None

    def traffic_at(self, t: np.ndarray) -> np.ndarray:
        """As fitted, at times that count from the first arrival."""
        return np.full(len(t), self.traffic.value) if self.profile is None else self.profile.at(t)


def fit_arrivals(
    arrivals: np.ndarray,
    period: float | None = None,
    has_bursts: bool = True,
    sizes: np.ndarray | None = None,
) -> ArrivalFit:
    """`arrivals` are sorted."""
    times = arrivals - arrivals[0]
    edges = np.linspace(0, times[-1], BLOCKS + 1)
    traffic = jackknife(np.divide, by_block(times[1:], edges), np.diff(edges))
    load = _counted(times, _interval(times[-1], traffic.value))
    # From one interval to the next, a slow change in the rate does not count.
    short_term = max(np.mean(np.diff(load.counts) ** 2) / 2 / load.counts.mean(), 1)

    def between(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The first arrival only opens the log.
        return np.diff(times[1:].searchsorted(edges)), np.diff(edges.clip(0, times[-1]))

    profile = (
        None if period is None else fit_profile(arrivals[0], times[-1], between, period, short_term)
    )
    cycle = profile or _daily_cycle(times, traffic.value, short_term)
    spread = unrounded(times)[0]
    bursts = fit_bursts(cycle.evened(spread) if cycle else spread, sizes) if has_bursts else None

    notes, freedom = [], len(load.counts) / 2
    counted = (
        f"The count in {units.written(load.interval, units.TIME)} has a variance of "
        f"{load.dispersion:.3g} times its mean, not 1."
    )
    if bursts is not None:
        notes.append(
            f"Arrivals are far from Poisson: {'beside their cycle, ' * bool(cycle)}they come in "
            f"bursts. {in_words(bursts, 'jobs')} The model has that as bursts."
        )
    elif short_term > max(_BURSTY, stats.chi2.isf(_FALSE_ALARMS, freedom) / freedom):
        notes.append(
            f"Arrivals are far from Poisson. {counted} No bursts were fitted to that, so real "
            "response times may be longer than the model's."
        )
    stretches = _counted(times, times[-1] / BLOCKS)
    if cycle and not profile:
        notes.append(_of_the_day(cycle, traffic.value))
    elif not (cycle or bursts) and (
        peak := _peak(stretches.counts, stretches.interval, traffic.value, short_term)
    ):
        notes.append(_uneven("Load drifts", "tenth of the log", peak, traffic.value))
    return ArrivalFit(traffic, load, notes, profile, bursts)


def fit_rates(rates: Rates, period: float | None) -> ArrivalFit:
    """Any time between the rows was not watched."""
    starts, span = rates.times - rates.times[0], np.ptp(rates.times) + rates.interval
    lengths = np.diff(starts, append=span).clip(max=rates.interval)
    knots = np.column_stack([starts, starts + lengths]).ravel()

    def between(edges: np.ndarray) -> list[np.ndarray]:
        parts = rates.counts * lengths / rates.interval, lengths
        totals = (np.append(0, x.cumsum()).repeat(2)[1:-1] for x in parts)
        return [np.diff(np.interp(edges, knots, x)) for x in totals]

    traffic = jackknife(np.divide, *between(np.linspace(0, span, BLOCKS + 1)))
    if not traffic.value > 0:
        raise InputError("No row has any traffic. Name another column as the count.")
    short_term = max(np.mean(np.diff(rates.counts) ** 2) / 2 / rates.counts.mean(), 1)
    interval = max(rates.interval, span / _MOST_INTERVALS)
    counts, watched = between(interval * np.arange(round(span / interval) + 1))
    load = Load(interval, counts + traffic.value * (interval - watched))
    profile = (
        None if period is None else fit_profile(rates.times[0], span, between, period, short_term)
    )
    notes = []
    if short_term > _BURSTY:
        notes.append(
            f"From one row to the next the count varies {short_term:.3g} times as much as by "
            "chance. Bursts cannot be fitted to counts, so real response times may be longer."
        )
    if period is None:
        with contextlib.suppress(InputError):  # the day is not covered
            day = fit_profile(rates.times[0], span, between, units.DAY, short_term)
            if (day.traffic - day.half_width).max() > _UNEVEN * traffic.value:
                notes.append(_of_the_day(day, traffic.value))
    return ArrivalFit(traffic, load, notes, profile)


def _of_the_day(cycle: Profile, traffic: float) -> str:
    note = _uneven("Load has a daily cycle", "hour of the day", max(cycle.traffic), traffic)
    return f"{note} To follow the hours, pass {spelt('period', '1d')}."


def _interval(span: float, traffic: float) -> float:
    possible = [x for x in _INTERVALS if x * _FEWEST_INTERVALS <= span] or [
        span / _FEWEST_INTERVALS
    ]
    wanted = max(_USUAL_INTERVAL, _LEAST_COUNT / traffic)
    return next((x for x in possible if x >= wanted), possible[-1])


def _counted(times: np.ndarray, interval: float) -> Load:
    edges = interval * np.arange(int(times[-1] / interval) + 1)
    return Load(interval, np.diff(np.searchsorted(times, edges)).astype(float))


def _daily_cycle(times: np.ndarray, traffic: float, dispersion: float) -> Profile | None:
    """If the log is long enough to show one. Long bursts make hours differ too, but not alike."""
    hourly = _counted(times, units.HOUR).counts
    if len(hourly) < units.DAY / units.HOUR - 1:
        return None
    days, hours = np.divmod(np.arange(len(hourly)), 24)
    counts, spans = np.bincount(hours, hourly), units.HOUR * np.bincount(hours)
    rates, freedom = counts / spans, len(hourly) - len(counts)
    if freedom >= len(counts) - 1:
        expected = units.HOUR * rates[hours]
        expected *= (np.bincount(days, hourly) / np.bincount(days, expected).clip(1))[days]
        dispersion = max(dispersion, ((hourly - expected) ** 2).sum() / freedom / hourly.mean())
    if not _peak(counts, spans, traffic, dispersion):
        return None
    return Profile(units.DAY, 0, rates := np.append(rates, traffic)[:24], 0 * rates)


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
