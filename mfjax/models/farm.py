"""What every server farm shares: its equations and its measures."""

import abc
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.errors import AccuracyWarning, InputError
from mfjax.models.base import PopulationModel
from mfjax.models.distribution import QueueDistribution
from mfjax.models.parameters import parameter
from mfjax.models.repair import OwnRepairman, Repair
from mfjax.models.response_time import light_traffic, little
from mfjax.models.routing import Routing, ShortestQueue
from mfjax.models.tails import Moments, Tails, levels_of, masses
from mfjax.numerics.roots import falling_root
from mfjax.numerics.tracing import Real, epsilon, float_type, visible

DEFAULT_LEVELS = 128
"""The depth of the state if nothing tells a better one."""

MAX_DEPTH = 500_000
"""The most levels that are summed."""


class Flows(NamedTuple):
    """The rates at which each tail changes, by cause."""

    to_working: Real
    to_failed: Real
    served: Real
    failures: Real
    repairs: Real


class Farm(PopulationModel):
    """Servers with a queue each, which fail while busy and are repaired."""

    arrival_rate: Real = parameter(minimum=0)
    service_rate: Real = parameter(positive=True)
    failure_rate: Real = parameter(minimum=0)
    repair_rate: Real = parameter(positive=True)
    routing: Routing = ShortestQueue()
    repair: Repair = OwnRepairman()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "measures" in vars(cls):
            raise TypeError(f"{cls.__name__} must override `summarise`, not `measures`.")
        if "transitions" in vars(cls) and "vector_field" not in vars(cls):
            cls.vector_field = PopulationModel.vector_field  # type: ignore[assignment,method-assign]

    def _convert(self, name: str, value: Any) -> Any:
        for slot, kind, example in (
            ("routing", Routing, "mf.ShortestQueue(d1=2)"),
            ("repair", Repair, "mf.OwnRepairman()"),
        ):
            if name == slot and not isinstance(value, kind):
                raise InputError(f"{name}={value!r} is not valid: pass a policy, as {example}.")
        return super()._convert(name, value)

    def shares(self) -> Array:
        """The share of the servers that is in each class."""
        return jnp.ones((), float_type(self))

    def pool(self, values: Real) -> Real:
        """The average over all servers, of a value for each class."""
        return values

    @abc.abstractmethod
    def capacity(self) -> Real:
        """The arrival rate at which the farm becomes unstable."""

    def pool_tails(self, state: Tails) -> Tails:
        """The tails of the whole farm."""
        return state

    def check(self) -> None:
        super().check()
        places = visible(self.routing.places_every_job())
        if places is not None and not places:
            raise InputError(
                f"{type(self.routing).__name__} loses or invents jobs: its `intensities`, times "
                "the shares of servers that they apply to, must add up to 1 over all levels, and "
                "agree with `overflow`. Build them from mf.best_of."
            )

    def valid(self) -> Real:
        return super().valid() & self.routing.places_every_job()

    def check_shapes(self, by_class: Sequence[str] = ()) -> None:
        """Refuse parameters that are arrays, but for those with a value for each class."""
        for name, value in self.parameters.items():
            if (shape := np.shape(value)) and not (name in by_class and len(shape) == 1):
                raise InputError(
                    f"{name} has shape {shape}, but must be one number. "
                    "To solve many points use `mf.sweep` or `jax.vmap`."
                )

    def explain_overload(self, swamped: Real | None) -> str:
        """What is known about an unstable farm, in words."""
        return (
            f"Here arrival_rate={self.arrival_rate:.7g}, and the largest stable arrival rate "
            f"is just below {compiled_capacity(self):.7g}."
        )

    @property
    def is_described(self) -> bool:
        """Whether the equations are the policies' own, with none overridden."""
        equations = "vector_field", "transitions", "arrivals", "repairs"
        return all(getattr(type(self), name) is getattr(Farm, name) for name in equations)

    def measures_hold(self, state: Tails) -> Real:
        """Whether the measures that a subclass inherits fit its own equations, at `state`.

        The response time assumes that jobs come and go as in `Farm.vector_field`, and the
        failure frequency that servers go down and up so.
        """
        if type(self).vector_field is Farm.vector_field:
            return True
        own, usual = self.vector_field(state), Farm.vector_field(self, state)
        change = jax.tree.map(jnp.subtract, own, usual)
        flows = self._flows(state)
        job_flows = flows.to_working + flows.to_failed + flows.served
        server_flows = flows.failures + flows.repairs
        rounding = 100 * epsilon(state)
        jobs_agree = abs(jnp.add(*change).sum(-1)) <= rounding * (job_flows + server_flows).sum(-1)
        down_agrees = (
            abs(change.failed[..., 0]) <= rounding * (flows.to_failed + server_flows)[..., 0]
        )

        moments = self.moments(state)
        reported, inherited = self.summarise(moments), Farm.summarise(self, moments)

        def is_replaced(name: str) -> Real:
            return name not in reported or reported[name] != inherited[name]

        holds = jobs_agree.all() | is_replaced("mean_response_time")
        return holds & (down_agrees.all() | is_replaced("failure_frequency"))

    def _warn_of_inherited_capacity(self) -> None:
        if not self.is_described:
            warnings.warn(
                f"{type(self).__name__} has equations of its own, and this is the capacity of "
                "those that it replaces. Override `capacity`, or look for it with `sweep`.",
                AccuracyWarning,
                stacklevel=4,
            )

    def load(self) -> Real | None:
        return self.arrival_rate / self.capacity() if self.is_described else None

    def has_one_attractor(self) -> bool:
        return True

    def conserved_directions(self, state: Tails) -> Real:
        return np.zeros((0, 2 * state.working.size))

    def cut_off_loss(self, state: Tails) -> tuple[Real, Real]:
        return self.arrival_rate * self.turned_away(state), self.pool(jnp.add(*state).sum(-1))

    def kink_gaps(self, state: Tails) -> Real:
        gaps = self.repair.kink(state.failed[..., 0])
        return jnp.zeros(0) if gaps is None else gaps

    def state_distribution(self, state: Tails) -> QueueDistribution:
        return QueueDistribution(state, self.pool_tails)

    def diagnose(self, status: Any) -> str:
        if status.name == "unstable":
            return self.explain_overload(status.swamped)
        return {
            "too_few_levels": f"This solve had levels={status.levels}.",
            "too_deep": f"The limit is {MAX_DEPTH:,} levels.",
        }.get(status.name, "")

    def server_capacity(self) -> Real:
        """The throughput of a server that always has work, for each class."""
        self._warn_of_inherited_capacity()

        def availability(odds: Array) -> Array:
            def surplus(down: Array) -> Array:
                return odds * (1 - down) - self.repair.repairs(down, down)

            return 1 - falling_root(surplus, odds / (1 + odds), 1)

        return self.service_rate * jnp.vectorize(availability)(self.failure_rate / self.repair_rate)

    def initial_state(self, levels: int = DEFAULT_LEVELS) -> Tails:
        """The empty farm, with room for `levels` jobs in a queue."""
        empty = jnp.zeros((*np.shape(self.service_rate), levels), float_type(self))
        return Tails(empty, empty)

    def vector_field(self, state: Tails, farm: Tails | None = None) -> Tails:
        """The mean-field equations. `farm` stands in for the tails that routing sees."""
        to_working, to_failed, served, failures, repairs = self._flows(state, farm)
        # Rounded once, so that fast failures and repairs cancel exactly in the sum of the two.
        net = failures - repairs
        return Tails(to_working - served - net, to_failed + net)

    def transitions(self, state: Tails) -> tuple[Real, Real]:
        to_working, to_failed, served, failures, repairs = self._flows(state)
        rates = [to_working, to_failed, served, masses(failures), masses(repairs)]
        # A failure or repair at level k moves every tail up to k.
        one = jnp.eye(state.working.size, dtype=state.working.dtype)
        up_to = jnp.kron(jnp.eye(len(one) // state.levels), jnp.tri(state.levels)).astype(one.dtype)
        jumps = jnp.block(
            [[one, 0 * one], [0 * one, one], [-one, 0 * one], [-up_to, up_to], [up_to, -up_to]]
        )
        # A class with a share f of the servers moves 1/f as far, and f as often.
        shares = jnp.broadcast_to(self.shares()[..., None], (5, *state.working.shape)).ravel()
        return jumps / shares[:, None], jnp.stack(rates).ravel() * shares

    def arrivals(self, state: Tails, farm: Tails) -> tuple[Real, Real]:
        """a_k and b_k: the chances that a job becomes the k-th at a working or failed server."""
        return self.routing.chances(levels_of(state), levels_of(farm))

    def turned_away(self, state: Tails) -> Real:
        """The share of arrivals that choose a full queue, which a cut-off farm loses."""
        working, failed = self.pool_tails(state)
        return self.routing.overflow(working[-1], failed[-1], failed[0])

    def repairs(self, state: Tails) -> Real:
        """I_k: the rate of repairs, over β, among servers with at least k jobs."""
        return self.repair.repairs(state.failed, state.failed[..., :1])

    def _flows(self, state: Tails, farm: Tails | None = None) -> Flows:
        # Where an integrator overshoots below zero, jobs must keep flowing or it stays there.
        a, b = self.arrivals(state, jax.tree.map(abs, farm or self.pool_tails(state)))
        mu, alpha, beta = (
            jnp.asarray(rate)[..., None]
            for rate in (self.service_rate, self.failure_rate, self.repair_rate)
        )
        return Flows(
            self.arrival_rate * a,
            self.arrival_rate * b,
            mu * masses(state.working),
            alpha * state.working,
            beta * self.repairs(state),
        )

    def moments(self, state: Tails) -> Moments:
        tail = state.working + state.failed
        odd = jnp.arange(1, 2 * state.levels, 2, dtype=tail.dtype)
        squares = jnp.dot(tail, odd, precision="highest")
        return Moments(state.working[..., 0], state.failed[..., 0], tail.sum(-1), squares)

    def summarise(self, moments: Moments) -> Mapping[str, Real]:
        jobs = self.pool(moments.jobs)
        throughput = self.pool(self.service_rate * moments.busy)
        return {
            "mean_queue": jobs,
            "queue_variance": self.pool(moments.jobs_squared) - jobs**2,
            "availability": 1 - self.pool(moments.down),
            "failure_frequency": self.pool(self.failure_rate * moments.busy),
            "throughput": throughput,
            "flow_gap": self.arrival_rate - throughput,
            "mean_response_time": little(jobs, throughput, self._light_traffic(throughput)[0]),
        }

    def _light_traffic(self, throughput: Real) -> tuple[Real, Real]:
        rates = self.service_rate, self.failure_rate, self.repair_rate
        return light_traffic(rates, self.routing, self.repair, self.pool, throughput)

    def measures(self, state: Tails) -> Mapping[str, Real]:
        summary = self.summarise(self.moments(state))
        return {name: value for name, value in summary.items() if jnp.ndim(value) == 0}


compiled_capacity = jax.jit(lambda farm: farm.capacity())
