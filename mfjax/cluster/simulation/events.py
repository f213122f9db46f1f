"""A cluster from event to event: a job comes or leaves, or a server fails or is repaired.

Every job has its own size, and a server shares its speed among those in its slots. A server that
fails gets rid of its jobs as if they had no size. Call this with JAX's 64-bit types on.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real
from mfjax.core.runtime.xla import one_kernel, read_at, written_at
from mfjax.meanfield.simulation.timed import BINS, DROPPED_BITS, FIRST_BIN
from mfjax.numerics.probability.random_words import below, random_word

RADIX = 16
"""Of a tournament: levels of keys, each the least of so many in the level below."""

NEVER = np.float64(np.inf).view(np.int64)
"""The greatest key. A key is a time or a number of jobs, with the server in its last bits."""

JOBS_SHIFT = 44
_TIE_SHIFT = 24  # a random number between those two breaks ties
_OWN_WORDS = 4  # the random words of a step, beside those of the balancer's draws
_OF_JOBS = "events", "rows", "arrived", "turned_away", "delayed", "served", "dropped"
COUNTS = *_OF_JOBS, "retried", "failed"


class Rules(NamedTuple):
    """What fixes the program."""

    balancer: str
    most_draws: int
    can_fail: bool
    times_out: bool = False
    has_lead: bool = False


class Rates(NamedTuple):
    """`unit` is the time in which jobs are timed; and so many jobs are a `collapse`."""

    draws: Real
    buffer: Real
    slowdown: Real
    repair_rate: Real
    technicians: Real
    unit: Real
    timeout: Real
    retries: Real
    collapse: Real
    lead_rate: Real


class Servers(NamedTuple):
    """One replication. A shared queue is the only one.

    Attributes:
        slots: [server, 2, slot]: the work left, in rising order, and when each job came.
        status: [server]: when that was, the time that a unit of work takes, and the busy slots.
        queues: [queue * place]: when each job came, and its size. Each queue is a ring.
        ends: [queue]: its first place, and its length.
        order: The servers that work come first.
        places: Of each server in that order.
        departures: A tournament for the next.
        loads: One for the fewest jobs, if the balancer asks.
        deadlines: If clients time out, a ring of the attempts: the deadline of each, and its
            number in its request, or -1 once it is served. A job then has a third entry in
            `slots` and `queues`, its count in this, which runs on past the end of the ring.
    """

    slots: Real
    status: Real
    queues: Real
    ends: Real
    order: Real
    places: Real
    departures: list[Real]
    loads: list[Real]
    deadlines: Real


class Clock(NamedTuple):
    """`turn` is round robin's; and `words` counts the random words that were used.

    If clients time out, `ring` holds the first of the deadlines, the one after the last, and the
    jobs that the cluster holds.
    """

    now: Real
    working: Real
    turn: Real
    words: Real
    ring: Real
    in_lead: Real  # failed servers that need no technician yet


class Totals(NamedTuple):
    """Of one call.

    Attributes:
        counts: As in `COUNTS`.
        occupancy: The time that servers were down, and up with k = 0, 1, ... jobs; until the last
            change of each.
        shared: The time for which a shared queue had each length.
        times: Histograms of the response times, of the waits, and of the time by the number down.
    """

    counts: Real
    occupancy: Real
    shared: Real
    times: Real


class _Change(NamedTuple):
    """It is written at the start of the next step. Were it read first, XLA would copy all."""

    server: Array
    slots: Array
    status: Array
    queue: Array
    ends: Array
    place: Array
    job: Array
    swap: tuple[Array, Array, Array]  # its new place, the server that had that, and its old one
    departure: Array
    load: Array
    deadline: tuple[Array, Array] | None  # a place in that ring, and its row


class _Carry(NamedTuple):
    servers: Servers
    change: _Change
    clock: Clock
    totals: Totals
    repair: Array  # the time of the next
    goes_on: Array


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def advance(
    rules: Rules, servers: Servers, clock: Clock, rates: Rates, seed: Array, jobs: Array, end: Array
) -> tuple[Servers, Clock, Totals]:
    """Until `end`, or a collapse; or until a ring has no more room, or no size is left to retry.

    `jobs` are rows of an arrival and a size. A size of -n is a failure, if n or more servers work.
    A third column has the sizes for retries.
    """
    return one_kernel(partial(_advance, rules))(servers, clock, rates, seed, jobs, end)


def _advance(
    rules: Rules, servers: Servers, clock: Clock, rates: Rates, seed: Array, jobs: Array, end: Array
) -> tuple[Servers, Clock, Totals]:
    room, zero = len(servers.queues) // len(servers.ends), jnp.int64(0)
    keys = servers.departures[0][0], (servers.loads or servers.departures)[0][0]
    swap = servers.places[0], zero, servers.places[0]
    firsts = servers.slots[0], servers.status[0], zero, servers.ends[0], zero, servers.queues[0]
    totals = Totals(
        jnp.zeros(len(COUNTS), jnp.int64),
        jnp.zeros(2 + servers.slots.shape[2] + room * (rules.balancer != "shared_queue")),
        jnp.zeros(1 + room),
        jnp.zeros(3 * BINS),
    )
    repair = _next_repair(rates, len(servers.order), clock, random_word(~seed, clock.words))
    deadline = (zero, servers.deadlines[0]) if rules.times_out else None
    change = _Change(zero, *firsts, swap, *keys, deadline)
    first = _Carry(servers, change, clock, totals, repair, jnp.bool(True))
    last = lax.while_loop(lambda x: x.goes_on, partial(_step, rules, rates, seed, jobs, end), first)
    return _applied(rules, last.servers, last.change), last.clock, last.totals


def _step(
    rules: Rules, rates: Rates, seed: Array, jobs: Array, end: Array, carry: _Carry
) -> _Carry:
    servers, clock = _applied(rules, carry.servers, carry.change), carry.clock
    (size, _, count), room = servers.slots.shape, len(servers.queues) // len(servers.ends)
    mask, is_shared = 2 ** (size - 1).bit_length() - 1, rules.balancer == "shared_queue"

    def word(number: Real) -> Array:
        return random_word(seed, clock.words + jnp.uint64(number))

    # Which event is next, and at which server.
    job, key = read_at(jobs, carry.totals.counts[1]), servers.departures[-1].min()
    departure = lax.bitcast_convert_type(key & ~mask, jnp.float64)
    now = jnp.minimum(jnp.minimum(departure, job[0]), end)
    now = jnp.minimum(now, carry.repair) if rules.can_fail else now
    deadline: Real = np.inf
    if rules.times_out:
        (first, after_last, total), turns = clock.ring, len(servers.deadlines) - 1
        deadline, number = read_at(servers.deadlines, first & turns)
        now = jnp.minimum(now, deadline := jnp.where(first < after_last, deadline, np.inf))
    server = _chosen(rules, rates, servers, clock, word) & mask
    is_due = now < end
    if is_shared:  # a server that was repaired takes the jobs that wait, one in each step
        takes = (servers.ends[0, 1] > 0) & (servers.loads[-1].min() >> JOBS_SHIFT < count)
        now, is_due = jnp.where(takes, clock.now, now), is_due & ~takes
    leaves = is_due & (now == departure)
    is_row, goes_on = is_due & ~leaves & (now == job[0]), now < end
    comes, fails = is_row & (job[1] >= 0), is_row & (job[1] < 0) & (-job[1] <= clock.working)
    expires = rules.times_out and is_due & ~leaves & ~is_row & (now == deadline)
    switches, retries, gives_up = (
        fails | (is_due & ~leaves & ~is_row & (expires ^ True)),
        False,
        False,
    )
    in_lead, redraws = clock.in_lead, switches
    if rules.has_lead:
        ends_lead = _uniform(word(0)) * _repair_rate(rates, size, clock) < in_lead * rates.lead_rate
        ends_lead &= switches & ~fails
        switches, in_lead = switches & ~ends_lead, in_lead + fails - ends_lead
    if rules.times_out:
        retries = expires & (number >= 0) & (number < rates.retries)
        comes, gives_up = comes | retries, expires & (number >= rates.retries)
        size_again = read_at(jobs, carry.totals.counts[-2])[2]
        job = jnp.stack([now, jnp.where(retries, size_again, job[1]), after_last])
    server, working, now = (
        jnp.where(leaves, key & mask, server),
        clock.working,
        jnp.maximum(now, clock.now),
    )
    swap, was_up, is_up = carry.change.swap, jnp.bool(True), jnp.bool(True)
    if rules.can_fail:
        place = jnp.where(fails, 0, working) + _below(
            word(1), jnp.where(fails, working, size - working)
        )
        server = jnp.where(switches, read_at(servers.order, place), server)
        place = read_at(servers.places, server)
        target = jnp.where(switches, working - fails, place)
        swap, working = (
            (target, read_at(servers.order, target), place),
            working + switches - 2 * fails,
        )
        was_up, is_up = place < clock.working, target < working

    # What happens there.
    (work, came, *known), (since, stretch, busy) = (
        read_at(servers.slots, server),
        read_at(servers.status, server),
    )
    queue = 0 * server if is_shared else server
    (head, length), busy = read_at(servers.ends, queue), busy.astype(jnp.int64)
    held = busy if is_shared else busy + length
    limit = (rates.buffer - count) * (working if is_shared else 1)
    is_admitted = comes & is_up & ((busy < count) | (length < limit))
    starts = (busy - leaves < count) & (length + is_admitted > 0) & (is_up | (not is_shared))
    oldest = jnp.where(length > 0, read_at(servers.queues, queue * room + head), job)
    work = jnp.where(is_up | (work == np.inf), work - (now - since) / stretch, 0)
    rows, none = jnp.stack([work, came, *known]), jnp.full((len(job), 1), np.inf)
    rows = jnp.where(leaves, jnp.concat([rows[:, 1:], none], axis=1), rows)
    entry = jnp.stack([jnp.where(starts, oldest[1] * is_up, np.inf), oldest[0], *oldest[2:]])[
        :, None
    ]
    before = jnp.concat([-none, rows[:, :-1]], axis=1)
    rows = jnp.where(rows[0] <= entry[0], rows, jnp.where(before[0] <= entry[0], entry, before))

    busy += starts.astype(jnp.int64) - leaves
    stretch = 1 + rates.slowdown * jnp.maximum(busy - 1, 0)
    ends = jnp.stack([(head + starts) & (room - 1), length + is_admitted - starts])
    departure = lax.bitcast_convert_type(now + jnp.maximum(rows[0, 0], 0) * stretch, jnp.int64)
    load = (busy if is_shared else busy + ends[1]) << JOBS_SHIFT
    load |= word(2).astype(jnp.int64) >> (32 + _TIE_SHIFT - JOBS_SHIFT) << _TIE_SHIFT
    written, ring = None, clock.ring
    if rules.times_out:  # a step that marks nothing writes to the free place after the last
        is_in_time = leaves & is_up & (known[0][0] >= first)
        place = jnp.where(is_in_time, known[0][0].astype(jnp.int64), after_last)
        row = jnp.where(is_in_time, came[0], now) + rates.timeout
        written = place & turns, jnp.stack([row, jnp.where(is_in_time, -1, retries * (number + 1))])
        ring = first + expires, after_last + comes, total + is_admitted - leaves
        goes_on &= (ring[1] - ring[0] < turns) & (ring[2] < rates.collapse)
        goes_on &= carry.totals.counts[-2] < len(jobs) - 1
    change = _Change(
        server,
        rows,
        jnp.stack([now, stretch, busy.astype(now.dtype)]),
        queue,
        ends,
        queue * room + ((head + length) & (room - 1)),
        job,
        swap,
        departure & ~mask | server,
        jnp.where(is_up, load, NEVER) | server,
        written,
    )

    totals, wait = carry.totals, now - oldest[0]
    counts = [
        is_due,
        is_row,
        comes,
        comes & ~is_admitted,
        starts & (wait > 0),
        leaves & is_up,
        leaves & ~is_up,
        retries,
        gives_up,
    ]
    times = _added(totals.times, _bin(now - came[0], rates.unit), leaves)
    if rules.can_fail:
        times = _added(times, 2 * BINS + _bin(2.0 * (size - clock.working), 1), now - clock.now)
    totals = Totals(
        totals.counts + jnp.stack(counts),
        _added(totals.occupancy, jnp.where(was_up, held + 1, 0), now - since),
        _added(totals.shared, length, now - clock.now) if is_shared else totals.shared,
        _added(times, BINS + _bin(wait, rates.unit), starts),
    )
    turn = jnp.where(clock.turn + comes < working, clock.turn + comes, 0)
    after = Clock(
        now, working, turn, clock.words + _OWN_WORDS + 2 * rules.most_draws, ring, in_lead
    )
    repair = carry.repair
    if rules.can_fail:
        repair = lax.cond(
            redraws, lambda: _next_repair(rates, size, after, word(3)), lambda: repair
        )
    return _Carry(servers, change, after, totals, repair, goes_on & (ends[1] < room - 1))


def _chosen(rules: Rules, rates: Rates, servers: Servers, clock: Clock, word: Callable) -> Array:
    """A key, whose last bits are the server to which the balancer would send a job now."""
    if servers.loads:
        return servers.loads[-1].min()
    if rules.balancer == "round_robin":
        return read_at(servers.order, clock.turn)
    is_distinct = rules.balancer == "distinct"
    draws = jnp.minimum(rates.draws, clock.working) if is_distinct else rates.draws

    def drawn(i: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        # Without replacement, by Floyd's algorithm.
        top = clock.working - draws + i if is_distinct else clock.working - 1
        place = _below(word(_OWN_WORDS + 2 * i), top + 1)
        place = jnp.where((last[1] == place).any(), top, place) if is_distinct else place
        server = read_at(servers.order, place) if rules.can_fail else place
        jobs = (
            read_at(servers.status, server)[2].astype(jnp.int64) + read_at(servers.ends, server)[1]
        )
        tie = word(_OWN_WORDS + 1 + 2 * i).astype(jnp.int64) >> (32 + _TIE_SHIFT - JOBS_SHIFT)
        key = jobs << JOBS_SHIFT | tie << _TIE_SHIFT | server
        return jnp.minimum(last[0], key), written_at(last[1], i, place) if is_distinct else last[1]

    return lax.fori_loop(
        jnp.int64(0), draws, drawn, (jnp.int64(NEVER), jnp.full(rules.most_draws, -1))
    )[0]


def _applied(rules: Rules, servers: Servers, change: _Change) -> Servers:
    order, places = servers.order, servers.places
    if rules.can_fail:
        for server, place in (change.server, change.swap[0]), change.swap[1:]:
            order, places = written_at(order, place, server), written_at(places, server, place)
    return Servers(
        written_at(servers.slots, change.server, change.slots),
        written_at(servers.status, change.server, change.status),
        written_at(servers.queues, change.place, change.job),
        written_at(servers.ends, change.queue, change.ends),
        order,
        places,
        _replayed(servers.departures, change.server, change.departure),
        _replayed(servers.loads, change.server, change.load),
        change.deadline and written_at(servers.deadlines, *change.deadline),
    )


def tournament(keys: np.ndarray) -> list[np.ndarray]:
    if len(keys) <= RADIX:
        return [keys]
    keys = np.pad(keys, (0, -len(keys) % RADIX), constant_values=np.iinfo(np.int64).max)
    return [keys, *tournament(keys.reshape(-1, RADIX).min(1))]


def _replayed(levels: list[Array], place: Array, key: Array) -> list[Array]:
    """A tournament with one new key."""
    if len(levels) <= 1:
        return [written_at(level, place, key) for level in levels]
    level, group = written_at(levels[0], place, key), place >> (RADIX.bit_length() - 1)
    rivals = lax.dynamic_slice_in_dim(level, group * RADIX, RADIX, allow_negative_indices=False)
    return [level, *_replayed(levels[1:], group, rivals.min())]


def _next_repair(rates: Rates, size: int, clock: Clock, word: Array) -> Array:
    return clock.now - jnp.log(_uniform(word)) / _repair_rate(rates, size, clock)


def _repair_rate(rates: Rates, size: int, clock: Clock) -> Array:
    """Of all that ends a repair or a lead time."""
    attended = jnp.minimum(size - clock.working - clock.in_lead, rates.technicians)
    return rates.repair_rate * attended + rates.lead_rate * clock.in_lead


def _uniform(word: Array) -> Array:
    return (word.astype(jnp.float64) + 0.5) / 2**32


def _below(word: Array, size: Array) -> Array:
    return below(word, size.astype(jnp.uint64)).astype(jnp.int64)


def _added(array: Array, index: Array, amount: Array) -> Array:
    return written_at(array, index, read_at(array, index) + amount)


def _bin(time: Array, unit: Real) -> Array:
    """As `timed.bin_of`. The first is for no time at all."""
    bits = lax.bitcast_convert_type((time / unit).astype(jnp.float32), jnp.int32)
    return jnp.where(time > 0, jnp.clip((bits >> DROPPED_BITS) - FIRST_BIN, 1, BINS - 1), 0)
