"""The events of jobs: a request arrives, a job is done, a client gives up, or a server drops all.

A job waits at its proxy if that keeps a shared queue, then at its server for a slot, and is then in
service. All jobs in the slots of one server advance at one speed, so the server counts the `work`
that each has had, and only its next departure is in the heap.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from mfjax.cluster.simulation.balancer import choose_server, count_sent, listed_servers
from mfjax.cluster.simulation.compiling import compiled, index_of, inlined
from mfjax.cluster.simulation.heap import ROOT, set_time
from mfjax.cluster.simulation.layout import (
    NONE,
    RESPONSE_TIMES,
    SHARED_QUEUE,
    TRAFFIC,
    UP,
    WAITS,
    Run,
)
from mfjax.meanfield.simulation.timed import BINS, DROPPED_BITS, FIRST_BIN

# Arrivals.


@inlined
def schedule_arrival(run: Run, random: Generator) -> None:
    """Set the time of the next request. Poisson traffic has no memory, so it may be drawn anew."""
    state, log = run.state[0], run.log
    segment = run.segments[state.segment]
    rate = segment.traffic * run.laws.factors[segment.laws, TRAFFIC, state.burst_states[TRAFFIC]]
    state.next_arrival = np.inf
    if run.rules[0].replays_arrivals:
        if state.arrivals_replayed < len(log.arrivals):
            state.next_arrival = log.arrivals[state.arrivals_replayed]
    elif rate > 0 and state.has_arrivals:
        state.next_arrival = state.now + random.standard_exponential() / rate


@inlined
def new_request(run: Run, random: Generator) -> int:
    """Return the job that is the first attempt of a request which comes now."""
    state = run.state[0]
    if len(run.log.sizes):
        job = new_job(run, run.log.sizes[state.arrivals_replayed])
    else:
        job = new_job(run, draw_size(run, random))
    state.arrivals_replayed += 1
    run.tallies[state.window].requests += 1
    schedule_arrival(run, random)
    return job


@compiled
def time_out(run: Run, random: Generator) -> int:
    """Let the client that has waited longest give up. Return its next attempt, or `NONE`."""
    state = run.state[0]
    late = index_of(state.first_awaited)
    attempt, window = run.jobs[late].attempt, run.jobs[late].request_window
    _stop_awaiting(run, late)
    _free_if_done(run, late)
    if attempt >= run.segments[state.segment].retries:
        run.tallies[window].failed += 1
        return NONE
    run.tallies[window].retried += 1
    job = new_job(run, draw_size(run, random))
    run.jobs[job].attempt, run.jobs[job].request_window = attempt + 1, window
    return job


@inlined
def arrive(run: Run, random: Generator, job: int) -> None:
    """Take a new job through one of the proxies, to a server or into a shared queue."""
    state, rules = run.state[0], run.rules[0]
    segment = run.segments[state.segment]
    run.tallies[state.window].arrived += 1
    if segment.timeout < np.inf:
        start_awaiting(run, job)

    proxy = int(random.random() * len(run.proxies)) if len(run.proxies) > 1 else 0
    run.jobs[job].proxy = proxy
    server = choose_server(run, random, proxy)
    if server == NONE:
        _turn_away(run, job)
    elif rules.balancer == SHARED_QUEUE and run.sent[proxy, server] >= segment.slots:
        if run.proxies[proxy].held < (rules.buffer - segment.slots) * listed_servers(run):
            admit(run, job)
            hold(run, job)
        else:
            _turn_away(run, job)
    elif _has_room(run, server):
        admit(run, job)
        send(run, job, server)
    else:
        _turn_away(run, job)


@inlined
def draw_size(run: Run, random: Generator) -> float:
    """Draw from the log's sizes if it has any, and otherwise walk through the phases of the law."""
    if len(run.log.sizes):
        return run.log.sizes[int(random.random() * len(run.log.sizes))]
    segment, laws = run.segments[run.state[0].segment], run.laws
    phases = laws.phase_time.shape[1]
    if phases == 1:
        return segment.service_time * random.standard_exponential()
    size, phase = 0.0, min(outcome(laws.first_phase[segment.laws], random.random()), phases - 1)
    while phase < phases:
        size += laws.phase_time[segment.laws, phase] * random.standard_exponential()
        phase = outcome(laws.next_phase[segment.laws, phase], random.random())
    return segment.service_time * size


