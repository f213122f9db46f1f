"""The results of `simulate`."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from mfjax.core import units
from mfjax.core.display import Table, show
from mfjax.core.errors import InputError, spelt, warn_of_accuracy
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.public import public
from mfjax.core.quantities import PERCENTILES, response_time_named
from mfjax.core.result import NO_WAITS, Path, Result, checked_probability, with_unit
from mfjax.core.runtime.tracing import Real
from mfjax.core.status import REMEDIES, Code
from mfjax.meanfield.simulation.process import Collapses
from mfjax.meanfield.simulation.timed import FEWEST_JOBS, TimedJobs, TimedWindows


@jax.tree_util.register_pytree_node_class
class HalfWidths(dict):
    """By name. Those of any response time, as "p99.9" or "P(T>0.5)", are found when asked for."""

    jobs: TimedJobs | TimedWindows
    waits: TimedJobs | TimedWindows | None = None

    @classmethod
    def with_jobs(cls, others: dict[str, np.ndarray], jobs: Any, waits: Any) -> Self:
        return cls.tree_unflatten(None, (others, jobs, waits))

    @classmethod
    def with_percentiles(
        cls, others: dict[str, np.ndarray], times: np.ndarray, unit: float
    ) -> Self:
        """`times` are as in a `Sample`, and count in `unit`."""
        if times.ndim == 2:
            widths = cls.with_jobs(others, TimedJobs.of(times, unit), None)
        else:
            timed = TimedJobs.of(times[:, 0], unit), TimedJobs.of_waits(times[:, 1], unit)
            widths = cls.with_jobs(others, *timed)
        widths.update({name: widths[name] for name in widths.usual if name not in others})
        return widths

    @property
    def usual(self) -> list[str]:
        return [*PERCENTILES, *(["wait_p99"] if self.waits else [])]

    def timed(self, function: str) -> Any:
        """The jobs that the method of this name asks about."""
        if (jobs := self.waits if function.startswith("wait") else self.jobs) is None:
            raise InputError(NO_WAITS)
        return jobs

    def estimate(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        if (asked := response_time_named(name)) is None:
            raise KeyError(name)
        argument = np.float64(units.converted(name, asked[1], units.TIME))
        return getattr(self.timed(asked[0]), asked[0].split("_")[-1])(argument)

    def __missing__(self, name: str) -> np.ndarray:
        return self.estimate(name)[1]

    def tree_flatten(self) -> tuple[tuple, None]:
        return (dict(self), self.jobs, self.waits), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Self:
        widths = cls(parts[0])
        widths.jobs, widths.waits = parts[1:]
        return widths


@public
class Simulation(Result):
    """Long-run averages of a finite system. Its measures are attributes.

    A run that is too short keeps its numbers, but is not `ok`.

    Attributes:
        half_width: Of the 95% interval of each measure, and of "working" and "failed". For
            a farm, also of any response time by its name, as "p99" or "P(T>0.5)".
        servers: N. If that changes in a cycle, the most.
        replications: The number of independent runs.
        warmup: The time that each ran before measuring began.
        horizon: The time over which each was measured.
        events: The transitions that were simulated in all.
    """

    half_width: dict[str, np.ndarray]
    servers: int
    replications: int
    warmup: float
    horizon: float
    events: int
    # Numbers of servers and shares of the time: of those down, and of those down or taken away.
    _down: tuple[np.ndarray, np.ndarray] | None = None
    _missing: tuple[np.ndarray, np.ndarray] | None = None
    _replayed: str = eqx.field(static=True, default="")

    def servers_down_tail(self, count: Real) -> np.ndarray:
        """The share of the time for which at least `count` servers of a `Cluster` were down."""
        Domain(minimum=0).check("count", count := as_parameter("count", count))
        counts, shares = _counted(self._down)
        return (counts >= np.asarray(count)[..., None]) @ shares

    def servers_down_quantile(self, probability: Real) -> np.ndarray:
        """The number down that was not exceeded for a share `probability` of the time."""
        return _quantile_of(_counted(self._down), checked_probability(probability, 0))

    def servers_up_quantile(self, probability: Real) -> np.ndarray:
        """The number that were up for all but a share `probability` of the time."""
        chance = 1 - checked_probability(probability, 0)
        return self.servers - _quantile_of(_counted(self._missing), chance)

    @property
    def percentiles(self) -> dict[str, np.ndarray]:
        """p50, p95 and p99 of the response time, if jobs were timed; and a cluster's wait_p99."""
        if not isinstance(self.half_width, HalfWidths):
            return {}
        return {name: self.half_width.estimate(name)[0] for name in self.half_width.usual}

    def _of_response_times(self, function: str, argument: Real, *_: Any) -> Any:
        if not isinstance(self.half_width, HalfWidths):
            raise InputError("This run timed no jobs. Simulate a farm, or use one of its measures.")
        jobs, function = self.half_width.timed(function), function.removeprefix("wait_")
        values, _ = getattr(jobs, function)(np.asarray(argument, float))
        beyond = np.min(values if function == "tail" else 1 - argument) * jobs.counts.sum()
        if not beyond >= FEWEST_JOBS:
            warn_of_accuracy(
                f"Of the {jobs.counts.sum():,.0f} jobs that were timed, fewer than {FEWEST_JOBS} "
                f"took so long. Raise {spelt('horizon')}, or use {spelt('equilibrium')} with "
                f"{spelt('servers')}."
            )
        return values

    def blocks(self) -> list[str | Table]:
        estimates = self.percentiles | self.values
        names = dict.fromkeys([*self.values, *estimates])
        rows = [
            [
                name,
                *(
                    with_unit(self.model, name, x[name], 5, estimates[name])
                    for x in (estimates, self.half_width)
                ),
            ]
            for name in names
        ]
        warmup, horizon = (
            show(with_unit(self.model, "time", x, 4), 4) for x in (self.warmup, self.horizon)
        )
        runs = f"{self.replications} runs of {self.servers:,} servers"
        told = f"{runs}: warm-up {warmup}, horizon {horizon}, {self.events:,} events in all."
        if self._replayed:
            told = f"{self._replayed} The intervals are of {runs} on this one log."
        if self._replayed and self._down is not None:
            rows += [
                [f"servers down, p{p}", self.servers_down_quantile(p / 100), ""] for p in (50, 99)
            ]
        return [
            *self.status.remarks(),
            told,
            Table(["measure", "estimate", "+/- (95%)"], rows, digits=5),
        ]


