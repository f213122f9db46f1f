"""The events of servers: failures, lead times, repairs, detections, bursts and new segments.

Failures, the ends of lead times, repairs and the changes of bursts all take exponential times. So
one clock runs at the sum of their rates, and which of them it was is drawn when it rings.
"""

import numpy as np
from numpy.random import Generator

from mfjax.cluster.simulation.balancer import set_listed
from mfjax.cluster.simulation.compiling import compiled, index_of
from mfjax.cluster.simulation.heap import ROOT, set_time
from mfjax.cluster.simulation.jobs import (
    admit,
    bin_of,
    catch_up,
    count_held,
    draw_size,
    drop_jobs,
    fill_slots,
    hold,
    new_job,
    outcome,
    release_held,
    schedule_arrival,
    send,
    start_awaiting,
)
from mfjax.cluster.simulation.layout import (
    ABSENT,
    FAILURES,
    IN_LEAD_TIME,
    IN_REPAIR,
    NONE,
    SHARED_QUEUE,
    TRAFFIC,
    UP,
    Run,
)
from mfjax.cluster.simulation.ranking import count_of, draw_from, set_rank


@compiled
def _cumulative_rates(run: Run) -> tuple[float, float, float, float, float]:
    """Add up the rates of a failure, the end of a lead time, a repair, and two changes of state.

    Those are of the bursts of traffic, and of the bursts of failures, which are called waves.
    """
    state, laws = run.state[0], run.laws
    segment, bursts = run.segments[state.segment], state.burst_states
    in_lead_time = count_of(run.conditions, 0, IN_LEAD_TIME)
    attended = min(count_of(run.conditions, 0, IN_REPAIR), segment.technicians)

    failure = segment.failure_rate * count_of(run.conditions, 0, UP)
    failure *= laws.factors[segment.laws, FAILURES, bursts[FAILURES]]
    failure = 0.0 if run.rules[0].replays_failures else failure
    lead_end = failure + (in_lead_time / segment.lead_time if in_lead_time else 0.0)
    repair = lead_end + attended * segment.repair_rate
    burst = repair + laws.switches[segment.laws, TRAFFIC, bursts[TRAFFIC], -1]
    wave = burst + laws.switches[segment.laws, FAILURES, bursts[FAILURES], -1]
    return failure, lead_end, repair, burst, wave


@compiled
def _schedule_change(run: Run, random: Generator) -> None:
    state, rate = run.state[0], _cumulative_rates(run)[-1]
    state.next_change = state.now + random.standard_exponential() / rate if rate > 0 else np.inf


@compiled
def change(run: Run, random: Generator) -> None:
    """Draw which of the exponential times has ended, and act on it."""
    count_conditions(run)
    failure, lead_end, repair, burst, wave = _cumulative_rates(run)
    drawn = random.random() * wave
    if drawn < failure:
        _fail(run, random, draw_from(run.conditions, 0, UP, random))
    elif drawn < lead_end:
        set_rank(run.conditions, 0, draw_from(run.conditions, 0, IN_LEAD_TIME, random), IN_REPAIR)
    elif drawn < repair:
        _bring_up(run, draw_from(run.conditions, 0, IN_REPAIR, random))
        _release_all_held(run, random)
    elif drawn < burst:
        _switch_burst(run, random, TRAFFIC)
        schedule_arrival(run, random)
    else:
        _switch_burst(run, random, FAILURES)
    _schedule_change(run, random)


@compiled
def _switch_burst(run: Run, random: Generator, kind: int) -> None:
    state = run.state[0]
    rates = run.laws.switches[run.segments[state.segment].laws, kind, state.burst_states[kind]]
    state.burst_states[kind] = outcome(rates, random.random() * rates[-1])


@compiled
def fail_as_logged(run: Run, random: Generator) -> None:
    """Let one of the servers that are up fail, at a time that the incident log gives."""
    state = run.state[0]
    count_conditions(run)
    if count_of(run.conditions, 0, UP):
        _fail(run, random, draw_from(run.conditions, 0, UP, random))
        run.totals[0].failures += 1
    state.failures_replayed += 1
    is_last = state.failures_replayed == len(run.log.failures)
    state.next_logged_failure = np.inf if is_last else run.log.failures[state.failures_replayed]
    _schedule_change(run, random)


@compiled
def _fail(run: Run, random: Generator, server: int) -> None:
    has_lead_time = run.segments[run.state[0].segment].lead_time > 0
    set_rank(run.conditions, 0, server, IN_LEAD_TIME if has_lead_time else IN_REPAIR)
    _crash(run, server)
    _release_all_held(run, random)


@compiled
def _crash(run: Run, server: int) -> None:
    """Lose the jobs of a server that was up. The balancers notice after the detection time."""
    state = run.state[0]
    if not run.rules[0].has_traffic:
        return
    drop_jobs(run, server)
    detection_time = run.segments[state.segment].detection_time
    if detection_time > 0:
        set_time(run.detections, server, state.now + detection_time)
    else:
        set_listed(run, server, False)


