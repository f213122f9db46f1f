"""What every server farm shares: its fields, its equations and its measures."""

import abc
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, check_count, spelt, warn_of_accuracy
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.model import PopulationModel, scalar_measures
from mfjax.core.moments import Moments, mean_moments
from mfjax.core.parameters import built_in, check_scalars, option, options_of, parameter
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import (
    Real,
    Signature,
    concrete_value,
    epsilon,
    float_type,
    is_concrete,
)
from mfjax.core.runtime.user_code import trace_cache
from mfjax.core.shapes import Shape
from mfjax.core.tails import (
    DEFAULT_LEVELS,
    ExtendedTails,
    PhaseTails,
    QueueDistribution,
    State,
    Tails,
    checked_buffer,
)
from mfjax.farm import measures
from mfjax.farm.endless import EndlessQueue, endless_queue
from mfjax.farm.job_chain import joining_of, traffic_of
from mfjax.farm.level import (
    ENDLESS,
    LONGEST_READ,
    Level,
    is_built_in,
    lengths_read,
    levels_of,
    made_up_level,
)
from mfjax.farm.measures import light_traffic
from mfjax.farm.moves import (
    MAX_BATCH,
    Moves,
    OwnStates,
    UsualRates,
    checked_moves,
    rules_of,
    states_left_only_by_arrivals,
    usual_moves,
    way_out_of_unreached_lengths,
)
from mfjax.farm.options import MODULES, SWITCHES, Options, ServiceSpeed
from mfjax.farm.repair import OwnRepairman, Repair, busy_availability
from mfjax.farm.response_time import ResponseTimes
from mfjax.farm.routing import Routing, ShortestQueue
from mfjax.farm.server import Flows, Server, events_of, field_of, flows_of, server_with
from mfjax.farm.transitions import transitions_of
from mfjax.meanfield.flat import jacobian_structure, solver_by_structure

MAX_DEPTH = 500_000
"""The most levels that are summed."""


