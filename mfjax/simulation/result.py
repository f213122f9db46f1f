"""The results of `simulate`."""

from typing import Any, Self

import jax
import numpy as np

from mfjax import units
from mfjax.display import Table, show
from mfjax.errors import InputError, spelt, warn_of_accuracy
from mfjax.runtime.tracing import Real
from mfjax.simulation.timed import FEWEST_JOBS, TimedJobs
from mfjax.solvers.quantities import PERCENTILES, response_time_named
from mfjax.solvers.result import Path, Result, with_unit


@jax.tree_util.register_pytree_node_class
class HalfWidths(dict):
    """By name. Those of any response time, as "p99.9" or "P(T>0.5)", are found when asked for."""

    jobs: TimedJobs

    @classmethod
    def with_percentiles(cls, others: dict[str, np.ndarray], jobs: TimedJobs) -> Self:
        widths = cls.tree_unflatten(None, (others, jobs))
        widths.update({name: widths[name] for name in PERCENTILES if name not in others})
        return widths

    def __missing__(self, name: str) -> np.ndarray:
        if (asked := response_time_named(name)) is None:
            raise KeyError(name)
        argument = units.converted(name, asked[1], units.TIME)
        return getattr(self.jobs, asked[0])(np.float64(argument))[1]

    def tree_flatten(self) -> tuple[tuple[dict, TimedJobs], None]:
        return (dict(self), self.jobs), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Self:
        widths = cls(parts[0])
        widths.jobs = parts[1]
        return widths


class Simulation(Result):
    """Long-run averages of a finite system. Its measures are attributes.

    A run that is too short keeps its numbers, but is not `ok`.

    Attributes:
        half_width: Of the 95% interval of each measure, and of "working" and "failed". For
            a farm, also of any response time by its name, as "p99" or "P(T>0.5)".
        servers: N.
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

    @property
    def percentiles(self) -> dict[str, np.ndarray]:
        """p50, p95 and p99 of the response time, if jobs were timed."""
        if not isinstance(self.half_width, HalfWidths):
            return {}
        probabilities = np.array([*PERCENTILES.values()])
        return dict(zip(PERCENTILES, self.half_width.jobs.quantile(probabilities)[0], strict=True))

    def _of_response_times(self, function: str, argument: Real) -> Any:
        if not isinstance(self.half_width, HalfWidths):
            raise InputError("This run timed no jobs. Simulate a farm, or use one of its measures.")
        jobs = self.half_width.jobs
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
        return [
            *self.status.remarks(),
            f"{self.replications} runs of {self.servers:,} servers: warm-up {warmup}, "
            f"horizon {horizon}, {self.events:,} events in all.",
            Table(["measure", "estimate", "+/- (95%)"], rows, digits=5),
        ]


class SimulatedPath(Path):
    """A finite system over time, averaged over its replications.

    Attributes:
        half_width: Of the 95% intervals, at each time. NaN for one replication.
    """

    half_width: dict[str, np.ndarray]
