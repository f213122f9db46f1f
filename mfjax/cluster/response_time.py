"""The laws of the wait and of the response time in a cluster, by inverting their transforms.

A job's response time is its wait and then its own size, which the slowdown stretches.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mfjax.cluster.slots import Gaps
from mfjax.cluster.waits import Places
from mfjax.core.errors import warn_of_accuracy
from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon, exact_products, least_tail
from mfjax.numerics.linear import blocks
from mfjax.numerics.special import laplace
from mfjax.numerics.special.elementary import floor_of


class JobClass(NamedTuple):
    """The jobs that are admitted while no parameter changes. Rates are per `service_time`.

    Attributes:
        places: Each has a first axis for queues of one kind.
        stretches: Of a job's size, which are equally likely.
        waiting_failure_rate: At which a job is dropped while it waits.
    """

    places: tuple[Places, ...]
    gaps: Gaps
    stretches: Array
    service_time: Array
    failure_rate: Array
    waiting_failure_rate: Array

    def delayed(self) -> Real:
        return sum(jax.vmap(Places.total)(places).sum() for places in self.places)

    def transform(self, is_wait: Array, s: Array) -> tuple[Array, Array]:
        """Of the tail; and for a real s, whether it converges."""
        s = s * self.service_time
        discounts = s + self.waiting_failure_rate
        discounts = jnp.where(discounts == 0, epsilon(s.real) ** 0.5, discounts)

        def of_queue(places: Places) -> tuple[Array, Array]:
            value, converges = places.transform(self.gaps, discounts)
            return value, ~converges

        def if_used(places: Places) -> tuple[Array, Array]:
            return where_needed(places.rate > 0, of_queue, places)

        parts = [lax.map(if_used, places) for places in self.places]
        ended, diverges = (jnp.concat(x).sum(0) for x in zip(*parts, strict=True))
        value, converges = ended / discounts, diverges == 0
        own_s = jnp.where(is_wait, 0, s)
        left = self.gaps.times(self.stretches[:, None] * (own_s + self.failure_rate)).sum(1)
        own = blocks.contract("i,ifs->fs", self.gaps.first(jnp.ones_like(s.real[0])), left)
        value += jnp.where(is_wait, 0, (1 - ended) * (self.stretches[:, None] * own).mean(0))
        return value * self.service_time, converges & (left.real > 0).all((0, 1))


class ClusterTimes(Module):
    """Of the jobs that are admitted.

    Attributes:
        classes: Stacked: one, or one for each part of a period.
        shares: Of those, among the jobs that do not come during an overload.
        late: The share of the jobs that do. They count as taking for ever.
        mean: A guess at the time that jobs take.
        stages: As for a `laplace.Transform`.
    """

    classes: JobClass
    shares: Array
    late: Array
    mean: Array
    stages: int = eqx.field(static=True)

    def tail(self, t: Array, is_wait: Real = False) -> Array:
        return _each(_tail, self, t, is_wait)

    def quantile(self, probability: Array, is_wait: Real = False) -> Array:
        times = _each(_quantile, self, probability, is_wait)
        if (seen := concrete_value(times)) is not None and np.isinf(seen).any():
            warn_of_accuracy(
                "This percentile is infinite, since the cluster is overloaded for "
                f"{100 * concrete_value(self.late):.3g}% of the time. Add servers or technicians."  # type: ignore[operator]
            )
        return times

    def wait_tail(self, t: Array) -> Array:
        return self.tail(t, True)

    def wait_quantile(self, probability: Array, is_wait: Real = True) -> Array:
        return self.quantile(probability, is_wait)

    def _transform(self, is_wait: Array) -> tuple[laplace.Transform, Real]:
        """Of the times that are above 0; and their share."""
        classes = self.classes
        rates = -classes.gaps.law.generator.diagonal(axis1=1, axis2=2).min(1)
        rates *= jnp.where(is_wait, jnp.concat([x.rate for x in classes.places], axis=1).max(1), 1)
        delayed = self.shares @ jax.vmap(JobClass.delayed)(classes)
        share = jnp.where(is_wait, jnp.maximum(delayed, floor_of(delayed)), 1)
        at = Partial(_mixed, is_wait, classes, self.shares / share)
        return laplace.Transform(at, self.stages, (classes.service_time / rates).min()), share


def _mixed(is_wait: Array, classes: JobClass, shares: Array, s: Array) -> tuple[Array, Array]:
    values, converges = lax.map(lambda x: x.transform(is_wait, s), classes)
    return (shares[:, None] * values).sum(0), (converges | (shares[:, None] == 0)).all(0)


@partial(program, static_argnums=0)
@exact_products
def _each(function: Partial, times: ClusterTimes, values: Array, is_wait: Real) -> Array:
    """`is_wait` is data, so that both kinds of time share one program."""
    if not values.ndim:
        return function(times, is_wait, values)
    pairs = jnp.broadcast_to(is_wait, values.shape).ravel(), values.ravel()
    return lax.map(lambda pair: function(times, *pair), pairs).reshape(values.shape)


def _tail(times: ClusterTimes, is_wait: Array, t: Array) -> Array:
    transform, share = times._transform(is_wait)
    chance = share * laplace.tail(transform, t) * jnp.where(t >= 0, 1, jnp.nan)
    return times.late + (1 - times.late) * chance


def _quantile(times: ClusterTimes, is_wait: Array, probability: Array) -> Array:
    _, share = times._transform(is_wait)
    chance = (1 - probability - times.late) / (1 - times.late)
    is_endless, is_zero = ~(chance >= least_tail(chance)), chance >= share
    chance = jnp.where(is_endless | is_zero, 0.5, chance / share)
    # If nobody waits there is nothing to invert, and a failure would make derivatives NaN.
    transform, _ = times._transform(is_wait := is_wait & ~is_zero)
    mean = jnp.where(is_wait, jnp.sqrt(times.mean * transform.shortest), times.mean)
    time = laplace.quantile(transform, chance, -jnp.log(chance) * mean)
    time = jnp.where(is_endless, jnp.inf, jnp.where(is_zero, 0, time))
    is_valid = (probability > 0) & (1 - probability >= least_tail(chance))
    return time * jnp.where(is_valid, 1, jnp.nan)
