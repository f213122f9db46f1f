"""The arrays that hold one replication of a cluster.

Compiled code reads and writes these in place, and never allocates. Most are arrays of records, so
that `run.jobs[job].size` reads as it would with objects. A job or a server is known by its index.
"""

from typing import Any, NamedTuple

import numpy as np

NONE = -1
"""In place of the index of a job or of a server."""

ABSENT, IN_REPAIR, IN_LEAD_TIME, UP = range(4)
"""The conditions of a server. One that is absent is not among the cluster's `servers` for now."""

DRAWS, DISTINCT_DRAWS, ROUND_ROBIN, LEAST_CONNECTIONS, SHARED_QUEUE = range(5)
BALANCERS = {
    "shortest": DRAWS,
    "distinct": DISTINCT_DRAWS,
    "round_robin": ROUND_ROBIN,
    "least_connections": LEAST_CONNECTIONS,
    "shared_queue": SHARED_QUEUE,
}

TRAFFIC, FAILURES = range(2)
"""The two rates that can come in bursts."""

RESPONSE_TIMES, WAITS = range(2)
"""The two histograms of jobs."""

REACHED_END, PAUSED, NEEDS_ROOM, COLLAPSED = range(4)
"""The reasons for which the loop returns to Python."""


def _record(**fields: Any) -> np.dtype:
    return np.dtype([*fields.items()], align=True)


SEGMENT = _record(
    end=float,  # within the period
    servers=np.int32,
    slots=np.int32,
    draws=np.int32,
    retries=np.int32,
    traffic=float,
    service_time=float,
    slowdown=float,
    failure_rate=float,
    repair_rate=float,
    lead_time=float,
    technicians=float,
    detection_time=float,
    timeout=float,  # infinite if clients never give up
    collapse=float,  # the number of jobs in the cluster that counts as a collapse
    laws=np.int32,  # its row of `Laws`
)
"""The parameters in one stretch of time. Clusters that do not change have one segment."""

RULES = _record(
    balancer=np.int32,
    buffer=np.int64,
    has_traffic=bool,
    is_planned=bool,  # whether a server that is taken away first finishes its jobs
    period=float,  # after which the segments repeat
    tick_rate=float,  # the histograms of jobs count time in ticks
    replays_arrivals=bool,
    replays_failures=bool,
)
"""What is the same in all segments."""

STATE = _record(
    now=float,
    next_arrival=float,
    next_change=float,  # any failure, repair, end of a lead time, or change of a burst
    next_logged_failure=float,
    segment=np.int64,
    segment_end=float,  # NaN until the loop has set the cluster up
    period_start=float,
    burst_states=(np.int64, 2),
    has_arrivals=bool,
    stops_at_collapse=bool,
    window=np.int64,  # the row of `tallies` to which jobs that come now belong
    free_job=np.int32,  # the first of the records that are not in use
    first_awaited=np.int32,  # the oldest attempt whose client still waits
    last_awaited=np.int32,
    jobs=np.int64,  # in the whole cluster
    held=np.int64,  # of those, in the queues of proxies
    most_held=np.int64,
    longest=np.int64,  # the most jobs that any server has had
    arrivals_replayed=np.int64,
    failures_replayed=np.int64,
    held_since=float,
    conditions_since=float,
)
"""The single numbers that change as a replication runs."""

JOB = _record(
    arrived=float,
    size=float,
    next=np.int32,  # the job behind it in its queue, or the next free record
    earlier_awaited=np.int32,
    later_awaited=np.int32,
    window=np.int32,
    request_window=np.int32,  # that of the first attempt of its request
    segment=np.int32,  # in which it came
    proxy=np.int32,
    attempt=np.int16,  # 0 for a first attempt
    is_admitted=bool,  # until it has left
    is_awaited=bool,  # until it is served, or its client gives up
)
"""One attempt of a request. Its record is free again once it is neither admitted nor awaited."""

