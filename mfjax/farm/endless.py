"""What a server does if its queue never ends, which gives the capacity of a farm with any moves.

Such a server only changes its phase, so it follows a small Markov chain. The rates of that chain
may depend on the share of servers that are down, as a repair crew's do. That share must in turn be
the one that the chain gives, which is an equation in one unknown, or in two if the farm has down
states of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.markov import occupation_times
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.farm.job_chain import between_phases, move_rates
from mfjax.farm.level import Level
from mfjax.farm.server import Server
from mfjax.numerics.roots import falling_root


class EndlessQueue(NamedTuple):
    """The long-run behaviour of a server with an endless queue, for each class.

    Attributes:
        failed: The share of the time in the state "failed".
        down: The share of the time in that or any other down state.
        throughput: The jobs that it serves in a unit of time.
        drop_rate: How often it would drop its jobs.
    """

    failed: Array
    down: Array
    throughput: Array
    drop_rate: Array


def endless_queue(server_at: Callable[[Level, Level], Server], like: Real) -> EndlessQueue:
    """Solve for each class as if the whole farm were of that class.

    Args:
        server_at: The server, given the level that routing sees and the one that repairs see.
        like: An array with the shape of the classes, in the precision of the solve.
    """

    def server_given(failed: Array, down: Array) -> Server:
        # All queues are endless, so the servers at that level are all the servers.
        levels = (
            Level.endless(working=1 - x, failed=x, down=x) for x in (down[None], failed[None])
        )
        return server_at(*levels)

    half = jnp.full((), 0.5, like.dtype)
    has_down_states = bool(server_given(half, half).own.down)

    def of_class(index: Array) -> EndlessQueue:
        def given(failed: Array, down: Array) -> EndlessQueue:
            return jax.tree.map(lambda x: x[index], _long_run(server_given(failed, down)))

        def given_failed(failed: Array) -> EndlessQueue:
            if not has_down_states:
                return given(failed, failed)
            return given(failed, falling_root(lambda x: given(failed, x).down - x, half, 1, 1))

        return given_failed(falling_root(lambda x: given_failed(x).failed - x, half, 1, 1))

    by_class = jax.vmap(of_class)(jnp.arange(like.size))
    return jax.tree.map(lambda x: x.reshape(like.shape), by_class)


def _long_run(server: Server) -> EndlessQueue:
    """Average over the stationary law of the phases, at the rates that the server has now."""
    total: Real = 0
    served: Real = 0
    dropped: Real = 0
    for key, rates in move_rates(server).items():
        part = server.moves[key]
        rates = server.arrival_rate * rates if part.move.joins else rates
        matrix = between_phases(server, part, rates)[..., 0]
        total += matrix
        served += part.move.leaves * matrix.sum(1)
        dropped += part.move.drops * matrix.sum(1)

    # The law is that of the time spent in each phase, by a server that starts to work and stops at
    # a rate far below rounding. Unlike a null vector, it exists even if a state is never reached.
    stops = lax.stop_gradient(epsilon(total) ** 1.5 * served.max(0))
    stops = jnp.where(stops > 0, stops, epsilon(total)) + jnp.zeros_like(served)
    times = (server.first[:, None, None] * occupation_times(total, stops)[: len(server.first)]).sum(
        0
    )
    law = times / times.sum(0)

    by_other_mode = law.reshape(1 + server.other_modes, len(server.first), -1).sum(1)[1:]
    return EndlessQueue(
        failed=by_other_mode[: server.repair_phases].sum(0),
        down=by_other_mode[: server.repair_phases + len(server.own.down)].sum(0),
        throughput=(law * served).sum(0),
        drop_rate=(law * dropped).sum(0),
    )
