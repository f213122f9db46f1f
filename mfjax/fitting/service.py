"""The service time and its shape, from a log's durations."""

from typing import NamedTuple

import numpy as np

from mfjax.fitting.arrivals import BLOCKS
from mfjax.fitting.estimates import Estimate, jackknife
from mfjax.fitting.sizes import MOST_PHASES, Mixture, Sizes, fit_sizes

PERCENTILES = 50, 90, 99, 99.9
"""Of the sizes, that the report compares."""

_MISSED = 0.15  # the relative error in the second moment or the p99 that is worth a note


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
    seen = [p for p in PERCENTILES if (100 - p) * len(durations) >= 500]
    percentiles = dict(zip(seen, np.percentile(durations, seen) / mean.value, strict=True))

    last = max(p for p in seen if p <= 99)
    ratios = law.second_moment / sizes.second_moment, percentiles[last] / law.quantile(last / 100)
    if max(abs(ratio - 1) for ratio in ratios) > _MISSED:
        notes.append(
            f"No shape of {MOST_PHASES} phases follows the job sizes closely: compare the "
            "percentiles. Those of the response time will be off in the same way."
        )
    return ServiceFit(mean, sizes, percentiles, law, notes)