@compiled
def detect(run: Run) -> None:
    """Take the server whose failure is noticed now off the balancers' list."""
    server = index_of(run.detections.servers[ROOT])
    set_time(run.detections, server, np.inf)
    set_listed(run, server, False)


@compiled
def _bring_up(run: Run, server: int) -> None:
    set_rank(run.conditions, 0, server, UP)
    if run.rules[0].has_traffic:
        set_time(run.detections, server, np.inf)
        set_listed(run, server, True)


@compiled
def _take_one_away(run: Run, random: Generator) -> None:
    """A plan switches off a server that is up, if there is one. An incident may hit any."""
    conditions, is_planned = run.conditions, run.rules[0].is_planned
    if is_planned and count_of(conditions, 0, UP):
        server = draw_from(conditions, 0, UP, random)
    else:
        absent = count_of(conditions, 0, ABSENT)
        present = conditions.order.shape[1] - absent
        server = conditions.order[0, absent + int(random.random() * present)]

    was_up = conditions.ranks[0, server] == UP
    set_rank(conditions, 0, server, ABSENT)
    if was_up and not is_planned:
        _crash(run, server)
    elif was_up and run.rules[0].has_traffic:
        set_listed(run, server, False)


@compiled
def _release_all_held(run: Run, random: Generator) -> None:
    if run.state[0].held:
        for proxy in range(len(run.proxies)):
            release_held(run, random, proxy)


@compiled
def next_segment(run: Run, random: Generator) -> None:
    """Go on to the parameters of the next segment, which after the last is the first again."""
    state = run.state[0]
    old, following = run.segments[state.segment], (state.segment + 1) % len(run.segments)
    new = run.segments[following]
    changes_service = new.slots != old.slots or new.slowdown != old.slowdown
    count_conditions(run)
    if changes_service:
        catch_up_all(run)

    if following == 0:
        state.period_start += run.rules[0].period
    state.segment = following
    if changes_service:
        for server in range(len(run.servers)):
            fill_slots(run, server)
    for _ in range(new.servers - old.servers):  # The last to have gone is the first to come back.
        _bring_up(run, run.conditions.order[0, count_of(run.conditions, 0, ABSENT) - 1])
    for _ in range(old.servers - new.servers):
        _take_one_away(run, random)
    while new.lead_time == 0 and count_of(run.conditions, 0, IN_LEAD_TIME):
        set_rank(run.conditions, 0, draw_from(run.conditions, 0, IN_LEAD_TIME, random), IN_REPAIR)
    _start_clocks(run, random)


@compiled
def _start_clocks(run: Run, random: Generator) -> None:
    """Set the times of the next events, by the rates of a segment that has just begun."""
    state = run.state[0]
    state.segment_end = state.period_start + run.segments[state.segment].end
    _release_all_held(run, random)
    schedule_arrival(run, random)
    _schedule_change(run, random)


@compiled
def begin(run: Run, random: Generator) -> None:
    """Set up the first segment in a run that has no servers yet, and place the initial jobs."""
    segment = run.segments[run.state[0].segment]
    for server in range(segment.servers):
        _bring_up(run, server)
    for server, jobs in enumerate(run.initial):
        if jobs == NONE:
            set_rank(run.conditions, 0, server, IN_REPAIR)
            if run.rules[0].has_traffic:
                set_listed(run, server, False)
        for place in range(jobs):
            job = new_job(run, draw_size(run, random))
            run.jobs[job].proxy = int(random.random() * len(run.proxies))
            # The last tally of a path is of the jobs that came in none of its windows.
            run.jobs[job].window = run.jobs[job].request_window = len(run.tallies) - 1
            if segment.timeout < np.inf:
                start_awaiting(run, job)
            admit(run, job)
            if run.rules[0].balancer == SHARED_QUEUE and place >= segment.slots:
                hold(run, job)
            else:
                send(run, job, server)
    _start_clocks(run, random)


@compiled
def count_conditions(run: Run) -> None:
    """Account for the time since the conditions of servers last changed, before they do again."""
    state, totals = run.state[0], run.totals[0]
    segment, up = run.segments[state.segment], count_of(run.conditions, 0, UP)
    elapsed, state.conditions_since = state.now - state.conditions_since, state.now
    totals.servers += elapsed * segment.servers
    totals.down += elapsed * (segment.servers - up)
    totals.slots_up += elapsed * up * segment.slots
    totals.failures += elapsed * _cumulative_rates(run)[0]
    run.time_by_down[0, bin_of(2.0 * (segment.servers - up))] += elapsed
    run.time_by_down[1, bin_of(2.0 * (run.conditions.order.shape[1] - up))] += elapsed


@compiled
def catch_up_all(run: Run) -> None:
    for server in range(len(run.servers)):
        catch_up(run, server)
    count_held(run, 0)
