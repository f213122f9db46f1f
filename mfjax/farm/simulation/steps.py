"""The compiled steps of a farm. Policies act by their rules; no mean-field formula is used."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real, float_type
from mfjax.core.runtime.xla import read_at, written_at
from mfjax.farm.model import Farm
from mfjax.numerics.probability.random_words import below

ARRIVAL, SERVICE, FAILURE, REPAIR, IDLE_FAILURE, NOTHING = range(6)


class Shape(NamedTuple):
    """What fixes the compiled step. A server's code is (jobs, service phase, condition) in mixed
    radix, where the condition is 0 if it works, and otherwise its phase of repair from 1."""

    d1: int
    d2: int
    services: int
    repairs: int

    @property
    def has_phases(self) -> bool:
        return self.services > 1 or self.repairs > 1

    @property
    def codes_per_job(self) -> int:
        return self.services * (1 + self.repairs)

    @property
    def words(self) -> int:
        """The random numbers that a step takes: its kind, its samples, its coins and its phases."""
        return 1 + max(self.d1, self.d2) + 1 + self.d2 + 2 * self.has_phases

    def decoded(self, code: Real) -> tuple[Real, Real, Real]:
        """The jobs, the service phase and the condition."""
        rest, condition = _divided(code, 1 + self.repairs)
        return *_divided(rest, self.services), condition

    def encoded(self, jobs: Real, phase: Real, condition: Real) -> Real:
        return (jobs * self.services + phase) * (1 + self.repairs) + condition


class Phases(NamedTuple):
    """A law, as thresholds of a 32-bit random number. An empty server holds the phase in which its
    next job will begin."""

    first: Real  # [phase]
    next: Real  # [from, to]; beyond the last, the time ends


class Attempts(NamedTuple):
    """The kinds of attempt: an arrival, then one of each other kind in each class."""

    thresholds: Real  # of a 32-bit random number
    kinds: Real
    firsts: Real  # the range of servers that each samples
    sizes: Real
    class_of: Real  # each server
    service: Phases
    repair: Phases
    top_speed: Real  # the largest factor on the service rate


class Pool(NamedTuple):
    """The servers in an order in which the working ones come first, and where each is in it."""

    order: Real
    places: Real


class Servers(NamedTuple):
    codes: Real
    down: Real  # how many are failed in each class
    pool: Pool | None  # only if jobs sample among the working servers


class Step(NamedTuple):
    """What one did: the cells, by code and class, that its server left and entered."""

    left: Real
    entered: Real
    server: Real
    more_jobs: Real
    turned_away: Real  # the jobs of an arrival that no server took


class _Draw(NamedTuple):
    """What chance decides of a step. That needs no state, so it is found for many at once."""

    kind: Real
    size: Array  # of the range of servers that it samples
    samples: list[Array]
    picks: list[Array]  # the random words of those
    coins: list[Array]
    phases: list[Array]  # random words


class _Swap(NamedTuple):
    """Two servers exchange their places in the pool."""

    place: Array
    other: Array
    others_place: Array


class _Change(NamedTuple):
    """A server's new code, and the new number down in its class."""

    server: Array
    code: Array
    server_class: Array
    down: Array
    swap: _Swap | None


class _Carry(NamedTuple):
    """A change is written at the start of the next step.

    If a step read the servers before it wrote them, XLA would copy them all.
    """

    servers: Servers
    pending: _Change
    tally: PyTree


