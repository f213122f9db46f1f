"""The mtbf, the mttr and the waves in a log's outages."""

import bisect
from typing import Any, NamedTuple

import numpy as np

from mfjax.cluster import servers_down
from mfjax.cluster.bursts import Modulation
from mfjax.cluster.model import Cluster
from mfjax.core.errors import InputError, spelt
from mfjax.core.runtime.tracing import as_floats, float_type
from mfjax.fitting.bursts import fit_bursts, in_words, lengthening
from mfjax.fitting.estimates import Estimate, by_block, jackknife
from mfjax.logs.history import unrounded
from mfjax.logs.incidents import Outages

_FEWEST_OUTAGES = 5
_FEWEST_FOR_WAVES = 30
_BLOCKS, _LONG_BLOCKS = 24, 8  # the latter if there are waves, which must fit within one
_LEAST_EXCESS = 0.1  # of the variance of the number down, over that of independent servers
_STANDARD_ERRORS = 2.5  # by which waves must stand out
_SERIES_POINTS, _MOST_KINDS = 500, 10
_SIZED_FOR = 0.99  # the share of the time for which spares are usually to suffice
_STRETCHES = 2 ** np.linspace(0, 2, 33)  # by which waves may be lengthened
_LONG_TAILED = 3  # an scv of repair times, from which a small crew's wait is much longer


class ServersDown(NamedTuple):
    """As observed.

    Attributes:
        shares: Of the time with 0, 1, 2, ... down.
        times: The edges of even intervals, from the start of the window.
        means: The number down in each.
    """

    shares: np.ndarray
    times: np.ndarray
    means: np.ndarray


class FailureFit(NamedTuple):
    """`blocks` are the arguments of `statistics`; and `kinds` their shares of the outages and of
    the time down.
    """

    estimates: dict[str, Estimate]
    outages: int
    observed: ServersDown
    notes: list[str]
    bursts: Modulation | None = None
    blocks: np.ndarray | None = None
    kinds: dict[str, tuple[float, float]] | None = None


def statistics(*sums: np.ndarray) -> dict[str, np.ndarray]:
    """Of the sums over blocks of time."""
    capacity, span, down, squares, begun, lengths, ended = sums
    waves = _scv(capacity / span, span, down, squares)
    return {"mtbf": (capacity - down) / begun, "mttr": lengths / ended, "failure_scv": waves}


