"""The equilibrium of a supermarket, one queue length at a time.

Summing the equations gives the first level. From there, flow across each cut gives
w_{k+1}, and the balance of the failed servers gives r_{k+1} as the root of a monotone
function. Derivatives follow from those same conditions, never from the Newton steps.
"""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.moments import Moments
from mfjax.core.runtime.batching import StoppingRule, in_blocks, until_done
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, exact_products, select, taken
from mfjax.core.status import Code, first_failure, first_of
from mfjax.core.tails import Tails
from mfjax.farm.level import Level, is_built_in
from mfjax.farm.model import MAX_DEPTH, Farm
from mfjax.farm.repair import ignores_share_down
from mfjax.farm.supermarket import Supermarket
from mfjax.meanfield.plan import Plan
from mfjax.numerics.derivatives import through_forward_mode, with_derivative
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import ratio


class Sums(NamedTuple):
    down: Real
    jobs: Real
    jobs_squared: Real
    depth: Real


def applies(model: Farm) -> bool:
    """Whether the recursion finds the only equilibrium, if the routing `has_one_balance`.

    Repairs that slow down as more servers fail could meet the demand at several shares down.
    """
    if not (model.is_described and model.is_plain) or np.ndim(model.service_rate):
        return False
    is_known = model.has_one_attractor() or is_built_in(model.repair, "repairs")
    return is_known or ignores_share_down(model.repair)


def sums_whole_tail(model: Farm, plan: Plan) -> bool:
    """That needs no cut-off. It carries a tangent for each parameter, and so takes only scalars."""
    is_asked = plan.method == "levels" and plan.servers is None
    return is_asked and applies(model) and not any(np.shape(x) for x in jax.tree.leaves(model))


def needed_depth(model: Any) -> int | None:
    """How deep the tail goes, if that can be told cheaply. The values must be concrete."""
    return int(_depth_of_tail(model)) if sums_whole_tail(model, Plan("levels")) else None


def _code(model: Supermarket, first: Tails) -> Array:
    is_unique = model.has_one_attractor() or model.routing.has_one_balance()
    return first_of(
        (~is_stable(first), Code.UNSTABLE), (jnp.logical_not(is_unique), Code.NOT_UNIQUE)
    )


def in_service_times(model: Supermarket) -> tuple[Supermarket, dict[str, Array]]:
    """A model with a service rate of 1, and its other parameters: one fewer to differentiate in."""
    inputs = model.parameters
    service_rate = inputs.pop("service_rate")
    rates = "arrival_rate", "failure_rate", "repair_rate", "idle_failure_rate"
    inputs = {name: x / service_rate if name in rates else x for name, x in inputs.items()}
    inputs["arrival_rate"] += jnp.where(model.valid(), 0, jnp.nan)  # such a point takes no steps
    return jax.tree.map(lambda _: 1.0, model), inputs


def whole_tail(model: Supermarket) -> tuple[Moments, Array, Array]:
    """The moments at equilibrium, the number of levels that they took, and a status."""
    template, inputs = in_service_times(model)
    busy = inputs["arrival_rate"]
    values, with_jacobian = partial(_values, template), partial(_values_and_jacobian, template)
    first_order = through_forward_mode(
        lambda inputs: with_jacobian(inputs, until_done)[0], quick=in_blocks(with_jacobian, effort)
    )
    sums = with_derivative(in_blocks(values, effort), first_order)(inputs)

    code = first_of(
        (~jnp.isfinite(sums.jobs), Code.NOT_SETTLED),
        (sums.depth >= MAX_DEPTH, Code.TOO_DEEP),
    )
    return (
        Moments(busy, sums.down, sums.jobs, sums.jobs_squared),
        sums.depth.astype(jnp.int32),
        first_failure(_code(model, Tails(busy, sums.down)), code),
    )


_depth_of_tail = program(lambda model: whole_tail(model)[1])


