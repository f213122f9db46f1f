"""A farm of several classes of servers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError
from mfjax.core.moments import Moments
from mfjax.core.parameters import Domain, built_in, parameter
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value
from mfjax.core.tails import State, Tails
from mfjax.farm import jacobian, measures
from mfjax.farm.model import Farm, compiled_capacity

BY_CLASS = "share", "service_rate", "failure_rate", "repair_rate", "idle_failure_rate"
SHARE_TOLERANCE = 1e-5  # shares typed with six digits add up
_MOST_NAMED = 12  # classes in one message
_BORDERLINE = 1e-12  # of the capacity: a class that is just at its own is unstable too


@public
class Fleet(Farm):
    """Classes of servers with rates of their own, behind one load balancer.

    Each class obeys the equations of `Supermarket`. Routing samples the whole fleet, so
    a_k and b_k come from the share-weighted tails; each class has its own repairmen.
    Results have each measure for the whole fleet, and as `class_mean_queue` and so on.

    Attributes:
        arrival_rate: λ, jobs per server of the whole fleet.
        share: The share of the servers in each class. They sum to 1.
        service_rate: μ for each class, or one for all.
        failure_rate: α for each class, or one for all.
        repair_rate: β for each class, or one for all.
        routing: Where arriving jobs go.
        repair: How each class is repaired.
        idle_failure_rate: For each class, or one for all. The other options are those of
            `Supermarket`, and hold for all classes.
        names: What messages and tables call the classes.

    Example:
        ```python
        fleet = mf.Fleet(5, service_rate=[6, 12], failure_rate=2, repair_rate=5, share=[0.4, 0.6])
        print(np.round(mf.equilibrium(fleet).class_mean_queue, 3))
        ```

        ```text
        [2.239 1.313]
        ```
    """

    share: Real = parameter(kw_only=True, **built_in("share"))
    names: Sequence[str] | None = eqx.field(static=True, default=None, kw_only=True)

    def _normalise(self) -> None:
        if self.names is not None:
            vars(self).update(names=tuple(map(str, self.names)))

    def _convert(self, name: str, value: Any) -> Any:
        value = super()._convert(name, value)
        if name not in BY_CLASS:
            return value
        shape = np.shape(super()._convert("share", self.share))
        if len(shape) != 1 or not shape[0]:
            raise InputError.of(
                "share", repr(self.share), "is not valid: pass a list, one a class."
            )
        if value.shape not in ((), shape):
            raise InputError(
                f"{name} has shape {value.shape}, but share has {shape[0]} classes. "
                "Give one value for each class, or one number for all."
            )
        return (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, shape)

    def check(self) -> None:
        if (share := concrete_value(self.share)) is not None and abs(
            share.sum() - 1
        ) > SHARE_TOLERANCE:
            raise InputError.of(
                "share",
                str(share.tolist()),
                f"sums to {share.sum():g}, not to 1. Divide it by its sum.",
            )
        super().check()
        if self.names is not None and len(self.names) != len(self.share):
            raise InputError.of(
                "names", str(self.names), f"is not valid: pass {len(self.share)} names."
            )

    def valid(self) -> Real:
        return super().valid() & (abs(self.share.sum() - 1) <= SHARE_TOLERANCE)

    def check_shapes(self, by_class: Sequence[str] = BY_CLASS) -> None:
        super().check_shapes(by_class)

    @property
    def domains(self) -> dict[str, Domain]:
        domains = super().domains
        return domains | {"share": domains["share"]._replace(sums_to_one=True)}

    def domains_in_time(self) -> dict[str, Domain]:
        return {name: x for name, x in super().domains_in_time().items() if name != "share"}

    def in_full_shape(self, values: Mapping[str, Real]) -> Mapping[str, Real]:
        def by_class(value: Real) -> Real:
            is_short = np.ndim(value) < self.share.ndim
            return (value[..., None] if is_short else value) + np.zeros(self.share.shape, bool)

        return {name: by_class(x) if name in BY_CLASS else x for name, x in values.items()}

    def shares(self) -> Array:
        """The shares over their sum, so that a derivative in one is at the others' expense."""
        return jnp.asarray(self.share) / self.share.sum(-1, keepdims=True)

    def pool(self, values: Real) -> Real:
        return (self.shares() * values).sum(-1)

    def pool_tails(self, state: Tails) -> Tails:
        shares = self.shares()
        # A batch of results has its axes in front of those of time.
        between = tuple(range(shares.ndim - 1, state.working.ndim - 2))
        shares = jnp.expand_dims(shares, between)[..., None]
        return jax.tree.map(lambda tail: (shares * tail).sum(-2), state)

    def _with_classes_as_columns(self) -> "Fleet":
        return self.assign({k: x[..., None] for k, x in self.parameters.items() if k in BY_CLASS})

    def _flat_solver(self, state: State, shift: Real) -> Callable[[Array], Array]:
        classes = len(self.share)
        phases = (state.working.size + state.failed.size) // (classes * state.levels)
        # A user's equations or moves may hold values for each class that are not known here.
        can_split = self.is_described and not self.has_own_moves
        if not (can_split and jacobian.is_quicker_by_class(classes, phases, state.levels)):
            return super()._flat_solver(state, shift)
        by_class = {name: x for name, x in self.parameters.items() if name in BY_CLASS}
        return jacobian.solver_by_class(self, by_class, state, shift)

    def summarise(self, moments: Moments) -> Mapping[str, Real]:
        by_class = measures.of_classes(self._rates(moments))
        return {**super().summarise(moments), **{f"class_{k}": x for k, x in by_class.items()}}

    def capacity(self) -> Real:
        """The arrival rate at which some set of classes gets more jobs than it can serve.

        Under a policy that prefers long working queues to failed servers, failures in the
        other classes bring that about sooner, and this is only an upper bound.
        """
        _, supply, chance = self._bottlenecks()
        limited = supply < jnp.inf
        supply = jnp.where(limited, supply, 1)
        least = supply * 1e-30  # a chance that underflows would give a NaN derivative
        return jnp.where(limited, supply / jnp.maximum(chance, least), jnp.inf).min()

    def swamped(self, state: State | None = None) -> Array:
        """The classes whose queues grow without bound; `state` tells how the others fare."""
        order, supply, chance = self._bottlenecks(state)
        excess = self.arrival_rate * chance - supply
        borderline = _BORDERLINE * self.pool(self.busy_throughput())
        return (jnp.argsort(order) <= excess.argmax()) & (excess.max() >= -borderline)

    def _bottlenecks(self, state: State | None = None) -> tuple[Array, Array, Array]:
        """For the weakest 1, 2, ... classes: what they can serve, and their least share of jobs.

        Even with endless queues, they get the jobs that find nothing better among their samples.
        """
        shares, capacity = self.shares(), self.server_capacity()
        unlimited, working = capacity == jnp.inf, shares * self.busy_availability()
        if state is None:
            order, down = jnp.argsort(capacity), 0 * shares
        else:
            tails = state.from_zero()
            order = jnp.argsort(jnp.where(unlimited, 0, -jnp.add(*tails).sum(-1)))
            down = shares * tails[1][:, 0]

        def cumulative(values: Array) -> Array:
            return jnp.cumsum(values[order])

        failed = cumulative(shares - working)
        down_overall = failed + down.sum() - cumulative(down)
        chance = self.routing.overflow(cumulative(working), failed, down_overall)
        supply = cumulative(shares * jnp.where(unlimited, 0, capacity))
        return order, jnp.where(cumulative(unlimited) > 0, jnp.inf, supply), chance

    def explain_overload(self, swamped: Real | None) -> str:
        indices = np.flatnonzero(self.swamped() if swamped is None else swamped).tolist()
        names = [f"{i} ({self.names[i]})" if self.names else str(i) for i in indices]
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        bound = min(compiled_capacity(self), self.arrival_rate)
        return (
            f"Swamped, counting from 0: class {', '.join(names[:_MOST_NAMED])}{more}. Here "
            f"arrival_rate={self.arrival_rate:.7g}, and the largest stable arrival rate is below "
            f"{bound:.7g}. A larger d1 sends fewer jobs to weak classes."
        )