def fit_failures(outages: Outages, servers: int, has_bursts: bool = True) -> FailureFit:
    first, last = outages.window
    if outages.servers > servers:
        raise InputError.of(
            "servers",
            str(servers),
            f"is fewer than the {outages.servers} that are named. Pass the number of all servers, "
            "with those that never failed.",
        )
    begins, completes = outages.starts >= first, outages.ends <= last
    starts, ends = (np.clip(x, first, last) - first for x in outages[:2])
    lengths, span = ends - starts, last - first
    if (count := min(begins.sum(), completes.sum())) < _FEWEST_OUTAGES or not lengths.any():
        raise InputError(
            f"There are too few outages to estimate from: {count} begin and end in the window, "
            f"and it takes {_FEWEST_OUTAGES} that last a while. Use a longer log, or leave it out "
            f"and give {spelt('mtbf')} and {spelt('mttr')} by hand."
        )

    timeline = _Timeline(starts, ends, span)
    scv = _scv(servers, span, *(timeline.integrals(np.array([0, span]), k)[0] for k in (1, 2)))
    in_waves = count >= _FEWEST_FOR_WAVES and _stands_out(scv, lengths, span)
    blocks = _LONG_BLOCKS if in_waves else int(np.clip(count // 3, 4, _BLOCKS))
    edges = np.linspace(0, span, blocks + 1)
    spans, down, squares = np.diff(edges), *(timeline.integrals(edges, k) for k in (1, 2))
    counts = (
        by_block(starts[begins], edges),
        by_block(starts, edges, lengths),
        by_block(starts[completes], edges),
    )
    sums = np.stack([servers * spans, spans, down, squares, *counts])
    estimates = {
        name: jackknife(lambda *x, name=name: statistics(*x)[name], *sums)
        for name in ("mtbf", "mttr", "failure_scv")
    }
    waves = estimates["failure_scv"]
    estimates["failure_scv"] = waves if in_waves else waves._replace(value=0.0)
    times = np.linspace(0, span, _SERIES_POINTS + 1)
    observed = ServersDown(timeline.shares(), times, timeline.integrals(times, 1) / np.diff(times))
    bursts, variance = None, (estimates["mttr"].value, max(waves.value, 0))
    if has_bursts and count >= _FEWEST_FOR_WAVES:
        bursts = fit_bursts(unrounded(np.sort(starts[begins]))[0], variance=variance)
    if bursts is not None:
        mtbf, mttr = estimates["mtbf"].value, estimates["mttr"].value
        fleet = Cluster(servers, mtbf, mttr, failure_bursts=bursts, in_seconds=True)
        bursts = _reaching_logged_tail(fleet, observed)
    notes = _notes(estimates["failure_scv"].value, bursts, lengths, span, count)
    return FailureFit(
        estimates, len(starts), observed, notes, bursts, sums, _by_kind(outages, lengths)
    )


def _reaching_logged_tail(fleet: Cluster, observed: ServersDown) -> Modulation:
    """Lengthen the fleet's waves until its 99th percentile of the servers down is the log's.

    Spares are sized for that percentile. The waves were fitted to the times of the failures alone,
    and can fall short of it, as they do if the outages of a wave last longer than others. They are
    never shortened, since most logs miss the worst waves.
    """
    bursts: Any = fleet.failure_bursts

    def lengthened(stretch: float) -> Modulation:
        ((name, factor),) = lengthening(bursts, stretch).items()
        return bursts.replace(**{name: factor * getattr(bursts, name)})

    def most_down(stretch: float) -> float:
        chain = as_floats(fleet.replace(failure_bursts=lengthened(stretch))).chain()
        return float(servers_down.quantile(chain, np.array(_SIZED_FOR, float_type(fleet))))

    logged = np.searchsorted(observed.shares.cumsum(), _SIZED_FOR)
    within_reach = min(logged, most_down(_STRETCHES[-1]))
    least = bisect.bisect_left(_STRETCHES, within_reach, key=most_down)
    return lengthened(_STRETCHES[least])


def _by_kind(outages: Outages, lengths: np.ndarray) -> dict[str, tuple[float, float]] | None:
    if outages.kinds is None:
        return None
    labels, codes = outages.kinds
    counts, times = (
        np.bincount(codes, x, len(labels)) / x.sum() for x in (1 + 0 * lengths, lengths)
    )
    found: dict[str, np.ndarray] = {}
    for rank, i in enumerate(np.lexsort((-counts, -times))[: np.count_nonzero(counts)]):
        label = (labels[i] or "not named") if rank < _MOST_KINDS else "all others"
        found[label] = found.get(label, 0) + np.array([counts[i], times[i]])
    return {label: (float(x), float(y)) for label, (x, y) in found.items()}


class _Timeline:
    """The number of servers down, which is a step function of the time."""

    def __init__(self, starts: np.ndarray, ends: np.ndarray, span: float) -> None:
        times = np.concat([[0], np.sort(starts), np.sort(ends), [span]])
        steps = np.repeat(np.array([0, 1, -1, 0], np.int8), [1, len(starts), len(ends), 1])
        self._counts = np.cumsum(steps[np.argsort(times, kind="stable")], dtype=np.int32)[:-1]
        times.sort(kind="stable")
        self._times = times
        self._totals: dict[int, np.ndarray] = {}

    def integrals(self, edges: np.ndarray, power: int) -> np.ndarray:
        """Of a power of the number down, between the edges."""
        if power not in self._totals:
            self._totals[power] = totals = np.diff(self._times, prepend=0)
            for _ in range(power):
                totals[1:] *= self._counts
            np.cumsum(totals, out=totals)
        return np.diff(np.interp(edges, self._times, self._totals[power]))

    def shares(self) -> np.ndarray:
        return np.trim_zeros(np.bincount(self._counts, np.diff(self._times)), "b") / self._times[-1]


def _scv(
    servers: np.ndarray | int, span: np.ndarray | float, down: np.ndarray, squares: np.ndarray
) -> np.ndarray:
    """The variance that independent servers do not explain, over the squared mean."""
    mean = down / span
    return (squares / span - mean**2 - mean * (1 - mean / servers)) / mean**2


def _stands_out(scv: np.ndarray, lengths: np.ndarray, span: float) -> bool:
    """From what independent servers give by chance, and from a few that happen to coincide."""
    mean, memory = lengths.sum() / span, (lengths**2).sum() / lengths.sum() / 3
    error, coincidences = np.sqrt(4 * memory / span) / mean, 12 * memory / span / mean**2
    return bool(scv * mean > _LEAST_EXCESS and scv > _STANDARD_ERRORS * error + coincidences)


def _notes(
    scv: float, bursts: Modulation | None, lengths: np.ndarray, span: float, count: int
) -> list[str]:
    notes = []
    if count < _FEWEST_FOR_WAVES:
        notes.append(
            f"With {count} outages, there are too few to tell whether failures cluster in time, "
            "and the intervals are rough. The model takes a constant failure rate."
        )
    if bursts is not None:
        notes.append(
            f"Failures come in waves. {in_words(bursts, 'outages')} So you need more spare servers "
            "and technicians than the mean suggests. The model has that as failure_bursts."
        )
    elif scv:
        notes.append(
            f"Failures come in waves: the number down varies {1 + scv * lengths.sum() / span:.1f} "
            "times as much as if servers failed independently. So more are down at the worst "
            "times, and you need more spare servers. The model has that as failure_scv."
        )
    if (spread := lengths.var() / lengths.mean() ** 2) > _LONG_TAILED:
        effect = "With a small crew, the wait for a technician is longer than the model says."
        if bursts is not None or scv:
            effect += (
                " In waves they also change how many servers are down at once, however many "
                "technicians there are. The fitted waves make up for that at the logged repair "
                "times, but may not at others."
            )
        notes.append(
            f"Repair times vary widely (scv {spread:.2g}), and the model takes them as "
            f"exponential. {effect}"
        )
    return notes
