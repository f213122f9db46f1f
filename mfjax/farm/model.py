"""What every server farm shares: its fields, its equations and its measures."""

import abc
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, spelt, warn_of_accuracy
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.model import PopulationModel, scalar_measures
from mfjax.core.moments import Moments, mean_moments
from mfjax.core.parameters import built_in, check_scalars, option, options_of, parameter
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon, float_type
from mfjax.core.shapes import Shape
from mfjax.core.tails import (
    DEFAULT_LEVELS,
    PhaseTails,
    QueueDistribution,
    State,
    Tails,
    checked_buffer,
)
from mfjax.farm import measures
from mfjax.farm.level import ENDLESS, Level, is_built_in, lengths_read, levels_of
from mfjax.farm.measures import light_traffic
from mfjax.farm.moves import Flows, Rates, Server, field_of, flows_of, server_with
from mfjax.farm.options import MODULES, SWITCHES, Options, ServiceSpeed
from mfjax.farm.repair import OwnRepairman, Repair, busy_availability
from mfjax.farm.response_time import ResponseTimes
from mfjax.farm.routing import Routing, ShortestQueue
from mfjax.farm.transitions import transitions_of
from mfjax.meanfield.flat import jacobian_structure, solver_by_structure

MAX_DEPTH = 500_000
"""The most levels that are summed."""


_POINTS_TRIED = 256

EQUATIONS = "vector_field", "transitions", "arrivals", "repairs"
"""The methods by which a subclass can change the equations."""