@inlined
def outcome(cumulative: Any, value: float) -> int:
    """Return the first index at which a cumulative sum exceeds a value, or else its length."""
    index = 0
    while index < len(cumulative) and cumulative[index] <= value:
        index += 1
    return index


# Queues and slots.


@inlined
def _has_room(run: Run, server: int) -> bool:
    """A server that is down, but still on the balancer's list, refuses every job at once."""
    is_up = run.conditions.ranks[0, server] == UP
    return is_up and run.servers[server].jobs < run.rules[0].buffer


@inlined
def admit(run: Run, job: int) -> None:
    run.jobs[job].is_admitted = True
    run.state[0].jobs += 1


@inlined
def hold(run: Run, job: int) -> None:
    """Put a job at the back of its proxy's shared queue."""
    proxy = run.proxies[run.jobs[job].proxy]
    _push(run, proxy, job)
    proxy.held += 1
    count_held(run, 1)


@compiled
def release_held(run: Run, random: Generator, index: int) -> None:
    """Send the jobs of a proxy's shared queue on, for as long as it knows of a free slot."""
    proxy, slots = run.proxies[index], run.segments[run.state[0].segment].slots
    while proxy.held:
        server = choose_server(run, random, index)
        if server == NONE or run.sent[index, server] >= slots:
            return
        job = _pop(run, proxy)
        proxy.held -= 1
        count_held(run, -1)
        if _has_room(run, server):
            send(run, job, server)
        else:
            _end_wait(run, job)
            _leave(run, job, False)


@inlined
def send(run: Run, job: int, index: int) -> None:
    """Give an admitted job to a server."""
    state, server = run.state[0], run.servers[index]
    catch_up(run, index)
    server.jobs += 1
    state.longest = max(state.longest, server.jobs)
    count_sent(run, run.jobs[job].proxy, index, 1)

    # Jobs wait only while all slots are busy, so one that finds a free slot overtakes nobody.
    segment = run.segments[state.segment]
    if server.busy >= segment.slots:
        _push(run, server, job)
    elif _start(run, job, index) or segment.slowdown:
        _time_departure(run, index)


@inlined
def fill_slots(run: Run, index: int) -> None:
    """Start waiting jobs in the free slots of a server that is caught up."""
    server, slots = run.servers[index], run.segments[run.state[0].segment].slots
    while server.first != NONE and server.busy < slots:
        _start(run, _pop(run, server), index)
    _time_departure(run, index)


@inlined
def _start(run: Run, job: int, index: int) -> bool:
    """Put a job into a slot, and tell whether it will be the next of that server to be done."""
    server, slots = run.servers[index], run.in_service[index]
    _end_wait(run, job)
    done_at, place = server.work + run.jobs[job].size, index_of(server.busy)
    while place > 0 and slots[place - 1].done_at < done_at:
        slots[place].done_at, slots[place].job = slots[place - 1].done_at, slots[place - 1].job
        place -= 1
    slots[place].done_at, slots[place].job = done_at, job
    server.busy += 1
    return place == server.busy - 1


@inlined
def _time_departure(run: Run, index: int) -> None:
    state, server = run.state[0], run.servers[index]
    departure = np.inf
    if server.busy:
        work_left = max(run.in_service[index, server.busy - 1].done_at - server.work, 0.0)
        stretch = 1 + run.segments[state.segment].slowdown * (server.busy - 1)
        departure = state.now + work_left * stretch
    set_time(run.departures, index, departure)


@inlined
def catch_up(run: Run, index: int) -> None:
    """Account for the time since a server last changed. Call this before it changes again."""
    state, server = run.state[0], run.servers[index]
    elapsed, server.since = state.now - server.since, state.now
    if server.busy:
        server.work += elapsed / (1 + run.segments[state.segment].slowdown * (server.busy - 1))
        run.time_by_length[server.jobs] += elapsed
        run.totals[0].slots_busy += elapsed * server.busy


@inlined
def count_held(run: Run, change: int) -> None:
    state = run.state[0]
    run.time_by_held[state.held] += state.now - state.held_since
    state.held, state.held_since = state.held + change, state.now
    state.most_held = max(state.most_held, state.held)


@inlined
def _push(run: Run, queue: Any, job: int) -> None:
    """Add a job to the linked list of a server or of a proxy."""
    run.jobs[job].next = NONE
    if queue.first == NONE:
        queue.first = job
    else:
        run.jobs[queue.last].next = job
    queue.last = job


