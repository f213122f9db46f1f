"""The flows of a farm. A server has a queue length, a phase of service, and works or is in a
phase of repair. The equations and the transitions both follow from the flows between those.

Any axes in front are those of classes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.models.shapes import Law
from mfjax.models.tails import PhaseTails, masses, one_longer, over_phases, tails_of
from mfjax.runtime.tracing import Real


class Server(NamedTuple):
    """What happens to one server. Rates have a last axis for its length k = 0, ..., K.

    Where a rate does not depend on the length, that axis has one entry.

    Attributes:
        arrival_rate: λ.
        to_working: The arrival rate at a working server, over λ.
        to_failed: The same at a failed one.
        service_speed: The rate at which `service` runs.
        repair_speed: The rate at which `repair` runs.
        failure_rate: Of a busy server.
        idle_failure_rate: Of an idle one.
        drops: Whether a failure loses the queue.
    """

    arrival_rate: Real
    to_working: Real
    to_failed: Real
    service_speed: Real
    repair_speed: Real
    failure_rate: Real
    idle_failure_rate: Real
    service: Law
    repair: Law
    drops: bool


class PhaseProcess(NamedTuple):
    """How a busy server moves among its phases, at speeds and a failure rate of 1.

    The phases are those of service at a working server, and then those again in each phase of
    repair.

    Attributes:
        changes: [phase, phase]: by service and by repair.
        failures: [phase, phase].
        completions: [phase]: the rate at which a service ends.
        first: [phase]: the chances with which the next job then begins.
    """

    changes: Array
    failures: Array
    completions: Array
    first: Array

    @classmethod
    def of(cls, service: Law, repair: Law) -> "PhaseProcess":
        same_service = np.eye(len(service.initial), dtype=service.initial.dtype)
        is_working = np.eye(1 + len(repair.initial), dtype=service.initial.dtype)[0]
        serving = jnp.kron(np.diag(is_working), service.changes)
        repairing = jnp.pad(jnp.column_stack([repair.exits, repair.changes]), ((1, 0), (0, 0)))
        failing = jnp.outer(is_working, jnp.pad(repair.initial, (1, 0)))
        return cls(
            changes=serving + jnp.kron(repairing, same_service),
            failures=jnp.kron(failing, same_service),
            completions=jnp.kron(is_working, service.exits),
            first=jnp.kron(is_working, service.initial),
        )


class Flows(NamedTuple):
    """What moves the tails at k = 1, ..., K. Service and repair are still to be split by phase.

    Attributes:
        to_working: Arrivals that become the k-th job of a working server.
        to_failed: The same of a failed one.
        service: The speeds of service, summed over the servers in a tail.
        failures: Of the servers in a tail.
        repair: The speeds of repair, summed over the servers in a tail.
        idle_failures: Of the servers that hold no job.
        empty_repair: The speeds of repair, summed over those.
    """

    to_working: Real  # [..., service phase, k]
    to_failed: Real  # [..., repair phase, service phase, k]
    service: Real
    failures: Real
    repair: Real
    idle_failures: Real  # [..., 1]
    empty_repair: Real  # [..., repair phase]


def occupancy(state: PhaseTails, service: Law) -> tuple[Array, Array]:
    """The shares of working and of failed servers with exactly k = 0, ..., K jobs, by phase.

    An empty server counts as in the phase in which its next job will begin.
    """
    first = service.initial[:, None]
    idle = _idle(state)[..., None] * first
    empty_failed = state.empty_failed[..., None, None] * first
    return (
        jnp.concat([idle, masses(state.working)], axis=-1),
        jnp.concat([empty_failed, masses(state.failed)], axis=-1),
    )


def flows_of(server: Server, state: PhaseTails) -> Flows:
    working, failed = (x[..., :-1] for x in occupancy(state, server.service))
    return Flows(
        to_working=server.arrival_rate * server.to_working[..., None, :-1] * working,
        to_failed=server.arrival_rate * server.to_failed[..., None, None, :-1] * failed,
        service=_summed(server.service_speed[..., None, :], state.working),
        failures=server.failure_rate[..., None] * state.working,
        repair=_summed(server.repair_speed[..., None, None, :], state.failed),
        idle_failures=server.idle_failure_rate * _idle(state),
        empty_repair=server.repair_speed[..., :1] * state.empty_failed,
    )


def completions(server: Server, flows: Flows) -> Array:
    """The rate at which jobs are served, by the servers with at least k."""
    return over_phases(server.service.exits[:, None] * flows.service, -2)


def drops(server: Server, flows: Flows) -> Array:
    """The rate at which failures lose jobs."""
    return server.drops * over_phases(flows.failures, -2).sum(-1)


def field_of(server: Server, flows: Flows) -> PhaseTails:
    """The mean-field equations."""
    service, repair = server.service, server.repair
    next_jobs = service.initial[:, None] * one_longer(completions(server, flows))[..., None, :]
    serving = _moved(service, flows.service, -2) + next_jobs

    # What the failed servers gain, the working ones lose. It is rounded once, so that fast
    # failures and repairs cancel exactly in the sum of the two.
    exchange, emptied = _moved(repair, flows.repair, -3), flows.idle_failures
    working = flows.to_working + serving
    if server.drops:
        working -= flows.failures
        emptied += over_phases(flows.failures[..., :1], -2)
    else:
        exchange += repair.initial[:, None, None] * flows.failures[..., None, :, :]
    first_jobs = over_phases(flows.to_failed[..., 0], -1)
    return PhaseTails(
        working - over_phases(exchange, -3),
        flows.to_failed + exchange,
        repair.initial * emptied + _moved(repair, flows.empty_repair, -1) - first_jobs,
    )


def _idle(state: PhaseTails) -> Array:
    working, _ = state.from_zero()
    return working[..., :1] - working[..., 1:2]


def _summed(speed: Real, tail: Real) -> Array:
    """Over the servers with at least k jobs."""
    return speed * tail if speed.shape[-1] == 1 else tails_of(speed[..., 1:] * masses(tail))


def _moved(law: Law, speeds: Array, axis: int) -> Array:
    """How the shares in the phases along `axis` change, when the law runs at `speeds`."""
    rows = law.generator.reshape(*law.generator.shape, *(1,) * (-1 - axis))
    parts = jnp.split(speeds, len(rows), axis)
    first, *others = (row * part for row, part in zip(rows, parts, strict=True))
    return sum(others, first)
