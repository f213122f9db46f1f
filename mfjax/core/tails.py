"""The state of many queues, and the distribution of a queue's length that results read from it.

Farms and clusters both have this state: for each length k, the shares of the servers that hold at
least k jobs, working and failed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mfjax.core import units
from mfjax.core.errors import InputError, check_count, in_python, spelt
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value, epsilon
from mfjax.core.shapes import Law

_LARGEST_NEGLIGIBLE = 1e-5  # a tail that may be taken for 0 beyond the kept levels, in float32

DEFAULT_LEVELS = 128
"""The depth of the state if nothing tells a better one."""
MAX_LEVELS = 2**22
"""The most that a state may be asked to hold."""


@public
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


@public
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


@public
class ExtendedTails(NamedTuple):
    """The state of a farm that has `up_states` of its own.

    Attributes:
        working: As in `PhaseTails`.
        failed: As there. Any `down_states` follow the phases of repair, here as in `PhaseTails`.
        empty_failed: Likewise.
        up: [..., up state, service phase, k], for k = 1, ..., K.
        empty_up: [..., up state]: the servers that are in such a state and hold no job.
    """

    working: Real
    failed: Real
    empty_failed: Real
    up: Real
    empty_up: Real

    @property
    def levels(self) -> int:
        return self.working.shape[-1]

    def from_zero(self) -> tuple[Array, Array]:
        """Return w_k and r_k for k = 0, ..., K. The servers in up states count as working."""
        working = self.working + over_phases(self.up, -3)
        return PhaseTails(working, self.failed, self.empty_failed).from_zero()

    def by_phase(self) -> PhaseTails:
        """Return the same numbers, with the up states at the end of the failed ones' axis."""
        others = jnp.concat([self.failed, self.up], axis=-3)
        empty = jnp.concat([self.empty_failed, self.empty_up], axis=-1)
        return PhaseTails(self.working, others, empty)

    def from_phases(self, state: PhaseTails) -> "ExtendedTails":
        """Undo `by_phase`, for a state with the same modes as this one."""
        working, others, empty = state
        down = self.empty_failed.shape[-1]
        failed, up = others[..., :down, :, :], others[..., down:, :, :]
        return ExtendedTails(working, failed, empty[..., :down], up, empty[..., down:])


State = Tails | PhaseTails | ExtendedTails


def with_each_tail(function: Callable[[Real], Real], state: State) -> State:
    """Apply a function to those arrays of a state whose last axis is the length of the queue."""
    names = {"working", "failed", "up"} & {*state._fields}
    return state._replace(**{name: function(getattr(state, name)) for name in names})


def _from_zero(working: Real, failed: Real, down: Real) -> tuple[Array, Array]:
    return jnp.concat([1 - down, working], axis=-1), jnp.concat([down, failed], axis=-1)


def over_phases(array: Real, *axes: int) -> Array:
    """The sum over short axes, counted from the end. Written out, XLA can fuse it."""
    for axis in axes:
        first, *others = jnp.unstack(jnp.asarray(array), axis=axis)
        array = sum(others, first)
    return array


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
    pooled = jnp.stack(state.by_phase().from_zero())
    shares = masses(pooled), masses(working), masses(failed), empty_failed
    # A state in float64 may come from a result that was rounded to float32.
    slack = max(epsilon(state) ** 0.5, 4 * float(jnp.finfo(jnp.float32).eps))
    return jnp.stack([(x >= -slack).all() for x in shares]).all()


def falling(state: State) -> State:
    """A state near this one whose tails fall, from at most 1 to at least 0."""
    working, failed, empty_failed = (jnp.maximum(x, 0) for x in state.by_phase())
    working, failed = (lax.cummin(x, x.ndim - 1) for x in (working, failed))
    tails = PhaseTails(working, failed, empty_failed)
    busy, down = tails.from_zero()
    total = jnp.maximum(busy[..., 1] + down[..., 0], 1)
    return state.from_phases(PhaseTails(*((x.T / total.T).T for x in tails)))


def checked_buffer(buffer: Any) -> int:
    try:
        return check_count("buffer", buffer)
    except InputError as error:
        remark = f"It counts the job in service{in_python('; None is no limit')}."
        raise InputError.of("buffer", error.value, f"{error.complaint} {remark}") from None


def resized(state: State, levels: int, is_empty: bool = False) -> State:
    """The same farm with `levels` levels. Only empty ones can be dropped."""
    if levels < state.levels and not (is_empty or fits(state, levels)):
        raise InputError.of(
            "levels", str(levels), f"is too few for initial. Pass {state.levels} or more."
        )

    def sized(tail: Real) -> Array:
        widths = [(0, 0)] * (tail.ndim - 1) + [(0, max(levels - state.levels, 0))]
        return jnp.pad(tail[..., :levels], widths)

    return with_each_tail(sized, state)


def fits(state: State, levels: int) -> bool:
    """Whether the farm is seen to be empty beyond `levels`."""
    if levels >= state.levels:
        return True
    beyond = concrete_value(jnp.add(*state.from_zero())[..., levels + 1 :])
    return beyond is not None and bool((beyond <= epsilon(state)).all())


@dataclasses.dataclass(frozen=True)
class QueueDistribution:
    """Of one server in `state`. `pool` gives the tails of the whole farm.

    If `is_whole`, no queue is longer than the state holds.
    """

    state: State
    pool: Callable[[Tails], Tails]
    is_whole: bool

    @property
    def levels(self) -> int:
        return self.state.levels

    def arrays(self) -> dict[str, Array]:
        """Both tails from k = 0, by their names in results."""
        working, failed = self.pool(Tails(*self.state.from_zero()))
        return {"working": working, "failed": failed}

    def tail(self, k: int) -> Array:
        k, tail = check_count("k", k, minimum=0), self._both()
        if k < tail.shape[-1]:
            return tail[..., k]
        last = concrete_value(tail[..., -1])
        negligible = min(1e6 * epsilon(tail), _LARGEST_NEGLIGIBLE)
        if not self.is_whole and (last is None or (last > negligible).any()):
            raise InputError.of(
                "k", str(k), f"is beyond the levels that were kept. Pass {spelt('levels', k)}."
            )
        return 0 * tail[..., -1]

    def quantile(self, probability: Real) -> Array:
        probability = units.as_share("probability", probability)
        seen, tail = concrete_value(probability), self._both()
        if seen is not None and not ((seen >= 0) & (seen < 1)).all():
            raise InputError.of(
                "probability", str(probability), "is not valid: pass 0 or more, below 1."
            )
        exceeded = tail[..., 1:] > 1 - jnp.asarray(probability)[..., None]
        unknown = exceeded[..., -1] & (not self.is_whole) | jnp.isnan(tail[..., 0])
        return jnp.where(unknown, jnp.nan, exceeded.sum(-1))

    def _both(self) -> Array:
        return jnp.add(*self.arrays().values())
