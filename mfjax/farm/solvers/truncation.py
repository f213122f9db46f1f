"""The depths that a farm's state may have, at rest and along a path; and whether one was enough."""

import bisect
import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, spelt
from mfjax.core.result import Path
from mfjax.core.runtime.tracing import concrete_tree, concrete_value, epsilon, is_concrete
from mfjax.core.status import Code, first_of
from mfjax.core.tails import DEFAULT_LEVELS, MAX_LEVELS, State, fits, resized
from mfjax.farm.fleet import Fleet
from mfjax.farm.model import MAX_DEPTH, Farm
from mfjax.farm.solvers import depth, finite, recursion
from mfjax.farm.solvers.backlog import backlog_of
from mfjax.farm.solvers.depth import is_dense, jacobian_entries, level_size
from mfjax.meanfield.plan import Depths, Plan, ask_for_levels, with_retries
from mfjax.meanfield.queue_states import QueueTruncation
from mfjax.meanfield.refined_path import MAX_PATH_SIZE
from mfjax.meanfield.strategies import CutOff, Method, PathRun

_DEPTHS = 32, 128, 1024, 8192, 65_536, 262_144
_COSTLY_DEPTHS = 16, 32, 64, 128, 256, 512, 768, 1024, 2048, 4096  # where solves outlast compiling
_MANY_ENTRIES = 40  # in a level, from which a depth is costly
_COSTLY_DEFAULT_LEVELS = 64  # for fleets and `servers=`, when the values are not concrete

_MAX_DENSE_SIZE = 4096  # of a state whose Jacobian is formed whole
_MAX_GIVEN_ENTRIES = 2**28  # of a Jacobian's blocks: 2 GB
# The next three hold only for depths that we choose.
_MAX_ENTRIES = 2**23  # of a Jacobian's blocks; a solve holds a dozen
_MAX_DENSE_LEVELS = 1024
_MAX_INTEGRATED_LEVELS = 8192  # of a path, and of an equilibrium that is found along one
_FIRST_DENSE_LEVELS = 32  # of a path whose steps each take dense matrices