def effort(parameters: Mapping[str, Real]) -> Array:
    """A rough guess at how deep the tails of many supermarkets go, as a byte each.

    A tail falls as exp(-decay (d1^k - 1) / (d1 - 1)), and is summed down to about exp(-20).
    """
    p = {name: jnp.asarray(x, jnp.float32) for name, x in parameters.items()}
    odds = p["failure_rate"] / (p["repair_rate"] * p.get("d2", 1))
    load = p["arrival_rate"] / p.get("service_rate", 1) * (1 + odds)
    decay = jnp.maximum(-jnp.log(load), 0.01)
    growth = p["d1"] - 0.999
    depth = jnp.log(1 + 20 * growth / decay) / jnp.log(1 + growth)
    return (24 * jnp.log(1 + depth)).astype(jnp.uint8)  # the deepest guess is below 256


@partial(program, static_argnums=1)
@exact_products
def cut_off(model: Supermarket, levels: int) -> tuple[Tails, Array]:
    """The first `levels` levels of the equilibrium, and a status."""
    state = tails(model, levels)
    return state, _code(model, taken(state, 0))


def tails(model: Supermarket, levels: int, after: Tails | None = None) -> Tails:
    """The first `levels` levels of the equilibrium, or as many from the level `after` on."""
    first = first_level(model)

    def step(level: Tails, _: None) -> tuple[Tails, Tails]:
        return _next_level(model, first.failed, level), level

    return lax.scan(step, first if after is None else after, length=levels)[1]


def first_level(model: Supermarket) -> Tails:
    busy = model.arrival_rate / model.service_rate
    demand = busy * model.failure_rate / model.repair_rate
    return Tails(busy, model.repair.down(demand))


def is_stable(first: Tails) -> Array:
    return first.working + first.failed < 1


def next_working(model: Supermarket, down: Real, level: Tails) -> Real:
    return model.arrival_rate / model.service_rate * model.routing.overflow(*level, down)


def _balance(model: Supermarket, down: Real, level: Tails, deeper: Tails) -> Real:
    """dr_{k+1}/dt, which falls as r_{k+1} rises."""
    between = Level(*level, *deeper, down)
    return (
        model.arrival_rate * model.routing.chances(between, between)[1]
        + (0 if model.server_options.drops else model.failure_rate * deeper.working)
        - model.repair_rate * model.repair.repairs(deeper.failed, down)
    )


def next_failed(
    model: Supermarket,
    down: Real,
    level: Tails,
    working: Real,
    guess: Real = None,
    addend: Real = 0,
) -> Array:
    """r_{k+1}, given w_{k+1}. The last two are as for `falling_root`."""
    if guess is None:
        guess = level.failed * jnp.minimum(ratio(working, level.working), 1)
    return falling_root(
        lambda failed: _balance(model, down, level, Tails(working, failed)),
        guess=guess,
        upper=level.failed,
        scale=level.failed + working,
        addend=addend,
    )


def _next_level(model: Supermarket, down: Real, level: Tails, is_summed: bool = False) -> Tails:
    working = next_working(model, down, level)
    return Tails(working, next_failed(model, down, level, working, addend=down if is_summed else 0))


@exact_products
def _values(template: Supermarket, inputs: PyTree, rule: StoppingRule) -> tuple[Sums, Array]:
    model = template.assign(inputs)
    first = first_level(model)

    def step(levels: list[Tails]) -> list[Tails]:
        return [_next_level(model, first.failed, levels[0], is_summed=True)]

    (sums,), unfinished = _sum_levels(step, [first], rule)
    return sums, unfinished


