"""Many steps of a farm in one compiled call, and the few numbers that are kept of them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, exact_products
from mfjax.core.runtime.xla import one_kernel, read_at, written_at
from mfjax.farm.model import Farm
from mfjax.farm.simulation.steps import Attempts, Servers, Shape, Step, take_steps
from mfjax.numerics.probability.random_words import random_word

MOST_STEPS = 2**18
"""In one call."""

_DATE_BITS = 40  # which hold the sum of their numbers
_CHUNK = 2**10  # steps, whose random words fit the first-level cache
_MOST_TIMED = 2**13  # changes; a call ends early if another chunk's might not fit


class Lane(NamedTuple):
    """One replication. Its random words follow from its seed and from the number of each step."""

    servers: Servers
    seed: Real
    clock: Real  # the steps so far
    steps: Real  # to take now


class Tally(NamedTuple):
    """Of the steps of one call. A cell is a code in a class; the last stands for all beyond."""

    steps: Real
    events: Real
    turned_away: Real
    left: Real  # by cell: how often, in the upper bits; and the sum of those steps' numbers below
    entered: Real
    timed_count: Real
    timed: Real  # rows of a step, the timed server that gained or lost jobs in it, and how many

    def gains(self, cells: int) -> tuple[Real, Real]:
        """In the first cells: servers that entered less those that left; and so for their steps."""
        left, entered = (divmod(x[..., :cells], 2**_DATE_BITS) for x in (self.left, self.entered))
        return entered[0] - left[0], entered[1] - left[1]


@partial(jax.jit, static_argnums=(2, 3))
@exact_products
def advance(
    model: Farm, attempts: Attempts, shape: Shape, cells: int, stride: Array, lanes: Lane
) -> tuple[Servers, Tally]:
    """Run replications. Those servers are timed whose numbers `stride`, a power of 2, divides.

    Call it with JAX's 64-bit types on. The model keeps its own precision.
    """

    def in_turn(shared: tuple, lanes: Lane) -> tuple[Servers, Tally]:
        """Run the replications one by one, so that each stays in the CPU's cache."""
        return lax.map(partial(_run, shape, cells, *shared), lanes)

    return one_kernel(in_turn)((model, attempts, stride), lanes)


def _run(
    shape: Shape, cells: int, model: Farm, attempts: Attempts, stride: Array, lane: Lane
) -> tuple[Servers, Tally]:
    def record(tally: Tally, t: Array, step: Step) -> Tally:
        number = tally.steps + t

        def visited(visits: Array, cell: Array) -> Array:
            cell = cell.astype(jnp.uint32)  # such an index is the quickest to check
            return written_at(visits, cell, read_at(visits, cell) + number + 2**_DATE_BITS)

        # Every step is written, and the next writes over one that was not timed.
        row = jnp.stack([number, step.server, step.more_jobs], dtype=jnp.int32)
        is_timed = (step.server & (stride - 1) == 0) & (step.more_jobs != 0)
        return tally._replace(
            events=tally.events + (step.left != step.entered),
            turned_away=tally.turned_away + step.turned_away,
            left=visited(tally.left, step.left),
            entered=visited(tally.entered, step.entered),
            timed_count=tally.timed_count + is_timed,
            timed=written_at(tally.timed, tally.timed_count, row),
        )

    def chunk(last: tuple[Servers, Tally]) -> tuple[Servers, Tally]:
        numbers = lane.clock + last[1].steps + np.arange(_CHUNK, dtype=np.uint64)
        words = [random_word(lane.seed, numbers * shape.words + i) for i in range(shape.words)]
        count = jnp.minimum(lane.steps - last[1].steps, _CHUNK)
        servers, tally = take_steps(shape, model, attempts, words, count, record, last)
        return servers, tally._replace(steps=tally.steps + count)

    def goes_on(last: tuple[Servers, Tally]) -> Array:
        return (last[1].steps < lane.steps) & (last[1].timed_count < _MOST_TIMED - _CHUNK)

    zero, by_cell = jnp.uint32(0), jnp.zeros(cells, jnp.int64)
    first = Tally(zero, zero, zero, by_cell, by_cell, zero, jnp.zeros((_MOST_TIMED, 3), jnp.int32))
    return lax.while_loop(goes_on, chunk, (lane.servers, first))
