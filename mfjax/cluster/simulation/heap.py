"""A heap of one time for each server, in the form of a tournament.

The servers are the leaves of a complete binary tree, and every other node holds the earlier of its
two children. So node 1, the root, has the earliest time of all. Unlike in an ordinary binary heap,
the way from a leaf to the root is known beforehand, which makes a change about twice as quick.
"""

import numpy as np

from mfjax.cluster.simulation.compiling import inlined
from mfjax.cluster.simulation.layout import Heap

ROOT = 1


def new_heap(servers: int) -> Heap:
    """Make a heap in which no server has a time yet."""
    leaves = max(servers, 1)
    return Heap(np.full(2 * leaves, np.inf), np.arange(-leaves, leaves, dtype=np.int32))


@inlined
def set_time(heap: Heap, server: int, time: float) -> None:
    """Give a server a new time, and replay its matches up to the root."""
    # Unsigned indices spare numba a test for negative ones.
    node, one = np.uint64(len(heap.times) // 2 + server), np.uint64(1)
    heap.times[node] = time
    while node > one:
        # The winner is found by arithmetic, since no processor could predict a branch on it.
        rivals_time = heap.times[node ^ one]
        winner, time = node ^ np.uint64(rivals_time < time), min(time, rivals_time)
        node >>= one
        heap.times[node], heap.servers[node] = time, heap.servers[winner]
