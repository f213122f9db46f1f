"""A cluster, in an engineer's terms: so many servers, so much traffic, a few technicians."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from mfjax.cluster import servers_down
from mfjax.cluster.bursts import Modulation
from mfjax.core import units
from mfjax.core.declarations import CLUSTER, PARAMETERS, declared, with_units
from mfjax.core.errors import InputError, check_count, spelt, warn_of_accuracy
from mfjax.core.markov import occupation_times
from mfjax.core.model import FLOAT32_SPARE, PopulationModel
from mfjax.core.moments import Moments, little, loss_probability, mean_moments, mean_response_time
from mfjax.core.parameters import Domain, built_in, option, parameter
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value, float_type
from mfjax.core.shapes import ANY_SHAPE, EXPONENTIAL, Hyperexponential, Law, Shape
from mfjax.core.tails import DEFAULT_LEVELS, PhaseTails, QueueDistribution, checked_buffer
from mfjax.farm.repair import OwnRepairman, Technicians
from mfjax.farm.routing import HealthChecked
from mfjax.farm.supermarket import Supermarket

MAX_SERVERS = int(PARAMETERS["servers"].maximum)
MAX_SLOTS = int(PARAMETERS["slots"].maximum)
MAX_PROXIES = 100_000
MOST_OVERLOAD = 0.5
"""The share of the time from which a cluster with no buffer is unstable."""

BURSTS = {"bursts": "burst_", "failure_bursts": "failure_burst_"}
"""The fields that modulate a rate, and the prefix of their flat names."""

TIMES = {name: x for name, x in with_units(CLUSTER).items() if "burst" not in name}
_SAMPLING = "shortest", "distinct"
BALANCERS = *_SAMPLING, "least_connections", "round_robin", "shared_queue"
_SPELLINGS = {"leastconn": "least_connections", "leastrequest": "shortest"}
_PAIRS = ("mtbf", "mttr"), ("traffic", "service_time")
_NEEDS = {
    "bursts": ("traffic", ", its mean"),
    "failure_bursts": ("mtbf", ", its mean"),
    "lead_time": ("mtbf", " and mttr. Give both"),
    "timeout": ("traffic", " and service_time. Give both"),
    "detection_time": ("traffic", " and service_time. Give both"),
    "retries": ("timeout", ", after which a client tries again. Give one"),
}
_FLOAT32_SLOTS = 10_000  # in all servers; with more, float32 cannot tell one more from the last
_FLOAT32_CHANCE = 1e-9  # of an overload, from which the servers beside it count
_ANY_BURSTS = "mf.Bursts(factor, share, spell), or a mf.ModulatedRate"
_PARTS = {"service_shape": (Shape, ANY_SHAPE)} | dict.fromkeys(BURSTS, (Modulation, _ANY_BURSTS))
# What to do about names that a cluster may lack as parameters.
_SWITCHES = {
    "service_scv": "Give it service_shape=mf.Hyperexponential(scv=4) first.",
    "buffer": "It is a setting: solve one model for each size.",
    "proxies": "It is a setting: simulate one model for each number.",
} | {
    prefix + name: f"Give it {field}=mf.Bursts(factor, share, spell) first."
    for field, prefix in BURSTS.items()
    for name in ("factor", "share", "spell")
}
_COLLAPSED = 6  # timeouts
_WAVES = "failure_scv", "failure_bursts"


@public
class Cluster(PopulationModel):
    """N health-checked servers that drop their jobs when they fail, and share J technicians.

    The number down is a birth-death chain, which is solved exactly. For each number, the servers
    that work share the traffic; their queues are averaged over the chain.

    Times and rates are plain numbers in one unit, or all texts, as "12ms" or "90000/min". Texts
    become seconds, and so are any numbers that are given to that cluster later.

    Attributes:
        servers: N, up to ten million.
        mtbf: The mean time for which a server is up, busy or not. Without it none fails.
        mttr: The mean time that a repair takes, without the wait for a technician.
        lead_time: The mean time for which a failed server is down and needs no technician, as
            for a part or a reboot.
        technicians: J, who each repair one server at a time. By default there are enough.
        traffic: The jobs that reach the whole cluster in a unit of time. Without it, the
            cluster answers for availability alone.
        service_time: The mean time that a job takes if it is alone at its server.
        slots: How many jobs a server serves at once, up to 1,024; 1 by default. Others wait.
        slowdown: With n jobs in service, each takes 1 + slowdown (n - 1) times as long. From 0,
            the default, to 1, at which more slots add no capacity.
        balancer: "shortest", the default, takes the server with the fewest jobs among `d1` that
            it draws, and "distinct" draws none twice. The others are "least_connections",
            "round_robin", and "shared_queue", in which jobs wait for any free slot.
        d1: How many working servers the first two draw; 2 by default.
        service_shape: The law of a job's size; by default exponential.
        buffer: The most jobs that a server holds, those in service included.
        failure_scv: How far failures come in waves: the variance of a factor of mean 1 on the
            failure rate of all servers, which drifts slowly.
        bursts: A `Bursts` or a `ModulatedRate`, by which the traffic varies about its mean.
        failure_bursts: The same for the failure rate of all servers. Unlike `failure_scv`, it
            tells how long the waves last.
        timeout: After which a client gives an attempt up. The server still serves it.
        retries: How often a client then sends a new job; 0 by default. `traffic` counts only the
            first attempts, and the times of jobs are those of one attempt.
        proxies: How many balancers share the traffic at random, each of which counts only the jobs
            that it sent itself; 1 by default. Only `simulate` covers more than one.
        detection_time: For how long the balancers go on sending jobs to a server that has failed.
            Those jobs are lost at once. Only `simulate` covers it.
        in_seconds: Whether the times are in seconds. Texts set it.

    Example:
        ```python
        web = mf.Cluster(servers=200, traffic="12000/s", service_time="12ms", mtbf="30d", mttr="4h")
        print(f"{mf.equilibrium(web).response_time_quantile(0.99):.3f} s")
        ```

        ```text
        0.081 s
        ```
    """

    servers: Real = parameter(**built_in("servers"))
    mtbf: Real = option(kw_only=False, **built_in("mtbf"))
    mttr: Real = option(kw_only=False, **built_in("mttr"))
    technicians: Real = option(kw_only=False, **built_in("technicians"))
    traffic: Real = option(**built_in("traffic"))
    service_time: Real = option(**built_in("service_time"))
    d1: Real = option(**built_in("d1"))
    service_shape: Shape | None = option(prefix="service_")
    buffer: int | None = option(setting=True)
    failure_scv: Real = option(**built_in("failure_scv"))
    in_seconds: bool = option(False, setting=True)
    slots: Real = option(**built_in("slots"))
    slowdown: Real = option(**built_in("slowdown"))
    balancer: str = option("shortest", setting=True)
    bursts: Modulation | None = option(prefix=BURSTS["bursts"])
    failure_bursts: Modulation | None = option(prefix=BURSTS["failure_bursts"])
    timeout: Real = option(**built_in("timeout"))
    retries: Real = option(**built_in("retries"))
    lead_time: Real = option(**built_in("lead_time"))
    proxies: int = option(1, setting=True)
    detection_time: Real = option(**built_in("detection_time"))

    # Checking.

    def _normalise(self) -> None:
        values = vars(self)
        if _is_infinite(self.mtbf):
            values.update(mtbf=None, mttr=None, lead_time=None)
        if _is_infinite(self.technicians):
            values.update(technicians=None)
        if _is_infinite(self.timeout):
            values.update(timeout=None, retries=None)
        values.update(balancer=_balancer_named(self.balancer))
        if self.has_traffic and self.d1 is None and self.balancer in _SAMPLING:
            values.update(d1=2 + 0 * self.servers if hasattr(self.servers, "dtype") else 2)
        if self.buffer is not None:
            values.update(buffer=checked_buffer(self.buffer))
        values.update(proxies=check_count("proxies", self.proxies, 1, MAX_PROXIES))
        if _is_zero_time(self.detection_time):
            values.update(detection_time=None)
        if not isinstance(self.in_seconds, bool):
            raise InputError.of(
                "in_seconds", repr(self.in_seconds), "is not valid: pass True or False."
            )

        given = {name: values[name] for name in TIMES if values[name] is not None}
        with_unit = [name for name, value in given.items() if units.dimension_in(name, value)]
        bursts = {x: values[x] for x in BURSTS if isinstance(values[x], Modulation)}
        timed = {BURSTS[field] + x.timed[0]: x for field, x in bursts.items()}
        with_unit += [name for name, x in timed.items() if x.has_unit]
        if with_unit and not self.in_seconds:
            shown = {name: x._shown(x.timed[0]).strip("'") for name, x in timed.items()}
            _check_not_mixed(given | shown, with_unit)
            values.update(in_seconds=True)
        for name, value in given.items():
            values[name] = units.converted(name, value, self.dimension_of(name))
        values.update({k: x.assign({"in_seconds": self.in_seconds}) for k, x in bursts.items()})

    def _convert(self, name: str, value: Any) -> Any:
        if name in _PARTS and not isinstance(value, _PARTS[name][0]):
            raise InputError.of(name, repr(value), f"is not valid: pass {_PARTS[name][1]}.")
        return super()._convert(name, value)

    def check(self) -> None:
        super().check()
        for pair in _PAIRS:
            for name, other in pair, pair[::-1]:
                if getattr(self, name) is not None and getattr(self, other) is None:
                    raise InputError.of(
                        name, str(self._shown(name)), f"needs {other} too. Give both."
                    )
        for name, (other, remedy) in _NEEDS.items():
            if getattr(self, name) is not None and getattr(self, other) is None:
                raise InputError.of(name, str(self._shown(name)), f"needs {other}{remedy}.")
        if self.failure_bursts is not None and self.failure_scv is not None:
            raise InputError.of(
                "failure_scv",
                str(self._shown("failure_scv")),
                "and failure_bursts both tell of waves of failures. Leave one out.",
            )
        if self.mtbf is None and not self.has_traffic:
            raise InputError("A Cluster needs mtbf and mttr, or traffic and service_time, or all.")
        if self.d1 is not None and self.balancer not in _SAMPLING:
            raise InputError.of("d1", str(self._shown("d1")), self._draws_none())
        if np.any(concrete_value(self._fits_buffer()) == np.False_):
            raise InputError.of(
                "buffer",
                str(self.buffer),
                f"is less than slots={self._shown('slots')}, but counts all jobs at a server, "
                "those in service too. Raise it, or lower slots.",
            )
        has_too_few = self.balancer == "distinct" and self.d1 is not None and self.d1 > self.servers
        if np.any(concrete_value(has_too_few & (self.servers > 1)) == np.True_):
            raise InputError.of(
                "d1",
                str(self._shown("d1")),
                f"is more than servers={self._shown('servers')}, of which balancer='distinct' "
                f"draws none twice. Lower it, or use {spelt('balancer', 'least_connections')}.",
            )

    def valid(self) -> Real:
        is_valid = super().valid() & jnp.all(self._fits_buffer())
        for part in self.bursts, self.failure_bursts, self.service_shape:
            if part is not None:
                is_valid &= part.valid()
        return is_valid

    def _fits_buffer(self) -> Real:
        return self.buffer is None or self.slot_count <= self.buffer

    def _draws_none(self) -> str:
        return (
            f"does not apply to balancer={self.balancer!r}, which draws no servers. Leave it out, "
            "or use 'shortest' or 'distinct'."
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with new values, by flat name.

        A balancer that draws no servers drops `d1`, and either kind of waves drops the other.
        """
        draws = _balancer_named(changes.get("balancer", "shortest")) in _SAMPLING
        dropped = {} if draws else {"d1": None}
        for name, other in _WAVES, _WAVES[::-1]:
            dropped |= {} if changes.get(name) is None else {other: None}
        return super().replace(**dropped | changes)

    def check_switched_on(self, names: Iterable[str]) -> None:
        if "d1" in names and self.balancer not in _SAMPLING:
            raise InputError(f"d1 {self._draws_none()}")
        for name in {*names} & {*TIMES, "d1"} - {*self.parameters}:
            raise InputError(f"{name} is not a parameter of this cluster. Give it a value first.")
        for name in {*names} & {*_SWITCHES} - {*self.parameters}:
            raise InputError(f"{name} is not a parameter of this cluster. {_SWITCHES[name]}")

    def with_parameters(self, names: Iterable[str]) -> Self:
        zero = 0 * self.servers
        neutral = {
            "technicians": self.servers,
            "failure_scv": zero,
            "slots": 1 + zero,
            "slowdown": zero,
            "retries": zero,
            "lead_time": zero,
        }
        changes = {x: neutral[x] for x in {*names} & {*neutral} if getattr(self, x) is None}
        if "failure_scv" in changes and self.failure_bursts is not None:
            changes["failure_scv"] = self.failure_bursts.environment().variance_over(self.mttr)
            warn_of_accuracy("To vary failure_scv, that takes the place of failure_bursts.")
        if "service_scv" in names and self.service_shape is None:
            changes["service_shape"] = Hyperexponential(1 + zero)
        cluster = self.replace(**changes) if changes else self
        if "detection_time" in names and self.detection_time is None and self.has_traffic:
            return cluster.assign({"detection_time": zero})  # which `replace` would take for none
        return cluster

    def dimension_of(self, name: str) -> int | None:
        return getattr(declared(name), "dimension", 0) if self.in_seconds else None

    def domains_in_time(self) -> dict[str, Domain]:
        """Within a period `technicians` may be 0, times must stay positive, and neither waves
        nor bursts can vary.
        """
        fixed = "failure_scv", *BURSTS.values()
        domains = {name: x for name, x in self.domains.items() if not name.startswith(fixed)}
        return domains | ({"technicians": Domain(0)} if "technicians" in domains else {})

    def _shown(self, name: str) -> str | None:
        return None if name == "in_seconds" else super()._shown(name)  # the units say so

    # What it comes to.

    @property
    def has_traffic(self) -> bool:
        return self.traffic is not None

    @property
    def has_choice(self) -> bool:
        """Whether its balancer looks at the queues of servers."""
        return self.balancer in (*_SAMPLING, "least_connections")

    @property
    def slot_count(self) -> Real:
        return 1 if self.slots is None else self.slots

    @property
    def slowdown_or_zero(self) -> Real:
        return 0 if self.slowdown is None else self.slowdown

    @property
    def retry_count(self) -> Real:
        return 0 if self.retries is None else self.retries

    @property
    def collapsed_queue(self) -> Real:
        """The jobs at a server that count as a collapse: six timeouts of work, or a full buffer."""
        pace = self.slot_count / (1 + self.slowdown_or_zero * (self.slot_count - 1))
        jobs = self.slot_count + _COLLAPSED * pace * self.timeout / self.service_time
        return jobs if self.buffer is None else jnp.minimum(jobs, self.buffer)

    @property
    def offered_load(self) -> Real:
        """The number of servers that the traffic keeps fully busy."""
        if not self.has_traffic:
            return 0 * self.servers
        stretch = 1 + self.slowdown_or_zero * (self.slot_count - 1)
        return self.traffic * self.service_time * stretch / self.slot_count

    def service_law(self) -> Law:
        """Return the law of a job's size, with a mean of 1."""
        shape = self.service_shape if self.has_traffic else None
        law = EXPONENTIAL if shape is None else shape.law()
        return Law(*(x.astype(float_type(self)) for x in law))

    def phase_shares(self) -> Real:
        """Return the share of a job's time in service that it spends in each phase."""
        law = self.service_law()
        return law.initial @ occupation_times(law.changes, law.exits)

    @property
    def longest_queue(self) -> int | None:
        """The most jobs that a state has room for at a server; None if there is no limit."""
        return self.buffer if self.has_traffic else 1

    @property
    def can_be_unstable(self) -> bool:
        return self.has_traffic and self.buffer is None

    def chain(self) -> servers_down.Chain:
        technicians = self.servers + 1 if self.technicians is None else self.technicians
        if self.mtbf is None:
            return servers_down.Chain(self.servers, technicians, None, None)
        bursts = self.failure_bursts.environment().per(self.mttr) if self.failure_bursts else None
        odds, lead = (
            self.mttr / self.mtbf,
            None if self.lead_time is None else self.lead_time / self.mttr,
        )
        return servers_down.Chain(self.servers, technicians, odds, self.failure_scv, bursts, lead)

    def farm(self) -> Supermarket:
        """The farm behind the cluster, with its rates per server. It has no waves.

        Only a cluster whose servers have one slot, and whose balancer draws them, has one.
        """
        self.check_has_equations()
        if self.lead_time is not None or (
            self.has_traffic and not self._has_one_slot_and(*_SAMPLING)
        ):
            name = "slots" if self.balancer in _SAMPLING else "balancer"
            name = name if self.lead_time is None else "lead_time"
            raise InputError.of(
                name,
                str(self._shown(name)),
                f"has no equations over time. Use {spelt('equilibrium')}, or {spelt('simulate')} "
                f"with {spelt('times')}.",
            )
        return self.mean_field()

    @property
    def beyond_equations(self) -> list[str]:
        """List the options that it has, and that only a simulation covers."""
        has = {"proxies": self.proxies > 1, "detection_time": self.detection_time is not None}
        return [name for name, is_given in has.items() if is_given and self.has_traffic]

    def check_has_equations(self) -> None:
        """Refuse a cluster that only a simulation covers."""
        if names := self.beyond_equations:
            given = " or ".join(f"{name}={self._shown(name)}" for name in names)
            raise InputError(
                f"The equations do not cover {given}: they assume one balancer, which knows every "
                f"server's jobs and health. Use {spelt('simulate')}."
            )

    def _has_one_slot_and(self, *balancers: str) -> bool:
        return self.balancer in balancers and bool(np.all(concrete_value(self.slot_count) == 1))

    def mean_field(self) -> Supermarket:
        """Return `farm` without its checks, for a path whose values may be traced by now."""
        zero = 0 * self.servers
        service_rate = 1 / (self.service_time if self.has_traffic else self.mttr)
        failure_rate = zero if self.mtbf is None else 1 / self.mtbf
        values = {
            "arrival_rate": self.traffic / self.servers if self.has_traffic else zero,
            "service_rate": service_rate,
            "failure_rate": failure_rate,
            "idle_failure_rate": failure_rate,
            "repair_rate": service_rate if self.mttr is None else 1 / self.mttr,
            "d1": self.d1 if self.has_traffic and self.d1 is not None else 1 + zero,
            "service_shape": self.service_shape if self.has_traffic else None,
            "buffer": self.longest_queue,
        }
        if self.technicians is not None:
            share = self.technicians / self.servers
            values["crew_share"] = (np if isinstance(share, np.generic) else jnp).minimum(share, 1)
        return _template(self.technicians is not None).assign(values)

    def load(self, most: float = MOST_OVERLOAD) -> Real | None:
        if not self.can_be_unstable:
            return None
        down, _, overload = servers_down.summary(self.chain(), self.offered_load)
        return self.load_from(down, overload, most)

    def load_from(self, down: Real, overload: Real, most: float) -> Real:
        """The share of the time overloaded, over `most`; and more, where that has no slope."""
        shortage = self.offered_load / jnp.maximum(self.servers - down, 1e-9) - 1
        return overload / most + (overload >= most) * jnp.maximum(shortage, 0)

    def _needs_float64(self, measures: Mapping[str, Real], is_periodic: bool = False) -> Real:
        # Retries turn on tails that are too small for float32, and a cycle has only two digits.
        if self.timeout is not None or is_periodic:
            return True
        is_large = self.servers * self.slot_count > _FLOAT32_SLOTS
        if not self.has_traffic:
            return is_large
        load = self.offered_load
        spare = abs(1 - load / (self.servers - measures["mean_servers_down"]))
        # If overloads happen, so does the least number of servers that can serve the traffic.
        least_spare = 1 - load / (jnp.floor(load) + 1)
        has_overloads = measures["overload_probability"] > _FLOAT32_CHANCE
        spare = jnp.where(has_overloads, jnp.minimum(spare, least_spare), spare)
        can_grow_long = self.buffer is None or self.servers * self.buffer > 1 / FLOAT32_SPARE
        return is_large | (can_grow_long & (spare < FLOAT32_SPARE))

    # Its state.

    def initial_state(self, levels: int = DEFAULT_LEVELS) -> PhaseTails:
        """Return the empty cluster, with room for `levels` jobs at a server, or for its buffer."""
        empty = jnp.zeros(min(levels, self.longest_queue or levels) + 1, float_type(self))
        return self.state_from(empty, empty)

    def state_from(self, working: Real, failed: Real) -> PhaseTails:
        """Return the state with these tails from k = 0, in which every service has just begun."""
        repair = Law(*(x.astype(working.dtype) for x in EXPONENTIAL))
        return PhaseTails.fresh(working, failed, self.service_law(), repair)

    def state_distribution(self, state: PhaseTails) -> QueueDistribution | None:
        if not self.has_traffic:
            return None
        is_whole = self.buffer is not None and state.levels >= self.buffer
        return QueueDistribution(state, lambda tails: tails, is_whole)

    # Over time it is its farm.

    def vector_field(self, state: PhaseTails) -> Any:
        return self.farm().vector_field(state)

    def transitions(self, state: PhaseTails) -> tuple[Real, Real]:
        return self.farm().transitions(state)

    def jacobian_solver(self, state: PhaseTails, shift: Real = 0) -> Callable | None:
        return self.farm().jacobian_solver(state, shift)

    def has_jacobian_solver(self, state: PhaseTails) -> bool:
        return True

    def cut_off_loss(self, state: PhaseTails) -> tuple[Real, Real] | None:
        return self.farm().cut_off_loss(state)

    def moments(self, state: PhaseTails) -> Moments:
        return self.mean_field().moments(state)

    # Measures, of a path or of a simulation.

    def summarise(self, moments: Moments) -> Mapping[str, Real]:
        up, measures = 1 - moments.down, {}
        if self.has_traffic:
            measures = {"mean_response_time": mean_response_time(moments, self.traffic)}
            if moments.waiting is not None:
                left = moments.served + moments.dropped
                measures["mean_wait"] = little(moments.waiting, left, 0)
                measures["wait_probability"] = little(moments.delayed, left, 0)
            measures |= {
                "loss_probability": loss_probability(moments, self.traffic),
                "utilisation": little(moments.busy, up, 1),
                "mean_queue": moments.jobs,
                "throughput": self.servers * moments.served,
            }
        if moments.requests is not None:
            measures["attempts"] = 1 + little(moments.retried, moments.requests, 0)
            measures["failure_probability"] = little(moments.failed, moments.requests, 0)
        measures |= {"availability": up, "mean_servers_down": self.servers * moments.down}
        if self.mtbf is not None:
            failures = up / self.mtbf if moments.failures is None else moments.failures
            measures["mean_downtime"] = little(moments.down, failures, 0)
        return measures

    def averaged(self, moments: Moments, mean: Callable[..., Real]) -> tuple[dict, Moments]:
        mtbf = {} if self.mtbf is None else {"mtbf": 1 / mean(1 / self.mtbf, 1 - moments.down)}
        return mtbf, mean_moments(moments, mean, self.traffic if self.has_traffic else 1)

    def measures(self, state: PhaseTails) -> Mapping[str, Real]:
        return self.summarise(self.moments(state))


