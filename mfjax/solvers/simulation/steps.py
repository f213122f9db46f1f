"""The compiled steps of a farm. Policies act by their rules; no mean-field formula is used."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.farm import Farm
from mfjax.numerics.tracing import Real, exact_products, float_type
from mfjax.numerics.xla import one_kernel, read_at, written_at

ARRIVAL, SERVICE, FAILURE, REPAIR = range(4)


class Attempts(NamedTuple):
    """The kinds of attempt: an arrival, then a service, failure and repair in each class."""

    thresholds: Real  # of a 32-bit random number
    kinds: Real
    firsts: Real  # the range of servers that each samples
    sizes: Real
    class_of: Real  # each server


class Servers(NamedTuple):
    codes: Real  # 2 * jobs + failed
    down: Real  # how many are failed in each class


def words(d1: int, d2: int) -> int:
    """The random numbers that a step takes: its kind, its samples and its coins."""
    return 1 + max(d1, d2) + 1 + d2


@partial(jax.jit, static_argnums=2)
@exact_products
def advance(
    model: Farm, attempts: Attempts, widths: tuple[int, int], *lanes: Array | Servers
) -> tuple[Servers, tuple[Array, Array]]:
    """Run replications, each given its servers, its random words and its number of steps.

    The log holds the cell, by code and class, that each step's server left and entered.
    """
    run = partial(_run, *widths)
    # A CPU is quickest with one replication in its cache at a time; other devices want all.
    return lax.platform_dependent(
        (model, attempts),
        lanes,
        cpu=one_kernel(lambda shared, lanes: lax.map(partial(run, *shared), lanes)),
        default=lambda shared, lanes: jax.vmap(partial(run, *shared))(lanes),
    )


class _Change(NamedTuple):
    """A server's new code, and the new number down in its class."""

    server: Array
    code: Array
    server_class: Array
    down: Array


class _Carry(NamedTuple):
    """A change is written at the start of the next step.

    If a step read the servers before it wrote them, XLA would copy them all.
    """

    servers: Servers
    pending: _Change
    left: Array
    entered: Array


def _run(d1: int, d2: int, model: Farm, attempts: Attempts, lane: tuple) -> tuple:
    servers, bits, steps = lane
    classes = len(servers.down)

    def step(t: Array, carry: _Carry) -> _Carry:
        servers = _applied(carry.servers, carry.pending)
        before, change = _attempt(d1, d2, model, attempts, servers, read_at(bits, t))
        left = written_at(carry.left, t, before * classes + change.server_class)
        entered = written_at(carry.entered, t, change.code * classes + change.server_class)
        return _Carry(servers, change, left, entered)

    no_change = _Change(jnp.uint32(0), servers.codes[0], jnp.int32(0), servers.down[0])
    log = jnp.zeros(len(bits), jnp.int32)
    last = lax.fori_loop(jnp.int32(0), steps, step, _Carry(servers, no_change, log, log))
    return _applied(last.servers, last.pending), (last.left, last.entered)


def _attempt(
    d1: int, d2: int, model: Farm, attempts: Attempts, servers: Servers, words: Array
) -> tuple[Array, _Change]:
    """The code of the server that one attempt comes to, and what becomes of it."""
    first, picks, coins = jnp.split(words, [1, 1 + max(d1, d2)])
    which = (first >= attempts.thresholds).sum(dtype=jnp.uint32)
    kind, size = read_at(attempts.kinds, which), read_at(attempts.sizes, which)
    sampled = read_at(attempts.firsts, which) + lax.rem(picks, size)
    coins = (coins >> 8).astype(jnp.float32) / 2**24  # the 24 bits that float32 holds exactly

    codes = jnp.stack([read_at(servers.codes, server) for server in sampled])
    jobs, failed = codes >> 1, codes & 1 == 1
    joined = model.routing.choose(jobs[:d1], failed[:d1], coins[0])
    down = read_at(servers.down, read_at(attempts.class_of, sampled[0]))
    down = down.astype(float_type(model)) / size  # in the precision of any threshold
    repaired = model.repair.choose(jobs[:d2], failed[:d2], down, coins)
    position = jnp.where(kind == ARRIVAL, joined, jnp.where(kind == REPAIR, repaired, 0))

    server, before = read_at(sampled, position), read_at(codes, position)
    is_down = before & 1 == 1
    busy = (before > 0) & ~is_down
    fails, recovers = (kind == FAILURE) & busy, (kind == REPAIR) & is_down & (position >= 0)
    more_down = fails.astype(jnp.int32) - recovers
    more_jobs = (kind == ARRIVAL).astype(jnp.int32) - ((kind == SERVICE) & busy)
    server_class = read_at(attempts.class_of, server)
    now_down = read_at(servers.down, server_class) + more_down
    return before, _Change(server, before + 2 * more_jobs + more_down, server_class, now_down)


def _applied(servers: Servers, change: _Change) -> Servers:
    codes = written_at(servers.codes, change.server, change.code)
    return Servers(codes, written_at(servers.down, change.server_class, change.down))