class Farm(PopulationModel):
    """Servers with a queue each, which fail and are repaired."""

    arrival_rate: Real = parameter(**built_in("arrival_rate"))
    service_rate: Real = parameter(**built_in("service_rate"))
    failure_rate: Real = parameter(**built_in("failure_rate"))
    repair_rate: Real = parameter(**built_in("repair_rate"))
    routing: Routing = ShortestQueue()
    repair: Repair = OwnRepairman()
    service_shape: Shape | None = option(prefix="service_")
    repair_shape: Shape | None = option(prefix="repair_")
    service_speed: ServiceSpeed | None = option()
    idle_failure_rate: Real = option(**built_in("idle_failure_rate"))
    on_failure: str = option("keep", setting=True)
    buffer: int | None = option(setting=True)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "measures" in vars(cls):
            raise TypeError(f"{cls.__name__} must override `summarise`, not `measures`.")
        if "transitions" in vars(cls) and "vector_field" not in vars(cls):
            cls.vector_field = PopulationModel.vector_field  # type: ignore[assignment,method-assign]
        for name in {*Options._fields} & {*inspect.get_annotations(cls)}:
            warnings.warn(
                f"{cls.__name__} has a field {name!r} of its own, so the option of that name is "
                "off. For the option, remove the field and pass it as a keyword.",
                stacklevel=4,
            )

    # Checking.

    def _convert(self, name: str, value: Any) -> Any:
        if name in MODULES and (name not in Options._fields or name in options_of(self)):
            kind, remedy = MODULES[name]
            if not isinstance(value, kind):
                raise InputError.of(name, repr(value), f"is not valid: pass {remedy}.")
        return super()._convert(name, value)

    def check(self) -> None:
        super().check()
        self._lengths_read()  # here, since a property would hide a policy's AttributeError
        if given := options_of(self):
            if "buffer" in given:
                object.__setattr__(self, "buffer", checked_buffer(self.buffer))
            self.server_options.check(self.repair)
        if self._overrides("arrivals", "repairs") and not self.is_plain:
            raise InputError(
                f"{', '.join(given) or 'A policy that reads lengths'} has no meaning in "
                f"{type(self).__name__}: {spelt('as_printed')} or overridden flows know only the "
                "paper's servers. Use the described system."
            )
        places = concrete_value(self.routing.places_every_job())
        if places is not None and not places:
            raise InputError(
                f"{type(self.routing).__name__} loses or invents jobs: its `intensities`, times "
                "the shares of servers that they apply to, must add up to 1 over all levels, and "
                "agree with `overflow`. Build them from mf.best_of."
            )

    def check_switched_on(self, names: Iterable[str]) -> None:
        for name in {*names} & {*SWITCHES} - {*self.parameters}:
            raise InputError(f"{name} is not a parameter of this model. {SWITCHES[name]}")

    def valid(self) -> Real:
        return super().valid() & self.routing.places_every_job() & self.server_options.valid()

    def check_shapes(self, by_class: Sequence[str] = ()) -> None:
        """Refuse parameters that are arrays, but for those with a value for each class."""
        check_scalars(self, by_class)

    # What kind of farm it is.

    @property
    def server_options(self) -> Options:
        """The ways in which its servers differ from the paper's."""
        return Options(**options_of(self))

    @property
    def is_plain(self) -> bool:
        """Whether it has no options, and policies that only compare lengths."""
        return not options_of(self) and self._lengths_read() is None

    @property
    def has_only_shapes(self) -> bool:
        """Whether it would be plain without its shapes, and has some."""
        given = {*options_of(self)}
        only_shapes = bool(given) and given <= {"service_shape", "repair_shape"}
        return only_shapes and self._lengths_read() is None and self.is_described

    @property
    def is_described(self) -> bool:
        """Whether the equations are the policies' own, with none overridden."""
        return not self._overrides(*EQUATIONS)

    @property
    def can_lose_jobs(self) -> bool:
        options = self.server_options
        return options.drops or options.buffer is not None or self.routing.samples_working_only

    def _overrides(self, *methods: str, base: Any = None) -> bool:
        return any(getattr(type(self), x) is not getattr(base or Farm, x) for x in methods)

    def _lengths_read(self) -> int | None:
        read = lengths_read(self.routing, "intensities"), lengths_read(self.repair, "speed_at")
        return max((length for length in read if length is not None), default=None)

    @property
    def longest_queue(self) -> int | None:
        """The most jobs that a server can hold; None if there is no limit."""
        return self.server_options.buffer

    def holds_all(self, levels: int) -> bool:
        """Whether no queue can be longer than `levels`."""
        buffer = self.server_options.buffer
        return buffer is not None and levels >= buffer

    # Classes, of which a supermarket has one.

    def shares(self) -> Array:
        """The share of the servers that is in each class."""
        return jnp.ones((), float_type(self))

    def pool(self, values: Real) -> Real:
        """The average over all servers, of a value for each class."""
        return values

    def pool_tails(self, state: Tails) -> Tails:
        """The tails of the whole farm."""
        return state

    # Stability.

    @abc.abstractmethod
    def capacity(self) -> Real:
        """The arrival rate at which the farm becomes unstable; infinite if it never does."""

    def load(self) -> Real | None:
        if not self.is_described or self.server_options.buffer is not None:
            return None
        return self.arrival_rate / self.capacity()

    def least_load(self) -> Real | None:
        """`load`, over the most by which short queues may be served faster than endless ones.

        Below 1 a start may reach an equilibrium, although long queues would never drain.
        """
        if (load := self.load()) is None or self.has_one_attractor():
            return load
        lengths = jnp.append(jnp.arange(1, _POINTS_TRIED), ENDLESS).astype(float_type(self))
        speeds = self.server_options.speed_factor(lengths)
        down = jnp.linspace(0, 1, _POINTS_TRIED, dtype=lengths.dtype)[1:]
        odds = jax.lax.stop_gradient(self.failure_rate / self.repair_rate)
        busy = jnp.minimum(1 - down, self.repair.repairs(down, down) / odds[..., None]).max(-1)
        more_work = jax.lax.stop_gradient(jnp.max(busy / self.busy_availability()))
        return load * speeds[-1] / speeds.max() / jnp.maximum(more_work, 1)

    def server_capacity(self) -> Real:
        """The most jobs that a server can take in a unit of time, for each class.

        There is no limit if it has a buffer, or fails and drops its jobs.
        """
        if not self.is_described:
            warn_of_accuracy(
                f"{type(self).__name__} has equations of its own, and this is the capacity of "
                "those that it replaces. Override `capacity`, or look for it with `sweep`."
            )
        options = self.server_options
        loses_excess = options.buffer is not None or (options.drops and self.failure_rate > 0)
        return jnp.where(loses_excess, jnp.inf, self.busy_throughput())

    def busy_throughput(self) -> Real:
        """The throughput of a server that always has a long queue, for each class."""
        (factor,) = self.server_options.speed_factor(jnp.full(1, ENDLESS, float_type(self)))
        return self.service_rate * factor * self.busy_availability()

    def busy_availability(self) -> Real:
        """The availability of such a server."""
        return jnp.vectorize(partial(busy_availability, self.repair))(
            self.failure_rate / self.repair_rate
        )

    def explain_overload(self, swamped: Real | None) -> str:
        """What is known about an unstable farm, in words."""
        return (
            f"Here arrival_rate={self.arrival_rate:.7g}, and the largest stable arrival rate is "
            f"just below {compiled_capacity(self):.7g}. That rate is per server: divide the whole "
            f"traffic by the number of servers, or use {spelt('Cluster')}."
        )

    # The equations.

    def initial_state(self, levels: int = DEFAULT_LEVELS) -> Any:
        """The empty farm, with room for `levels` jobs in a queue, or for as many as its buffer."""
        levels = min(levels, self.server_options.buffer or levels)
        empty = jnp.zeros((*np.shape(self.service_rate), levels + 1), float_type(self))
        return self.state_from(empty, empty)

    def state_from(self, working: Real, failed: Real) -> State:
        """The state with these tails from k = 0, with every service and repair just begun."""
        if self.is_plain:
            return Tails(working[..., 1:], failed[..., 1:])
        return PhaseTails.fresh(working, failed, *self.server_options.laws(working.dtype))

    def routing_view(self, state: State) -> Tails:
        """The tails that routing sees. They begin at k = 0, unless the farm is plain."""
        return self.pool_tails(state if isinstance(state, Tails) else Tails(*state.from_zero()))

    def server_in(self, state: State, farm: Tails | None = None) -> Server:
        """What happens to one server. `farm` stands in for the `routing_view`."""
        # Where an integrator overshoots below zero, jobs must keep flowing or it stays there.
        farm = jax.tree.map(abs, farm or self.routing_view(state))
        seen = Level.of(*(farm.from_zero() if isinstance(state, Tails) else farm))
        zero, options = jnp.zeros_like(seen.length), self.server_options
        to_working, to_failed = self.routing.intensities(seen)

        def by_length(rate: Real) -> Array:
            return jnp.asarray(rate, zero.dtype)[..., None]

        own_level = Level.of(*state.from_zero())
        rates = Rates(
            to_working=to_working + zero,
            to_failed=to_failed + zero,
            service=by_length(self.service_rate) * options.speed_factor(seen.length),
            repair=by_length(self.repair_rate) * self.repair.speed_at(own_level),
            failure=by_length(self.failure_rate),
            idle_failure=None if isinstance(state, Tails) else by_length(options.idle_failure_rate),
        )
        return server_with(self.arrival_rate, rates, *options.laws(zero.dtype), options.drops)

    def flows_in(self, state: State, farm: Tails | None = None) -> tuple[Server, Flows]:
        server = self.server_in(state, farm)
        if not isinstance(state, Tails):
            return server, flows_of(server, state, {})
        # A subclass may replace a_k, b_k and I_k. So repairs need not be summed over the lengths.
        a, b = self.arrivals(state, jax.tree.map(abs, farm or self.pool_tails(state)))
        repairs = jnp.asarray(self.repair_rate)[..., None] * self.repairs(state)
        given = {
            "arrival": self.arrival_rate * a,
            "arrival while failed": self.arrival_rate * b,
            "repair": repairs,
        }
        given = {name: flow[..., None, None, :] for name, flow in given.items()}
        return server, flows_of(server, state.by_phase(), given)

    def arrivals(self, state: Tails, farm: Tails) -> tuple[Real, Real]:
        """a_k and b_k: the chances that a job becomes the k-th at a working or failed server."""
        return self.routing.chances(levels_of(state), levels_of(farm))

    def repairs(self, state: Tails) -> Real:
        """I_k: the rate of repairs, over β, among servers with at least k jobs."""
        return self.repair.repairs(state.failed, state.failed[..., :1])

    def vector_field(self, state: State, farm: Tails | None = None) -> State:
        """The mean-field equations. `farm` stands in for the `routing_view`."""
        return state.from_phases(field_of(*self.flows_in(state, farm)))

    def transitions(self, state: State) -> tuple[Real, Real]:
        return transitions_of(*self.flows_in(state), state, self.shares())

    def turned_away(self, state: State) -> Real:
        """The share of arrivals that choose a queue at the last level, which is full."""
        working, failed = self.pool_tails(Tails(*state.from_zero()))
        if self._lengths_read() is None:
            return self.routing.overflow(working[-1], failed[-1], failed[0])
        arrivals = self.server_in(state).of_jobs(+1).values()
        return sum((working, failed)[move.source][-1] * move.rate[-1] for move in arrivals)

    # What the general solvers ask.

    def has_one_attractor(self) -> bool:
        """Only the built-in policies are known to have one, at a constant speed of service."""
        return self.is_described and self._has_only_built_in_parts()

    def _has_only_built_in_parts(self) -> bool:
        routing = is_built_in(self.routing, "intensities", "chances")
        repair = is_built_in(self.repair, "repairs", "speed_at")
        return routing and repair and self.server_options.service_speed is None

    def conserved_directions(self, state: State) -> Real:
        return np.zeros((0, sum(part.size for part in state)))

    def is_banded(self) -> bool:
        """Tell whether the time of a solve with the Jacobian is linear in the depth."""
        if self.is_described:
            return True
        state = jax.eval_shape(lambda farm: farm.initial_state(DEFAULT_LEVELS), self)
        return self.holds_all(DEFAULT_LEVELS) or jacobian_structure(self, state) is not None

    def jacobian_solver(self, state: State, shift: Real = 0) -> Callable[[State], State] | None:
        solve, unravel = self._flat_solver(state, shift), ravel_pytree(state)[1]
        return lambda right: unravel(solve(ravel_pytree(right)[0]))

    def _flat_solver(self, state: State, shift: Real) -> Callable[[Array], Array]:
        return solver_by_structure(self, state, shift)

    def has_jacobian_solver(self, state: State) -> bool:
        return not self._overrides("jacobian_solver") or super().has_jacobian_solver(state)

    def cut_off_loss(self, state: State) -> tuple[Real, Real] | None:
        if self.holds_all(state.levels):
            return None
        jobs = jnp.add(*state.from_zero())[..., 1:].sum(-1)
        return self.arrival_rate * self.turned_away(state), self.pool(jobs)

    def kink_gaps(self, state: State) -> Real:
        gaps = self.repair.kink(state.from_zero()[1][..., 0])
        return jnp.zeros(0) if gaps is None else gaps

    def state_distribution(self, state: State) -> QueueDistribution:
        return QueueDistribution(state, self.pool_tails, self.holds_all(state.levels))

    def response_times(self, state: State, fluctuations: Fluctuations | None) -> ResponseTimes:
        if not self.is_described:
            raise InputError(
                f"{type(self).__name__} has no response times but the mean: {spelt('as_printed')} "
                "or overridden equations do not tell the way of one job. Use the described system."
            )
        server_in = jax.tree_util.Partial(type(self).server_in, self)
        is_whole = self.holds_all(state.levels)
        return ResponseTimes.of(server_in, self.shares(), state, fluctuations, is_whole)

    def diagnose(self, status: Any) -> str:
        if status.name == "unstable":
            return self.explain_overload(status.swamped)
        return {
            "too_few_levels": f"This solve had {spelt('levels', status.levels)}.",
            "too_deep": f"The limit is {MAX_DEPTH:,} levels.",
        }.get(status.name, "")

    # Measures.

    def moments(self, state: State) -> Moments:
        moments = measures.moments_of(state)
        if isinstance(state, Tails):
            return moments
        is_whole = self.holds_all(state.levels)
        moments = measures.with_flows(moments, *self.flows_in(state), state, is_whole)
        turned_away: Real = self.turned_away(state) if is_whole else None
        if self.routing.samples_working_only:
            none_works = self.pool(1 - moments.down) <= epsilon(state)
            turned_away = jnp.where(
                none_works, 1, turned_away if is_whole else 0 * moments.down.sum()
            )
        return moments._replace(turned_away=turned_away)

    def summarise(self, moments: Moments) -> Mapping[str, Real]:
        return measures.of_farm(self._rates(moments), self.pool, self.can_lose_jobs)

    def averaged(self, moments: Moments, mean: Callable[..., Real]) -> tuple[dict, Moments]:
        """Each rate counts by the servers that it acts on, and losses by the arrivals."""
        rates = {k: mean(getattr(self, k), moments.busy) for k in ("service_rate", "failure_rate")}
        if "idle_failure_rate" in options_of(self):
            idle = jnp.maximum(1 - moments.down - moments.busy, 0)
            rates["idle_failure_rate"] = mean(self.idle_failure_rate, idle)
        return rates, mean_moments(moments, mean, self.arrival_rate)

    def _rates(self, moments: Moments) -> measures.Rates:
        failures = self.failure_rate * moments.busy
        if "idle_failure_rate" in options_of(self):
            failures += self.idle_failure_rate * (1 - moments.down - moments.busy)
        if moments.light_traffic is not None:
            served, light = moments.served, moments.light_traffic
        else:
            served = self.service_rate * moments.busy
            rates = self.service_rate, self.failure_rate, self.repair_rate
            light = light_traffic(rates, self.routing, self.repair, self.pool, self.pool(served))
        moments = moments._replace(served=served, light_traffic=light)
        return measures.Rates(moments, self.arrival_rate, failures)

    def measures(self, state: State) -> Mapping[str, Real]:
        return scalar_measures(self, state)


compiled_capacity = program(lambda farm: farm.capacity())
