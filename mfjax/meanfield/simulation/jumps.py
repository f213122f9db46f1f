"""Any population model, one transition at a time (Gillespie's algorithm)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, SolveError
from mfjax.core.model import PopulationModel
from mfjax.core.runtime.jaxprs import with_ties
from mfjax.core.runtime.tracing import PyTree, epsilon, exact_products
from mfjax.meanfield.simulation import linearisation
from mfjax.meanfield.simulation.process import Sample, TimeScales
from mfjax.meanfield.simulation.rounding import starting_counts
from mfjax.meanfield.simulation.statistics import flattened

_BLOCK = 2**11  # transitions in a call; sums that long stay accurate in float32
_RUNAWAY = 1e4  # times the size of the start
_MOST_OBJECTS = {"float32": 2**24, "float64": 10**9}  # float32 cannot count beyond that
_MOST_LINEARISED = 32  # replications whose states the slopes are averaged over


class _Population(NamedTuple):
    """A model of `size` objects. `like` has the structure of its state."""

    model: PopulationModel
    like: PyTree
    size: int

    @exact_products
    def at(self, counts: Array) -> tuple[Sample, Array]:
        """The state, moments and rates at `counts`, and the jumps."""

        def evaluate(x: Array) -> tuple[Sample, Array]:
            state = ravel_pytree(self.like)[1](x)
            jumps, rates = (jnp.asarray(part, x.dtype) for part in self.model.transitions(state))
            moments = jax.tree.map(lambda m: jnp.asarray(m, x.dtype), self.model.moments(state))
            return Sample(state, moments, rates), jumps

        # Room for the rounding of a long sum, and well below the share of one object.
        tolerance = jnp.minimum(epsilon(counts) ** 0.8, 0.01 / self.size + 2 * epsilon(counts))
        sample, jumps = with_ties(evaluate, tolerance)(counts / self.size)
        return sample._replace(rates=self.size * sample.rates), jumps


class _Replication(NamedTuple):
    counts: Array
    left: Array  # of the duration
    total: Sample
    events: Array
    lowest: Array  # rate, over the total; NaN once a rate is not finite
    stuck: Array


class JumpProcess:
    """Replications of a population of N objects."""

    steps_a_minute = 5 * 10**7
    period = 0.0

    def __init__(self, model: PopulationModel, servers: int, start: PyTree, keys: Array) -> None:
        flat = np.asarray(ravel_pytree(start)[0])
        if servers > (most := _MOST_OBJECTS[flat.dtype.name]):
            raise InputError.of(
                "servers",
                str(servers),
                f"is more than can be simulated: pass {most:,} at most in {flat.dtype.name}. For "
                "so many, use `equilibrium` or `trajectory`.",
            )
        self._population, self._keys = _Population(model, start, servers), keys
        self.events = self.work = self._calls = 0
        self.absorbed = False

        # The start, and states around it that show which transitions can happen at all.
        nearby = flat + np.random.default_rng(0).random((4, len(flat))) / len(flat)
        counts = servers * np.vstack([flat, nearby]).astype(flat.dtype)
        around, jumps = jax.device_get(_observe(self._population, counts))
        self._jumps = jumps[0].astype(float)
        first = starting_counts(flat, servers, self._jumps, around.rates.any(0))
        self._counts = np.tile(first.astype(flat.dtype), (len(keys), 1))
        self._limit = _RUNAWAY * servers * (1 + abs(flat).max())
        rate = float(abs(around.rates[0]).sum()) / servers
        self.time_scale = 1 / rate if 0 < rate < np.inf else 1
        self.step_rate = servers * len(keys) / self.time_scale

    def average(self, duration: float) -> Sample:
        sample = jax.tree.map(lambda total: total / duration, self._run(duration))
        self.step_rate = float(sample.rates.sum())
        return sample

    def observe(self, duration: float) -> Sample:
        self._run(duration)
        return jax.device_get(_observe(self._population, self._counts)[0])

    def switch_among(self, models: list) -> Callable[[int | None], None]:
        own = self._population

        def switch(index: int | None) -> None:
            self._population = own if index is None else own._replace(model=models[index])

        return switch

    def least_half_widths(self, duration: float) -> dict[str, float]:
        return {}

    def time_scales(self, sample: Sample, duration: float) -> TimeScales:
        size, moments = self._population.size, flattened(sample.moments)
        slopes = _slopes(self._population, self._counts[:_MOST_LINEARISED])
        by_rate, by_moment = (np.asarray(x, float).T for x in slopes)
        linear = linearisation.Linearisation(
            jumps=self._jumps,
            rates=np.maximum(sample.rates.mean(0), 0) / size,
            rate_slopes=by_rate / size,
            moment_slopes=by_moment,
            resolution=10 * epsilon(self._counts) ** 0.5,
        )
        errors = moments.std(0, ddof=1) / np.sqrt(len(moments))
        return linearisation.time_scales(linear, errors, size * len(moments), duration)

    def _run(self, duration: float) -> Sample:
        """Run for `duration`, and return the integrals over it."""
        left, total = np.full(len(self._keys), duration, self._counts.dtype), None
        while total is None or left.any():
            runs = _advance(self._population, self._counts, left, self._keys, self._calls)
            self._check(runs := jax.device_get(runs))
            piece = jax.tree.map(lambda x: x.astype(float), runs.total)
            total = piece if total is None else jax.tree.map(np.add, total, piece)
            self._counts, left = runs.counts, runs.left
            self._calls += 1
            self.work = self.events = self.events + int(runs.events.sum())
            self.absorbed |= bool(runs.stuck.any())
        return total

    def _check(self, runs: _Replication) -> None:
        model, like, size = self._population
        name = type(model).__name__
        if (bad := ~(runs.lowest >= -100 * epsilon(like))).any():
            raise InputError(
                f"{name}.transitions gave a rate that is negative or not finite, near the state "
                f"{runs.counts[bad][0] / size}. A rate must vanish where its jump would "
                "leave the valid states."
            )
        if (abs(runs.counts) > self._limit).any():
            raise SolveError(f"The state of {name} diverges. Record a shorter path with `times`.")


@jax.jit
def _observe(population: _Population, counts: Array) -> tuple[Sample, Array]:
    return jax.vmap(population.at)(counts)


@jax.jit
def _slopes(population: _Population, counts: Array) -> tuple[Array, Array]:
    """How one more object in each entry changes the rates and the moments, on average.

    Unlike derivatives at the mean state, such differences see thresholds.
    """

    def values(counts: Array) -> tuple[Array, Array]:
        sample = population.at(counts)[0]
        return sample.rates, ravel_pytree(sample.moments)[0]

    before = jax.vmap(values)(counts)

    def along(axis: Array) -> tuple[Array, Array]:
        step = jnp.ceil(epsilon(counts) ** 0.5 * (abs(counts) + 1).sum(1, keepdims=True))
        after = jax.vmap(values)(counts + step * axis)
        slopes = jax.tree.map(lambda a, b: (a - b) * population.size / step, after, before)
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0).mean(0), slopes)

    return lax.map(along, jnp.eye(counts.shape[1], dtype=counts.dtype))


@jax.jit
def _advance(
    population: _Population, counts: Array, left: Array, keys: Array, call: int
) -> _Replication:
    def run(counts: Array, left: Array, key: Array) -> _Replication:
        draws = jax.random.uniform(jax.random.fold_in(key, call), (_BLOCK, 2), counts.dtype)

        def step(run: _Replication) -> _Replication:
            now, jumps = population.at(run.counts)
            cumulative = jnp.cumsum(jnp.maximum(now.rates, 0))
            rate, (u, v) = cumulative[-1], draws[run.events]
            wait = jnp.where(rate > 0, -jnp.log1p(-u) / rate, jnp.inf)
            # Waits have no memory, so one that outlasts the duration is simply dropped.
            happens, stay = wait < run.left, jnp.minimum(wait, run.left)
            lowest = now.rates.min() / jnp.where(rate > 0, rate, 1)
            lowest = jnp.where(jnp.isfinite(now.rates).all(), lowest, jnp.nan)
            return _Replication(
                counts=run.counts + happens * jumps[jnp.argmax(cumulative > v * rate)],
                left=run.left - stay,
                total=jax.tree.map(lambda total, x: total + stay * x, run.total, now),
                events=run.events + happens,
                lowest=jnp.minimum(run.lowest, lowest),
                stuck=rate == 0,
            )

        nothing = jax.tree.map(jnp.zeros_like, population.at(counts)[0])
        start = _Replication(counts, left, nothing, jnp.int32(0), 0 * left, jnp.array(False))
        return lax.while_loop(lambda run: (run.left > 0) & (run.events < _BLOCK), step, start)

    return jax.vmap(run)(counts, left, keys)
