"""Timing the jobs of a simulated farm, from the steps at which they came and left.

Service is first come, first served, so the n-th job to leave a server is the n-th that came.
"""

from typing import NamedTuple

import numpy as np

from mfjax.meanfield.simulation.timed import BINS, bin_of

_WIDEST_STRIDE = 32  # to which the timed servers are thinned
_BATCH = 2**14  # of arrivals and departures that are matched at once, or more if more jobs wait


class TimedChanges(NamedTuple):
    """Changes in the queues of timed servers. Those of each server are in the order of time."""

    lanes: np.ndarray  # the replications
    servers: np.ndarray
    clocks: np.ndarray  # whole numbers, such as the steps so far
    more_jobs: np.ndarray


class JobTimer:
    """For replications that step together. Those servers are timed whose numbers a stride divides.

    All servers of a class are alike, so timing only some of them adds no bias.

    Args:
        jobs: The jobs at each server at the start. They count as having just come.
        sizes: The number of servers in each class.
        lanes: How many replications these are.
        most_servers: How many are timed in a replication, if every class can then have some.
    """

    def __init__(self, jobs: np.ndarray, sizes: np.ndarray, lanes: int, most_servers: int) -> None:
        self._sizes = sizes
        self._events: list[TimedChanges] = []
        self._counts = np.zeros((lanes, BINS))

        self.stride = 1
        while sizes.sum() > most_servers * self.stride and 2 * self.stride <= sizes.min():
            self.stride *= 2
        self.servers = np.arange(0, sizes.sum(), self.stride)
        self._first_stride = self.stride
        self._classes = np.searchsorted(np.cumsum(sizes), self.servers, side="right")
        # A queue is a timed server in one replication. Small numbers sort quickest.
        self._queues = lanes * len(self.servers)
        self._type = np.min_scalar_type(self._queues)

        # The jobs that are there, queue by queue in the order in which they came.
        lengths = np.tile(jobs[self.servers], lanes)
        self._waiting = np.repeat(np.arange(self._queues, dtype=self._type), lengths)
        self._came = np.zeros(len(self._waiting), np.int64)

    def add(self, changes: TimedChanges) -> None:
        self._events.append(changes)
        if sum(len(x.lanes) for x in self._events) > max(_BATCH, len(self._came)):
            self._match()

    def thin(self, most_stride: float) -> None:
        """From now on time only every other of the timed servers, if the stride may double."""
        if 2 * self.stride > min(most_stride, _WIDEST_STRIDE, self._sizes.min()):
            return
        if self._events:
            self._match()
        self.stride *= 2
        kept = self.servers[self._waiting % len(self.servers)] % self.stride == 0
        self._waiting, self._came = self._waiting[kept], self._came[kept]

    def histograms(self) -> np.ndarray:
        """For each replication, of the steps taken by the jobs that left since the last call."""
        if self._events:
            self._match()
        counts, self._counts = self._counts, np.zeros_like(self._counts)
        return counts

    def _match(self) -> None:
        lanes, servers, clocks, more_jobs = map(np.concat, zip(*self._events, strict=True))
        self._events, width = [], len(self.servers)
        queues = (lanes * width + servers // self._first_stride).astype(self._type)
        comes = np.flatnonzero(more_jobs > 0)
        leaves = np.flatnonzero(more_jobs < 0)
        if more_jobs.max(initial=0) > 1:  # a batch came
            comes = np.repeat(comes, more_jobs[comes])
        if more_jobs.min(initial=0) < -1:  # a batch was served, or a failure dropped several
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
        timed = np.bincount(self._classes[self.servers % self.stride == 0])
        weights = (self._sizes / timed * timed.sum() / self._sizes.sum())[self._classes]
        lanes, numbers = np.divmod(leaving, width)
        bins = lanes.astype(np.intp) * BINS + bin_of(np.maximum(went - came[served], 1))
        self._counts += np.bincount(bins, weights[numbers], self._counts.size).reshape(-1, BINS)


def _by_queue(queues: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(queues, kind="stable")
    return queues[order], steps[order]
