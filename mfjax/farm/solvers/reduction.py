"""The equilibrium of a supermarket with shapes, by linear level reduction.

If no job is lost, a queue that grows beyond k comes back to k with a new job in service. So a
server at level k is a Markov chain over the phases alone, which the arrivals at k - 1 feed. Its
rates depend on the tails at k + 1, and those are two unknowns a level.

That is ten times quicker than Newton's method on all levels, but the tails come by subtraction,
which stiff rates spoil. It is thus only a first attempt: the shares must add up to the totals
that are known, or the point is solved again.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.batching import largest_in_batch
from mfjax.core.runtime.tracing import Real, epsilon, exact_products
from mfjax.core.status import Code, first_of
from mfjax.core.tails import PhaseTails, Tails, tails_of
from mfjax.farm.level import Level
from mfjax.farm.model import Farm
from mfjax.farm.moves import OwnStates, UsualRates, usual_moves
from mfjax.farm.server import server_with
from mfjax.farm.solvers import depth, recursion
from mfjax.farm.supermarket import Supermarket
from mfjax.numerics.linear import blocks
from mfjax.numerics.special.elementary import ratio

_MAX_STEPS = 12  # a batch waits for its slowest point, and most take three


class _Level(NamedTuple):
    """Phases are entries of lists, so that under `vmap` all arithmetic runs along the batch."""

    tails: Tails
    inflows: list[Array]  # the arrivals that become the k-th job, by phase
    fractions: Tails  # of the tails at the level before, that were just there
    reach: Array  # the chance that a server which fails with one job gets this many


def applies(model: Farm) -> bool:
    """Whether the farm differs from the paper's only by small shapes."""
    if np.ndim(model.service_rate):
        return False
    return (
        model.has_only_shapes
        and model.has_one_attractor()
        and depth.level_size(model) <= blocks.SMALL
    )


@partial(jax.jit, static_argnums=1)
@exact_products
def rest_point(model: Supermarket, levels: int) -> tuple[PhaseTails, Array]:
    """The first `levels` levels of the equilibrium, and a status."""
    first, eps = recursion.first_level(model), epsilon(model)
    reduction, is_stable = _Reduction(model, first), recursion.is_stable(first)
    should_solve = is_stable & model.valid()

    def step(level: _Level, _: None) -> tuple[_Level, list[Array]]:
        # With rare failures the failed tail is too small to see, but its derivatives are not.
        matters = (sum(level.inflows) > eps**0.9 * model.arrival_rate) | (level.reach > eps**0.75)
        any_matters = largest_in_batch((matters & should_solve).astype(jnp.int32))
        return lax.switch(any_matters, [_skipped, reduction.step], level)

    last, shares = lax.scan(step, reduction.start(), length=levels)
    tails, services = tails_of(jnp.stack(shares)), reduction.services
    failed = tails[services:].reshape(-1, services, levels)
    adds_up = jax.tree.map(lambda x, total: abs(x) <= eps**0.75 * total, last.tails, first)
    code = first_of(
        (~is_stable, Code.UNSTABLE), (~(adds_up.working & adds_up.failed), Code.TOO_FEW_LEVELS)
    )
    return PhaseTails(tails[:services], failed, jnp.zeros_like(failed[:, 0, 0])), code


