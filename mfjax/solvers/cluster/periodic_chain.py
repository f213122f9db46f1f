"""The number of a cluster's servers that are down, when failures or repairs follow a cycle.

The chance that at least n are down obeys a linear ODE, whose cycle is found as any other is.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.models.base import Model
from mfjax.models.parameters import parameter
from mfjax.models.tails import masses
from mfjax.queueing import servers_down
from mfjax.queueing.servers_down import Chain, Law
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, epsilon
from mfjax.solvers.general.finder import OdeFinder
from mfjax.solvers.plan import Plan
from mfjax.solvers.status import Code, first_failure, first_of
from mfjax.solvers.strategies import Measures, Method, States

OF_THE_CHAIN = "servers", "mtbf", "mttr", "technicians"
"""The parameters whose change within a period moves the chain."""

SIZES = 64, 256, 1024, 4096, 8192
"""The numbers of states that a chain may hold. Each compiles anew."""

_ALL_STATES_UP_TO = 1024  # then a search or a sweep cannot leave them
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)  # of the gamma variable
_UNLIKELY = 1e-9  # a chance that the states may leave out
_DEVIATIONS = 8  # of the failures in a period, by which the states reach further
_SMALL_CHANCE = 1e-4  # below this, errors count as absolute


class _Chain(Model):
    """Its state is the chance that more than `first` + i are down, for each i."""

    servers: Real
    mtbf: Real
    mttr: Real
    first: Real
    wave: Real  # the factor on the failure rate
    technicians: Real = parameter(positive=True)
    smooths_crew: bool = False

    def initial_state(self) -> Array:
        raise NotImplementedError("The caller chooses the states.")

    def _rates(self, state: Array) -> tuple[Array, Array]:
        """Into each tail by a failure, and out of it by a repair."""
        counts = self.first + jnp.arange(len(state), dtype=state.dtype)
        failures = jnp.maximum(self.servers - counts, 0) * self.wave / self.mtbf
        attended = jnp.minimum(counts + 1, self.technicians)
        # A part-time technician makes a kink at each whole one, along which a descent crawls.
        if self.smooths_crew:  # by a cubic, which leaves whole numbers of technicians as they are
            short = jnp.minimum(counts + 1 - attended, 1)
            attended += short * (1 - short) ** 2
        return failures, attended / self.mttr

    def vector_field(self, state: Array) -> Array:
        (failures, repairs), chances = self._rates(state), _chances(state)
        return failures * chances[:-1] - repairs * chances[1:]

    def jacobian_solver(self, state: Array, shift: Real = 0) -> Callable[[Array], Array]:
        failures, repairs = self._rates(state)
        bands = failures.at[0].set(0), -failures - repairs - shift, repairs.at[-1].set(0)
        return lambda right: lax.linalg.tridiagonal_solve(*bands, right[:, None])[:, 0]

    def conserved_directions(self, state: Array) -> Real:
        return np.zeros((0, len(state)))

    def has_one_attractor(self) -> bool:
        return True

    def measures(self, state: Array) -> dict[str, Real]:
        return {}


class _LinearMeasures(Measures):
    def are_linear(self, model: Model) -> bool:
        return True


class _Chances(States):
    def negligible(self, start: Array) -> float:
        return max(_SMALL_CHANCE, epsilon(start) ** 0.5)


_METHOD = Method(OdeFinder(), states=_Chances(), measures=_LinearMeasures())


def moves(model: Any) -> bool:
    """Whether the chain of a periodic cluster changes within the period."""
    return "mtbf" in model.parameters and bool({*model.changing} & {*OF_THE_CHAIN})


class Reach(NamedTuple):
    """The least and the greatest number down that are likely enough to count."""

    least: Array
    most: Array


@program
def reach(model: Any) -> Reach:
    """Those at the mean rates, and as many further as can fail in a period."""
    chain = _mean_chain(model)
    unlikely = max(_UNLIKELY, 10 * epsilon(chain))
    least, most = servers_down.quantile(
        chain, jnp.array([unlikely, 1 - unlikely], chain.servers.dtype)
    )
    failures = chain.servers * model.slots.mean(1 / model.stacked().mtbf) * model.period
    swing = failures + _DEVIATIONS * jnp.sqrt(failures)
    top = jnp.max(model.parameters["servers"]) + 1
    if chain.scv is not None:
        return Reach(0 * top, top)
    return Reach(jnp.floor(jnp.maximum(least - swing, 0)), jnp.minimum(most + swing, top))


def size_for(model: Any) -> int:
    """Enough states, if any size has. The values must be concrete."""
    needed = math.ceil(np.max(model.parameters["servers"])) + 1
    if needed > _ALL_STATES_UP_TO:
        least, most = jax.device_get(reach(model))
        needed = min(needed, most - least)
    return next((size for size in SIZES if size >= needed), SIZES[-1])


def fastest_rate(model: Any, size: int) -> float:
    """The values must be concrete."""
    cluster = model.model
    crew = min(size, cluster.servers if cluster.technicians is None else cluster.technicians)
    highest_wave = 1 + 20 * (cluster.failure_scv or 0)
    return 2 * float(cluster.servers * highest_wave / cluster.mtbf + crew / cluster.mttr)


def laws(model: Any, plan: Plan, should_solve: Array) -> tuple[Law, Array]:
    """For each of the grid's cases; and a status."""
    from mfjax.solvers.general.cycle import cycle_of  # diffrax loads slowly

    size, is_stiff = plan.chain_states or 0, bool(plan.is_stiff)
    template = _Chain(1, 1, 1, 0, 1, 1, "technicians" in plan.whole)
    values, mean = model.parameters, lax.stop_gradient(_mean_chain(model))
    least, most = lax.stop_gradient(reach(model))
    top = lax.stop_gradient(jnp.max(values["servers"]))
    spare = jnp.floor(jnp.maximum(size - (most - least), 0) / 2)
    first = jnp.where(size > top, 0, jnp.maximum(least - spare, 0))
    states = first + jnp.arange(size + 1, dtype=first.dtype)
    values = {"technicians": top + 1} | {k: values[k] for k in OF_THE_CHAIN if k in values}

    def in_wave(wave: Array) -> tuple[Array, Array]:
        chain = model.wrapping(template.assign({**values, "first": first, "wave": wave}))
        at_rest = mean._replace(odds=mean.odds * lax.stop_gradient(wave), scv=None)
        start = servers_down.tail(at_rest, states[1:])
        cycle = cycle_of(
            _METHOD, chain, start, True, is_stiff, should_solve & (most - least <= size)
        )
        return cycle.states, cycle.code

    if mean.scv is None:
        tails, code = in_wave(jnp.ones_like(first))
    else:
        waves, weights = _waves(model.failure_scv)
        tails, codes = lax.map(jax.checkpoint(in_wave), waves)
        tails, code = jnp.tensordot(weights, tails, 1), codes.max()
    chances = _chances(tails)
    edges = lax.stop_gradient(chances[:, 0] * (first > 0) + chances[:, -1] * (states[-1] < top))
    is_cut = (most - least > size) | (edges > max(100 * _UNLIKELY, 100 * epsilon(edges))).any()
    # What is left is the integrator's error, for which no queues need be solved.
    chances -= lax.stop_gradient(chances) * (chances < 10 * epsilon(chances) ** 0.85)
    return Law(states, chances), first_failure(first_of((is_cut, Code.TOO_DEEP)), code)


