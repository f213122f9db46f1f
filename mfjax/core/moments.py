"""The averages of a system of queues, and the measures that farms and clusters form from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.core.runtime.tracing import Real
from mfjax.core.runtime.undefined import unknown_square


class LightTraffic(NamedTuple):
    """Of the jobs in a farm that is all but empty, where ratios of flows are 0/0. By class.

    Attributes:
        admitted: The share of the jobs that a class admits, over its share of the servers.
        time: That, times the mean time for which they stay.
        dropped: That, times the chance that they are dropped.
    """

    admitted: Real
    time: Real
    dropped: Real


class Moments(NamedTuple):
    """The functions of the state from whose averages all measures follow.

    Those with a default are None in a farm with no options. Only a cluster has those from `waiting`
    to `failed`, and a farm has the last two only if its moves are a user's.
    """

    busy: Real  # w_1
    down: Real  # r_0
    jobs: Real  # E[Q]
    jobs_squared: Real  # E[Q²]
    served: Real = None  # jobs in a unit of time
    dropped: Real = None  # likewise
    turned_away: Real = None  # the share of all arrivals, for the whole farm
    light_traffic: LightTraffic | None = None
    waiting: Real = None  # the jobs that are not in service
    delayed: Real = None  # jobs in a unit of time that have to wait
    requests: Real = None  # first attempts in a unit of time, if clients time out
    retried: Real = None  # other attempts, likewise
    failed: Real = None  # requests whose last attempt is late, likewise
    failures: Real = None  # servers that go down in a unit of time
    in_own_states: dict[str, Real] | None = None  # the share of the servers in each


def little(jobs: Real, throughput: Real, when_empty: Real) -> Array:
    """Little's law. With jobs but no throughput, as in a total outage, it is infinite."""
    flowing = throughput != 0
    time = jobs / jnp.where(flowing, throughput, 1)
    return jnp.where(flowing, time, jnp.where(jobs > 0, jnp.inf, when_empty))


def mean_moments(moments: Moments, mean: Callable[..., Real], arrivals: Real) -> Moments:
    """Over the segments of a period, which have these rates of `arrivals`."""
    means = jax.tree.map(mean, moments)
    if moments.turned_away is None:
        return means
    return means._replace(turned_away=mean(moments.turned_away, arrivals))


def mean_response_time(pooled: Moments, arrival_rate: Real) -> Array:
    """Apply Little's law to the moments of all servers together, or its limit if they are empty."""
    light: Any = pooled.light_traffic
    # The limit of light traffic is right only to first order in the arrival rate.
    if_empty = little(light.time, light.admitted, 0) + unknown_square(arrival_rate)
    return little(pooled.jobs, pooled.served + pooled.dropped, if_empty)


def loss_probability(pooled: Moments, arrival_rate: Real) -> Array:
    """Return the share of the arrivals that are turned away, or admitted and then dropped."""
    light: Any = pooled.light_traffic
    turned_away = 0 if pooled.turned_away is None else pooled.turned_away
    if_empty = little(light.dropped, light.admitted, 0)
    if_admitted = little(pooled.dropped, pooled.served + pooled.dropped, if_empty)
    return turned_away + (1 - turned_away) * if_admitted + unknown_square(arrival_rate)
