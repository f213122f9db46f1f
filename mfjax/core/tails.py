"""The state of a farm, and the linear functions of it that its measures need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.shapes import Law
from mfjax.farm.level import Level


class Tails(NamedTuple):
    """The state of a farm with no options: w_k and r_k for k = 1, ..., K along the last axis."""

    working: Real
    failed: Real

    @property
    def levels(self) -> int:
        return self.working.shape[-1]

    def from_zero(self) -> tuple[Array, Array]:
        """The tails for k = 0, ..., K, with w_0 = 1 - r_1 and r_0 = r_1."""
        return _from_zero(self.working, self.failed, self.failed[..., :1])

    def by_phase(self) -> "PhaseTails":
        """The same state, with one phase of service and one of repair."""
        working, failed = self.working[..., None, :], self.failed[..., None, None, :]
        return PhaseTails(working, failed, jnp.zeros_like(self.failed[..., :1]))

    @staticmethod
    def from_phases(state: "PhaseTails") -> "Tails":
        return Tails(state.working[..., 0, :], state.failed[..., 0, 0, :])


class PhaseTails(NamedTuple):
    """The state of a farm with options: its tails, by the phases of service and of repair.

    Attributes:
        working: [..., service phase, k], for k = 1, ..., K.
        failed: [..., repair phase, service phase, k].
        empty_failed: [..., repair phase]: the servers that are failed and hold no job.
    """

    working: Real
    failed: Real
    empty_failed: Real

    @classmethod
    def fresh(cls, working: Real, failed: Real, service: Law, repair: Law) -> "PhaseTails":
        """From the tails for k = 0, ..., K, with every service and repair just begun."""
        by_service, by_repair = service.initial[:, None], repair.initial[:, None, None]
        return cls(
            by_service * working[..., None, 1:],
            by_repair * by_service * failed[..., None, None, 1:],
            repair.initial * (failed[..., :1] - failed[..., 1:2]),
        )

    @property
    def levels(self) -> int:
        return self.working.shape[-1]

    def from_zero(self) -> tuple[Array, Array]:
        """w_k and r_k for k = 0, ..., K."""
        working, failed = over_phases(self.working, -2), over_phases(self.failed, -3, -2)
        down = failed[..., :1] + over_phases(self.empty_failed[..., None], -2)
        return _from_zero(working, failed, down)

    def by_phase(self) -> "PhaseTails":
        return self

    @staticmethod
    def from_phases(state: "PhaseTails") -> "PhaseTails":
        return state


State = Tails | PhaseTails


def _from_zero(working: Real, failed: Real, down: Real) -> tuple[Array, Array]:
    return jnp.concat([1 - down, working], axis=-1), jnp.concat([down, failed], axis=-1)


def over_phases(array: Real, *axes: int) -> Array:
    """The sum over short axes, counted from the end. Written out, XLA can fuse it."""
    for axis in axes:
        first, *others = jnp.unstack(jnp.asarray(array), axis=axis)
        array = sum(others, first)
    return array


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

    Those with a default are None in a farm with no options; the last five, in all but a cluster.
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


def levels_of(state: Tails) -> Level:
    """The farm as seen from each queue length 0, ..., K - 1."""
    working, failed = state.from_zero()
    return Level(working[..., :-1], failed[..., :-1], *state, down=failed[..., :1])


def masses(tail: Real) -> Array:
    """The shares with exactly k jobs, from those with at least k."""
    return tail - one_longer(tail)


def one_longer(tail: Real) -> Array:
    """The entries at k + 1."""
    return jnp.concat([tail[..., 1:], jnp.zeros_like(tail[..., :1])], axis=-1)


def tails_of(masses: Real) -> Array:
    """The shares with at least k jobs, from those with exactly k."""
    return lax.cumsum(masses, masses.ndim - 1, reverse=True)


def are_falling(state: State) -> Array:
    """Whether all tails fall to 0 or more, but for what an integrator leaves."""
    working, failed, empty_failed = state.by_phase()
    shares = masses(jnp.stack(state.from_zero())), masses(working), masses(failed), empty_failed
    return jnp.stack([(x >= -(epsilon(state) ** 0.5)).all() for x in shares]).all()


def falling(state: State) -> State:
    """A state near this one whose tails fall, from at most 1 to at least 0."""
    working, failed, empty_failed = (jnp.maximum(x, 0) for x in state.by_phase())
    working, failed = (lax.cummin(x, x.ndim - 1) for x in (working, failed))
    tails = PhaseTails(working, failed, empty_failed)
    busy, down = tails.from_zero()
    total = jnp.maximum(busy[..., 1] + down[..., 0], 1)
    return state.from_phases(PhaseTails(*((x.T / total.T).T for x in tails)))
