"""95% intervals by the jackknife and Student's t."""

import numpy as np
from scipy import stats


def half_width(estimates: np.ndarray, axis: int = 0) -> np.ndarray:
    """Each of the estimates along `axis` leaves out one of some independent parts of the data."""
    freedom = estimates.shape[axis] - 1
    with np.errstate(invalid="ignore"):  # an estimate may be infinite
        return stats.t.ppf(0.975, freedom) * np.sqrt(freedom) * estimates.std(axis, dtype=float)
