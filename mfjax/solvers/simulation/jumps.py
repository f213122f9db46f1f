"""Any population model, one transition at a time (Gillespie's algorithm)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.errors import InputError, SolveError
from mfjax.models.base import PopulationModel
from mfjax.numerics.tracing import PyTree, epsilon
from mfjax.solvers.simulation.process import Sample, whole_counts

_BLOCK = 2**11  # transitions in a call; sums that long stay accurate in float32
_RUNAWAY = 1e4  # times the size of the start


class _Lane(NamedTuple):
    counts: Array
    left: Array  # of the duration
    total: Sample
    events: Array
    lowest: Array  # rate, over the total; NaN once a rate is not finite
    stuck: Array


class JumpProcess:
    """Replications of a population of N objects."""

    def __init__(self, model: PopulationModel, servers: int, start: PyTree, keys: Array) -> None:
        self._model, self._size, self._start, self._keys = model, servers, start, keys
        self.events = self.work = self._calls = 0
        self.absorbed = False
        flat = np.asarray(ravel_pytree(start)[0])
        self._counts = np.tile(whole_counts(flat.astype(float), servers), (len(keys), 1)).astype(
            flat.dtype
        )
        self._limit = _RUNAWAY * servers * (1 + abs(flat).max())
        rate = float(jnp.sum(abs(jnp.asarray(model.transitions(start)[1]))))
        self.time_scale = 1 / rate if 0 < rate < np.inf else 1

    def average(self, duration: float) -> Sample:
        return jax.tree.map(lambda total: total / duration, self._run(duration))

    def observe(self, duration: float) -> Sample:
        self._run(duration)
        return jax.device_get(_samples(self._model, self._start, self._size, self._counts))

    def _run(self, duration: float) -> Sample:
        """Run for `duration`, and return the integrals over it."""
        left, total = np.full(len(self._keys), duration, self._counts.dtype), None
        while total is None or left.any():
            lanes = jax.device_get(
                _advance(
                    self._model,
                    self._start,
                    self._size,
                    self._counts,
                    left,
                    self._keys,
                    self._calls,
                )
            )
            self._check(lanes)
            piece = jax.tree.map(lambda x: x.astype(float), lanes.total)
            total = piece if total is None else jax.tree.map(np.add, total, piece)
            self._counts, left, self._calls = lanes.counts, lanes.left, self._calls + 1
            self.work = self.events = self.events + int(lanes.events.sum())
            self.absorbed |= bool(lanes.stuck.any())
        return total

    def _check(self, lanes: _Lane) -> None:
        name = type(self._model).__name__
        if (bad := ~(lanes.lowest >= -100 * epsilon(self._start))).any():
            raise InputError(
                f"{name}.transitions gave a rate that is negative or not finite, near the state "
                f"{lanes.counts[bad][0] / self._size}. A rate must vanish where its jump would "
                "leave the valid states."
            )
        if (abs(lanes.counts) > self._limit).any():
            raise SolveError(f"The state of {name} diverges. Record a shorter path with `times`.")


def _sample(model: PopulationModel, like: PyTree, x: Array) -> Sample:
    state = ravel_pytree(like)[1](x)
    return Sample(state, jax.tree.map(lambda m: jnp.asarray(m, x.dtype), model.moments(state)))


@jax.jit
def _samples(model: PopulationModel, like: PyTree, size: int, counts: Array) -> Sample:
    return jax.vmap(lambda row: _sample(model, like, row / size))(counts)


@jax.jit
def _advance(
    model: PopulationModel,
    like: PyTree,
    size: int,
    counts: Array,
    left: Array,
    keys: Array,
    call: int,
) -> _Lane:
    def run(counts: Array, left: Array, key: Array) -> _Lane:
        draws = jax.random.uniform(jax.random.fold_in(key, call), (_BLOCK, 2), counts.dtype)

        def step(lane: _Lane) -> _Lane:
            now = _sample(model, like, lane.counts / size)
            jumps, rates = (jnp.asarray(x, counts.dtype) for x in model.transitions(now.state))
            cumulative, (u, v) = jnp.cumsum(jnp.maximum(rates, 0)), draws[lane.events]
            rate = cumulative[-1]
            wait = jnp.where(rate > 0, -jnp.log1p(-u) / (size * rate), jnp.inf)
            # Waits have no memory, so one that outlasts the duration is simply dropped.
            happens, stay = wait < lane.left, jnp.minimum(wait, lane.left)
            lowest = jnp.where(
                jnp.isfinite(rates).all(), rates.min() / jnp.where(rate > 0, rate, 1), jnp.nan
            )
            return _Lane(
                lane.counts + happens * jumps[jnp.argmax(cumulative > v * rate)],
                lane.left - stay,
                jax.tree.map(lambda total, x: total + stay * x, lane.total, now),
                lane.events + happens,
                jnp.minimum(lane.lowest, lowest),
                rate == 0,
            )

        nothing = jax.tree.map(jnp.zeros_like, _sample(model, like, counts))
        start = _Lane(counts, left, nothing, jnp.int32(0), 0 * left, jnp.array(False))
        return lax.while_loop(lambda lane: (lane.left > 0) & (lane.events < _BLOCK), step, start)

    return jax.vmap(run)(counts, left, keys)
