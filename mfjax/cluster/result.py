"""The equilibrium of a cluster."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mfjax.cluster import servers_down
from mfjax.cluster.collapse import Risk
from mfjax.cluster.notes import CLEARS
from mfjax.cluster.response_time import ClusterTimes
from mfjax.core.display import Table
from mfjax.core.errors import InputError
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.precision import in_float64
from mfjax.core.public import public
from mfjax.core.result import Equilibrium, checked_probability
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_value, least_tail

chain_of = program(lambda cluster: cluster.chain())


@public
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