def _chances(tails: Array) -> Array:
    return masses(jnp.concat([jnp.ones_like(tails[..., :1]), tails], axis=-1))


def _mean_chain(model: Any) -> Chain:
    """With the mean rate of failures, and the mean capacity for repairs."""
    slots, mean = jax.vmap(lambda cluster: cluster.chain())(model.stacked()), model.slots.mean
    repairs = 1 / model.stacked().mttr
    odds = mean(slots.odds, repairs)
    return Chain(
        mean(slots.servers), mean(slots.technicians, repairs), odds, model.model.failure_scv
    )


def _waves(scv: Array) -> tuple[Array, Array]:
    """Nodes and weights for the gamma variable, in a power of it whose density is smooth."""
    scv = scv + lax.stop_gradient(jnp.maximum(epsilon(scv) ** 0.5 - scv, 0))
    frozen, cut = lax.stop_gradient(scv), -math.log(_UNLIKELY)
    power, reach = jnp.minimum(1 / 3, 1 / frozen), cut * frozen + jnp.sqrt(2 * cut * frozen)
    low, high = jnp.exp(-reach * power), (1 + reach) ** power
    nodes = (low + high) / 2 + (high - low) / 2 * _NODES.astype(scv.dtype)
    logarithms = jnp.log(nodes) / power
    weights = (
        _WEIGHTS.astype(scv.dtype) * jnp.exp((logarithms - jnp.expm1(logarithms)) / scv) / nodes
    )
    return jnp.exp(jnp.maximum(logarithms, -2 * cut)), weights / weights.sum()
