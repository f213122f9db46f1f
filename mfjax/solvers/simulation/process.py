"""What the statistics need from a simulated process."""

from typing import NamedTuple, Protocol

import numpy as np

from mfjax.numerics.tracing import PyTree


class Sample(NamedTuple):
    """A state and its moments, with the replications on axis 0 of every leaf."""

    state: PyTree
    moments: PyTree


class Process(Protocol):
    """Independent replications of one system.

    Attributes:
        work: The steps so far, those in which nothing happened too.
        time_scale: About the time in which one object makes one transition.
        absorbed: Whether a replication has reached a state that it cannot leave.
    """

    work: int
    time_scale: float
    absorbed: bool

    @property
    def events(self) -> int:
        """The transitions so far, in all replications."""

    def average(self, duration: float) -> Sample:
        """Run on for `duration`, and return the averages over that time."""

    def observe(self, duration: float) -> Sample:
        """Run on for `duration`, and return the state at its end."""


def whole_counts(shares: np.ndarray, total: int) -> np.ndarray:
    """The whole numbers nearest to `shares * total` that keep its sum."""
    return np.diff(np.round(np.cumsum(shares * total)), prepend=0).astype(np.int32)