@exact_products
def _values_and_jacobian(template: Supermarket, inputs: PyTree, rule: StoppingRule) -> PyTree:
    """Run the recursion with one tangent for each input.

    Each step finds its few partial derivatives once, and the tangents only combine them.
    """
    names = list(inputs)

    def of_inputs(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return lambda inputs, *rest: function(template.assign(inputs), *rest)

    first = of_inputs(first_level)(inputs)
    d_first = jax.jacrev(of_inputs(first_level))(inputs)
    down, d_down = first.failed, d_first.failed

    def chain(partials: Any, name: str, tangent: Tails) -> Real:
        by_input, by_down, by_level = partials
        through_level = by_level.working * tangent.working + by_level.failed * tangent.failed
        return by_input[name] + by_down * d_down[name] + through_level

    def step(levels: list[Tails]) -> list[Tails]:
        level, *tangents = levels
        deeper = _next_level(template.assign(inputs), down, level, is_summed=True)
        of_working = jax.grad(of_inputs(next_working), (0, 1, 2))(inputs, down, level)
        *of_balance, by = jax.grad(of_inputs(_balance), (0, 1, 2, 3))(inputs, down, level, deeper)
        of_failed, by_working = jax.tree.map(lambda x: x / -by.failed, (of_balance, by.working))
        result = [deeper]
        for name, tangent in zip(names, tangents, strict=True):
            working = chain(of_working, name, tangent)
            result.append(Tails(working, chain(of_failed, name, tangent) + by_working * working))
        return result

    start = [first, *(Tails(d_first.working[name], d_down[name]) for name in names)]
    (sums, *columns), unfinished = _sum_levels(step, start, rule)
    jacobian = jax.tree.map(lambda *row: dict(zip(names, row, strict=True)), *columns)
    return (sums, jacobian._replace(depth=dict.fromkeys(names, 0 * down))), unfinished


class _Summation(NamedTuple):
    """Each list holds the value, and then any tangents."""

    k: Array
    depth: Array
    levels: list[Tails]
    terms: list[Real]
    jobs: list[Real]
    squares: list[Real]
    unfinished: Array


def _sum_levels(
    step: Callable[[list[Tails]], list[Tails]], start: list[Tails], rule: StoppingRule
) -> tuple[list[Sums], Array]:
    """Sum the tails, and any tangents that follow them in the list, until all converge.

    The failed tail and the tangents are tested apart from the mean: with rare failures
    and slow repairs they are small, but fall much more slowly.
    """
    # Twelve digits in float64, which spares a level or so; all that there are in float32.
    tolerance = min(4000 * epsilon(start), 1e-7)

    def add_level(last: _Summation) -> _Summation:
        k, deeper = last.k + 1, step(last.levels)
        terms = [jnp.where(last.unfinished, sum(level), 0) for level in deeper]
        jobs = [total + term for total, term in zip(last.jobs, terms, strict=True)]
        squares = [total + (2 * k - 1) * x for total, x in zip(last.squares, terms, strict=True)]
        watched = [*zip(last.terms, terms, last.jobs, strict=True)]
        watched.append((last.levels[0].failed, deeper[0].failed, start[0].failed))
        # The next term is at most term² / before, and k of those outweigh all that follow.
        more = [k / tolerance * term**2 > abs(before * total) for before, term, total in watched]
        unfinished = last.unfinished & reduce(jnp.logical_or, more) & (k < MAX_DEPTH)
        depth = jnp.where(last.unfinished, k, last.depth)
        return _Summation(k, depth, deeper, terms, jobs, squares, unfinished)

    terms, stable = [sum(level) for level in start], is_stable(start[0])
    levels = [select(stable, start[0], Tails(0, 0)), *start[1:]]  # or it would slow its block
    one = jnp.ones((), jnp.result_type(terms[0]))
    first = _Summation(one, one, levels, terms, terms, terms, stable)
    last = lax.while_loop(lambda last: rule(last.unfinished, last.k), add_level, first)
    rows = zip(start, last.jobs, last.squares, strict=True)
    sums = [Sums(level.failed, jobs, squares, last.depth) for level, jobs, squares in rows]
    return sums, last.unfinished
