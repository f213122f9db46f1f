"""What the statistics need from a simulated process."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mfjax.core.errors import InputError, spelt
from mfjax.core.runtime.tracing import PyTree
from mfjax.core.shapes import Law

_MOST_SAMPLES = 1000  # each is compiled apart, and takes a random word in every step


class Sample(NamedTuple):
    """A state, its moments and its rates, with the replications on axis 0 of every leaf.

    Attributes:
        rates: For each kind of event, how many a replication has in a unit of time.
        times: If jobs are timed, a histogram of those that leave in a unit of time; for a
            cluster, four: of their response times, of their waits, and of the time by twice the
            number of servers that are down, and that are down or taken away.
    """

    state: PyTree
    moments: PyTree
    rates: PyTree
    times: PyTree = None


class TimeScales(NamedTuple):
    """What a run must be long beside, of all that can move a measure.

    Attributes:
        relaxation: The longest time in which a disturbance fades by a factor of e.
        rarest: The least frequent kind of event, in words.
        rarest_rate: How many of those all replications together have in a unit of time.
    """

    relaxation: float
    rarest: str
    rarest_rate: float


class Collapses(NamedTuple):
    """The times of those in each replication, and the time for which each has run."""

    times: list[list[float]]
    elapsed: float

    @property
    def number(self) -> int:
        return sum(map(len, self.times))


def collapses_of(process: object) -> Collapses:
    return getattr(process, "collapses", Collapses([], 0))


class Process(Protocol):
    """Independent replications of one system.

    Attributes:
        work: The steps so far, those in which nothing happened too.
        time_scale: About the time in which one object makes one transition.
        step_rate: About the steps that a unit of time takes, in all replications.
        steps_a_minute: The order of those that a CPU takes in a minute.
        absorbed: Whether a replication has reached a state that it cannot leave.
        period: What the durations of averages must be multiples of; 0 if there is nothing.
    """

    steps_a_minute: int
    absorbed: bool
    period: float

    @property
    def time_scale(self) -> float: ...

    @property
    def work(self) -> int: ...

    @property
    def step_rate(self) -> float: ...

    @property
    def events(self) -> int:
        """The transitions so far, in all replications."""

    def average(self, duration: float) -> Sample:
        """Run on for `duration`, and return the averages over that time."""

    def observe(self, duration: float) -> Sample:
        """Run on for `duration`, and return the state at its end."""

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        """The time scales of a system that averaged `sample` over the last `duration`."""

    def least_half_widths(self, duration: float) -> dict[str, float]:
        """Of the measures that count events, which may be too rare to be seen in `duration`."""


class Switchable(Process, Protocol):
    """A process whose parameters can change as it runs."""

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        """A function that has it go on as one of `models`; or, given None, as its own."""


def rarest_visits(law: Law) -> float:
    """To a phase, in one service or repair; 1 at most."""
    visits = law.initial @ np.linalg.inv(-law.generator) * -law.generator.diagonal()
    return float(visits[visits > np.finfo(float).eps].min(initial=1).round(12))


def whole_samples(name: str, value: float) -> int:
    """Return the number of servers that a rule samples, if it can be simulated."""
    if value != round(value):
        raise InputError.of(
            name,
            f"{value:g}",
            "cannot be simulated: only a whole number of servers can be sampled. Use "
            f"{int(value)} or {int(value) + 1}.",
        )
    if value > _MOST_SAMPLES:
        raise InputError.of(
            name,
            f"{value:g}",
            f"is more than can be simulated: pass {_MOST_SAMPLES:,} at most. For so many, use "
            f"{spelt('equilibrium')}.",
        )
    return round(value)
