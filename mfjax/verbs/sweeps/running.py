"""Running a job's pieces: on threads, or on a Dask cluster whose workers have this very mfjax."""

import collections
import contextlib
import dataclasses
import itertools
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from mfjax.core.errors import InputError, SolveError, import_extra
from mfjax.core.runtime.batching import cores
from mfjax.core.runtime.tracing import PyTree
from mfjax.verbs.sweeps.devices import devices_of, is_accelerator
from mfjax.verbs.sweeps.job import Job
from mfjax.verbs.sweeps.points import Piece, Points

_THREADS_FOR_AN_ACCELERATOR = 4  # while one has it, the others make rows and store results
_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 2  # between looks at whether any worker is there

Deliver = Callable[[Piece, PyTree], None]


def threads_for(devices: tuple[Any, ...]) -> int:
    """Return the number of threads that keeps these devices busy."""
    if is_accelerator(devices[0]):
        return _THREADS_FOR_AN_ACCELERATOR * len(devices)
    return max(cores(), len(devices))


def on_threads(job: Job, points: Points, pieces: Iterable[Piece], deliver: Deliver) -> None:
    """Solve and deliver on several threads. XLA and NumPy both let go of the GIL."""
    threads, cancelled = threads_for(devices_of(job.device)), threading.Event()
    job = dataclasses.replace(job, cancelled=cancelled)
    pieces, pool = iter(pieces), ThreadPoolExecutor(threads)
    running: set[Any] = set()
    try:
        while True:
            for piece in itertools.islice(pieces, 2 * threads - len(running)):
                running.add(pool.submit(lambda p: deliver(p, job(points.rows(p))), piece))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                future.result()
    finally:
        cancelled.set()  # after an error or Ctrl-C, start no more pieces or chunks
        pool.shutdown(cancel_futures=True)


def on_cluster(
    client: Any, job: Job, points: Points, pieces: Iterable[Piece], deliver: Deliver
) -> None:
    """Solve on the workers and deliver here. Dask runs again what a lost worker held."""
    distributed, waiting = import_extra("distributed", "cluster"), collections.deque(pieces)
    release, solve = _remote_functions()
    ours, packed = release(), import_extra("cloudpickle", "cluster").dumps(job)
    with _connected(client) as client:
        for worker, theirs in client.run(release).items():
            if theirs != ours:
                raise _unfit(f"The Dask worker at {worker} has {theirs}", ours)

        running: dict[Any, Piece] = {}
        while waiting or running:
            window = 2 * _threads(client)
            while waiting and len(running) < window:
                piece = waiting.popleft()
                running[client.submit(solve, ours, packed, points.rows(piece), pure=False)] = piece
            # `wait` runs on the current client's event loop, whichever client owns the futures.
            with contextlib.suppress(TimeoutError), client.as_current():
                distributed.wait(list(running), _PATIENCE_SECONDS, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                try:
                    results = future.result()
                except distributed.KilledWorker as error:
                    raise SolveError(
                        f"Workers keep dying on one piece of the sweep: {error}"
                    ) from None
                if isinstance(results, str):
                    raise _unfit(f"A Dask worker has {results}", ours)
                deliver(running.pop(future), results)


def _remote_functions() -> tuple[Callable[[], str], Callable[..., PyTree]]:
    """Local functions travel by value, so a worker can run these without mfjax.

    One that failed to import what it was sent would die, and the client would wait for ever.
    They must use no global name of this module.
    """

    def release() -> str:
        import hashlib
        import pathlib

        try:
            import mfjax as installed
        except ImportError:
            return "no mfjax"
        # Two checkouts may share a version, and still differ.
        digest = hashlib.sha256()
        for path in sorted(pathlib.Path(installed.__file__).parent.rglob("*.py"), key=str):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
        return f"mfjax {getattr(installed, '__version__', '?')} (source {digest.hexdigest()[:8]})"

    def solve(wanted: str, packed: bytes, rows: Any) -> Any:
        """The results, or what is wrong with this worker, which may have joined late."""
        import pickle

        if (found := release()) != wanted:
            return found
        try:
            job = pickle.loads(packed)
        except (ImportError, AttributeError) as error:
            return f"no way to load the model ({error})"
        return job.on_worker(rows)

    return release, solve


def _unfit(problem: str, ours: str) -> InputError:
    return InputError(
        f"{problem}, and this is {ours}. Install the same mfjax, and any module that defines "
        "your model, on every worker, and restart them."
    )


def _threads(client: Any) -> int:
    """The workers' threads, once there are any."""
    with contextlib.suppress(TimeoutError):
        client.wait_for_workers(1, _PATIENCE_SECONDS)
    if not client.nthreads():
        address = client.scheduler.address
        warnings.warn(f"Waiting for workers. Start one with: dask worker {address}", stacklevel=4)
        client.wait_for_workers(1)
    return max(1, sum(client.nthreads().values()))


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
