"""Phase one: finding a design that has an equilibrium, when the start has none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.model import Model
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, exact_products
from mfjax.design.formulation import Problem
from mfjax.design.scaling import Box, probes

_SAFE_LOAD = 0.9  # far enough from saturation for a descent to begin
_STEPS = 400
_FIRST_STEP = 0.05  # in the unit box; with the steps, enough to cross it ten times


class _Iterate(NamedTuple):
    u: Array
    memory: PyTree
    best: Array
    least_load: Array
    steps: Real


def stable_start(
    problem: Problem, model: Model, box: Box, start: np.ndarray, is_usable: Callable[[Any], bool]
) -> np.ndarray:
    """A design from which a descent can begin, or else the nearest to one that was found."""
    if jax.eval_shape(problem.load, model) is not None:
        start, load = jax.device_get(_lower_load(problem, model, box, start))
        if load >= 1 or is_usable(start):
            return start
    return next(filter(is_usable, probes(box).astype(start.dtype)), start)


@program
@exact_products
def _lower_load(problem: Problem, model: Model, box: Box, start: Array) -> tuple[Array, Array]:
    """Follow the load downhill until it is safe, or as low as it gets: x, and its load."""
    import optax

    # Adam with short memories and no epsilon: steps of a fixed length, whatever the slope.
    lengths = optax.cosine_decay_schedule(_FIRST_STEP, _STEPS)
    optimizer = optax.adam(lengths, b1=0.5, b2=0.9, eps=1e-30)
    load_at = jax.value_and_grad(lambda x: problem.load(model.assign(problem.layout.design(x))))

    def step(last: _Iterate) -> _Iterate:
        x, dx = box.position(last.u)
        load, gradient = load_at(x)
        # On a bound of zero the load is infinite and has no slope: head for the middle.
        slope = gradient * dx / load
        slope = jnp.where(jnp.isfinite(slope), slope, last.u - 0.5)
        update, memory = optimizer.update(slope, last.memory)
        return _Iterate(
            u=jnp.clip(last.u + update, 0, 1),
            memory=memory,
            best=jnp.where(load < last.least_load, x, last.best),
            least_load=jnp.fmin(load, last.least_load),
            steps=last.steps + 1,
        )

    u = box.coordinates(start)
    first = _Iterate(u, optimizer.init(u), box.position(u)[0], jnp.array(jnp.inf, u.dtype), 0)
    last = lax.while_loop(
        lambda it: (it.least_load > _SAFE_LOAD) & (it.steps < _STEPS), step, first
    )
    return last.best, last.least_load