SERVER = _record(
    jobs=np.int32,
    busy=np.int32,  # slots
    first=np.int32,  # of the jobs that wait for a slot
    last=np.int32,
    since=float,  # the time up to which `work` and the totals are counted
    work=float,  # the service that a job would have had if it had always been in a slot
)

SLOT = _record(done_at=float, job=np.int32)
"""A job in service. It is done when the `work` of its server reaches `done_at`."""

PROXY = _record(first=np.int32, last=np.int32, held=np.int32, turn=np.int32)
"""One balancer: its queue, if that is a shared one, and its turn under round robin."""

TALLY = _record(
    arrived=float,
    turned_away=float,
    served=float,
    dropped=float,
    delayed=float,
    waiting_time=float,
    response_time=float,
    requests=float,
    retried=float,
    answered=float,
    failed=float,
)
"""What has become of the jobs that came in one window of time, and of the requests."""

TOTALS = _record(
    events=float,
    servers=float,
    down=float,
    slots_up=float,
    slots_busy=float,
    failures=float,
)
"""The events; the integrals over time of four counts; and the failures, expected or logged."""


class Heap(NamedTuple):
    """A time for each server, or infinity; and the earliest under each node of a binary tree."""

    times: Any  # by node
    servers: Any  # by node: whose time that is


class Ranking(NamedTuple):
    """The servers in the order of a small whole number, their rank. Each row is one such order."""

    order: Any  # [row, place]
    places: Any  # [row, server]
    ranks: Any  # [row, server]
    firsts: Any  # [row, rank]: the first place with that rank or a higher one


class Laws(NamedTuple):
    """The Markov chains of job sizes and of bursts, with a row for each that some segment has.

    Attributes:
        first_phase: [row, phase]: cumulative chances.
        next_phase: [row, phase, phase]: cumulative chances, beyond which the job is done.
        phase_time: [row, phase]: the mean time in the phase.
        factors: [row, `TRAFFIC` or `FAILURES`, state].
        switches: [row, `TRAFFIC` or `FAILURES`, state, state]: cumulative rates.
    """

    first_phase: Any
    next_phase: Any
    phase_time: Any
    factors: Any
    switches: Any


class Log(NamedTuple):
    """The events that a replay takes from logs. Each array is empty if there is no log of it.

    There are either no sizes, or one for each arrival.
    """

    arrivals: Any
    sizes: Any
    failures: Any


class Run(NamedTuple):
    """One replication. `rules`, `state` and `totals` have one entry each.

    Attributes:
        in_service: [server, slot], with the job that is done last in front.
        departures: The next departure from each server.
        detections: When the balancers will notice each failure that they have not yet.
        conditions: One row, in which a server's rank is its condition.
        listing: The servers that a balancer knows of have a rank above 0. If it looks for the
            fewest jobs, each proxy has a row, and the rank is one more than it has `sent`.
        sent: [proxy, server]: the jobs that the proxy has sent there, and that have not left.
        initial: [server]: the jobs at the start, or `NONE` for a server that is down. It may be
            empty, for a start with no jobs and no server down.
        tallies: By window.
        histograms: [window, `RESPONSE_TIMES` or `WAITS`, bin].
        time_by_length: The time that servers have spent with each number of jobs, from 1 up.
        time_by_held: The time for which the proxies together held each number of jobs.
        time_by_down: Two histograms of the time: by the servers that are down, and by those that
            are down or absent. The counts are doubled before they are binned, which keeps 1 out
            of the first bin, where 0 is.
    """

    rules: Any
    segments: Any
    laws: Laws
    log: Log
    state: Any
    jobs: Any
    servers: Any
    in_service: Any
    proxies: Any
    departures: Heap
    detections: Heap
    conditions: Ranking
    listing: Ranking
    sent: Any
    initial: Any
    totals: Any
    tallies: Any
    histograms: Any
    time_by_length: Any
    time_by_held: Any
    time_by_down: Any
