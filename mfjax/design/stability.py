"""Finding a design that has an equilibrium, when the start has none."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from mfjax.design.box import Box, Layout, probes
from mfjax.design.problem import Problem
from mfjax.models.base import Model
from mfjax.numerics.tracing import as_floats, exact_products
from mfjax.solvers.equilibrium import solve

_COMFORTABLE_LOAD = 0.9
_STEPS = 400


def stable_start(problem: Problem, model: Model, box: Box, start: np.ndarray) -> np.ndarray:
    """A design with an equilibrium, or else the nearest to one that was found."""

    def solvable(x: np.ndarray) -> bool:
        result = solve(as_floats(model.assign(problem.layout.unpack(x))), problem.plan)
        return bool(result.ok)

    if jax.eval_shape(lambda model: model.load(), model) is not None:
        start, load = jax.device_get(_unload(problem.layout, model, box, start))
        if load >= 1 or solvable(start):
            return start
    return next(filter(solvable, probes(box).astype(start.dtype)), start)


@partial(jax.jit, static_argnums=0)
@exact_products
def _unload(layout: Layout, model: Model, box: Box, start: Array) -> tuple[Array, Array]:
    """Follow the load downhill until it is comfortable, or as low as it gets: x, and its load."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS), b1=0.5, b2=0.9, eps=1e-30)
    load_at = jax.value_and_grad(lambda x: model.assign(layout.unpack(x)).load())

    def step(carry: tuple) -> tuple:
        u, memory, best, least, count = carry
        x, dx = box.position(u)
        load, gradient = load_at(x)
        best, least = jnp.where(load < least, x, best), jnp.fmin(load, least)
        # On a bound of zero the load is infinite and has no slope: head for the middle.
        slope = gradient * dx / load
        update, memory = optimizer.update(jnp.where(jnp.isfinite(slope), slope, u - 0.5), memory)
        return jnp.clip(u + update, 0, 1), memory, best, least, count + 1

    u = box.coordinates(start)
    return lax.while_loop(
        lambda carry: (carry[3] > _COMFORTABLE_LOAD) & (carry[4] < _STEPS),
        step,
        (u, optimizer.init(u), box.position(u)[0], jnp.array(jnp.inf, u.dtype), 0),
    )[2:4]
