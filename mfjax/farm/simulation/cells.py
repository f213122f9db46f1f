"""The compiled steps of a farm that is simulated from its moves, by Gillespie's algorithm.

Servers of one class with the same length, phase and mode are alike, so it is enough to count the
servers in each such *cell*. In every step all rates are evaluated on the farm as it then is, and
one jump is drawn. That is exact for any rates, and takes a time that is linear in the depth.

A few servers are also followed one by one, so that their jobs can be timed. A jump out of a cell of
n servers is that of each followed server in the cell with chance 1/n.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, exact_products, float_type
from mfjax.core.tails import PhaseTails, tails_of
from mfjax.farm.model import Farm
from mfjax.farm.moves import Move
from mfjax.farm.server import Server
from mfjax.farm.transitions import Jumps, Place, jumps_of, listed

MOST_STEPS = 2**11
"""The steps of each replication in one call."""

_ROUNDING = 1e-6  # of the total rate, by which a rate may be below 0


class JumpTable(NamedTuple):
    """What each jump of a farm does, in the order of their rates.

    Attributes:
        sources: The cell that the server leaves.
        targets: The cell that it enters.
        more_jobs: The change in the length of its queue.
        classes: Its class.
        parts: The index, in `names` and `moves`, of the move that it belongs to.
        names: The name of each move.
        moves: Each move, without its rate.
    """

    sources: np.ndarray
    targets: np.ndarray
    more_jobs: np.ndarray
    classes: np.ndarray
    parts: np.ndarray
    names: list[str]
    moves: list[Move]


class Replication(NamedTuple):
    """One run of the farm, within one call.

    Attributes:
        counts: The servers in each cell. Cells are ordered by length, service phase, mode, class.
        followed: The cell of each server that is followed.
        elapsed: The time since the call began.
        count_time: The integral of `counts` over that time.
        expected: The integral of the rate of each jump.
        events: The number of jumps.
        is_valid: Whether all rates have been finite and not negative.
    """

    counts: Real
    followed: Real
    elapsed: Real
    count_time: Real
    expected: Real
    events: Real
    is_valid: Real


class StepLog(NamedTuple):
    """What each step did to a followed server, if `more_jobs` is not 0: [step, replication]."""

    time: Real
    server: Real
    more_jobs: Real


def _jumps_in(model: Farm, sizes: Real, counts: Array) -> tuple[Server, list[Jumps]]:
    """Return the server, and its jumps with their rates in the whole farm."""
    services, repairs = model.server_options.phase_counts()
    modes = 1 + repairs + len(model.up_states) + len(model.down_states)
    by_cell = counts.astype(float_type(model)).reshape(-1, services, modes, len(sizes))
    servers = by_cell.transpose().reshape(*np.shape(model.service_rate), modes, services, -1)

    shares = servers / sizes.astype(servers.dtype).reshape(*servers.shape[:-3], 1, 1, 1)
    tails = tails_of(shares[..., 1:])
    by_phase = PhaseTails(tails[..., 0, :, :], tails[..., 1:, :, :], shares[..., 1:, 0, 0])
    # Any state of the model, however short, can arrange these tails as its own kind.
    server = model.server_in(model.initial_state(2).from_phases(by_phase))

    # The flows come from the counts and not from the tails, so an empty cell has none at all.
    flows = {}
    for key, part in server.moves.items():
        side = servers[..., 1:, :, :] if part.source else servers[..., :1, :, :]
        empty, busy, rate = side[..., :1, :1], side[..., 1:], part.rate[..., None, None, :]
        if part.move.joins:
            finds = jnp.concat([empty * server.first[:, None], busy[..., :-1]], axis=-1)
            flows[key] = server.arrival_rate * rate[..., :-1] * finds
        elif part.when_empty:
            flows[key] = rate[..., :1] * empty
        else:
            flows[key] = (rate if rate.shape[-1] == 1 else rate[..., 1:]) * busy
    return server, list(jumps_of(server, flows))


def jump_table(model: Farm, sizes: np.ndarray, cells: int) -> JumpTable:
    """List the jumps of a farm that has room for so many cells."""
    tables, classes = [], np.arange(len(sizes))[:, None]

    def tabulate(model: Farm, sizes: Array, counts: Array) -> None:
        server, jumps = _jumps_in(model, sizes, counts)

        def cell(place: Place) -> np.ndarray:
            phase = place.length * len(server.first) + place.service * (place.length > 0)
            return (phase * (1 + server.other_modes) + place.mode) * len(classes) + classes

        columns = (
            [cell(x.source) for x in jumps],
            [cell(x.target) for x in jumps],
            [x.target.length - x.source.length for x in jumps],
            [classes] * len(jumps),
            [*range(len(jumps))],
        )
        sources, targets, more_jobs, owners, parts = (
            listed(jumps, column, len(classes)).astype(np.int32) for column in columns
        )
        names, moves = [x.part.name for x in jumps], [x.part.move.replace(rate=0) for x in jumps]
        tables.append(JumpTable(sources, targets, more_jobs, owners, parts, names, moves))

    jax.eval_shape(tabulate, model, sizes, np.zeros(cells, np.int32))
    return tables[0]


def _rates(model: Farm, sizes: Real, counts: Array) -> Array:
    _, jumps = _jumps_in(model, sizes, counts)
    return jnp.concat([x.rates.ravel() for x in jumps])


rates_at = jax.jit(jax.vmap(exact_products(_rates), in_axes=(None, None, 0)))
"""Return the rate of every jump, given the model, the sizes of classes, and rows of counts."""


@jax.jit
@exact_products
def advance(
    model: Farm,
    sizes: Array,
    table: tuple[Array, Array, Array],
    first_full_cell: Array,
    counts: Array,
    followed: Array,
    durations: Array,
    uniforms: Array,
) -> tuple[Replication, StepLog]:
    """Run replications side by side, until each has lasted its duration or a block is used up.

    Call it with JAX's 64-bit types on. The model keeps its own precision.

    Args:
        model: The farm.
        sizes: The number of servers in each class.
        table: The `sources`, `targets` and `more_jobs` of its `JumpTable`.
        first_full_cell: All stop once a server reaches this cell or a later one, where the next
            arrival might find no room.
        counts: A row for each replication, as in `Replication`.
        followed: Likewise.
        durations: How long each replication has yet to run.
        uniforms: Random numbers: [step, replication, 3].
    """
    step_all = jax.vmap(partial(_step, model, sizes, table))

    def goes_on(carry: tuple[Array, Replication, StepLog]) -> Array:
        steps, runs, _ = carry
        is_full = ((runs.counts > 0) & (jnp.arange(counts.shape[1]) >= first_full_cell)).any()
        return (steps < len(uniforms)) & (runs.elapsed < durations).any() & ~is_full

    def step(carry: tuple[Array, Replication, StepLog]) -> tuple[Array, Replication, StepLog]:
        steps, runs, log = carry
        runs, row = step_all(runs, durations, uniforms[steps])
        return steps + 1, runs, jax.tree.map(lambda rows, x: rows.at[steps].set(x), log, row)

    lanes, no_entries = len(counts), jnp.zeros(uniforms.shape[:2], jnp.int32)
    start = Replication(
        counts=counts,
        followed=followed,
        elapsed=jnp.zeros(lanes),
        count_time=jnp.zeros(counts.shape),
        expected=jnp.zeros((lanes, len(table[0]))),
        events=jnp.zeros(lanes, jnp.int32),
        is_valid=jnp.ones(lanes, bool),
    )
    log = StepLog(jnp.zeros(uniforms.shape[:2]), no_entries, no_entries)
    return lax.while_loop(goes_on, step, (jnp.int32(0), start, log))[1:]


def _step(
    model: Farm,
    sizes: Array,
    table: tuple[Array, Array, Array],
    run: Replication,
    duration: Array,
    uniforms: Array,
) -> tuple[Replication, StepLog]:
    """Wait for the next jump of one replication and make it, unless its duration ends first."""
    for_wait, for_jump, for_server = uniforms
    rates = _rates(model, sizes, run.counts).astype(jnp.float64)
    total = rates.sum()
    is_valid = (total < jnp.inf) & (rates.min() >= -_ROUNDING * total)

    # Waits have no memory, so one that outlasts the duration is simply dropped.
    wait = jnp.where(is_valid & (total > 0), -jnp.log1p(-for_wait) / total, jnp.inf)
    happens = run.elapsed + wait < duration
    now = jnp.where(happens, run.elapsed + wait, duration)
    stay = now - run.elapsed

    source, target, more_jobs = (column[_drawn(rates, for_jump)] for column in table)
    cells = jnp.arange(len(run.counts))
    change = (cells == target).astype(jnp.int32) - (cells == source)

    # The servers of the cell are numbered, with the followed ones first, and one is drawn.
    in_cell = run.followed == source
    rank = (for_server * run.counts[source]).astype(jnp.int32)
    is_moved = happens & in_cell & (jnp.cumsum(in_cell) == rank + 1)

    after = Replication(
        counts=run.counts + happens * change,
        followed=jnp.where(is_moved, target, run.followed),
        elapsed=now,
        count_time=run.count_time + stay * run.counts,
        expected=run.expected + stay * rates,
        events=run.events + happens,
        is_valid=run.is_valid & is_valid,
    )
    return after, StepLog(now, is_moved.argmax().astype(jnp.int32), is_moved.any() * more_jobs)


def _drawn(weights: Array, uniform: Array) -> Array:
    """Draw an index by its weight. One of weight 0 is never drawn, whatever the rounding."""
    cumulative = jnp.cumsum(weights)
    return jnp.argmax((cumulative >= uniform * cumulative[-1] * (1 - 2**-40)) & (weights > 0))
