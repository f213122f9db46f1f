"""The compiled steps of a farm. Policies act by their rules; no mean-field formula is used."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.farm import Farm
from mfjax.numerics.tracing import Real, exact_products, float_type
from mfjax.numerics.xla import one_kernel, read_at, written_at

ARRIVAL, SERVICE, FAILURE, REPAIR, IDLE_FAILURE, NOTHING = range(6)

TURNED_AWAY = -1
"""In the log, in place of a server: an arrival that no server took."""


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


class Log(NamedTuple):
    """For each step: the cells, by code and class, that its server left and entered."""

    left: Real
    entered: Real
    server: Real


@partial(jax.jit, static_argnums=2)
@exact_products
def advance(
    model: Farm, attempts: Attempts, shape: Shape, *lanes: Array | Servers
) -> tuple[Servers, Log]:
    """Run replications, each given its servers, its random words and its number of steps."""
    run = partial(_run, shape)
    # A CPU is quickest with one replication in its cache at a time; other devices want all.
    return lax.platform_dependent(
        (model, attempts),
        lanes,
        cpu=one_kernel(lambda shared, lanes: lax.map(partial(run, *shared), lanes)),
        default=lambda shared, lanes: jax.vmap(partial(run, *shared))(lanes),
    )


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
    log: Log


def _run(shape: Shape, model: Farm, attempts: Attempts, lane: tuple) -> tuple[Servers, Log]:
    servers, bits, steps = lane

    def step(t: Array, carry: _Carry) -> _Carry:
        servers = _applied(carry.servers, carry.pending)
        kind, before, change = _attempt(shape, model, attempts, servers, read_at(bits, t))
        left, entered = (x * len(servers.down) + change.server_class for x in (before, change.code))
        server = change.server.astype(jnp.int32)
        if model.can_lose_jobs:
            server = jnp.where((kind == ARRIVAL) & (left == entered), TURNED_AWAY, server)
        entry = Log(left, entered, server)
        return _Carry(servers, change, Log(*map(written_at, carry.log, [t] * 3, entry)))

    first, zero = jnp.uint32(0), jnp.int32(0)
    no_change = _Change(first, servers.codes[0], zero, servers.down[0], _swap(servers, first, zero))
    log = Log(*[jnp.zeros(len(bits), jnp.int32)] * 3)
    last = lax.fori_loop(zero, steps, step, _Carry(servers, no_change, log))
    return _applied(last.servers, last.pending), last.log


def _attempt(
    shape: Shape, model: Farm, attempts: Attempts, servers: Servers, words: Array
) -> tuple[Array, Array, _Change]:
    """The kind of one attempt, the code of the server that it comes to, and what becomes of it."""
    d1, d2 = shape.d1, shape.d2
    first, picks, coins, draws = jnp.split(words, [1, 1 + max(d1, d2), 2 + max(d1, d2) + d2])
    which = _outcome(first, attempts.thresholds)
    kind, size = read_at(attempts.kinds, which), read_at(attempts.sizes, which)
    sampled, has_choice = _sampled(servers, kind, read_at(attempts.firsts, which), size, picks)
    coins = (coins >> 8).astype(jnp.float32) / 2**24  # the 24 bits that float32 holds exactly

    codes = jnp.stack([read_at(servers.codes, server) for server in sampled])
    jobs, _, conditions = shape.decoded(codes)
    joined = model.routing.choose(jobs[:d1], conditions[:d1] > 0, coins[0])
    down = read_at(servers.down, read_at(attempts.class_of, sampled[0]))
    down = down.astype(float_type(model)) / size  # in the precision of any threshold
    repaired = model.repair.choose(jobs[:d2], conditions[:d2] > 0, down, coins)
    position = jnp.where(kind == ARRIVAL, joined, jnp.where(kind == REPAIR, repaired, 0))

    server, before = read_at(sampled, position), read_at(codes, position)
    acts = jnp.where(kind == REPAIR, position >= 0, has_choice)
    after = jnp.where(
        acts, _next_code(shape, model, attempts, kind, before, draws, coins[0]), before
    )
    more_down = (shape.decoded(after)[2] > 0).astype(jnp.int32) - (shape.decoded(before)[2] > 0)
    server_class = read_at(attempts.class_of, server)
    now_down = read_at(servers.down, server_class) + more_down
    swap = _swap(servers, server, more_down)
    return kind, before, _Change(server, after, server_class, now_down, swap)


def _sampled(
    servers: Servers, kind: Array, first: Array, size: Array, picks: Array
) -> tuple[Array, Real]:
    """Servers at random, and whether there were any to choose from."""
    anywhere = first + lax.rem(picks, size)
    if servers.pool is None:
        return anywhere, True
    working = _working(servers)
    places = lax.rem(picks, jnp.maximum(working, 1))
    among_working = jnp.stack([read_at(servers.pool.order, place) for place in places])
    return jnp.where(kind == ARRIVAL, among_working, anywhere), (kind != ARRIVAL) | (working > 0)


def _next_code(
    shape: Shape,
    model: Farm,
    attempts: Attempts,
    kind: Array,
    code: Array,
    draws: Array,
    coin: Array,
) -> Array:
    """The rules of one server."""
    options, (jobs, phase, condition) = model.server_options, shape.decoded(code)
    works = condition == 0
    serves = (kind == SERVICE) & works & (jobs > 0)
    if options.service_speed is not None:
        factor = options.service_speed.factor(jnp.maximum(jobs, 1).astype(float_type(model)))
        serves &= coin * attempts.top_speed < factor
    fails = works & jnp.where(jobs > 0, kind == FAILURE, kind == IDLE_FAILURE)
    mends = (kind == REPAIR) & ~works
    joins = (kind == ARRIVAL) & (options.buffer is None or jobs < options.buffer)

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
    completes, empties = serves & (next_phase == shape.services), fails & options.drops
    after_repair = jnp.where(next_repair == shape.repairs, 0, next_repair + 1)
    return shape.encoded(
        jnp.where(empties, 0, jobs + joins - completes),
        jnp.where(completes | empties, first_phase, jnp.where(serves, next_phase, phase)),
        jnp.where(fails, first_repair + 1, jnp.where(mends, after_repair, condition)),
    )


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
