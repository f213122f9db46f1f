"""The queues at a given number of working servers, with their 1/N term."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.models.base import PopulationModel
from mfjax.models.cluster import Cluster
from mfjax.models.supermarket import Supermarket
from mfjax.models.tails import PhaseTails
from mfjax.numerics.special.elementary import ratio
from mfjax.queueing.job_chain import traffic_of
from mfjax.runtime.tracing import Real, epsilon
from mfjax.solvers.farm import finite, newton
from mfjax.solvers.general.refined import fluctuations_of
from mfjax.solvers.status import Code

# The 1/N term is cubic in its state, so it takes a window of the levels: this many entries, but
# so many levels at least and at most.
_WINDOW_ENTRIES, _WINDOW_LEVELS = 128, (16, 64)
_EXPONENTIAL_LEVELS = 32  # such tails are short
_FAINT = 1e-3  # a share of the servers that the window may leave out
_BEYOND_FRONT = 6  # levels that the window keeps after the tail has fallen to that
# Within a server or so of overload the term would move a tail by more than this, and is cut.
_LARGEST_SHIFT = 0.4
_ROUGH_SHIFT = 0.25  # over the mean queue, as for a farm

_TEMPLATE = Supermarket(1, 1, 1, 1, on_failure="drop")


class Queues(NamedTuple):
    """Of the servers that work.

    Attributes:
        tails: [service phase, k] for k = 1, ..., K.
        arrivals: [service phase, k] for k = 0, ..., K: the chance that a job finds that.
        cut_off_error: About the most that the cut takes from the mean queue.
        unsolved: 1 if Newton's method did not converge, and otherwise 0.
        rough: Likewise, if the 1/N term cannot be trusted.
    """

    tails: Array
    arrivals: Array
    cut_off_error: Array
    unsolved: Array
    rough: Array


class _Working(PopulationModel):
    """A farm's working servers alone. One that fails is replaced at once by an empty one."""

    farm: Supermarket

    def whole(self, tails: Array) -> PhaseTails:
        return PhaseTails(tails, jnp.zeros_like(tails)[None], jnp.zeros(1, tails.dtype))

    def initial_state(self) -> Array:
        return self.farm.initial_state().working

    def vector_field(self, state: Array) -> Array:
        return self.farm.vector_field(self.whole(state)).working

    def transitions(self, state: Array) -> tuple[Real, Real]:
        jumps, rates = self.farm.transitions(self.whole(state))
        return jumps[:, : state.size], rates

    def conserved_directions(self, state: Array) -> Real:
        return np.zeros((0, state.size))

    def has_one_attractor(self) -> bool:
        return True

    def measures(self, state: Array) -> dict[str, Real]:
        return {"mean_queue": state.sum()}

    def arrivals(self, state: Array) -> Array:
        whole = self.whole(state)
        return traffic_of(self.farm.server_in(whole), whole).flows["arrival"][:, 0]

    def check(self) -> None:
        """The cluster was checked."""

    def _convert(self, name: str, value: Any) -> Any:
        return value


def queues_at(cluster: Cluster, working: Array, levels: int) -> Queues:
    model = _Working(_farm(cluster, working))
    state, code = newton.rest_point(model.farm, levels)
    tails, arrivals = state.working, model.arrivals(state.working)
    tail = lax.stop_gradient(tails.sum(0))

    size = int(np.clip(_WINDOW_ENTRIES // len(tails), *_WINDOW_LEVELS))
    size = min(size if len(tails) > 1 else _EXPONENTIAL_LEVELS, levels)
    front = (tail > _FAINT).sum() + _BEYOND_FRONT
    start = jnp.clip(jnp.minimum(front - size, (tail > 1 - _FAINT).sum()), 0, levels - size)
    shift, more_arrivals = _correction(
        model, lax.dynamic_slice_in_dim(tails, start, size, 1), working
    )
    share = _LARGEST_SHIFT / jnp.maximum(abs(shift.sum(0)).max(), _LARGEST_SHIFT)

    def corrected(values: Array, change: Array) -> Array:
        return values + lax.dynamic_update_slice_in_dim(0 * values, share * change, start, 1)

    is_cut = (front - _BEYOND_FRONT > start + size) & (model.farm.routing.d1 > 1)
    is_rough = is_cut | (share < 1) | (abs(shift).sum() > _ROUGH_SHIFT * tail.sum())
    return Queues(
        corrected(tails, shift),
        corrected(arrivals, more_arrivals),
        _cut_off_error(tail) * (not model.farm.holds_all(levels)),
        (code != Code.OK).astype(tail.dtype),
        is_rough.astype(tail.dtype),
    )


def _farm(cluster: Cluster, working: Array) -> Supermarket:
    """In units of the service time. Repairs are so quick that no server is seen to be down."""
    eps, one = epsilon(cluster), jnp.ones_like(working)
    load = cluster.offered_load / working
    failure_rate = 0 * one if cluster.mtbf is None else cluster.service_time / cluster.mtbf
    values = {
        # With no traffic at all, the measures that are ratios would be 0/0.
        "arrival_rate": load + lax.stop_gradient(jnp.maximum(eps**0.5 - load, 0)),
        "service_rate": one,
        "failure_rate": failure_rate,
        "repair_rate": lax.stop_gradient(1 + failure_rate) / eps,
        "d1": jnp.where(working > 1, cluster.d1, 1),  # one server leaves no choice
        "service_shape": cluster.service_shape,
        "buffer": cluster.buffer,
    }
    return _TEMPLATE.assign(values)


def _correction(model: _Working, window: Array, working: Array) -> tuple[Array, Array]:
    """What the 1/N term adds to the tails, and to the arrivals."""
    weights = (finite.occupied(window.sum(0)) + 0 * window).ravel()
    fluctuations = fluctuations_of(model, window, window, working, lambda *_: weights)
    more_arrivals = fluctuations.mean(model.arrivals) - model.arrivals(window)
    return fluctuations.shift.reshape(window.shape), more_arrivals


def _cut_off_error(tail: Array) -> Array:
    spare = jnp.maximum(1 - tail[0], epsilon(tail))
    beyond = tail[-1] * jnp.minimum(ratio(tail[-1], tail[-2]), 1)
    return jnp.minimum(beyond * len(tail) / spare, 1 / spare)
