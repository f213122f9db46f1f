"""Timing the jobs of a simulated farm, from the steps at which they came and left.

Service is first come, first served, so the n-th job to leave a server is the n-th that came.
"""

from typing import NamedTuple

import numpy as np

from mfjax.farm.simulation.steps import Shape
from mfjax.farm.simulation.tally import Tally
from mfjax.meanfield.simulation.timed import BINS, bin_of

# Timing a job takes longer than simulating it. So beyond this many steps in all replications,
# fewer and fewer of the servers are timed. All of a class are alike, so that adds no bias.
_STEPS_WITH_ALL, _WIDEST_STRIDE = 2**21, 32
_MOST_SERVERS = 2**12  # that are timed in a replication, if every class can have some
_BATCH = 2**14  # of arrivals and departures that are matched at once, or more if more jobs wait


class _Events(NamedTuple):
    lanes: np.ndarray
    servers: np.ndarray
    clocks: np.ndarray  # the steps so far
    more_jobs: np.ndarray


class JobTimer:
    """For replications that step together. Those servers are timed whose numbers a stride divides.

    Args:
        shape: Of the codes.
        codes: Of the servers at the start. Their jobs count as having just come.
        sizes: Of the classes.
        lanes: How many replications these are.
        replications: How many there are in all.
    """

    def __init__(
        self,
        shape: Shape,
        codes: np.ndarray,
        sizes: np.ndarray,
        lanes: int,
        replications: int,
    ) -> None:
        self._sizes, self._steps_with_all = sizes, _STEPS_WITH_ALL / replications
        self._events: list[_Events] = []
        self._counts = np.zeros((lanes, BINS))

        self.stride = 1
        while sizes.sum() > _MOST_SERVERS * self.stride and 2 * self.stride <= sizes.min():
            self.stride *= 2
        self._servers = np.arange(0, sizes.sum(), self.stride)
        self._first_stride = self.stride
        self._classes = np.searchsorted(np.cumsum(sizes), self._servers, side="right")
        # A queue is a timed server in one replication. Small numbers sort quickest.
        self._queues = lanes * len(self._servers)
        self._type = np.min_scalar_type(self._queues)

        # The jobs that are there, queue by queue in the order in which they came.
        jobs = np.tile(shape.decoded(codes[self._servers])[0], lanes)
        self._waiting = np.repeat(np.arange(self._queues, dtype=self._type), jobs)
        self._came = np.zeros(len(self._waiting), np.int64)

    def add(self, tally: Tally, clocks: np.ndarray) -> None:
        """`clocks` are the steps that each replication had taken before."""
        for lane, count in enumerate(tally.timed_count):
            steps, servers, more_jobs = tally.timed[lane, :count].T
            lanes = np.full(count, lane, self._type)
            self._events.append(_Events(lanes, servers, clocks[lane] + 1 + steps, more_jobs))

        is_thinned = 2 * self.stride <= min(
            2 * (clocks + tally.steps).min() / self._steps_with_all,
            _WIDEST_STRIDE,
            self._sizes.min(),
        )
        if is_thinned or sum(len(x.lanes) for x in self._events) > max(_BATCH, len(self._came)):
            self._match()
        if is_thinned:
            self.stride *= 2
            kept = self._servers[self._waiting % len(self._servers)] % self.stride == 0
            self._waiting, self._came = self._waiting[kept], self._came[kept]

    def histograms(self) -> np.ndarray:
        """For each replication, of the steps taken by the jobs that left since the last call."""
        if self._events:
            self._match()
        counts, self._counts = self._counts, np.zeros_like(self._counts)
        return counts

    def _match(self) -> None:
        lanes, servers, clocks, more_jobs = map(np.concat, zip(*self._events, strict=True))
        self._events, width = [], len(self._servers)
        queues = (lanes * width + servers // self._first_stride).astype(self._type)
        comes = np.flatnonzero(more_jobs > 0)
        leaves = np.flatnonzero(more_jobs < 0)
        if more_jobs.min(initial=0) < -1:  # a failure dropped several
            leaves = np.repeat(leaves, -more_jobs[leaves])
        waiting, came = _by_queue(
            np.concat([self._waiting, queues[comes]]), np.concat([self._came, clocks[comes]])
        )
        leaving, went = _by_queue(queues[leaves], clocks[leaves])
        staying = np.bincount(waiting, None, self._queues) - np.bincount(
            leaving, None, self._queues
        )
        served = np.arange(len(leaving)) + (np.cumsum(staying) - staying)[leaving]
        stays = np.ones(len(waiting), bool)
        stays[served] = False
        self._waiting, self._came = waiting[stays], came[stays]

        # The classes count by their sizes, whatever share of each is timed.
        timed = np.bincount(self._classes[self._servers % self.stride == 0])
        weights = (self._sizes / timed * timed.sum() / self._sizes.sum())[self._classes]
        lanes, numbers = np.divmod(leaving, width)
        bins = lanes.astype(np.intp) * BINS + bin_of(went - came[served])
        self._counts += np.bincount(bins, weights[numbers], self._counts.size).reshape(-1, BINS)


def _by_queue(queues: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(queues, kind="stable")
    return queues[order], steps[order]
