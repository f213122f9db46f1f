"""The depth of a farm's state: choosing it, judging whether it was enough, and changing it.

Queues have no bound, but a state has. A farm that is cut off comes to rest even if the real
one does not, so every result is judged by what the cut did to it.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError
from mfjax.models.farm import DEFAULT_LEVELS, MAX_DEPTH, Farm
from mfjax.models.tails import State
from mfjax.numerics.special.elementary import ratio
from mfjax.queueing import jacobian
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, concrete_tree, concrete_value, epsilon, is_concrete, taken
from mfjax.solvers.farm import recursion
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, Status

NeededDepth = Callable[[Any], int | None]

DEPTHS = (32, 128, 1024, 8192, 65_536, 262_144)
"""Those that an equilibrium tries when none is given. Each compiles anew, so they are few."""

COSTLY_DEPTHS = (16, 32, 64, 128, 256, 512, 768, 1024, 2048, 4096)
"""The same, where solving takes longer than compiling another depth."""

MAX_DENSE_SIZE = 4096
"""The largest state for which a Jacobian is formed whole: by `servers=`, or for own equations."""

MAX_DENSE_LEVELS = 1024  # at a depth that we choose
_MAX_ENTRIES = 2**23  # of a Jacobian's blocks, at a depth that we choose; a solve holds a dozen
_MOST_GIVEN_ENTRIES = 2**28  # the same at any depth: 2 GB
_COSTLY_DEFAULT_LEVELS = 64  # for fleets and `servers=`, when the values cannot be seen
_MOST_FOLLOWED_LEVELS = 8192  # that we choose for a farm whose path from its start is followed
_FEWEST_LEVELS = COSTLY_DEPTHS[0]
_MANY_ENTRIES = 40  # in a level, from which a depth is costly

_PILE_UP_LEVELS = 64  # with fewer, a stable tail can look like a pile
_PILE_UP_RATIO = 1.5  # of the servers in the last eighth of the levels to those in the one before
_LOG_LEAST_SPARE = -16  # no stable farm with more spare capacity bunches as deep as the cut


# Choosing it for an equilibrium.


def is_dense(model: Farm, plan: Plan) -> bool:
    """Whether the plan forms the whole Jacobian."""
    return plan.servers is not None or model.jacobian_structure() is None


def level_size(model: Farm) -> int:
    """The entries in one level of the state."""
    services, repairs = model.server_options.phase_counts()
    return np.size(model.service_rate) * services * (1 + repairs)


def jacobian_entries(model: Farm, plan: Plan, levels: int) -> int:
    if is_dense(model, plan):
        return (level_size(model) * levels) ** 2
    classes = np.size(model.service_rate)
    return jacobian.entries(classes, level_size(model) // classes, levels)


def choose(
    model: Farm, plan: Plan, levels: int | None, values_vary: bool, needed_depth: NeededDepth
) -> Plan:
    """The plan with its first depth, and those to go on to."""
    buffer = model.server_options.buffer or MAX_DEPTH
    _check_size(model, plan, min(levels or _FEWEST_LEVELS, buffer))
    if levels:
        return dataclasses.replace(plan, levels=min(levels, buffer), levels_given=True)
    depths = usual_depths(model, plan)
    first, may_deepen = _first_depth(model, plan, depths, values_vary, needed_depth)
    first = min(first, depths[-1])
    retries = tuple(depth for depth in depths if may_deepen and depth > first)
    return dataclasses.replace(plan, levels=first, retries=retries)


def for_recursion(levels: int | None) -> Plan:
    """Its measures need no depth. Only response times can ask for a greater one."""
    retries = () if levels else tuple(depth for depth in DEPTHS if depth > DEFAULT_LEVELS)
    return Plan("levels", None, levels or DEFAULT_LEVELS, levels is not None, retries)


def advice(status: Status, plan: Plan, needed_depth: NeededDepth) -> str:
    """What to do about too few levels, if that is seen to be the status."""
    if concrete_value(status.code) != Code.TOO_FEW_LEVELS:
        return ""
    model, tried = concrete_tree(status.model), plan.levels or 0
    assert model is not None
    needed = max(needed_depth(model) or 0, tried + 1)
    most = MAX_DENSE_SIZE // level_size(model) if is_dense(model, plan) else MAX_DEPTH
    if needed <= most:
        return ask_for_levels(needed + needed // 8, tried, most)
    if plan.servers is None:
        holder, remedy = "a state", "Lower the arrival rate"
    else:
        holder, remedy = "`servers`", "Leave out `servers`, or use `simulate`"
    return (
        f"Too few levels: the tail of the queues needs {needed:,} or more, and {holder} can hold "
        f"{most:,}. {remedy}."
    )


def ask_for_levels(needed: int, tried: int, most: int) -> str:
    levels = min(most, max(2 * tried, needed))
    return f"Too few levels to hold the tail of the queues. Pass `levels={levels}`."


def _check_size(model: Farm, plan: Plan, levels: int) -> None:
    if is_dense(model, plan) and (size := level_size(model) * levels) > MAX_DENSE_SIZE:
        cause = "equations of your own take" if plan.servers is None else "servers= takes"
        raise InputError(
            f"With {level_size(model)} classes and phases, and levels={levels}, the state would "
            f"hold {size:,} numbers, and {cause} {MAX_DENSE_SIZE:,} at most. Use fewer classes "
            "or phases, lower `levels`, or use `simulate`."
        )
    if jacobian_entries(model, plan, levels) > _MOST_GIVEN_ENTRIES:
        entries = partial(jacobian_entries, model, plan)
        most = bisect.bisect(range(1, levels), _MOST_GIVEN_ENTRIES, key=entries)
        raise InputError(
            f"levels={levels} is too large for {level_size(model):,} classes and phases: pass "
            f"{most:,} at most, or use fewer of those."
        )


def usual_depths(model: Farm, plan: Plan) -> list[int]:
    """Those that we may choose, in order."""
    size, buffer = level_size(model), model.server_options.buffer or MAX_DEPTH
    if is_dense(model, plan) or not model.is_described:
        most = min(MAX_DENSE_SIZE // size, MAX_DENSE_LEVELS)
        skips_first = size < _MANY_ENTRIES and plan.terms == 1
        depths = [min(depth, most) for depth in COSTLY_DEPTHS[skips_first:]]
    else:
        first, *others = DEPTHS if size < _MANY_ENTRIES else COSTLY_DEPTHS
        most = _MAX_ENTRIES * (1 if size < _MANY_ENTRIES else 4)
        depths = [first, *(x for x in others if jacobian_entries(model, plan, x) <= most)]
    most = MAX_DEPTH if model.has_one_attractor() else _MOST_FOLLOWED_LEVELS
    return sorted({min(depth, buffer, most) for depth in depths})


def _first_depth(
    model: Farm, plan: Plan, depths: list[int], values_vary: bool, needed_depth: NeededDepth
) -> tuple[int, bool]:
    """The depth to start from, and whether going deeper can help."""
    is_cheap = np.ndim(model.service_rate) == 0 and plan.servers is None
    if values_vary:
        return depths[0], True
    if not is_concrete(model):
        return DEFAULT_LEVELS if is_cheap else _COSTLY_DEFAULT_LEVELS // plan.terms, False
    if (needed := needed_depth(concrete_tree(model))) is None:
        is_cheap &= model.is_described and level_size(model) < _MANY_ENTRIES
        return DEFAULT_LEVELS if is_cheap else depths[0], True
    enough = [depth for depth in depths if depth >= needed]
    return (enough[0], True) if enough else (depths[0], False)


# Judging it.


def judge(model: Farm, state: State) -> tuple[Array, Array]:
    """Whether the cut changed this equilibrium, and whether queues pile up against it."""
    if model.holds_all(state.levels):
        return jnp.array(False), jnp.array(False)
    eps = epsilon(state)
    tail = abs(jnp.add(*state.from_zero()))
    last, jobs = tail[..., -1], tail[..., 1:].sum(-1)
    beyond = last * jnp.minimum(ratio(last, tail[..., -2]), 1)
    # Near saturation, the jobs that the cut turns away move the whole distribution.
    spare = jnp.maximum(model.pool(1 - tail[..., 1]), eps)
    enough = (beyond * state.levels <= eps**0.65 * spare * jobs).all()
    repaired_in_time = (_failed_queue_reaches_cut(model, state) <= eps**0.55).all()
    # Without a known capacity, the sign of trouble is that the last levels fill up.
    piles_up = repaired_in_time & _piles_up(model, tail) & (not model.is_described)
    return ~(enough & repaired_in_time), piles_up


def is_overloaded(model: Farm, state: State) -> Real:
    """Whether the queues have grown to the cut, from which they would never drain.

    A farm with one attractor is refused for its `load` before it is solved.
    """
    if model.has_one_attractor() or (load := model.load()) is None:
        return False
    return (load >= 1) & (jnp.add(*state.from_zero())[..., -1].max() * state.levels > 0.5)


def _piles_up(model: Farm, tail: Array) -> Array:
    levels, d1 = tail.shape[-1] - 1, model.routing.d1
    eighth = levels // 8
    top = tail[..., -eighth]
    below = tail[..., -2 * eighth] - top
    rises = ((top > _PILE_UP_RATIO * below) & (top > epsilon(tail) ** 0.5)).any()
    # With d1 just above 1, stable queues too may bunch at about log(1/spare) / log(d1).
    too_deep_to_bunch = (d1 == 1) | (levels * jnp.log(d1) > -_LOG_LEAST_SPARE)
    return rises & too_deep_to_bunch & (levels >= _PILE_UP_LEVELS)


def _failed_queue_reaches_cut(model: Farm, state: State) -> Array:
    """The chance that a server which fails with one job fills up before it is repaired.

    If failures are rare this is not in the tails, but it is in their derivatives.
    """
    server, (_, failed) = model.server_in(state), state.from_zero()
    arrivals, down = model.arrival_rate * server.to_failed[:-1], failed[..., :1]
    _, speed = jax.jvp(lambda r: model.repair.repairs(r, down), (0 * down,), (1 + 0 * down,))
    slowest_phase = jnp.minimum(-server.repair.generator.diagonal().max(), 1)
    repairs = model.repair_rate[..., None] * speed * slowest_phase
    return jnp.prod(arrivals / (arrivals + repairs), -1)


# Changing it.


def resized(state: State, levels: int, is_empty: bool = False) -> State:
    """The same farm with `levels` levels. Only empty ones can be dropped."""
    if levels < state.levels and not (is_empty or fits(state, levels)):
        raise InputError(f"levels={levels} is too few for initial. Pass {state.levels} or more.")

    def sized(tail: Real) -> Array:
        widths = [(0, 0)] * (tail.ndim - 1) + [(0, max(levels - state.levels, 0))]
        return jnp.pad(tail[..., :levels], widths)

    return state._replace(working=sized(state.working), failed=sized(state.failed))


def lengthened(result: Equilibrium) -> Equilibrium:
    """With tails as deep as the recursion summed them for the measures, if that can be seen."""
    reached = concrete_value(result.depth)
    if reached is None or reached < result.state.levels or not result.ok:
        return result
    if isinstance(result.state.working, jax.core.Tracer):  # under a bare `grad`: few depths
        levels = DEFAULT_LEVELS * 8 ** math.ceil(math.log((reached + 1) / DEFAULT_LEVELS, 8))
        return dataclasses.replace(result, state=_tails(result.model, levels))
    # Pieces of one size, joined on the host: no depth compiles anything new.
    pieces = [jax.device_get(result.state)]
    for _ in range(reached // (DEFAULT_LEVELS - 1)):
        last = taken(pieces[-1], -1)
        pieces.append(jax.device_get(_tails(result.model, DEFAULT_LEVELS, last)))
    state = jax.tree.map(lambda x, *rest: np.concat([x, *(y[1:] for y in rest)]), *pieces)
    return dataclasses.replace(result, state=jax.device_put(state))


_tails = program(recursion.tails, static_argnums=1)


def fits(state: State, levels: int) -> bool:
    """Whether the farm is seen to be empty beyond `levels`."""
    beyond = concrete_value(jnp.add(*state.from_zero())[..., levels + 1 :])
    return beyond is not None and bool((beyond <= epsilon(state)).all())