def take_steps(
    shape: Shape,
    model: Farm,
    attempts: Attempts,
    words: list[Array],
    count: Array,
    record: Callable[[PyTree, Array, Step], PyTree],
    start: tuple[Servers, PyTree],
) -> tuple[Servers, PyTree]:
    """The first `count` of the steps for which there are random words.

    `record` adds each, with its place among them, to the tally that goes with the servers.
    """
    servers, tally = start
    draws = _drawn(shape, attempts, len(servers.down), words)

    def step(t: Array, carry: _Carry) -> _Carry:
        servers = _applied(carry.servers, carry.pending)
        draw = jax.tree.map(lambda x: read_at(x, t), draws)
        before, change = _attempt(shape, model, attempts, servers, draw)
        left, entered = (x * len(servers.down) + change.server_class for x in (before, change.code))
        more_jobs = shape.decoded(change.code)[0] - shape.decoded(before)[0]
        left_over = model.server_options.batch_size - more_jobs
        turned_away = model.can_lose_jobs and ((draw.kind == ARRIVAL) * left_over).astype(
            jnp.uint32
        )
        taken = Step(left, entered, change.server, more_jobs, turned_away)
        return _Carry(servers, change, record(carry.tally, t, taken))

    first, zero = jnp.uint32(0), jnp.int32(0)
    no_change = _Change(first, servers.codes[0], zero, servers.down[0], _swap(servers, first, zero))
    last = lax.fori_loop(first, count, step, _Carry(servers, no_change, tally))
    return _applied(last.servers, last.pending), last.tally


def _drawn(shape: Shape, attempts: Attempts, classes: int, words: list[Array]) -> _Draw:
    rest = iter(words)
    counts = 1, max(shape.d1, shape.d2), 1 + shape.d2, 2 * shape.has_phases
    (choice,), picks, coins, phases = ([next(rest) for _ in range(count)] for count in counts)
    if classes == 1:  # arithmetic is vectorised, where a look-up is not
        rises = zip(attempts.thresholds, jnp.diff(attempts.kinds), strict=True)
        kind = sum(rise * (choice >= threshold) for threshold, rise in rises)
        first, size = (jnp.full_like(choice, x[0]) for x in (attempts.firsts, attempts.sizes))
    else:
        which = jax.vmap(_outcome, (0, None))(choice, attempts.thresholds)
        kind, first, size = (x[which] for x in (attempts.kinds, attempts.firsts, attempts.sizes))
    samples = [first + below(pick, size) for pick in picks]
    coins = [(x >> 8).astype(jnp.float32) / 2**24 for x in coins]  # as many bits as float32 holds
    return _Draw(kind, size, samples, picks, coins, phases)


def _attempt(
    shape: Shape, model: Farm, attempts: Attempts, servers: Servers, draw: _Draw
) -> tuple[Array, _Change]:
    """The code of the server that one attempt comes to, and what becomes of it."""
    d1, d2, kind, coin = shape.d1, shape.d2, draw.kind, draw.coins[0]
    sampled, has_choice = _sampled(servers, draw)

    def class_of(server: Array) -> Array:
        return read_at(attempts.class_of, server) if len(servers.down) > 1 else jnp.int32(0)

    codes = jnp.stack([read_at(servers.codes, server) for server in sampled])
    jobs, _, conditions = shape.decoded(codes)
    joined = model.routing.choose(jobs[:d1], conditions[:d1] > 0, coin)
    down = read_at(servers.down, class_of(sampled[0]))
    down = down.astype(float_type(model)) / draw.size  # in the precision of any threshold
    repaired = model.repair.choose(jobs[:d2], conditions[:d2] > 0, down, jnp.stack(draw.coins))
    position = jnp.where(kind == ARRIVAL, joined, jnp.where(kind == REPAIR, repaired, 0))

    server, before = read_at(sampled, position), read_at(codes, position)
    acts = (kind != REPAIR) & has_choice | (kind == REPAIR) & (position >= 0)
    kind = jnp.where(acts, kind, NOTHING)
    after = _next_code(shape, model, attempts, kind, before, draw.phases, coin)
    more_down = (shape.decoded(after)[2] > 0).astype(jnp.int32) - (shape.decoded(before)[2] > 0)
    now_down = read_at(servers.down, class_of(server)) + more_down
    swap = _swap(servers, server, more_down)
    return before, _Change(server, after, class_of(server), now_down, swap)


