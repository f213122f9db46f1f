"""The equilibrium of a cluster."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.display import Table
from mfjax.errors import InputError
from mfjax.models.cluster import Cluster
from mfjax.models.parameters import Domain, as_parameter
from mfjax.numerics.probability.birth_death import Geometric
from mfjax.numerics.special.laplace import least_tail
from mfjax.queueing import servers_down
from mfjax.queueing.cluster_times import ClusterTimes, JobClass
from mfjax.queueing.waits import Places
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, concrete_value
from mfjax.solvers.cluster.collapse import Risk
from mfjax.solvers.cluster.measures import times_of
from mfjax.solvers.cluster.notes import CLEARS
from mfjax.solvers.cluster.queues import failure_rate_of, slots_of
from mfjax.solvers.precision import in_float64
from mfjax.solvers.result import Equilibrium, checked_probability

chain_of = program(lambda cluster: cluster.chain())


class ClusterEquilibrium(Equilibrium):
    """A `Cluster` at rest. It adds the distribution of the number of servers that are down."""

    _times: ClusterTimes | None = None
    _risk: Risk | None = None

    def blocks(self) -> list[str | Table]:
        growth = None if self._risk is None else concrete_value(self._risk.growth)
        clears = growth is not None and (growth <= 1).all() and CLEARS not in self._explanation
        return [*super().blocks(), *[CLEARS] * bool(clears)]

    @in_float64
    def servers_down_tail(self, count: Real) -> Array:
        """The share of the time for which at least `count` servers are down. It has gradients."""
        count = as_parameter("count", count)
        Domain(minimum=0).check("count", count)
        return self._for_each(lambda eq, x: eq._of_servers_down(servers_down.tail, x), count)

    @in_float64
    def servers_down_quantile(self, probability: Real) -> Array:
        """The number of servers down that is not exceeded for a share `probability` of the time."""
        probability = checked_probability(probability, least_tail(self.model))
        return self._for_each(
            lambda eq, x: eq._of_servers_down(servers_down.quantile, x), probability
        )

    @in_float64
    def servers_up_quantile(self, probability: Real) -> Array:
        """The number that are up for all but that share of the time: "servers_up_p1" by name."""
        return jnp.floor(self.servers_up_real_quantile(probability))

    @in_float64
    def servers_up_real_quantile(self, probability: Real) -> Array:
        """The same before it is rounded down, which is smooth and has gradients."""
        if "servers" in getattr(self.model, "changing", ()):
            raise InputError("servers changes within this period. Use `servers_down_quantile`.")

        def of_one(eq: Any, chance: Array) -> Array:
            down = eq._of_servers_down(servers_down.real_quantile, chance)
            return eq.model.parameters["servers"] - down

        probability = checked_probability(probability, 0)
        checked_probability(1 - probability, least_tail(self.model))
        return self._for_each(of_one, probability)

    def _of_servers_down(self, function: Callable, argument: Array) -> Array:
        return function(chain_of(self.model), argument)

    def _response_times(self) -> ClusterTimes:
        if self._times is None:
            raise InputError("This cluster has no jobs. Give it traffic and service_time.")
        return self._times

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.2.0 kept the chances that a job finds each phase and length."""
        old = {x: state.pop(x, None) for x in ("_arrivals", "_job_shares", "_slot_states")}
        vars(self).update({"_times": None, "_risk": None} | state)
        if (found := old["_arrivals"]) is None:
            return

        def converted(
            model: Any, found: Array, shares: Array | None, late: Array, mean: Array
        ) -> Any:
            if shares is None:
                stacked = jax.tree.map(lambda x: jnp.asarray(x)[None], (model, found, 1 + 0 * late))
                clusters, found, shares = stacked
            else:
                clusters, model = model.stacked(), model.model
            return times_of(model, jax.vmap(_class_that_finds)(clusters, found), shares, late, mean)

        for _ in range(jnp.ndim(self.code)):
            converted = jax.vmap(converted)
        late, mean = state.get("_late", self.overload_probability), self.mean_response_time
        vars(self)["_times"] = converted(self.model, found, old["_job_shares"], late, mean)


def _class_that_finds(cluster: Cluster, found: Array) -> JobClass:
    gaps, one = slots_of(cluster).gaps, jnp.ones_like(cluster.servers)
    found = found[:, :-1] if cluster.buffer == found.shape[1] - 1 else found
    near = jnp.pad(found[:, 1:].T, [(0, 1), (0, gaps.phases - len(found))])
    near /= jnp.where(found.any(), found.sum(), 1)
    places = Places(near, 0 * near, None, 0 * one[None], Geometric(-one[None], None), one, one)
    rate = failure_rate_of(cluster)
    queues = jax.tree.map(lambda x: x[None], places)
    return JobClass((queues,), gaps, one[None], cluster.service_time, rate, rate)
