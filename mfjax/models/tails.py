"""The state of a farm, and the linear functions of it that its measures need."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mfjax.models.routing import Level
from mfjax.numerics.tracing import Real, epsilon


class Tails(NamedTuple):
    """The state of a farm: w_k and r_k for k = 1, ..., K along the last axis."""

    working: Real
    failed: Real

    @property
    def levels(self) -> int:
        return self.working.shape[-1]

    def from_zero(self) -> tuple[Array, Array]:
        """The tails for k = 0, ..., K, with w_0 = 1 - r_1 and r_0 = r_1."""
        down = self.failed[..., :1]
        working = jnp.concat([1 - down, self.working], axis=-1)
        return working, jnp.concat([down, self.failed], axis=-1)


class Moments(NamedTuple):
    """The linear functions of the tails from which all measures follow."""

    busy: Real  # w_1
    down: Real  # r_1
    jobs: Real  # E[Q]
    jobs_squared: Real  # E[Q²]


def levels_of(state: Tails) -> Level:
    """The farm as seen from each queue length 0, ..., K - 1."""
    working, failed = state.from_zero()
    return Level(working[..., :-1], failed[..., :-1], *state, down=failed[..., :1])


def masses(tail: Real) -> Array:
    """The shares with exactly k jobs, from those with at least k."""
    return tail - jnp.concat([tail[..., 1:], jnp.zeros_like(tail[..., :1])], axis=-1)


def are_falling(state: Tails) -> Array:
    """Whether both tails fall to 0 or more, but for what an integrator leaves."""
    rises = jnp.diff(jnp.stack(state.from_zero()), append=0)
    return (rises <= epsilon(state) ** 0.5).all()


def joined(state: Tails) -> Array:
    """Both tails along one axis."""
    return jnp.concat(state, axis=-1)


def split(both: Array) -> Tails:
    return Tails(*jnp.split(both, 2, axis=-1))