def _sampled(servers: Servers, draw: _Draw) -> tuple[Array, Real]:
    """Servers at random, and whether there were any to choose from."""
    anywhere, arrives = jnp.stack(draw.samples), draw.kind == ARRIVAL
    if servers.pool is None:
        return anywhere, True
    working = _working(servers)
    places = (lax.rem(pick, jnp.maximum(working, 1)) for pick in draw.picks)
    among_working = jnp.stack([read_at(servers.pool.order, place) for place in places])
    return jnp.where(arrives, among_working, anywhere), ~arrives | (working > 0)


def _next_code(
    shape: Shape,
    model: Farm,
    attempts: Attempts,
    kind: Array,
    code: Array,
    draws: list[Array],
    coin: Array,
) -> Array:
    """The rules of one server."""
    options, (jobs, phase, condition) = model.server_options, shape.decoded(code)
    case = 4 * kind + 2 * (condition > 0) + (jobs > 0)
    joins, serves, fails, mends = (read_at(jnp.ravel(table), case) for table in _effects())
    if options.service_speed is not None:
        factor = options.service_speed.factor(jnp.maximum(jobs, 1).astype(float_type(model)))
        serves &= coin * attempts.top_speed < factor
    joins *= options.batch_size
    if options.buffer is not None:
        joins = jnp.minimum(joins, options.buffer - jobs)

    # Without phases, a service or a repair ends at its first attempt.
    next_phase = next_repair = jnp.int32(1)
    first_phase = first_repair = jnp.int32(0)
    if shape.has_phases:
        next_phase = _outcome(draws[0], read_at(attempts.service.next, phase))
        first_phase = _outcome(draws[1], attempts.service.first[:-1])
        next_repair = _outcome(
            draws[0], read_at(attempts.repair.next, jnp.maximum(condition - 1, 0))
        )
        first_repair = _outcome(draws[0], attempts.repair.first[:-1])
    completes, empties = serves * (next_phase == shape.services), fails * options.drops
    after_repair = jnp.where(next_repair == shape.repairs, 0, next_repair + 1)
    phase += serves * (next_phase - phase)
    return shape.encoded(
        (1 - empties) * (jobs + joins - completes * jnp.minimum(jobs, options.service_batch)),
        phase + (completes | empties) * (first_phase - phase),
        condition + fails * (first_repair + 1) + mends * (after_repair - condition),
    )


def _effects() -> np.ndarray:
    """Whether a job joins, is served, and a server fails or mends: by kind, if down, and if busy.

    Comparisons in their place would compile to branches, which no processor can foresee.
    """
    kind, is_down, is_busy = np.indices((NOTHING + 1, 2, 2))
    serves = (kind == SERVICE) & is_busy & ~is_down
    fails = (kind == np.where(is_busy, FAILURE, IDLE_FAILURE)) & ~is_down
    return np.array([kind == ARRIVAL, serves, fails, (kind == REPAIR) & is_down], np.int32)


def _outcome(word: Array, thresholds: Array) -> Array:
    return (word >= thresholds).sum(dtype=jnp.int32)


def _working(servers: Servers) -> Array:
    return (len(servers.codes) - servers.down.sum(dtype=jnp.int32)).astype(jnp.uint32)


def _swap(servers: Servers, server: Array, more_down: Array) -> _Swap | None:
    """One that fails swaps with the last that works; one that is repaired, with the next."""
    if servers.pool is None:
        return None
    place, boundary = read_at(servers.pool.places, server), _working(servers) - (more_down > 0)
    target = jnp.where(more_down == 0, place, boundary)
    return _Swap(target, read_at(servers.pool.order, target), place)


def _applied(servers: Servers, change: _Change) -> Servers:
    codes, pool = written_at(servers.codes, change.server, change.code), servers.pool
    if pool is not None and change.swap is not None:
        for server, place in (change.server, change.swap.place), change.swap[1:]:
            pool = Pool(
                written_at(pool.order, place, server), written_at(pool.places, server, place)
            )
    return Servers(codes, written_at(servers.down, change.server_class, change.down), pool)


def _divided(code: Real, radix: int) -> tuple[Real, Real]:
    """`divmod` of a code, which is never negative."""
    if radix & (radix - 1):
        return code // radix, code % radix
    return code >> (radix.bit_length() - 1), code & (radix - 1)
