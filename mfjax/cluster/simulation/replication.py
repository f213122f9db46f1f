"""One replication of a cluster: it owns the arrays, and gives the compiled loop more room."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mfjax.cluster.model import Cluster
from mfjax.cluster.simulation import layout
from mfjax.cluster.simulation.heap import new_heap
from mfjax.cluster.simulation.layout import JOB, NONE, Run
from mfjax.cluster.simulation.loop import SPARE_RANKS, advance
from mfjax.cluster.simulation.ranking import new_ranking
from mfjax.cluster.simulation.segments import Inputs, service_law_of
from mfjax.core.errors import InputError, SolveError, spelt
from mfjax.core.tails import State
from mfjax.meanfield.simulation.rounding import placed
from mfjax.meanfield.simulation.timed import BINS

T = TypeVar("T")
R = TypeVar("R")

MOST_BYTES = 2 * 10**9
"""The bound on the arrays of all replications that exist at one time."""

_EVENTS_IN_A_CALL = 2**20  # about a twentieth of a second
_FIRST_JOBS = 2**10
_MOST_STEPS, _STEP_GROWTH = 100, 1.3  # of `run_while`, which so lasts up to 1e12 service times
_MOST_OVERRUN = 100  # it may take so many times the events that the run had taken before
_BYTES_OF_A_JOB = JOB.itemsize + 2 * 8  # with its entries of `time_by_length` and `time_by_held`


class Totals(NamedTuple):
    """What a replication has added up since it was last asked. The fields are as in a `Run`."""

    totals: np.ndarray
    tallies: np.ndarray
    histograms: np.ndarray
    time_by_length: np.ndarray
    time_by_held: np.ndarray
    time_by_down: np.ndarray


class Replication:
    """One run of a cluster.

    Args:
        inputs: What all replications share.
        initial: As in a `Run`.
        random: Its own generator.
        windows: The number of tallies. Initial jobs count in the last.
        most_bytes: Its share of `MOST_BYTES`.

    Attributes:
        run: Its arrays.
        collapses: The time of each.
    """

    def __init__(
        self,
        inputs: Inputs,
        initial: np.ndarray,
        random: np.random.Generator,
        windows: int,
        most_bytes: int,
    ) -> None:
        self._inputs, self._random, self._most_bytes = inputs, random, most_bytes
        self._fixed_bytes = _fixed_bytes(inputs, windows, most_bytes)
        self.collapses: list[float] = []

        state = np.zeros(1, layout.STATE)
        state["segment"], state["period_start"] = inputs.first_segment, -inputs.phase
        state["burst_states"] = [random.choice(len(x), p=x / x.sum()) for x in inputs.burst_shares]
        state["has_arrivals"] = state["stops_at_collapse"] = True
        state["next_logged_failure"] = np.append(inputs.log.failures[:1], np.inf)[0]
        totals = Totals(
            totals=np.zeros(1, layout.TOTALS),
            tallies=np.zeros(windows, layout.TALLY),
            histograms=np.zeros((windows, 2, BINS), np.int64),
            time_by_length=np.zeros(1),
            time_by_held=np.zeros(1),
            time_by_down=np.zeros((2, BINS)),
        )
        self._begin(state, totals, initial)

    @property
    def state(self) -> Any:
        return self.run.state[0]

    def run_until(self, end: float, is_cancelled: threading.Event, restarts: bool = False) -> None:
        """Run on to a time. If it `restarts`, it begins again from empty after each collapse."""
        while not is_cancelled.is_set():
            reason = advance(self.run, self._random, float(end), _EVENTS_IN_A_CALL)
            if reason == layout.REACHED_END:
                return
            if reason == layout.NEEDS_ROOM:
                self._make_room(len(self.run.jobs) if self.state["free_job"] == NONE else 0)
            elif reason == layout.COLLAPSED:
                self.collapses.append(float(self.state["now"]))
                self.state["stops_at_collapse"] = restarts
                if restarts:
                    self._begin(self.run.state, self._totals(), np.zeros(0, np.int32))
        raise CancelledError

    def run_while(self, is_pending: Callable[[], Any], is_cancelled: threading.Event) -> None:
        """Run on by ever longer steps. It gives up on what no server is left to finish."""
        step = float(self.run.segments["service_time"].max())
        most_events = self.run.totals["events"][0] * _MOST_OVERRUN + _EVENTS_IN_A_CALL * 100
        for _ in range(_MOST_STEPS):
            if not is_pending() or self.run.totals["events"][0] > most_events:
                return
            self.run_until(self.state["now"] + step, is_cancelled)
            step *= _STEP_GROWTH

    def collect(self) -> Totals:
        """Return what has been added up, and begin to add up from zero."""
        lengths, held = self.state["longest"] + 1, self.state["most_held"] + 1
        totals = self._totals()
        totals = totals._replace(
            time_by_length=totals.time_by_length[:lengths], time_by_held=totals.time_by_held[:held]
        )
        copies = Totals(*(array.copy() for array in totals))
        for array in totals:
            array[...] = 0
        return copies

    def _totals(self) -> Totals:
        return Totals(*(getattr(self.run, name) for name in Totals._fields))

    def _begin(self, state: np.ndarray, totals: Totals, initial: np.ndarray) -> None:
        """Make the arrays of a cluster that has no servers yet. The loop's first call adds them."""
        inputs = self._inputs
        state["segment_end"] = np.nan
        state["held"] = 0
        state["free_job"] = state["first_awaited"] = state["last_awaited"] = NONE
        state["longest"] = max(state["longest"][0], initial.max(initial=0))

        # A cluster without traffic has nothing at its servers but their conditions.
        size = inputs.most_servers if inputs.rules["has_traffic"][0] else 0
        slots = int(inputs.segments["slots"].max())
        servers, proxies = np.zeros(size, layout.SERVER), np.zeros(inputs.proxies, layout.PROXY)
        servers["first"] = proxies["first"] = NONE
        proxies["turn"] = self._random.integers(max(size, 1), size=len(proxies))
        self.run = Run(
            rules=inputs.rules,
            segments=inputs.segments,
            laws=inputs.laws,
            log=inputs.log,
            state=state,
            jobs=np.zeros(0, JOB),
            servers=servers,
            in_service=np.zeros((size, slots), layout.SLOT),
            proxies=proxies,
            departures=new_heap(size),
            detections=new_heap(size),
            conditions=new_ranking(1, inputs.most_servers, layout.UP + 1),
            listing=new_ranking(_listings(inputs), size, slots + SPARE_RANKS),
            sent=np.zeros((inputs.proxies, size), np.int32),
            initial=initial,
            **totals._asdict(),
        )
        state["jobs"] = initial.clip(0).sum()  # for the check of the room, until they are placed
        self._make_room(_FIRST_JOBS + int(state["jobs"][0]))
        state["jobs"] = 0

    def _make_room(self, more_jobs: int) -> None:
        """Add records for jobs, and ranks for the longest queue, within the bound on memory."""
        run, state = self.run, self.state
        rows, ranks = run.listing.firsts.shape
        more_ranks = 0 if state["longest"] + SPARE_RANKS < ranks else state["longest"] + SPARE_RANKS
        free_bytes = self._most_bytes - self._fixed_bytes - 4 * rows * (ranks + more_ranks)
        most_jobs = free_bytes // _BYTES_OF_A_JOB
        # It stops short of the bound, and does not creep up to it by many copies.
        if most_jobs < len(run.jobs) + more_jobs // 8 or most_jobs <= state["jobs"]:
            raise SolveError(
                f"At a time of {state['now']:.4g}, one replication holds {state['jobs']:,} jobs, "
                f"and together they would take more than {MOST_BYTES / 1e9:g} GB. The cluster is "
                f"overloaded or has collapsed. Give it a {spelt('buffer')}, or use a shorter run "
                f"or fewer {spelt('replications')}."
            )

        if more_jobs:
            old, new = len(run.jobs), min(len(run.jobs) + more_jobs, most_jobs)
            jobs = _extended(run.jobs, new)
            jobs["next"][old:] = np.append(np.arange(old + 1, new), NONE)
            state["free_job"] = old
            run = run._replace(
                jobs=jobs,
                time_by_length=_extended(run.time_by_length, new + 1),
                time_by_held=_extended(run.time_by_held, new + 1),
            )
        firsts = np.pad(run.listing.firsts, [(0, 0), (0, more_ranks)], "edge")
        self.run = run._replace(listing=run.listing._replace(firsts=firsts))