class FarmTruncation(QueueTruncation[Farm]):
    def depths(self, method: Method, model: Farm, plan: Plan, given: int | None) -> Depths:
        if recursion.sums_whole_tail(model, plan):  # only response times can ask for more
            return Depths(_DEPTHS[1:], DEFAULT_LEVELS, 0, None)
        buffer, ladder = model.server_options.buffer, usual_ladder(model, plan)
        _check_size(model, plan, min(given or _COSTLY_DEPTHS[0], buffer or MAX_LEVELS))
        is_cheap = np.ndim(model.service_rate) == 0 and plan.servers is None
        when_traced = DEFAULT_LEVELS if is_cheap else _COSTLY_DEFAULT_LEVELS // plan.terms
        if plan.values_vary or not is_concrete(model):
            return Depths(ladder, when_traced, 0 if plan.values_vary else None, buffer)
        if plan.terms == 2 and not (given and given <= finite.second_levels(model)):
            needed = _needed_by_two_terms(method, concrete_tree(model))
        else:
            needed = None if given else recursion.needed_depth(concrete_tree(model))
        is_cheap &= model.is_described and level_size(model) < _MANY_ENTRIES
        return Depths(
            ladder, when_traced, needed or min(DEFAULT_LEVELS, ladder[-1]) * is_cheap, buffer
        )

    def advice(self, model: Farm, plan: Plan) -> str:
        tried = plan.levels or 0
        needed = max(recursion.needed_depth(model) or 0, tried + 1)
        most = _MAX_DENSE_SIZE // level_size(model) if is_dense(model, plan) else MAX_DEPTH
        if needed <= most:
            return ask_for_levels(needed + needed // 8, tried, most)
        if plan.servers is None:
            holder, remedy = "a state", "Lower the arrival rate"
        else:
            holder, remedy = (
                f"{spelt('servers')}",
                f"Leave out {spelt('servers')}, or use {spelt('simulate')}",
            )
        return (
            f"Too few levels: the tail of the queues needs {needed:,} or more, and {holder} can "
            f"hold {most:,}. {remedy}."
        )


def usual_ladder(model: Farm, plan: Plan) -> list[int]:
    size = level_size(model)
    if is_dense(model, plan):
        most = min(_MAX_DENSE_SIZE // size, _MAX_DENSE_LEVELS)
        skips_first = size < _MANY_ENTRIES and plan.terms == 1
        return [min(x, most) for x in _COSTLY_DEPTHS[skips_first:]]
    first, *others = _DEPTHS if size < _MANY_ENTRIES else _COSTLY_DEPTHS
    most = _MAX_ENTRIES * (1 if size < _MANY_ENTRIES else 4)
    if not (model.is_described and model.has_one_attractor()):
        others = [x for x in others if x <= _MAX_INTEGRATED_LEVELS]
    return [first, *(x for x in others if jacobian_entries(model, plan, x) <= most)]


def _check_size(model: Farm, plan: Plan, levels: int) -> None:
    if is_dense(model, plan) and (size := level_size(model) * levels) > _MAX_DENSE_SIZE:
        cause = (
            "equations of your own take" if plan.servers is None else f"{spelt('servers')} takes"
        )
        raise InputError(
            f"With {level_size(model)} classes and phases, and {spelt('levels', levels)}, the "
            f"state would hold {size:,} numbers, and {cause} {_MAX_DENSE_SIZE:,} at most. Use "
            f"fewer classes or phases, lower {spelt('levels')}, or use {spelt('simulate')}."
        )
    if (entries := partial(jacobian_entries, model, plan))(levels) > _MAX_GIVEN_ENTRIES:
        most = bisect.bisect(range(1, levels), _MAX_GIVEN_ENTRIES, key=entries)
        raise InputError.of(
            "levels",
            str(levels),
            f"is too large for {level_size(model):,} classes and phases: pass {most:,} at most, "
            "or use fewer of those.",
        )


def _needed_by_two_terms(method: Method, model: Any) -> int | None:
    """From the mean field, which is far quicker to compile at one depth after another.

    A tail that is too long for the second term is refused here.
    """
    plan = method.planned(model, Plan("levels"), None)
    result, plan = with_retries(partial(method.solve, model), plan)
    if not result.ok:
        return None
    tails = np.add(*jax.device_get(method.finder.completed(result, plan).state.from_zero()))
    tail = tails.reshape(-1, tails.shape[-1]).max(0)[1:]
    finite.check_levels(model, tail)
    return int((tail > epsilon(model) ** 0.75).sum()) + 2


class FarmCutOff(CutOff[Farm]):
    def verdict(self, model: Farm, start: State, state: State, code: Array) -> tuple[Array, Any]:
        cut_short, piles_up = depth.judge(model, state)
        swamped = self.swamped(model, state, code, cut_short)
        is_unstable = depth.is_overloaded(model, state) | (swamped is not None and swamped.any())
        cases = (piles_up, Code.NO_EQUILIBRIUM), (cut_short, Code.TOO_FEW_LEVELS)
        return first_of((is_unstable, Code.UNSTABLE), *cases), swamped

    def swamped(self, model: Any, state: State, code: Array, cut_short: Array) -> Array | None:
        return None

    def most_held(self, start: State) -> int:
        return start.levels

    def deep_enough_plan(self, model: Farm, plan: Plan, start: State) -> Plan:
        if model.has_one_attractor() or plan.levels is None:
            return plan
        ladder = [x for x in (plan.levels, *plan.retries) if fits(start, x)]
        first, *retries = ladder or [start.levels]
        initial = resized(start, first)
        return dataclasses.replace(plan, levels=first, retries=(*retries,), initial=initial)

    def deep_enough_path(self, model: Farm, run: PathRun, start: State) -> Path:
        """A path that has outgrown its levels skips those that cannot do."""
        depths = _path_depths(model, run, start)
        most, levels = depths.ladder[-1], depths.to_try()[0]
        while True:
            path = run.integrate(resized(start, levels, run.starts_as_usual))
            if concrete_value(path.code) != Code.TOO_FEW_LEVELS:
                return path
            needed, refusal = levels + 1.0, ""
            if model.is_described and model.has_usual_cycle and run.can_retry and levels < most:
                needed, refusal = backlog_of(*run.sampled(), run.is_stiff, most)
            if run.terms and (refusal or max(needed, levels + 1) > most):
                advice = (
                    f"Too few levels: the queues outgrow the {most:,} that a path with "
                    f"{spelt('servers')} holds. Leave out {spelt('servers')}, or use "
                    f"{spelt('simulate')}."
                )
                return dataclasses.replace(path, _explanation=advice)
            if refusal:
                advice = (
                    f"Too few levels: {refusal}. Or pass {spelt('levels', int(2 * needed))}, and "
                    "wait."
                )
                return dataclasses.replace(path, _explanation=advice)
            if levels >= most:
                return path
            levels = depths._replace(needed=min(max(np.ceil(needed), levels + 1), most)).to_try()[0]


class FleetCutOff(FarmCutOff):
    def swamped(self, model: Fleet, state: State, code: Array, cut_short: Array) -> Array | None:
        """The classes whose queues grow without bound."""
        if not model.is_described:
            return None
        return jnp.where(code == Code.UNSTABLE, model.swamped(), model.swamped(state) & cut_short)


def _path_depths(model: Farm, run: PathRun, start: State) -> Depths:
    first, most, growth = max(DEFAULT_LEVELS, start.levels), _MAX_INTEGRATED_LEVELS, 4
    if run.terms:
        # With options, the servers that are failed and empty take a part of one more level.
        most = max(MAX_PATH_SIZE[run.terms] // level_size(model) - (not model.is_plain), 2)
        firsts = (min(x, most) for x in _COSTLY_DEPTHS if x >= _FIRST_DENSE_LEVELS // run.terms)
        enough = (x for x in firsts if run.starts_as_usual or fits(start, x))
        first, growth = next(enough, start.levels), 2
    elif run.is_stiff and not model.is_banded():
        is_short = run.can_retry and fits(start, _FIRST_DENSE_LEVELS)
        first, most = _FIRST_DENSE_LEVELS if is_short else first, _MAX_DENSE_LEVELS
    ladder = [min(first * growth**i, max(most, first)) for i in range(10)]
    return Depths(ladder, first, first, model.server_options.buffer)
