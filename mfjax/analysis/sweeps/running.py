"""Running a job's pieces on threads or on a Dask cluster, a few at a time."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from mfjax.analysis.sweeps.job import Job
from mfjax.analysis.sweeps.points import Piece, Points
from mfjax.errors import InputError, SolveError, import_extra
from mfjax.numerics.lanes import cores
from mfjax.numerics.tracing import PyTree

Deliver = Callable[[Piece, PyTree], None]

_CONNECT_SECONDS = 10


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


def on_cluster(
    client: Any, job: Job, points: Points, pieces: Iterable[Piece], deliver: Deliver
) -> None:
    """Solve on the workers and deliver here. Dask runs again what a lost worker held."""
    distributed, pieces = import_extra("distributed", "cluster"), iter(pieces)
    with _connected(client) as client:
        running = distributed.as_completed(loop=client.loop)
        places: dict[Any, Piece] = {}

        def submit() -> None:
            window = 2 * max(1, sum(client.nthreads().values()))
            for piece in itertools.islice(pieces, max(0, window - len(places))):
                future = client.submit(_call, job, points.rows(piece), pure=False)
                places[future] = piece
                running.add(future)

        submit()
        for future in running:
            try:
                results = future.result()
            except distributed.KilledWorker as error:
                raise SolveError(f"Workers keep dying on one piece of the sweep: {error}") from None
            deliver(places.pop(future), results)
            submit()


def _call(job: Job, rows: PyTree) -> PyTree:
    return job(rows)


@contextlib.contextmanager
def _connected(client: Any) -> Iterator[Any]:
    if hasattr(client, "submit"):
        yield client
        return
    distributed = import_extra("distributed", "cluster")
    try:
        own = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {client!r} ({error}). Start one with `dask scheduler`."
        ) from None
    with own:
        yield own
