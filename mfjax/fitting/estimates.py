"""Estimates with 95% intervals, by the jackknife over blocks of time.

Long blocks are nearly independent even if events come in waves, so the intervals allow for those.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfjax.numerics.probability.jackknife import half_width


class Estimate(NamedTuple):
    value: float
    half_width: float


def jackknife(statistic: Callable[..., np.ndarray], *totals: np.ndarray) -> Estimate:
    """Of a function of sums. Each of `totals` has that of every block."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value, others = (
            statistic(*(x.sum() for x in totals)),
            statistic(*(x.sum() - x for x in totals)),
        )
    width = half_width(others)
    return Estimate(float(value), float(np.nan_to_num(width, nan=np.inf, posinf=np.inf)))


def by_block(times: np.ndarray, edges: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The sums of `weights`, or the counts, between even `edges`."""
    return np.histogram(times, len(edges) - 1, (edges[0], edges[-1]), weights=weights)[0]