_POINTS_TRIED = 256
_LENGTHS_IN_EACH_SOLVE = 32  # at which a user's rates are tested where their values cannot be seen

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
    batch_size: int = option(1, setting=True)
    service_batch: int = option(1, setting=True)

    up_states: ClassVar[tuple[str, ...]] = ()
    """The states that a subclass's `moves` add, in which a server counts as working."""
    down_states: ClassVar[tuple[str, ...]] = ()
    """The states that a subclass's `moves` add, in which a server counts as failed."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "measures" in vars(cls):
            raise TypeError(f"{cls.__name__} must override `summarise`, not `measures`.")
        if "transitions" in vars(cls) and "vector_field" not in vars(cls):
            cls.vector_field = PopulationModel.vector_field  # type: ignore[assignment,method-assign]
        OwnStates(cls.up_states, cls.down_states).check()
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
            for name in {"batch_size", "service_batch"} & {*given}:
                object.__setattr__(self, name, check_count(name, given[name], 1, MAX_BATCH))
            self.server_options.check(self.repair)
        if self._overrides("arrivals", "repairs") and not self.is_plain:
            raise InputError(
                f"{', '.join(given) or 'A move, or a policy of lengths,'} has no meaning in "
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
        if self.has_own_moves:
            self._check_moves()

    def _check_moves(self) -> None:
        try:
            self.check_shapes()
        except InputError:  # A batch of farms is valid under `vmap`, which asks `valid` of each.
            return
        for holds, message in self._rules_of_moves(LONGEST_READ):
            if concrete_value(holds) == np.False_:
                raise InputError(message)

    def _rules_of_moves(self, lengths: int) -> list[tuple[Real, str]]:
        """Test the rates of the moves on a made-up farm, with queues up to this length."""
        level = made_up_level(lengths, float_type(self))
        usual = self._usual_moves(level, level)
        return [*rules_of(self._own_moves(usual, level), usual, level.length)]

    def check_switched_on(self, names: Iterable[str]) -> None:
        for name in {*names} & {*SWITCHES} - {*self.parameters}:
            raise InputError(f"{name} is not a parameter of this model. {SWITCHES[name]}")

    def valid(self) -> Real:
        is_valid = super().valid() & self.routing.places_every_job() & self.server_options.valid()
        if self.has_own_moves:
            for holds, _ in self._rules_of_moves(_LENGTHS_IN_EACH_SOLVE):
                is_valid &= holds
        return is_valid

    def check_shapes(self, by_class: Sequence[str] = ()) -> None:
        """Refuse parameters that are arrays, but for those with a value for each class."""
        check_scalars(self, by_class)

    # What kind of farm it is.

    @property
    def server_options(self) -> Options:
        """The ways in which its servers differ from the paper's."""
        return Options(**options_of(self))

    @property
    def own_states(self) -> OwnStates:
        return OwnStates(tuple(self.up_states), tuple(self.down_states))

    @property
    def has_own_moves(self) -> bool:
        """Tell whether a subclass has changed the moves of a server, or its states."""
        is_method = inspect.isfunction(inspect.getattr_static(self, "moves"))  # and not a field
        return (is_method and self._overrides("moves")) or any(self.own_states)

    @property
    def has_usual_cycle(self) -> bool:
        """Tell whether a busy server only fails and is repaired, as the policy's `repairs` says.

        Closed forms for the availability rest on that. Without it, `endless` takes their place.
        """
        return not (self.has_own_moves or self.repair.is_given_by_speed)

    @property
    def is_plain(self) -> bool:
        """Whether it has no options or moves of its own, and policies that only compare lengths."""
        return not options_of(self) and self._lengths_read() is None and self.has_usual_cycle

    @property
    def has_only_shapes(self) -> bool:
        """Whether it would be plain without its shapes, and has some."""
        given = {*options_of(self)}
        only_shapes = bool(given) and given <= {"service_shape", "repair_shape"}
        is_usual = self.is_described and self.has_usual_cycle
        return only_shapes and self._lengths_read() is None and is_usual

    @property
    def is_described(self) -> bool:
        """Whether the equations are the policies' own, with none overridden."""
        return not self._overrides(*EQUATIONS)

    @property
    def can_lose_jobs(self) -> bool:
        options = self.server_options
        if options.drops or options.buffer is not None or self.routing.samples_working_only:
            return True
        return self.has_own_moves and _has_move_that_drops(Signature.of(self))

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
        if (load := self.load()) is None or self.has_one_attractor() or not self.has_usual_cycle:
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
        if self.has_usual_cycle:
            drops = options.drops and self.failure_rate > 0
        else:
            drops = _endless_queue(self).drop_rate > 0
        return jnp.where(options.buffer is not None or drops, jnp.inf, self.busy_throughput())

    def busy_throughput(self) -> Real:
        """The throughput of a server that always has a long queue, for each class."""
        if not self.has_usual_cycle:
            return _endless_queue(self).throughput
        options = self.server_options
        (factor,) = options.speed_factor(jnp.full(1, ENDLESS, float_type(self)))
        return self.service_rate * factor * options.service_batch * self.busy_availability()

    def busy_availability(self) -> Real:
        """The availability of such a server."""
        if not self.has_usual_cycle:
            return 1 - _endless_queue(self).down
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
        state = PhaseTails.fresh(working, failed, *self.server_options.laws(working.dtype))
        if not any(self.own_states):
            return state

        def no_servers(states: Sequence[str]) -> tuple[Array, Array]:
            *classes, _, services, levels = state.failed.shape
            empty = jnp.zeros((*classes, len(states)), working.dtype)
            return jnp.zeros((*empty.shape, services, levels), working.dtype), empty

        down, empty_down = no_servers(self.down_states)
        state = state._replace(
            failed=jnp.concat([state.failed, down], axis=-3),
            empty_failed=jnp.concat([state.empty_failed, empty_down], axis=-1),
        )
        return ExtendedTails(*state, *no_servers(self.up_states)) if self.up_states else state

    def routing_view(self, state: State) -> Tails:
        """The tails that routing sees. They begin at k = 0, unless the farm is plain."""
        return self.pool_tails(state if isinstance(state, Tails) else Tails(*state.from_zero()))

    def moves(self, usual: Moves, level: Level) -> Moves:
        """Return the moves of one server by name. Override this to add or replace some.

        Args:
            usual: The moves that the farm's fields describe. They are "arrival", "service",
                "failure", "idle failure", "repair", and "arrival while failed" and so on for every
                other state.
            level: The whole farm, as seen from each length of a queue.
        """
        return usual

    def server_in(self, state: State, farm: Tails | None = None) -> Server:
        """What happens to one server. `farm` stands in for the `routing_view`."""
        # Where an integrator overshoots below zero, jobs must keep flowing or it stays there.
        farm = jax.tree.map(abs, farm or self.routing_view(state))
        level = Level.of(*(farm.from_zero() if isinstance(state, Tails) else farm))
        if self.down_states:  # which are no concern of the repair policy
            repairs = self.server_options.phase_counts()[1]
            working, others, empty = state.by_phase()
            working = working + others[..., repairs:, :, :].sum(-3)
            state = PhaseTails(working, others[..., :repairs, :, :], empty[..., :repairs])
        return self.server_at(level, Level.of(*state.from_zero()))

    def server_at(self, level: Level, repair_level: Level) -> Server:
        """Return the server, given the whole farm and the part that its repair policy sees."""
        moves = self._usual_moves(level, repair_level)
        if self.has_own_moves:
            moves = self._own_moves(moves, level)
            moves |= self._ways_out_of_unreached_lengths(moves, level.length)
        laws = self.server_options.laws(level.length.dtype)
        return server_with(moves, self.own_states, self.arrival_rate, laws, self._rate_shape(level))

    def _usual_moves(self, level: Level, repair_level: Level) -> Moves:
        zero, options = jnp.zeros_like(level.length), self.server_options
        to_working, to_failed = self.routing.intensities(level)

        def by_length(rate: Real) -> Array:
            return jnp.asarray(rate, zero.dtype)[..., None]

        rates = UsualRates(
            to_working=to_working + zero,
            to_failed=to_failed + zero,
            service=by_length(self.service_rate) * options.speed_factor(level.length),
            repair=by_length(self.repair_rate) * self.repair.speed_at(repair_level),
            failure=by_length(self.failure_rate),
            idle_failure=None if self.is_plain else by_length(options.idle_failure_rate),
        )
        return usual_moves(
            rates,
            self.own_states,
            batch_size=options.batch_size,
            service_batch=options.service_batch,
            drops=options.drops,
        )

    def _own_moves(self, usual: Moves, level: Level) -> Moves:
        moves = self._with_classes_as_columns().moves(dict(usual), level)
        return checked_moves(moves, usual, self.own_states, self._rate_shape(level), level.length)

    def _ways_out_of_unreached_lengths(self, moves: Moves, lengths: Array) -> Moves:
        states = states_left_only_by_arrivals(moves, self.own_states)
        if not states or lengths.shape[-1] == 1:  # which is the level of an endless queue
            return {}
        level = made_up_level(lengths.shape[-1], lengths.dtype)
        usual = self._usual_moves(level, level)
        everywhere = {k: x.replace(rate=1 + 0 * lengths) for k, x in usual.items() if x.joins}
        made_up = self._own_moves(usual | everywhere, level)
        rate = jnp.asarray(self.service_rate, lengths.dtype)[..., None]
        return {
            f"{state} [never]": way_out_of_unreached_lengths(state, made_up, lengths, rate)
            for state in states
        }

    def _with_classes_as_columns(self) -> "Farm":
        """Return the farm with values that a user's rates can combine with those of a `Level`."""
        return self

    def _rate_shape(self, level: Level) -> tuple[int, ...]:
        return *np.shape(self.service_rate), level.length.shape[-1]

    def flows_in(self, state: State, farm: Tails | None = None) -> tuple[Server, Flows]:
        server = self.server_in(state, farm)
        given = {}
        if isinstance(state, Tails):  # A subclass may replace a_k and b_k.
            a, b = self.arrivals(state, jax.tree.map(abs, farm or self.pool_tails(state)))
            given["arrival"] = self.arrival_rate * a
            given["arrival while failed"] = self.arrival_rate * b
        if self._has_repairs_by_tail():
            repair_rate = jnp.asarray(self.repair_rate)[..., None]
            if isinstance(state, Tails):  # It may replace I_k too.
                given["repair"] = repair_rate * self.repairs(state)
            else:
                _, failed = state.from_zero()
                given["repair"] = repair_rate * self.repair.repairs(
                    failed[..., 1:], failed[..., :1]
                )
        given = {name: flow[..., None, None, :] for name, flow in given.items()}
        return server, flows_of(server, state.by_phase(), given)

    def _has_repairs_by_tail(self) -> bool:
        """Tell whether the policy's I_k is the flow of repairs, with no sum over the lengths.

        Such a sum would add an unknown to each level of the Jacobian's band.
        """
        has_one_phase = self.server_options.phase_counts() == (1, 1)
        reads_lengths = lengths_read(self.repair, "speed_at") is not None
        return has_one_phase and self.has_usual_cycle and not reads_lengths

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
        """Return the share of arriving jobs that find no room within the levels of the state."""
        if self._lengths_read() is None and not (
            self.has_own_moves or self.server_options.batch_size > 1
        ):
            working, failed = self.pool_tails(Tails(*state.from_zero()))
            return self.routing.overflow(working[-1], failed[-1], failed[0])
        server = self.server_in(state)
        joining = joining_of(server, traffic_of(server, state.by_phase()))
        return self.pool(joining[..., state.levels :].sum((0, 1, 3)).reshape(server.shape[:-1]))

    # What the general solvers ask.

    def has_one_attractor(self) -> bool:
        """Only the built-in policies are known to have one, at a constant speed of service."""
        return self.is_described and self._has_only_built_in_parts()

    def _has_only_built_in_parts(self) -> bool:
        routing = is_built_in(self.routing, "intensities", "chances")
        repair = is_built_in(self.repair, "repairs", "speed_at")
        has_usual_servers = self.server_options.service_speed is None and not self.has_own_moves
        return routing and repair and has_usual_servers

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
        server, flows = self.flows_in(state)
        moments = measures.with_flows(moments, server, flows, state, is_whole)
        if self.has_own_moves:
            moments = moments._replace(
                failures=events_of(server, flows).failures,
                in_own_states=measures.shares_of_own_states(server, state),
            )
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
        if moments.failures is not None:
            failures = moments.failures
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


@trace_cache(maxsize=64)
def _has_move_that_drops(signature: Signature) -> bool:
    def flags(farm: Farm) -> list[int]:
        moves = farm.server_in(farm.initial_state(2)).moves
        return [1 for part in moves.values() if part.move.drops]

    return bool(jax.eval_shape(flags, signature.abstract()))


def _solved_endless_queue(farm: Farm) -> EndlessQueue:
    return endless_queue(farm.server_at, jnp.asarray(farm.service_rate, float_type(farm)))


def _endless_queue(farm: Farm) -> EndlessQueue:
    """Within a verb this is traced only once. Outside, nothing has checked for changed code."""
    return (_solved_endless_queue if is_concrete(farm) else jax.jit(_solved_endless_queue))(farm)