def _balancer_named(name: Any) -> str:
    """Case and separators do not count, and the vendors' spellings are taken too."""
    known = {x.replace("_", ""): x for x in BALANCERS} | _SPELLINGS
    if (found := known.get(re.sub(r"[\s_-]", "", str(name).lower()))) is None:
        choices = ", ".join(map(repr, BALANCERS))
        raise InputError.of("balancer", repr(name), f"is not valid: pass one of {choices}.")
    return found


def _check_not_mixed(given: Mapping[str, Any], with_unit: list[str]) -> None:
    """Refuse times and rates of which only some have a unit."""
    for name in [name for name in given if name not in with_unit][:1]:
        first, seen = with_unit[0], concrete_value(given[name])
        raise InputError.of(
            name,
            str(given[name] if seen is None else seen),
            f"has no unit, but {first}={given[first]!r} has. Give every time and rate a unit, or "
            "none.",
        )


def _is_zero_time(value: Any) -> bool:
    if isinstance(value, str):
        return units.parsed("detection_time", value).value == 0
    return isinstance(value, int | float) and not isinstance(value, bool) and value == 0


def _is_infinite(value: Any) -> bool:
    return isinstance(value, float | str) and value in (math.inf, "inf")


@functools.cache
def _template(has_technicians: bool) -> Supermarket:
    repair = Technicians() if has_technicians else OwnRepairman()
    return Supermarket(1, 1, 1, 1, HealthChecked(), repair, idle_failure_rate=1, on_failure="drop")
