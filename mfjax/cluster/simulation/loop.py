"""The event loop: find the earliest event, move the clock to it, and call its function."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from mfjax.cluster.simulation import jobs, servers
from mfjax.cluster.simulation.compiling import (
    by_reference,
    compiled,
    digest_of_sources,
    entry_point,
    inlined,
)
from mfjax.cluster.simulation.heap import ROOT
from mfjax.cluster.simulation.layout import COLLAPSED, NEEDS_ROOM, NONE, PAUSED, REACHED_END, Run

SPARE_RANKS = 3
"""How many more ranks the listing must have than the most jobs at a server.

One is for the unlisted, one for the empty, and one for the job that the next event may bring.
"""


@compiled
def _advance(run: Run, random: Generator, end: float, most_events: int) -> int:
    """Run up to the time `end`, and return why it stopped. Python may then simply call it again.

    It pauses after `most_events`, so that Python can notice an interruption.
    """
    state = run.state[0]
    if np.isnan(state.segment_end):
        servers.begin(run, random)

    reason = PAUSED
    for _ in range(most_events):
        if _needs_room(run):
            reason = NEEDS_ROOM
            break
        if state.stops_at_collapse and state.jobs >= run.segments[state.segment].collapse:
            reason = COLLAPSED
            break
        if not _take_next_event(run, random, end):
            state.now, reason = end, REACHED_END
            break
        run.totals[0].events += 1

    servers.count_conditions(run)
    servers.catch_up_all(run)
    return reason


@inlined
def _take_next_event(run: Run, random: Generator, end: float) -> bool:
    """Let the earliest event happen, and tell whether there was one before `end`."""
    state = run.state[0]
    departure, deadline, detection = (
        run.departures.times[ROOT],
        _deadline(run),
        run.detections.times[ROOT],
    )
    rare = min(state.next_change, state.next_logged_failure, state.segment_end, detection)
    now = min(state.next_arrival, departure, deadline, rare)
    # A segment that begins at the very end is entered, since the state then belongs to it.
    if now > end or (now == end and now != state.segment_end):
        return False

    state.now = now
    if now == state.segment_end:
        servers.next_segment(run, random)
    elif now == departure:
        jobs.finish(run, random)
    elif now in (state.next_arrival, deadline):
        job = jobs.time_out(run, random) if now == deadline else jobs.new_request(run, random)
        if job != NONE:
            jobs.arrive(run, random, job)
    elif now == state.next_change:
        servers.change(run, random)
    elif now == detection:
        servers.detect(run)
    else:
        servers.fail_as_logged(run, random)
    return True


@inlined
def _deadline(run: Run) -> float:
    """Return when the next client gives up. If the timeout has just fallen, that is at once."""
    state = run.state[0]
    if state.first_awaited == NONE:
        return np.inf
    timeout = run.segments[state.segment].timeout
    return max(run.jobs[state.first_awaited].arrived + timeout, state.now)


@inlined
def _needs_room(run: Run) -> bool:
    """Tell whether the next event might find no record for a job, or no rank for a server."""
    state = run.state[0]
    return state.free_job == NONE or state.longest + SPARE_RANKS >= run.listing.firsts.shape[1]


def _for_python(sources: str) -> Callable[[Run, Generator, float, int], int]:
    def advance(run: Run, random: Generator, end: float, most_events: int) -> int:
        _ = sources  # This ties the kept code to them; see `digest_of_sources`.
        return _advance(by_reference(run), random, end, most_events)

    return entry_point(advance)


advance = _for_python(digest_of_sources())
