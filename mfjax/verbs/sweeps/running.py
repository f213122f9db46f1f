"""Running a job's pieces on threads, a few at a time."""

import itertools
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from mfjax.core.runtime.threads import cores
from mfjax.core.runtime.tracing import PyTree
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.points import Piece, Points

Deliver = Callable[[Piece, PyTree], None]


def on_threads(job: Job, points: Points, pieces: Iterable[Piece], deliver: Deliver) -> None:
    """Solve and deliver on a thread for each core. XLA and NumPy both let go of the GIL."""
    pieces = iter(pieces)
    with ThreadPoolExecutor(cores()) as pool:
        running: set[Any] = set()
        while True:
            for piece in itertools.islice(pieces, 2 * cores() - len(running)):
                running.add(pool.submit(lambda p: deliver(p, job(points.rows(p))), piece))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
