"""The equilibrium of a cluster."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import InputError, warn_of_accuracy
from mfjax.models.cluster import Cluster
from mfjax.models.parameters import Domain, as_parameter
from mfjax.models.tails import PhaseTails
from mfjax.numerics.special.laplace import least_tail
from mfjax.queueing import servers_down
from mfjax.queueing.job_chain import move_rates
from mfjax.queueing.response_time import ResponseTimes
from mfjax.runtime.programs import program
from mfjax.runtime.tracing import Real, concrete_value, exact_products
from mfjax.solvers.result import Equilibrium, checked_probability


class ClusterEquilibrium(Equilibrium):
    """A `Cluster` at rest. It adds the distribution of the number of servers that are down."""

    _arrivals: Array | None = None  # as in `Queues`

    def servers_down_tail(self, count: Real) -> Array:
        """The share of the time for which at least `count` servers are down. It has gradients."""
        count = as_parameter("count", count)
        Domain(minimum=0).check("count", count)
        return self._for_each(lambda eq, x: eq._of_servers_down(servers_down.tail, x), count)

    def servers_down_quantile(self, probability: Real) -> Array:
        """The number of servers down that is not exceeded for a share `probability` of the time."""
        probability = checked_probability(probability, least_tail(self.model))
        return self._for_each(
            lambda eq, x: eq._of_servers_down(servers_down.quantile, x), probability
        )

    def _of_servers_down(self, function: Callable, argument: Array) -> Array:
        return function(cast(Cluster, self.model).chain(), argument)

    def _response_times(self) -> "WithOverload":
        model: Any = self.model
        arrivals = self._checked_arrivals()
        late = self.values["overload_probability"] * model.can_be_unstable
        return WithOverload(of_the_rest(model, self.state, arrivals), late)

    def _checked_arrivals(self) -> Array:
        if self._arrivals is None:
            raise InputError("This cluster has no jobs. Give it traffic and service_time.")
        return self._arrivals


@program
@exact_products
def of_the_rest(cluster: Cluster, state: PhaseTails, arrivals: Array) -> ResponseTimes:
    """A job's way depends only on what it finds, so one chain serves for all numbers down."""
    farm = cluster.farm()
    server, none_failed = farm.server_in(state), jnp.concat([arrivals, 0 * arrivals])[:, None]
    is_whole = farm.holds_all(state.levels)
    return ResponseTimes.admitting(server, none_failed, move_rates(server), is_whole)


class WithOverload(NamedTuple):
    """A share `late` of the jobs come during overload, and count as taking for ever."""

    others: ResponseTimes
    late: Array

    def tail(self, t: Array) -> Array:
        return self.late + (1 - self.late) * self.others.tail(t)

    def quantile(self, probability: Array) -> Array:
        of_others = probability / (1 - self.late)
        is_endless = 1 - of_others < least_tail(probability)
        if (seen := concrete_value(is_endless)) is not None and seen.any():
            warn_of_accuracy(
                f"This percentile is infinite, since the cluster is overloaded for "
                f"{100 * np.asarray(concrete_value(self.late)):.3g}% of the time. Add servers or "
                "technicians."
            )
        times = self.others.quantile(jnp.where(is_endless, 0.5, of_others))
        return jnp.where(is_endless, jnp.inf, times)
