"""The results of `simulate`."""

import numpy as np

from mfjax.display import Table
from mfjax.solvers.result import Path, Result


class Simulation(Result):
    """Long-run averages of a finite system. Its measures are attributes.

    A run that is too short keeps its numbers, but is not `ok`.

    Attributes:
        half_width: Of the 95% interval of each measure, and of "working" and "failed".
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

    def blocks(self) -> list[str | Table]:
        rows = [[name, value, self.half_width[name]] for name, value in self.values.items()]
        return [
            *self.status.remarks(),
            f"{self.replications} runs of {self.servers:,} servers: warm-up {self.warmup:.4g}, "
            f"horizon {self.horizon:.4g}, {self.events:,} events in all.",
            Table(["measure", "estimate", "+/- (95%)"], rows, digits=5),
        ]


class SimulatedPath(Path):
    """A finite system over time, averaged over its replications.

    Attributes:
        half_width: Of the 95% intervals, at each time. NaN for one replication.
    """

    half_width: dict[str, np.ndarray]