class _Reduction:
    """The step from one level to the next. `first` are the tails at k = 1."""

    def __init__(self, model: Supermarket, first: Tails) -> None:
        service, repair = model.server_options.laws(first.working.dtype)
        self.model, self.first, self.services = model, first, len(service.initial)
        self.laws, self.phases = (service, repair), self.services * (1 + len(repair.initial))
        self.first_phase = _listed(jnp.pad(service.initial, (0, self.phases - self.services)))
        self.slowest_repair = -repair.generator.diagonal().max()

    def start(self) -> _Level:
        model, down = self.model, self.first.failed
        empty, one = Level(1 - down, down, *self.first, down), jnp.ones_like(down)
        to_idle = model.arrival_rate * model.routing.chances(empty, empty)[0]
        inflows = [to_idle * chance for chance in self.first_phase]
        return _Level(self.first, inflows, Tails(one / 2, one / 2), one)

    def step(self, level: _Level) -> tuple[_Level, list[Array]]:
        """The next level, and the share of servers in each phase of this one."""
        guess = jax.tree.map(jnp.multiply, level.fractions, level.tails)
        root = _root(partial(self._residual, level), guess, self.first)
        return jax.checkpoint(self._step_at)(level, root)

    def _step_at(self, level: _Level, root: Tails) -> tuple[_Level, list[Array]]:
        totals = lax.custom_root(partial(self._residual, level), root, lambda _, x: x, _solved)
        shares, arrivals, repair_speed = self._chain(level, totals)
        outflows = [share * rate for share, rate in zip(shares, arrivals, strict=True)]
        fractions = jax.tree.map(lambda *x: jnp.clip(ratio(*x), 0, 1), root, level.tails)
        reach = level.reach * arrivals[-1] / (arrivals[-1] + repair_speed * self.slowest_repair)
        guides = lax.stop_gradient((fractions, reach))
        return _Level(_less(level.tails, totals), outflows, *guides), shares

    def _residual(self, level: _Level, totals: Tails) -> Tails:
        shares, _, _ = self._chain(level, totals)
        return _less(totals, Tails(sum(shares[: self.services]), sum(shares[self.services :])))

    def _chain(self, level: _Level, totals: Tails) -> tuple[list[Array], list[Array], Array]:
        """If `totals` of the servers are here: shares and arrivals by phase, and repair speed."""
        model = self.model
        seen = Level(*level.tails, *_less(level.tails, totals), self.first.failed)
        speeds = model.service_rate, model.repair_rate * model.repair.speed_at(seen)
        to_working, to_failed = model.routing.intensities(seen)
        usual = UsualRates(to_working, to_failed, *speeds, model.failure_rate, idle_failure=None)
        moves = usual_moves(usual, OwnStates(), batch_size=1, service_batch=1, drops=False)
        server = server_with(moves, OwnStates(), model.arrival_rate, self.laws, shape=())
        zero: Real = jnp.zeros_like(speeds[1])
        arrivals, exits = [zero] * self.phases, [zero] * self.phases
        rates = [[zero] * self.phases for _ in range(self.phases)]
        for part in server.moves.values():
            move, sources = part.move, range(self.phases)[server.phases_of(part.source)]
            for i, factors in zip(sources, _listed(server.factors(part)), strict=True):
                if move.joins:  # after which the queue comes back with a new job in service
                    arrivals[i], factors = model.arrival_rate * move.rate, self.first_phase
                rate = arrivals[i] if move.joins else move.rate
                if move.leaves:
                    exits[i] = rate * sum(factors)
                else:
                    rates[i] = [x + rate * y for x, y in zip(rates[i], factors, strict=True)]
        return blocks.occupation(level.inflows, rates, exits), arrivals, speeds[1]


def _skipped(level: _Level) -> tuple[_Level, list[Array]]:
    return level, [jnp.zeros_like(x) for x in level.inflows]


def _less(tails: Tails, totals: Tails) -> Tails:
    return jax.tree.map(jnp.subtract, tails, totals)


def _listed(array: Array) -> list:
    return [_listed(row) if row.ndim else row for row in array]


class _Iterate(NamedTuple):
    x: Tails
    moving: Real
    steps: Real


def _root(residual: Callable[[Tails], Tails], guess: Tails, scales: Tails) -> Tails:
    """By Newton's method, to the rounding of `scales`. It has no derivatives."""

    def step(last: _Iterate) -> _Iterate:
        value, linear = jax.linearize(residual, last.x)
        change = lax.stop_gradient(_solved(linear, value))
        x = jax.tree.map(lambda x, dx: jnp.maximum(x - dx, 0), last.x, change)
        # The error after a step is about its square, over the size of the root.
        large = jax.tree.map(lambda dx, x, y: dx**2 > epsilon(x) * x * y, change, x, scales)
        return _Iterate(x, large.working | large.failed, last.steps + 1)

    first = _Iterate(lax.stop_gradient(guess), True, 0)
    return lax.while_loop(lambda last: last.moving & (last.steps < _MAX_STEPS), step, first).x


def _solved(linear: Callable[[Tails], Tails], right: Tails) -> Tails:
    """By Cramer's rule."""
    one, zero = jnp.ones_like(right.working), jnp.zeros_like(right.working)
    (a, c), (b, d) = linear(Tails(one, zero)), linear(Tails(zero, one))
    scale = 1 / (a * d - b * c)
    return Tails(*(scale * (p * right.working + q * right.failed) for p, q in ((d, -b), (-c, a))))
