"""The bursts in a log's events, as a queue feels them.

Likelihood is spent on the many calm stretches, but a cluster is sized for the rare bursts. So the
events are put through one exponential server at several loads, and a Markov-modulated Poisson
process is fitted by least squares to the percentiles of that backlog. States are added one by one,
each as a leaf of a tree, for as long as they help. Time counts in mean gaps between events.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from mfjax.cluster.bursts import Bursts, ModulatedRate, Modulation, environment_of
from mfjax.core.units import written_time

MOST_STATES = 8

_LOADS = np.append([0.9, 0.8], 0.7 ** np.arange(1, 18))
_TAILS = np.array([0.5, 0.1, 0.01, 0.001])
_HALF_WEIGHT = np.array([1000, 300, 3, 300])  # busy periods that reach each; the p99 counts most
_SHORT = 4  # a backlog, at whose p99 the loads end
_JOBS = 2**17  # that are looked at for each load; a shorter log is run several times
_FALSE_ALARMS = 1e-4
_CLOSE = 0.04  # an error that will do
_GAIN = 0.8  # the share of the last error that more states must reach
_SWITCH_PRICE = 0.015  # a chain that switches more often than events come is slow to simulate
_UNSEEN_PRICE = 0.1  # for a state that would not come once in the time of the log
_DRAWS, _STARTS = 96, 2
_SHORTER, _FEWEST_PAIRS = 6, 50  # of events within a time, for its variance to be told


class Tree(NamedTuple):
    """A reversible chain, or a batch of them. Its rates have a mean of 1."""

    rates: np.ndarray
    shares: np.ndarray
    generator: np.ndarray

    @classmethod
    def of(cls, parents: tuple[int, ...], coordinates: np.ndarray) -> "Tree":
        """For each state but the root, logarithms: of its rate and of its share, over those of its
        parent, and of the rate of going back there.
        """
        rises, odds, returns = np.exp([coordinates[..., i::3] for i in range(3)])
        rates, shares = np.ones((2, *rises.shape[:-1], size := len(parents) + 1))
        switches = np.zeros((*rates.shape, size))
        for i, parent in enumerate(parents):
            rates[..., i + 1] = rates[..., parent] * rises[..., i]
            shares[..., i + 1] = shares[..., parent] * odds[..., i]
            switches[..., i + 1, parent] = returns[..., i]
            switches[..., parent, i + 1] = returns[..., i] * odds[..., i]
        shares /= shares.sum(-1, keepdims=True)
        rates /= (shares * rates).sum(-1, keepdims=True)
        return cls(rates, shares, switches - np.eye(size) * switches.sum(-1, keepdims=True))

    @property
    def exits(self) -> np.ndarray:
        return -self.generator.diagonal(0, -2, -1)

    def backlogs(self, loads: np.ndarray, tails: np.ndarray, by_events: bool) -> np.ndarray:
        """[..., load, tail]: the real n at which P(N ≥ n), a sum of geometric terms, is that."""
        size, root = self.rates.shape[-1], np.sqrt(self.shares)[..., None, :]
        eye, loads = np.eye(size), loads[:, None, None]
        symmetric = self.generator * root.mT / root
        births = eye * self.rates[..., None, None, :] * loads
        stays = symmetric[..., None, :, :] * loads - births - eye
        zero = 0 * stays
        ratios, vectors = np.linalg.eig(np.block([[zero, zero + eye], [-births, -stays]]))
        order = np.argsort(ratios.real)[..., :size]
        ratios = np.take_along_axis(ratios.real, order, -1).clip(1e-300, 1 - 1e-12)
        vectors = np.take_along_axis(vectors[..., :size, :].real, order[..., None, :], -1)
        seen = root * (self.rates[..., None, :] if by_events else 1)
        weights = (np.linalg.pinv(vectors) @ root[..., None]).mT * (seen[..., None, :] @ vectors)
        slopes, counts = np.log(ratios)[..., None, :], np.ones_like(tails + weights[..., 0])
        for _ in range(8):  # Newton's method, on a logarithm that is convex or nearly so
            terms = weights * np.exp(slopes * counts[..., None])
            tail, slope = terms.sum(-1).clip(1e-200), (terms * slopes).sum(-1).clip(max=-1e-200)
            counts = (counts + np.log(tails / tail) * tail / slope).clip(counts / 4, 1e12)
        return counts

    def variance_over(self, time: float) -> np.ndarray:
        """As that of an `Environment`."""
        discounted = np.eye(self.rates.shape[-1]) - time * self.generator
        means = np.linalg.solve(discounted, self.rates[..., None])[..., 0]
        return (self.shares * self.rates * means).sum(-1) - 1

    def modulation(self, gap: float) -> Modulation:
        """In seconds, if that is the mean gap; with the calmest state first."""
        order, rounded = np.argsort(self.rates), np.vectorize(lambda x: float(f"{x:.4g}"))
        rates, shares, exits = self.rates[order], self.shares[order], self.exits[order] / gap
        if len(order) == 2 and 1e-4 < shares[1] < 1 - 1e-4:
            factor, share, spell = rounded([rates[1] / rates[0], shares[1], 1 / exits[1]])
            return Bursts(factor=factor, share=share, spell=spell, in_seconds=True)
        switches = rounded(self.generator[order][:, order].clip(0) / gap)
        generator = switches - np.diag(switches.sum(1))
        return ModulatedRate(factors=rounded(rates), generator=generator, in_seconds=True)


class Backlogs(NamedTuple):
    """As observed, for each load and tail: a count, and the share that finds so many or more."""

    loads: np.ndarray
    counts: np.ndarray
    tails: np.ndarray
    weights: np.ndarray
    by_events: bool

    @classmethod
    def of(cls, times: np.ndarray, by_events: bool, sizes: np.ndarray | None) -> "Backlogs":
        """The backlog is that which events find; or else that of any moment.

        The jobs of a burst may be larger or smaller than others. So it is scaled by the ratio of
        the waits that their own `sizes` make to those that shuffled ones do.
        """
        rounds, span, found = -(-_JOBS // len(times)), times[-1] + 1, []
        arrivals = (times + span * np.arange(rounds)[:, None]).ravel()
        random = np.random.default_rng(0)
        drawn = [random.standard_exponential(len(arrivals))]
        if sizes is not None:
            drawn += [own := np.tile(sizes / sizes.mean(), rounds), random.permutation(own)]
        works = [np.append(0, x.cumsum()) for x in drawn]
        looks = np.arange(0, len(arrivals), len(arrivals) // _JOBS)
        moments = arrivals[looks] if by_events else looks * span / len(times)
        came = looks if by_events else arrivals.searchsorted(moments)
        for load in _LOADS:
            ends = [load * x[1:] + np.maximum.accumulate(arrivals - load * x[:-1]) for x in works]
            held = came - ends[0].searchsorted(moments)
            waits = [2 + np.quantile(x[looks] - moments, 1 - _TAILS) / load for x in ends[1:]]
            ratios = np.clip(np.divide(*waits), 0.2, 5) if waits else 1
            counts = np.quantile(held, 1 - _TAILS, method="higher").clip(1)
            is_beyond, periods = held >= counts[:, None], np.cumsum(held == 0)
            visits = [len(np.unique(periods[x])) / rounds for x in is_beyond]
            found.append((counts * ratios, is_beyond.mean(1).clip(1e-9), visits))
            if counts[2] <= _SHORT:
                break
        counts, tails, visits = np.moveaxis(np.array(found), 1, 0)
        weights = np.sqrt(visits / (visits + _HALF_WEIGHT))
        return cls(
            _LOADS[: len(counts)], counts, tails, weights / np.linalg.norm(weights), by_events
        )

    def errors(self, tree: Tree) -> np.ndarray:
        counts = tree.backlogs(self.loads, self.tails, self.by_events)
        errors = self.weights * np.log((counts + 2) / (self.counts + 2))
        return errors.reshape(*errors.shape[:-2], -1)


def fit_bursts(
    times: np.ndarray, sizes: np.ndarray | None = None, variance: tuple[float, float] | None = None
) -> Modulation | None:
    """`times` are sorted, in seconds: of jobs, with any `sizes`; or of failures, with a `variance`.

    That is a time, and the `variance_over` it that is to be matched too. So is the variance over a
    shorter time: brief, high waves make a backlog much as long, low ones do, but not in a larger
    fleet.
    """
    if not _is_overdispersed(times):
        return None
    gap = (times[-1] - times[0]) / (len(times) - 1)
    observed = Backlogs.of((times - times[0]) / gap, variance is None, sizes)
    variances = []
    if variance is not None:
        time = variance[0] / gap
        shorter = max(time / _SHORTER, _FEWEST_PAIRS / len(times))
        variances = [(time, variance[1]), (shorter, _variance_over(times / gap, shorter))]

    def errors(parents: tuple[int, ...], coordinates: np.ndarray) -> np.ndarray:
        tree = Tree.of(parents, coordinates)
        visits = (tree.shares * tree.exits).clip(1e-300)
        unseen = np.log(visits * len(times)).clip(max=0).sum(-1) * bool(parents)
        others = [_SWITCH_PRICE * np.sqrt(visits.sum(-1)), _UNSEEN_PRICE * unseen]
        others += [np.log((1 + tree.variance_over(time)) / (1 + x)) for time, x in variances]
        return np.concat([observed.errors(tree), np.stack(others, axis=-1)], axis=-1)

    best = last = _Trial(float(np.linalg.norm(errors((), np.zeros(0)))), (), np.zeros(0))
    # One more state may not help where two do.
    while best.error > _CLOSE and len(last.parents) < min(len(best.parents) + 2, MOST_STATES - 1):
        trees = [(*last.parents, parent) for parent in range(len(last.parents) + 1)]
        last = min(_grown(partial(errors, x), x, last.coordinates, len(times)) for x in trees)
        best = last if last.error < _GAIN * best.error else best
    return Tree.of(*best[1:]).modulation(gap) if best.parents else None


def lengthening(bursts: Modulation, stretch: Any) -> dict[str, Any]:
    """Return the factor, by parameter, that makes every spell `stretch` times as long."""
    return {"spell": stretch} if isinstance(bursts, Bursts) else {"generator": 1 / stretch}


def in_words(bursts: Modulation, events: str) -> str:
    """Of the state that adds most to the variance of the count over a long time."""
    factors, switches, shares = map(np.asarray, environment_of(bursts))
    spells = 1 / switches.sum(1)
    i = np.argmax((factors > 1) * shares * (factors - 1) ** 2 * spells)
    return (
        f"For {100 * shares[i]:.2g}% of the time, in spells of {written_time(spells[i])} on "
        f"average, they come at {factors[i]:.3g} times the mean rate. That brings "
        f"{100 * shares[i] * factors[i]:.2g}% of the {events}."
    )


class _Trial(NamedTuple):
    error: float
    parents: tuple[int, ...]
    coordinates: np.ndarray


def _grown(errors: Callable, parents: tuple[int, ...], known: np.ndarray, events: int) -> _Trial:
    """The search starts from the best of many random draws: of the new state, and of all."""

    def slopes(x: np.ndarray) -> np.ndarray:
        moved = errors(x + 1e-4 * np.eye(1 + len(x), len(x), -1))
        return (moved[1:] - moved[0]).T / 1e-4

    ranges = [-2, -5, -np.log(events / 5)], [4, 2, 3]
    draws = np.random.default_rng(0).uniform(*ranges, (2, _DRAWS, len(parents), 3))
    draws = draws.reshape(2, _DRAWS, -1)
    draws[0, :, :-3] = known
    ranks = np.linalg.norm(errors(draws), axis=-1).argsort()[:, :_STARTS]
    starts = np.concat(np.take_along_axis(draws, ranks[..., None], 1)).clip(-17, 8)
    fits = (
        optimize.least_squares(errors, x, slopes, (-18, 9), ftol=1e-2, max_nfev=25) for x in starts
    )
    found = min(fits, key=lambda x: x.cost)
    return _Trial(float(np.linalg.norm(found.fun)), parents, found.x)


def _variance_over(times: np.ndarray, time: float) -> float:
    """As that of a `Tree`, from all pairs of events, each discounted by how far apart they are."""
    scaled = (times - times[0]) / time
    pairs = np.exp(np.logaddexp.accumulate(scaled)[:-1] - scaled[1:]).sum()
    return max(pairs / (len(times) * time) - 1, 0)


def _is_overdispersed(times: np.ndarray) -> bool:
    """Whether the counts in even bins of some width vary more than chance would make them."""
    levels = min(int(np.log2(len(times) / 2)), 20)
    counts = np.diff(times.searchsorted(np.linspace(times[0], times[-1], 2**levels + 1), "right"))
    for _ in range(levels):
        if stats.chisquare(counts).pvalue < _FALSE_ALARMS / levels:
            return True
        counts = counts.reshape(-1, 2).sum(1)
    return False
