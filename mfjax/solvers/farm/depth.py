"""The depth of a farm's state: choosing it, judging whether it was enough, and changing it.

Queues have no bound, but a state has. A farm that is cut off comes to rest even if the real
one does not, so every result is judged by what the cut did to it.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError
from mfjax.models.farm import DEFAULT_LEVELS, Farm
from mfjax.models.tails import Tails, levels_of
from mfjax.numerics.elementary import ratio
from mfjax.numerics.tracing import Real, can_see, epsilon, visible, visible_tree
from mfjax.solvers.farm import recursion
from mfjax.solvers.plan import Plan
from mfjax.solvers.result import Equilibrium, Path
from mfjax.solvers.status import Code, Status

NeededDepth = Callable[[Any], int | None]

DEPTHS = (32, 64, 128, 256, 512, 768, 1024)
"""Those that an equilibrium tries when none is given. Each compiles anew, so they are few."""

MAX_DENSE_SIZE = 4096
"""The largest state for which a Jacobian is formed whole: by the ODE, and by `servers=`."""

_MAX_BLOCK_ENTRIES = 2**25  # of a fleet's Jacobian, at a depth that we choose: 256 MB a copy
_COSTLY_DEFAULT_LEVELS = 64  # for fleets and `servers=`, when the values cannot be seen
_FEWEST_LEVELS = 16
_MANY_CLASSES = 20  # from which solving takes longer than compiling another depth

_PATH_GROWTH = 4  # of the depth from one attempt to the next, each of which compiles
_MAX_PATH_LEVELS = 8192
_FIRST_STIFF_LEVELS, _MAX_STIFF_LEVELS = 32, 1024  # each implicit step factors a dense matrix

_PILE_UP_LEVELS = 64  # with fewer, a stable tail can look like a pile
_PILE_UP_RATIO = 1.5  # of the servers in the last eighth of the levels to those in the one before
_LOG_LEAST_SPARE = -16  # no stable farm with more spare capacity bunches as deep as the cut


# Choosing it for an equilibrium.


def is_dense(plan: Plan) -> bool:
    """Whether the plan forms the whole Jacobian."""
    return plan.method == "ode" or plan.servers is not None


def jacobian_entries(model: Farm, plan: Plan) -> int:
    classes, block = np.size(model.service_rate), (2 * (plan.levels or 0)) ** 2
    return classes**2 * block if is_dense(plan) else classes * block


def choose(
    model: Farm, plan: Plan, levels: int | None, values_vary: bool, needed_depth: NeededDepth
) -> Plan:
    """The plan with its first depth, and those to go on to."""
    most = _most_levels(model, plan, levels)
    if levels:
        return dataclasses.replace(plan, levels=levels, levels_given=True)
    first, may_deepen = _first_depth(model, plan, values_vary, needed_depth)
    retries = tuple(depth for depth in DEPTHS if may_deepen and first < depth <= most)
    return dataclasses.replace(plan, levels=min(first, most), retries=retries)


def advice(status: Status, plan: Plan, needed_depth: NeededDepth) -> str:
    """What to do about too few levels, if that is seen to be the status of a dense solve."""
    if not is_dense(plan) or visible(status.code) != Code.TOO_FEW_LEVELS:
        return ""
    model, tried = visible_tree(status.model), plan.levels or 0
    assert model is not None
    most, needed = _most_levels(model, plan, tried), max(needed_depth(model) or 0, tried + 1)
    if needed <= most:
        levels = min(most, max(2 * tried, needed + needed // 8))
        return f"Too few levels to hold the tail of the queues. Pass `levels={levels}`."
    option = "`method='ode'`" if plan.servers is None else "`servers`"
    remedy = f"Leave out {option}" if model.is_described else "Lower the arrival rate"
    return (
        f"Too few levels: the tail of the queues needs {needed:,} or more, and {option} can hold "
        f"{most:,}. {remedy}{'' if plan.servers is None else ', or use `simulate`'}."
    )


def rank(parameters: Mapping[str, Real]) -> np.ndarray:
    """A rough guess at how deep the tails of many supermarkets go, as a byte each.

    A tail falls as exp(-decay (d1^k - 1) / (d1 - 1)), and is summed down to about exp(-20).
    """
    with np.errstate(all="ignore"):
        p = {name: np.asarray(x, np.float32) for name, x in parameters.items()}
        odds = p["failure_rate"] / (p["repair_rate"] * p.get("d2", 1))
        load = p["arrival_rate"] / p["service_rate"] * (1 + odds)
        decay = np.maximum(-np.log(load), 0.01)
        growth = p["d1"] - np.float32(0.999)
        depth = np.log(1 + 20 * growth / decay) / np.log(1 + growth)
        return (24 * np.log(1 + depth)).astype(np.uint8)  # the deepest guess is below 256


def _most_levels(model: Farm, plan: Plan, levels: int | None) -> int:
    classes = np.size(model.service_rate)
    if not is_dense(plan):
        return max(int((_MAX_BLOCK_ENTRIES / classes) ** 0.5 / 2), _FEWEST_LEVELS)
    if (size := 2 * classes * (levels or _FEWEST_LEVELS)) > MAX_DENSE_SIZE:
        raise InputError(
            f"With {classes} classes and levels={levels or _FEWEST_LEVELS} the state would hold "
            f"{size:,} numbers, and method='ode' and servers= take {MAX_DENSE_SIZE:,} at most. "
            "Merge classes, lower `levels`, or use the default method or `simulate`."
        )
    return MAX_DENSE_SIZE // (2 * classes)


def _first_depth(
    model: Farm, plan: Plan, values_vary: bool, needed_depth: NeededDepth
) -> tuple[int, bool]:
    """The depth to start from, and whether going deeper can help."""
    least = DEPTHS[0] if np.size(model.service_rate) < _MANY_CLASSES else _FEWEST_LEVELS
    if values_vary:
        return least, True
    if not can_see(model):
        cheap = np.ndim(model.service_rate) == 0 and plan.servers is None
        return DEFAULT_LEVELS if cheap else _COSTLY_DEFAULT_LEVELS, False
    if (needed := needed_depth(visible_tree(model))) is None:
        return least, True
    enough = [depth for depth in DEPTHS if depth >= needed]
    return (enough[0], True) if enough else (least, False)


# Judging it.


def judge(model: Farm, state: Tails, refined: bool) -> tuple[Array, Array]:
    """Whether the cut changed this equilibrium, and whether queues pile up against it."""
    eps = epsilon(state)
    tail = abs(jnp.add(*state.from_zero()))
    last, jobs = tail[..., -1], tail[..., 1:].sum(-1)
    beyond = last * jnp.minimum(ratio(last, tail[..., -2]), 1)
    # Near saturation, the jobs that the cut turns away move the whole distribution.
    spare = jnp.maximum(model.pool(1 - tail[..., 1]), eps)
    enough = (beyond * state.levels <= eps**0.65 * spare * jobs).all()
    if refined:  # the correction reaches a level further than the mean field does
        enough &= (last <= eps**0.5).all()
    repaired_in_time = (_failed_queue_reaches_cut(model, state) <= eps**0.55).all()
    # Without a known capacity, the sign of trouble is that the last levels fill up.
    piles_up = repaired_in_time & _piles_up(model, tail) & (not model.is_described)
    return ~(enough & repaired_in_time), piles_up


def occupied(state: Tails) -> Array:
    """A weight for each entry that fades out the levels which no server reaches.

    There s^d bends without bound if d < 2, which the 1/N term must not see.
    """
    tail = abs(jnp.add(*state))
    return jnp.tile((tail / (tail + epsilon(state) ** 1.25)).ravel(), 2)


def _piles_up(model: Farm, tail: Array) -> Array:
    levels, d1 = tail.shape[-1] - 1, model.routing.d1
    eighth = levels // 8
    top = tail[..., -eighth]
    below = tail[..., -2 * eighth] - top
    rises = ((top > _PILE_UP_RATIO * below) & (top > epsilon(tail) ** 0.5)).any()
    # With d1 just above 1, stable queues too may bunch at about log(1/spare) / log(d1).
    too_deep_to_bunch = (d1 == 1) | (levels * jnp.log(d1) > -_LOG_LEAST_SPARE)
    return rises & too_deep_to_bunch & (levels >= _PILE_UP_LEVELS)


def _failed_queue_reaches_cut(model: Farm, state: Tails) -> Array:
    """The chance that a server which fails with one job fills up before it is repaired.

    If failures are rare this is not in the tails, but it is in their derivatives.
    """
    _, to_failed = model.routing.intensities(levels_of(model.pool_tails(state)))
    arrivals = model.arrival_rate * jnp.broadcast_to(to_failed, state.levels)
    down = state.failed[..., :1]
    _, speed = jax.jvp(lambda r: model.repair.repairs(r, down), (0 * down,), (1 + 0 * down,))
    return jnp.prod(arrivals / (arrivals + model.repair_rate[..., None] * speed), -1)


# Changing it.


def resized(state: Tails, levels: int) -> Tails:
    """The same farm with `levels` levels. Only empty ones can be dropped."""
    if levels >= state.levels:
        widths = [(0, 0)] * (state.working.ndim - 1) + [(0, levels - state.levels)]
        return jax.tree.map(lambda tail: jnp.pad(tail, widths), state)
    if not _fits(state, levels):
        raise InputError(f"levels={levels} is too few for initial. Pass {state.levels} or more.")
    return jax.tree.map(lambda tail: tail[..., :levels], state)


def deep_enough_path(
    integrate: Callable[[Tails], Path], start: Tails, stiff: bool, can_retry: bool
) -> Path:
    """Integrate again with more levels, while the cut is seen to lose jobs."""
    levels = max(DEFAULT_LEVELS, start.levels)
    if stiff and can_retry and _fits(start, _FIRST_STIFF_LEVELS):
        levels = _FIRST_STIFF_LEVELS
    most = _MAX_STIFF_LEVELS if stiff else _MAX_PATH_LEVELS
    while True:
        path = integrate(resized(start, levels))
        if visible(path.code) != Code.TOO_FEW_LEVELS or levels >= most:
            return path
        levels = min(_PATH_GROWTH * levels, most)


def lengthened(result: Equilibrium) -> Equilibrium:
    """With tails as deep as the recursion summed them for the measures, if that can be seen."""
    reached = visible(result.depth)
    if reached is None or reached < result.state.levels or not result.ok:
        return result
    if isinstance(result.state.working, jax.core.Tracer):  # under a bare `grad`: few depths
        levels = DEFAULT_LEVELS * 8 ** math.ceil(math.log((reached + 1) / DEFAULT_LEVELS, 8))
        return dataclasses.replace(result, state=_tails(result.model, levels))
    # Pieces of one size, joined on the host: no depth compiles anything new.
    pieces = [jax.device_get(result.state)]
    for _ in range(reached // (DEFAULT_LEVELS - 1)):
        last = jax.tree.map(lambda x: x[-1], pieces[-1])
        pieces.append(jax.device_get(_tails(result.model, DEFAULT_LEVELS, last)))
    state = jax.tree.map(lambda x, *rest: np.concat([x, *(y[1:] for y in rest)]), *pieces)
    return dataclasses.replace(result, state=jax.device_put(state))


_tails = jax.jit(recursion.tails, static_argnums=1)


def _fits(state: Tails, levels: int) -> bool:
    """Whether the farm is seen to be empty beyond `levels`."""
    beyond = visible(jnp.add(*state)[..., levels:])
    return beyond is not None and bool((beyond <= epsilon(state)).all())
