"""A phase-type law for the sizes of jobs: a mixture of a few Erlang laws.

Likelihood is spent on the many small jobs, but queues are made by the few large ones. So the fit
is by least squares on the tail, the work beyond each size and the second moment; the mean is exact.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, optimize, special

from mfjax.core.shapes import PhaseType
from mfjax.fitting.arrivals import BLOCKS
from mfjax.fitting.estimates import Estimate, jackknife

PERCENTILES = 50, 90, 99, 99.9
"""Of the sizes, that the report compares."""
_MISSED = 0.15  # the relative error in the second moment or the p99 that is worth a note

MOST_PHASES = 16
PROBABILITIES = 1 - np.concat([np.linspace(0.98, 0.12, 12), np.geomspace(0.1, 1e-4, 19)])
"""At whose quantiles the law is compared."""

_MOST_BRANCHES = 4
_FEWEST_BEYOND = 5  # jobs, for a quantile to count
_SMALLEST = 0.02  # of the mean; smaller jobs are all alike to a queue
_GRID_POINTS = 4000  # on which the tail of a distribution is integrated
_FAINT = 0.003  # a tail below this counts as in absolute terms
_MOMENT_WEIGHT = 2
_PHASE_PRICE = 2e-3  # in the sum of squares; a cluster's solve is cubic in the phases
_NOISE_PRICE = 25  # over the number of jobs: what one more phase may gain by chance


class Mixture(NamedTuple):
    """Branch i has the chance `weights[i]`, and `stages[i]` stages. The mean of all is 1."""

    weights: np.ndarray
    stages: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, coordinates: np.ndarray, stages: np.ndarray) -> "Mixture":
        """From the logarithms of the chances and the means, over those of the first branch."""
        logits, log_means = (np.append(0, part) for part in np.split(coordinates, 2))
        weights, means = special.softmax(logits), np.exp(log_means)
        return cls(weights, stages, stages * (weights @ means) / means)

    @property
    def second_moment(self) -> float:
        return float(self.weights @ (self.stages * (self.stages + 1) / self.rates**2))

    def tail(self, sizes: np.ndarray) -> np.ndarray:
        return special.gammaincc(self.stages, self.rates * sizes[..., None]) @ self.weights

    def work_beyond(self, sizes: np.ndarray) -> np.ndarray:
        """E[max(X - size, 0)]."""
        larger = special.gammaincc(self.stages + 1, self.rates * sizes[..., None])
        return larger @ (self.weights * self.stages / self.rates) - sizes * self.tail(sizes)

    def quantile(self, probability: float) -> float:
        largest = (100 * self.stages / self.rates).max()
        return optimize.brentq(lambda x: self.tail(np.array(x)) - 1 + probability, 0, largest)

    def shape(self) -> PhaseType | None:
        """None, if it is exponential."""
        stages = self.stages.astype(int)
        if stages.sum() == 1:
            return None
        initial = [weight * np.eye(n)[0] for weight, n in zip(self.weights, stages, strict=True)]
        rates = (float(f"{rate:.8g}") for rate in self.rates)
        blocks = [x * (np.eye(n, k=1) - np.eye(n)) for x, n in zip(rates, stages, strict=True)]
        return PhaseType(np.concat(initial).round(12), linalg.block_diag(*blocks) + 0.0)


class Distribution(NamedTuple):
    """A law that is known exactly. `tail` gives P(X > x), and `quantile` inverts P(X ≤ x)."""

    mean: float
    variance: float
    tail: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]

    def percentiles(self) -> dict[float, float]:
        """Return the `PERCENTILES`, over the mean."""
        values = self.quantile(np.array(PERCENTILES) / 100) / self.mean
        return dict(zip(PERCENTILES, values, strict=True))


class Sizes(NamedTuple):
    """As observed, over their mean: the quantiles, and the jobs and the work beyond each."""

    quantiles: np.ndarray
    tail: np.ndarray
    work_beyond: np.ndarray
    second_moment: float
    jobs: float  # infinite, for a distribution

    @classmethod
    def of(cls, durations: np.ndarray) -> "Sizes":
        sizes, jobs = np.sort(durations) / durations.mean(), len(durations)
        ranks = (PROBABILITIES[(1 - PROBABILITIES) * jobs >= _FEWEST_BEYOND] * jobs).astype(int)
        quantiles = np.maximum(sizes[ranks], _SMALLEST)
        # Logs round their durations, so half of the jobs that tie with a size count as larger.
        firsts, lasts = (np.searchsorted(sizes, quantiles, side) for side in ("left", "right"))
        work = np.array([sizes[rank:].sum() for rank in lasts]) - (jobs - lasts) * quantiles
        tail = 1 - (firsts + lasts) / (2 * jobs)
        return cls(quantiles, tail, np.maximum(work, 0) / jobs, sizes @ sizes / jobs, jobs)

    @classmethod
    def from_distribution(cls, law: Distribution) -> "Sizes":
        """Return what endlessly many samples would show."""
        quantiles = np.maximum(law.quantile(PROBABILITIES) / law.mean, _SMALLEST)
        # As with samples, half of the chance of exactly a size counts as larger.
        just_below, just_above = (law.mean * quantiles * (1 + x) for x in (-1e-12, 1e-12))
        tail = (law.tail(just_below) + law.tail(just_above)) / 2

        # The work beyond a size is the mean, less the integral of the tail up to that size.
        grid = np.append(0, np.geomspace(_SMALLEST / 100, quantiles[-1], _GRID_POINTS))
        below = integrate.cumulative_trapezoid(law.tail(law.mean * grid), grid, initial=0)
        work_beyond = np.maximum(1 - np.interp(quantiles, grid, below), 0)
        return cls(quantiles, tail, work_beyond, 1 + law.variance / law.mean**2, np.inf)

    def errors(self, law: Mixture) -> np.ndarray:
        """Each is about in proportion to its noise."""
        found = law.tail(self.quantiles), law.work_beyond(self.quantiles)
        parts = (
            np.sqrt(np.maximum(x, 0) + _FAINT) - np.sqrt(wanted + _FAINT)
            for x, wanted in zip(found, (self.tail, self.work_beyond), strict=True)
        )
        ratio = law.second_moment / self.second_moment if self.second_moment < np.inf else 1
        moment = _MOMENT_WEIGHT * np.log(ratio)
        return np.hstack([*(2 * part for part in parts), moment])


def fit_sizes(sizes: Sizes) -> Mixture:
    price = _PHASE_PRICE + _NOISE_PRICE / sizes.jobs
    laws = [Mixture(np.ones(1), *np.full((2, 1), float(n))) for n in range(1, MOST_PHASES + 1)]
    for branches in range(2, _MOST_BRANCHES + 1):
        for start in _starts(sizes, branches):
            coordinates, stages = _relaxed(sizes, start, branches, price)
            for whole in {
                *itertools.product(*((np.floor(n), np.ceil(n)) for n in stages.round(1)))
            }:
                if sum(whole) <= MOST_PHASES:
                    laws.append(_with_stages(sizes, coordinates, np.array(whole)))
    return min(laws, key=lambda law: (sizes.errors(law) ** 2).sum() + price * law.stages.sum())


def _starts(sizes: Sizes, branches: int) -> list[np.ndarray]:
    """Branches that share the jobs evenly; and ones that reach ever further into the tail."""
    starts = []
    for weights in np.ones(branches), 0.15 ** np.arange(branches):
        middles = (weights[::-1].cumsum()[::-1] - weights / 2) / weights.sum()
        means = np.interp(-middles, -sizes.tail, sizes.quantiles)
        starts.append(np.log(np.concat([weights[1:] / weights[0], means[1:] / means[0]])))
    return starts


def _relaxed(sizes: Sizes, start: np.ndarray, branches: int, price: float) -> list[np.ndarray]:
    """The coordinates and the stages, if those may be any real numbers from 1 up."""

    def errors(x: np.ndarray) -> np.ndarray:
        coordinates, stages = np.split(x, [len(start)])
        excess = max(stages.sum() - MOST_PHASES, 0)
        return np.hstack(
            [sizes.errors(Mixture.of(coordinates, stages)), np.sqrt(price * stages), excess]
        )

    first = np.append(start, np.full(branches, 2.0))
    return np.split(_least_squares(errors, first, stages=branches), [len(start)])


def _with_stages(sizes: Sizes, start: np.ndarray, stages: np.ndarray) -> Mixture:
    return Mixture.of(_least_squares(lambda x: sizes.errors(Mixture.of(x, stages)), start), stages)


def _least_squares(errors: Callable, start: np.ndarray, stages: int = 0) -> np.ndarray:
    """The last `stages` entries are numbers of stages, and the others logarithms."""
    lower = np.repeat([-16.0, 1], [len(start) - stages, stages])
    start = np.clip(start, lower, MOST_PHASES)
    return optimize.least_squares(
        errors, start, bounds=(lower, MOST_PHASES), ftol=1e-4, max_nfev=60
    ).x


class ServiceFit(NamedTuple):
    """Sizes are over the mean. `percentiles` has those of `PERCENTILES` that enough jobs show."""

    service_time: Estimate
    observed: Sizes
    percentiles: dict[float, float]
    law: Mixture
    notes: list[str]
    method: str = ""  # by which any wait was taken off


def fit_service(durations: np.ndarray) -> ServiceFit:
    """`durations` are in the order of arrival."""
    blocks = np.array_split(durations, BLOCKS)
    mean = jackknife(np.divide, *np.array([(block.sum(), len(block)) for block in blocks]).T)
    sizes = Sizes.of(durations)
    law, notes = fit_sizes(sizes), []
    percentiles = percentiles_of(durations)
    if is_missed(law, sizes, percentiles):
        notes.append(
            f"No shape of {MOST_PHASES} phases follows the job sizes closely: compare the "
            "percentiles. Those of the response time will be off in the same way."
        )
    return ServiceFit(mean, sizes, percentiles, law, notes)


def percentiles_of(durations: np.ndarray) -> dict[float, float]:
    """Return those of the `PERCENTILES` that enough samples exceed, over the mean."""
    shown = [p for p in PERCENTILES if (100 - p) * len(durations) >= 100 * _FEWEST_BEYOND]
    return dict(zip(shown, np.percentile(durations, shown) / durations.mean(), strict=True))


def is_missed(law: Mixture, sizes: Sizes, percentiles: dict[float, float]) -> bool:
    """Tell whether the law is far off in the second moment, or in the p99 or the nearest below."""
    last = max(p for p in percentiles if p <= 99)
    ratios = law.second_moment / sizes.second_moment, percentiles[last] / law.quantile(last / 100)
    return max(abs(ratio - 1) for ratio in ratios) > _MISSED