def _extended(array: np.ndarray, size: int) -> np.ndarray:
    longer = np.zeros(max(size, len(array)), array.dtype)
    longer[: len(array)] = array
    return longer


def _listings(inputs: Inputs) -> int:
    """Count the rows of `Run.listing`."""
    by_jobs = inputs.rules["balancer"][0] in (layout.LEAST_CONNECTIONS, layout.SHARED_QUEUE)
    return inputs.proxies if by_jobs else 1


def _fixed_bytes(inputs: Inputs, windows: int, most_bytes: int) -> int:
    """Return the size of the arrays that never grow, if they leave room for the first jobs."""
    of_a_server = 3 * 4  # in `conditions`
    if inputs.rules["has_traffic"][0]:
        slots = layout.SLOT.itemsize * int(inputs.segments["slots"].max())
        of_heaps, of_proxies = 2 * 24, 4 * inputs.proxies + 3 * 4 * _listings(inputs)
        of_a_server += layout.SERVER.itemsize + slots + of_heaps + of_proxies
    of_servers, of_windows = of_a_server * inputs.most_servers, windows * 2 * BINS * 8

    if of_servers + of_windows + 2 * _FIRST_JOBS * _BYTES_OF_A_JOB > most_bytes:
        gigabytes = (of_servers + of_windows) / most_bytes * MOST_BYTES / 1e9
        excess = f"they would take {gigabytes:.2g} GB, and the limit is {MOST_BYTES / 1e9:g}"
        fewer = f"Use fewer {spelt('replications')}"
        if of_windows > of_servers:
            raise InputError(
                f"times has {windows - 1:,} entries, too many: {excess}. {fewer} or times."
            )
        raise InputError.of(
            "servers",
            str(inputs.most_servers),
            f"is more than can be simulated: {excess}. {fewer}, or {spelt('equilibrium')}.",
        )
    return of_servers + of_windows


def initial_jobs(cluster: Cluster, start: State) -> np.ndarray:
    """Return `Run.initial`, for a cluster that is as near to a state as whole servers come."""
    if not any(np.any(part) for part in start):
        return np.zeros(0, np.int32)
    law = service_law_of(cluster)
    # `placed` gives each server the number (jobs × phases + phase) × 2, plus 1 if it is down.
    rest, is_down = np.divmod(placed(start, np.array([round(cluster.servers)]), law), 2)
    jobs = rest // len(law.initial) * cluster.has_traffic
    return np.where(is_down, NONE, jobs).astype(np.int32)


def generators_of(keys: jax.Array) -> list[np.random.Generator]:
    return [np.random.default_rng(seed) for seed in np.asarray(jax.random.key_data(keys))]


def on_threads(
    function: Callable[[T, threading.Event], R], items: Sequence[T], threads: int
) -> list[R]:
    """Apply a function to each item. After an error or Ctrl-C, the event stops the others."""
    is_cancelled = threading.Event()
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(function, item, is_cancelled) for item in items]
            for future in as_completed(futures):
                future.result()  # so that the first error is raised at once
            return [future.result() for future in futures]
        finally:
            is_cancelled.set()