@inlined
def _pop(run: Run, queue: Any) -> int:
    job = index_of(queue.first)
    queue.first = run.jobs[job].next
    return job


# Departures.


@inlined
def finish(run: Run, random: Generator) -> None:
    """Let the job leave whose departure is the earliest."""
    index = index_of(run.departures.servers[ROOT])
    server = run.servers[index]
    catch_up(run, index)
    server.busy, server.jobs = server.busy - 1, server.jobs - 1
    job = index_of(run.in_service[index, server.busy].job)
    proxy = index_of(run.jobs[job].proxy)
    fill_slots(run, index)  # Meanwhile the job's record comes from memory.
    count_sent(run, proxy, index, -1)
    _leave(run, job, True)
    if run.proxies[proxy].held:
        release_held(run, random, proxy)


@compiled
def drop_jobs(run: Run, index: int) -> None:
    """Lose all jobs at a server."""
    server = run.servers[index]
    catch_up(run, index)
    while server.jobs:
        if server.busy:
            server.busy -= 1
            job = index_of(run.in_service[index, server.busy].job)
        else:
            job = _pop(run, server)
            _end_wait(run, job)
        server.jobs -= 1
        count_sent(run, run.jobs[job].proxy, index, -1)
        _leave(run, job, False)
    set_time(run.departures, index, np.inf)


@inlined
def _end_wait(run: Run, index: int) -> None:
    job = run.jobs[index]
    wait = run.state[0].now - job.arrived
    run.tallies[job.window].delayed += wait > 0
    run.tallies[job.window].waiting_time += wait
    run.histograms[job.window, WAITS, bin_of(wait * run.rules[0].tick_rate)] += 1


@inlined
def _leave(run: Run, index: int, is_served: bool) -> None:
    """Count an admitted job that leaves. If it was dropped, its client waits for the timeout."""
    state, job = run.state[0], run.jobs[index]
    tally, time = run.tallies[job.window], state.now - job.arrived
    tally.served += is_served
    tally.dropped += not is_served
    tally.response_time += time
    run.histograms[job.window, RESPONSE_TIMES, bin_of(time * run.rules[0].tick_rate)] += 1
    state.jobs -= 1
    job.is_admitted = False
    if is_served and job.is_awaited:
        run.tallies[job.request_window].answered += 1
        _stop_awaiting(run, index)
    _free_if_done(run, index)


@inlined
def _turn_away(run: Run, job: int) -> None:
    run.tallies[run.jobs[job].window].turned_away += 1
    _free_if_done(run, job)


@inlined
def bin_of(ticks: float) -> int:
    """Do as `timed.bin_of` does for one number, but keep the first bin for no time at all."""
    if ticks <= 0:
        return 0
    bits: Any = np.float32(ticks).view(np.int32)
    return min(max((bits >> DROPPED_BITS) - FIRST_BIN, 1), BINS - 1)


# The records of jobs, and the list of those that clients await, which is in the order of arrival.


@inlined
def new_job(run: Run, size: float) -> int:
    state = run.state[0]
    index = index_of(state.free_job)
    job = run.jobs[index]
    state.free_job = job.next
    job.arrived, job.size, job.attempt, job.segment = state.now, size, 0, state.segment
    job.window = job.request_window = state.window
    return index


@inlined
def _free_if_done(run: Run, index: int) -> None:
    state, job = run.state[0], run.jobs[index]
    if not (job.is_admitted or job.is_awaited):
        job.next, state.free_job = state.free_job, index


@inlined
def start_awaiting(run: Run, index: int) -> None:
    state, job = run.state[0], run.jobs[index]
    job.is_awaited, job.earlier_awaited, job.later_awaited = True, state.last_awaited, NONE
    if state.last_awaited == NONE:
        state.first_awaited = index
    else:
        run.jobs[state.last_awaited].later_awaited = index
    state.last_awaited = index


@inlined
def _stop_awaiting(run: Run, index: int) -> None:
    state, job = run.state[0], run.jobs[index]
    job.is_awaited = False
    if job.earlier_awaited == NONE:
        state.first_awaited = job.later_awaited
    else:
        run.jobs[job.earlier_awaited].later_awaited = job.later_awaited
    if job.later_awaited == NONE:
        state.last_awaited = job.earlier_awaited
    else:
        run.jobs[job.later_awaited].earlier_awaited = job.earlier_awaited
