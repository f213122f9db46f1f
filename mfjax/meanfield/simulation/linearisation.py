"""The time scales of a population model, from its linearisation about the states that it visits.

A model may have events too rare, or modes too slow, for any run, and no measure may care: the
last levels of a tail, say. So each counts only if it can move a moment by a good part of that
moment's standard error.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mfjax.meanfield.simulation.process import TimeScales

_SHARE_OF_ERROR = 0.5  # an effect below this adds less than a quarter to the variance
_NEGLIGIBLE = 1e-12  # of a moment that is a share, or of a rate beside the fastest


class Linearisation(NamedTuple):
    """For T transitions, n entries of the state and m moments.

    Attributes:
        jumps: [T, n].
        rates: [T], for one object, averaged over the run.
        rate_slopes: [T, n].
        moment_slopes: [m, n].
        resolution: The relative error of those slopes.
    """

    jumps: np.ndarray
    rates: np.ndarray
    rate_slopes: np.ndarray
    moment_slopes: np.ndarray
    resolution: float


def time_scales(
    linear: Linearisation, errors: np.ndarray, objects: int, duration: float
) -> TimeScales:
    """`errors` are the moments' standard errors, and `objects` counts all replications'."""
    if not linear.rates.any():
        return TimeScales(0, "", np.inf)
    jacobian, flows = linear.jumps.T @ linear.rate_slopes, linear.jumps.T * linear.rates

    def matters(shifts: np.ndarray) -> np.ndarray:
        """For each column, a shift of the state, whether some moment would show it."""
        noise = linear.resolution * abs(linear.moment_slopes) @ abs(shifts)
        allowed = _SHARE_OF_ERROR * errors[:, None] + noise + _NEGLIGIBLE
        return (abs(linear.moment_slopes @ shifts) > allowed).any(0)

    # What each transition adds to the mean state. Where nothing pulls back, it lasts the run.
    shifts = np.linalg.solve(np.eye(len(jacobian)) / duration - jacobian, flows)
    frequencies = objects * linear.rates
    uncertain = shifts / np.sqrt(np.maximum(frequencies * duration, 1))
    frequencies = np.where(matters(uncertain), frequencies, np.inf)
    rarest = int(frequencies.argmin())

    eigenvalues, left, right = linalg.eig(jacobian, left=True)
    fading = -eigenvalues.real > _NEGLIGIBLE * abs(eigenvalues).max()
    times, left, right = -1 / eigenvalues.real[fading], left[:, fading].conj(), right[:, fading]
    # How far the transitions push each mode in its own time. Repeated modes overlap by 0.
    overlaps = np.maximum(abs((left * right).sum(0)), _NEGLIGIBLE)
    amplitudes = times * abs(left.T @ flows).sum(1) / overlaps
    relaxation = times[matters(right * amplitudes)].max(initial=0)
    return TimeScales(relaxation, f"transition {rarest}, counting from 0,", frequencies[rarest])
