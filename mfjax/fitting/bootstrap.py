"""Models that the logs might as well have given: a bootstrap of their blocks of time.

A block is long, so the waves and bursts within it stay whole. Each draw is a factor on each
parameter. There are few blocks, so the draws are widened as Student's law widens the normal.
This is the basic bootstrap: if a resampled log gives half of the estimate, the draw is twice the
estimate. Most logs miss the worst waves, and their draws then reach further up than down.
"""

from collections.abc import Callable

import numpy as np

from mfjax.cluster.bursts import Bursts, Modulation, environment_of
from mfjax.fitting.arrivals import BLOCKS, ArrivalFit
from mfjax.fitting.bursts import Tree, lengthening

# The factors of bursts are raised to trial powers: 1, and this many on each side of it.
_POWERS_ON_EACH_SIDE = 100
_WIDEST = 2  # a logarithm of a factor


def drawn(
    statistics: Callable[..., dict], blocks: np.ndarray, count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return `count` multipliers for each of the `statistics`, by resampling the blocks.

    `blocks` has a column for each block of time, and a row for each sum that `statistics` takes.
    """
    size = blocks.shape[1]
    weights = random.multinomial(size, np.full(size, 1 / size), count)
    wider = np.sqrt(size / random.chisquare(size - 1, count))
    with np.errstate(divide="ignore", invalid="ignore"):
        whole, draws = statistics(*blocks.sum(1)), statistics(*blocks @ weights.T)
        logs = {name: -np.log(np.maximum(x / whole[name], 0)) for name, x in draws.items()}
    return {k: np.exp(np.nan_to_num(x * wider).clip(-_WIDEST, _WIDEST)) for k, x in logs.items()}


def of_arrivals(arrivals: ArrivalFit, count: int, random: np.random.Generator) -> dict:
    """Return `count` multipliers for the traffic, and for the parameters of any bursts."""

    def statistics(intervals: np.ndarray, jobs: np.ndarray, squares: np.ndarray) -> dict:
        # The excess is the squared coefficient of variation of the rate, over one interval.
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
    """Return factors on the parameters of bursts that multiply their variance by about `ratios`.

    A log cannot tell whether the bursts that it missed were higher or longer, so each makes half
    of the change. Height alone would not do: however high bursts are, their share of the time
    limits the variance of a rate with a given mean.

    Args:
        bursts: As they were fitted.
        prefix: The start of their flat names.
        time: The time over which the rate is averaged, before its variance is taken.
        ratios: One for each draw.
    """
    factors, switches, shares = map(np.asarray, environment_of(bursts))
    half_change = np.sqrt(ratios)

    # The heights change by a power of the factors, within a limit on the highest over the lowest.
    contrast = np.ptp(np.log(factors[factors > 0]))
    reach = _WIDEST / 2 / max(contrast, _WIDEST / 2)
    powers = np.linspace(1 - reach, 1 + reach, 2 * _POWERS_ON_EACH_SIDE + 1).clip(min=1e-3)
    rates = factors ** powers[:, None]
    rates /= rates @ shares[:, None]
    variances = Tree(rates, shares, switches - np.diag(switches.sum(1))).variance_over(time)
    wanted = half_change * variances[_POWERS_ON_EACH_SIDE]
    chosen = np.interp(wanted, np.maximum.accumulate(variances), powers)

    if isinstance(bursts, Bursts):
        heights = {"factor": float(bursts.factor or 1) ** (chosen - 1)}
    else:
        heights = {"factors": np.where(factors > 0, factors, 1) ** (chosen[:, None] - 1)}
    return {prefix + name: x for name, x in (heights | lengthening(bursts, half_change)).items()}
