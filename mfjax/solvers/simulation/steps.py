"""The compiled steps of a farm. Policies act by their rules; no mean-field formula is used."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.models.farm import Farm
from mfjax.numerics.lanes import one_kernel
from mfjax.numerics.tracing import Real, exact_products, float_type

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


def _run(d1: int, d2: int, model: Farm, attempts: Attempts, lane: tuple) -> tuple:
    servers, bits, steps = lane
    classes = len(servers.down)

    def step(t: Array, carry: tuple) -> tuple:
        # A change is written at the start of the next step. If a step read the servers
        # before it wrote them, XLA would copy them all.
        servers, (left, entered) = _written(*carry[:2]), carry[2]
        first, picks, coins = jnp.split(_at(bits, t), [1, 1 + max(d1, d2)])
        which = (first >= attempts.thresholds).sum(dtype=jnp.uint32)
        kind, size = _at(attempts.kinds, which), _at(attempts.sizes, which)
        sampled = _at(attempts.firsts, which) + lax.rem(picks, size)
        coins = (coins >> 8).astype(jnp.float32) / 2**24

        codes = jnp.stack([_at(servers.codes, server) for server in sampled])
        jobs, failed = codes >> 1, codes & 1 == 1
        joined = model.routing.choose(jobs[:d1], failed[:d1], coins[0])
        down = _at(servers.down, _at(attempts.class_of, sampled[0]))
        down = down.astype(float_type(model)) / size  # in the precision of any threshold
        mended = model.repair.choose(jobs[:d2], failed[:d2], down, coins)
        position = jnp.where(kind == ARRIVAL, joined, jnp.where(kind == REPAIR, mended, 0))

        server, before = _at(sampled, position), _at(codes, position)
        broken = before & 1 == 1
        busy, fixed = (before > 0) & ~broken, broken & (position >= 0)
        flip = ((kind == FAILURE) & busy).astype(jnp.int32) - ((kind == REPAIR) & fixed)
        queued = (kind == ARRIVAL).astype(jnp.int32) - ((kind == SERVICE) & busy)
        after, group = before + 2 * queued + flip, _at(attempts.class_of, server)
        log = _put(left, t, before * classes + group), _put(entered, t, after * classes + group)
        return servers, (server, after, group, _at(servers.down, group) + flip), log

    nothing = jnp.uint32(0), servers.codes[0], jnp.int32(0), servers.down[0]
    log = (jnp.zeros(len(bits), jnp.int32),) * 2
    servers, change, log = lax.fori_loop(jnp.int32(0), steps, step, (servers, nothing, log))
    return _written(servers, change), log


def _written(servers: Servers, change: tuple[Array, ...]) -> Servers:
    server, code, group, down = change
    return Servers(_put(servers.codes, server, code), _put(servers.down, group, down))


# Indexing without the scatters that `one_kernel` cannot hold, or tests for negative indices.
def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