def _counted(histogram: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, np.ndarray]:
    if histogram is None:
        raise InputError(
            "This run did not count the servers down. Simulate a Cluster with an mtbf, or use "
            f"{spelt('equilibrium')}."
        )
    return histogram


def _quantile_of(histogram: tuple[np.ndarray, np.ndarray], probability: Real) -> np.ndarray:
    counts, shares = histogram
    return counts[shares.cumsum()[:-1].searchsorted(probability)]


@public
class SimulatedPath(Path):
    """A finite system over time, averaged over its replications.

    In a `Cluster`, the waits, losses, failures and percentiles at a time are those of the jobs that
    arrived since the time before, however late they left. The other measures are of that instant.

    Attributes:
        half_width: Of the 95% intervals, at each time. NaN for one replication. For a cluster it
            also takes the name of any response time, as "p99" or "P(W>0.5)".
    """

    half_width: dict[str, np.ndarray]

    def _of_response_times(self, function: str, argument: Real, *more: Any) -> Any:
        if not isinstance(self.half_width, HalfWidths):
            return super()._of_response_times(function, argument, *more)
        method = getattr(self.half_width.timed(function), function.removeprefix("wait_"))
        return method(np.asarray(argument, float))[0]


def with_collapses(result: Any, collapses: Collapses, start: float | None) -> Any:
    """`start` is that of a replay. A run to a steady state also gets a `time_to_collapse`."""

    def shown(time: float) -> str:
        return show(with_unit(result.model, "time", time, 3), 3)

    firsts = [times[0] for times in collapses.times if times]
    told = (
        f"The cluster collapsed under retries in {len(firsts)} of {len(collapses.times)} runs, "
        f"first after a time of {shown(min(firsts) - (start or 0))}."
    )
    if start is None and isinstance(result, Simulation):
        mean: Real = np.float64(collapses.elapsed * len(collapses.times) / collapses.number)
        result.values["time_to_collapse"] = mean
        result.half_width["time_to_collapse"] = 1.96 * mean / np.sqrt(collapses.number)
        told += " Each began again from empty, and the figures include the way to each collapse."
    return dataclasses.replace(
        result, code=np.int8(Code.COLLAPSED), _explanation=f"{told} {REMEDIES}"
    )
