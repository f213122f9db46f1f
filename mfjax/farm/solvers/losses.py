"""The level recursion for a supermarket with a buffer, dropped jobs or idle failures.

The flow up across a cut is the flow down, and the jobs that are lost beyond it. So the recursion
goes as in the paper's farm, once the whole flow of lost jobs is known. That one number is found by
shooting, and derivatives follow from its condition.

In an overloaded farm an error in it grows from level to level. This is thus only a first attempt,
for sweeps: a point that is ill conditioned is solved again by Newton's method on all levels.
"""

from functools import partial
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.moments import LightTraffic, Moments
from mfjax.core.parameters import options_of
from mfjax.core.runtime.batching import StoppingRule, in_blocks
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, exact_products
from mfjax.core.status import Code, first_of
from mfjax.core.tails import PhaseTails, State, Tails
from mfjax.farm.model import Farm
from mfjax.farm.solvers import recursion
from mfjax.farm.solvers.guess import share_down
from mfjax.farm.supermarket import Supermarket
from mfjax.numerics.derivatives import with_derivative
from mfjax.numerics.roots import falling_root

_MOST_LEVELS = 512
_MOST_SHOTS = 14  # a batch waits for its slowest point, and most take four


class _Level(NamedTuple):
    tails: Tails
    lost: Real  # the flow of the jobs that are lost at longer queues


class _Shot(NamedTuple):
    """What follows from a guess at the flow that is `lost`. Time is counted in services.

    Attributes:
        excess: The losses that follow, less the guess.
        depth: Infinite if the answer cannot be trusted.
    """

    lost: Real
    down: Real
    jobs: Real
    squares: Real
    dropped: Real
    turned_away: Real
    excess: Real
    depth: Real


def applies(model: Farm) -> TypeGuard[Supermarket]:
    """Not to a subclass, which may read more of the state than these moments."""
    options = {*options_of(model)}
    has_those = bool(options) and options <= {"buffer", "on_failure", "idle_failure_rate"}
    return type(model) is Supermarket and has_those and model.has_one_attractor()


def rest_point(model: Supermarket, levels: int) -> tuple[State, Moments, Array]:
    """The first `levels` levels of the equilibrium, its moments, and a status."""
    template, inputs = recursion.in_service_times(model)
    solvers = (partial(_solved, template, levels, x) for x in (False, True))
    shot = with_derivative(*(in_blocks(x, recursion.effort) for x in solvers))(inputs)

    scaled, one = template.assign(inputs), jnp.ones_like(shot.lost)
    down, first = _first_level(scaled, shot.lost)
    _, tails = lax.scan(lambda x, _: (_next_level(scaled, down, x), x.tails), first, length=levels)
    state = PhaseTails(tails.working[None], tails.failed[None, None], down - tails.failed[:1])

    busy = inputs["arrival_rate"] - shot.lost
    served, dropped = (model.service_rate * x for x in (busy, shot.dropped))
    unused = LightTraffic(one, one, one)  # a farm with no traffic is solved again
    sums = shot.down, shot.jobs, shot.squares, served, dropped, shot.turned_away, unused
    is_unstable = (busy + shot.down >= 1) & (not _can_lose(model))
    code = first_of((is_unstable, Code.UNSTABLE), (~(shot.depth < jnp.inf), Code.TOO_FEW_LEVELS))
    return state, Moments(busy, *sums), code


def _can_lose(model: Supermarket) -> bool:
    return model.server_options.drops or model.buffer is not None


