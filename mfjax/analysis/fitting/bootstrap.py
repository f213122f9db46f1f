"""Models that the logs might as well have given: a bootstrap of their blocks of time.

A block is long, so the waves and bursts within it stay whole. Each draw is a factor on each
parameter. There are few blocks, so the draws are widened as Student's law widens the normal.
The truth is taken to lie from the estimate as that does from a draw. So a log that missed the
worst waves, as most do, errs upwards.
"""

from collections.abc import Callable

import numpy as np

from mfjax.analysis.fitting.arrivals import BLOCKS, ArrivalFit
from mfjax.analysis.fitting.bursts import Tree
from mfjax.models.bursts import Bursts, Modulation
from mfjax.simulation.arrivals import environment_of

_POWERS = np.geomspace(0.02, 8, 200)  # to which the factors of bursts may be raised
_MARGIN = 1.4  # on the spread, for what is not drawn, such as the length of a wave
_WIDEST = 2  # a logarithm of a factor


def drawn(
    statistics: Callable[..., dict], blocks: np.ndarray, count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """The factors on `statistics` of the sums of the rows of `blocks`, which are [sum, block]."""
    size = blocks.shape[1]
    weights = random.multinomial(size, np.full(size, 1 / size), count)
    wider = _MARGIN * np.sqrt(size / random.chisquare(size - 1, count))
    with np.errstate(divide="ignore", invalid="ignore"):
        whole, draws = statistics(*blocks.sum(1)), statistics(*blocks @ weights.T)
        logs = {name: -np.log(np.maximum(x / whole[name], 0)) for name, x in draws.items()}
    return {k: np.exp(np.nan_to_num(x * wider).clip(-_WIDEST, _WIDEST)) for k, x in logs.items()}


def of_arrivals(arrivals: ArrivalFit, count: int, random: np.random.Generator) -> dict:
    def statistics(intervals: np.ndarray, jobs: np.ndarray, squares: np.ndarray) -> dict:
        return {"traffic": jobs / intervals, "excess": (squares - jobs) * intervals / jobs**2 - 1}

    interval, counts = arrivals.observed
    parts = np.array_split(counts, min(BLOCKS, len(counts)))
    sums = np.array([(len(x), x.sum(), x @ x) for x in parts], float).T
    found = drawn(statistics, sums, count, random)
    ratios = found.pop("excess")
    return found | (
        of_bursts(arrivals.bursts, "burst_", interval / 2, ratios) if arrivals.bursts else {}
    )


def of_bursts(bursts: Modulation, prefix: str, time: float, ratios: np.ndarray) -> dict:
    """Factors that make their variance over that `time` so many times as large."""
    factors, switches, shares = map(np.asarray, environment_of(bursts))

    def variance(powers: np.ndarray) -> np.ndarray:
        rates = factors ** powers[:, None]
        rates /= rates @ shares[:, None]
        return Tree(rates, shares, switches - np.diag(switches.sum(1))).variance_over(time)

    wanted = ratios * variance(np.ones(1))
    powers = np.interp(wanted, np.maximum.accumulate(variance(_POWERS)), _POWERS)
    if isinstance(bursts, Bursts):
        return {f"{prefix}factor": float(bursts.factor or 1) ** (powers - 1)}
    return {f"{prefix}factors": np.where(factors > 0, factors, 1) ** (powers[:, None] - 1)}