@exact_products
def _solved(
    template: Supermarket, levels: int, with_jacobian: bool, inputs: PyTree, _: StoppingRule
) -> tuple[PyTree, Array]:
    def shoot(inputs: PyTree, lost: Array) -> tuple[_Shot, _Shot]:
        return (_shot(template.assign(inputs), levels, lost),) * 2

    def excess(lost: Array) -> Array:
        return shoot(inputs, lost)[0].excess

    arrivals, eps = inputs["arrival_rate"], epsilon(inputs)
    lost = 0 * arrivals
    if _can_lose(template):
        # The last levels make kinks near the root, across which a step gains fewer digits.
        lost = falling_root(excess, lost, arrivals, tolerance=eps**1.15, most_steps=_MOST_SHOTS)
    differentiate = jax.jacfwd(shoot, (0, 1) if with_jacobian else (1,), has_aux=True)
    slopes, shot = differentiate(inputs, lost)
    growth = -slopes.excess[-1]  # of an error in the guess
    is_exact = (abs(shot.excess) <= eps**0.6 * lost) & (growth < eps**-0.3) & (arrivals > lost)
    shot = shot._replace(depth=jnp.where(is_exact, shot.depth, jnp.inf))
    if not with_jacobian:
        return shot, jnp.array(False)
    moves = {name: x / growth for name, x in slopes.excess[0].items()}
    rows = ({name: row[name] + by * x for name, x in moves.items()} for row, by in slopes)
    return (shot, _Shot(*rows)), jnp.array(False)


class _Sums(NamedTuple):
    k: Array
    level: _Level
    working: Array
    jobs: Array
    squares: Array


def _shot(model: Supermarket, levels: int, lost: Array) -> _Shot:
    down, first = _first_level(model, lost)
    is_whole, tolerance = model.holds_all(levels), epsilon(lost) ** 0.85
    is_stable, most = first.tails.working + down < 1, min(model.buffer or np.inf, _MOST_LEVELS)

    def matters(last: _Sums) -> Array:
        working, failed = last.level.tails
        return (working > tolerance * last.jobs) | (failed > tolerance * down)

    def add_level(last: _Sums) -> _Sums:
        k, level = last.k + 1, _next_level(model, down, last.level)
        working, term = last.working + level.tails.working, sum(level.tails)
        return _Sums(k, level, working, last.jobs + term, last.squares + (2 * k - 1) * term)

    term = first.tails.working + first.tails.failed
    start = _Sums(jnp.ones((), lost.dtype), first, first.tails.working, term, term)
    if is_whole:
        last = lax.fori_loop(1, most, lambda _, last: add_level(last), start)
    else:
        last = lax.while_loop(lambda x: is_stable & (x.k < most) & matters(x), add_level, start)

    is_full, (working, failed) = last.k == (model.buffer or 0), last.level.tails
    turned_away = jnp.where(is_full, model.routing.overflow(working, failed, down), 0)
    dropped = model.server_options.drops * model.failure_rate * last.working
    losses = jnp.where(is_stable, model.arrival_rate * turned_away + dropped, model.arrival_rate)
    # Without failures the failed tail is 0, and does not tell how deep its derivatives go.
    depth = jnp.where(is_full | ~matters(last) & (down > 0), last.k, jnp.inf)
    return _Shot(lost, down, last.jobs, last.squares, dropped, turned_away, losses - lost, depth)


def _first_level(model: Supermarket, lost: Array) -> tuple[Array, _Level]:
    """And the share of the servers that are down."""
    busy, options = model.arrival_rate - lost, model.server_options
    demand = busy * model.failure_rate / model.repair_rate
    if "idle_failure_rate" in model.parameters:
        down = share_down(model.repair, busy, demand, model.idle_failure_rate / model.repair_rate)
    else:
        down = model.repair.down(demand)
    failed = down
    if options.drops or "idle_failure_rate" in model.parameters:
        failed = recursion.next_failed(model, down, Tails(1 - down, down), busy, guess=down)
    return down, _Level(Tails(busy, failed), _lost_beyond(model, lost, busy))


def _next_level(model: Supermarket, down: Array, level: _Level) -> _Level:
    working = recursion.next_working(model, down, level.tails) - level.lost
    working = jnp.where(working < 0, 0, jnp.where(working > 1, 1, working))
    failed = recursion.next_failed(model, down, level.tails, working)
    return _Level(Tails(working, failed), _lost_beyond(model, level.lost, working))


def _lost_beyond(model: Supermarket, lost: Array, working: Array) -> Array:
    """A failure drops one job for each level that its server reaches."""
    if not model.server_options.drops:
        return lost
    lost -= model.failure_rate * working
    return jnp.where(lost < 0, 0, lost)
