"""Routing policies: which of the d1 sampled servers gets an arriving job."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError
from mfjax.core.parameters import Parametrised, built_in, parameter
from mfjax.core.public import is_ours, public
from mfjax.core.runtime.tracing import Real, epsilon, float_type
from mfjax.farm.level import (
    Level,
    all_of,
    best_of,
    example_level,
    is_built_in,
    lengths_read,
    made_up_level,
)
from mfjax.numerics.special.elementary import floor_of

_LENGTHS_TRIED = 32  # in the check of a policy that reads them, beyond those that it looks at


@public
class Routing(Parametrised):
    """A routing policy: a formula for the mean field, and a rule for the simulator.

    Attributes:
        d1: The number of servers that a job samples. Any real number from 1 up.
    """

    d1: Real = parameter(default=2, **built_in("d1"))

    samples_working_only: ClassVar[bool] = False
    """Whether a job samples among the working servers, and is lost if there are none."""

    @abc.abstractmethod
    def intensities(self, level: Level) -> tuple[Real, Real]:
        """The arrival rate at one working and at one failed server of a level, over λ."""

    def chances(self, servers: Level, farm: Level) -> tuple[Real, Real]:
        """The chances that a job goes to a working, and to a failed, server of a level.

        `servers` is the farm itself, or one class of servers in it.
        """
        to_working, to_failed = self.intensities(farm)
        return (
            (servers.working - servers.working_longer) * to_working,
            (servers.failed - servers.failed_longer) * to_failed,
        )

    def overflow(self, working: Real, failed: Real, down: Real) -> Real:
        """The chance that a job joins a queue of at least k, from the tails at k.

        The default counts all those queues as one level, which changes nothing for a
        policy that only compares lengths. For any other, k is beyond all lengths that it knows.
        Override it only to be quicker.
        """
        if lengths_read(self, "intensities") is None:
            zero = jnp.zeros_like(working)
            rest = Level(working, failed, zero, zero, down)
        else:
            rest = Level.endless(working, failed, down)
        return sum(self.chances(rest, rest))

    def places_every_job(self) -> Real:
        """Whether the formulas of a user's policy add up, on one made-up farm."""
        if is_ours(type(self)):
            return True
        if (reach := lengths_read(self, "intensities")) is not None:
            levels = made_up_level(reach + _LENGTHS_TRIED, float)
            return abs(jnp.add(*self.chances(levels, levels)).sum() - 1) < epsilon(self) ** 0.5
        working, failed = jnp.array([[0.8, 0.6, 0.3, 0.1, 0], [0.2, 0.2, 0.15, 0.02, 0]])
        levels = Level(working[:-1], failed[:-1], working[1:], failed[1:], failed[0])
        beyond = 1 - jnp.cumsum(sum(self.chances(levels, levels)))
        error = abs(beyond - self.overflow(working[1:], failed[1:], failed[0]))
        return (error < epsilon(self) ** 0.5).all()

    def has_one_balance(self) -> Real:
        """Whether failed servers get more jobs where there are more, on made-up farms.

        Then the level recursion has one root at each level. The policy must only compare lengths.
        """
        if is_built_in(self, "intensities", "chances"):
            return True
        grid = np.meshgrid([0.05, 0.3, 0.7], [0.2, 1], [0.1, 0.9], [0.2, 0.8], indexing="ij")
        down, present, busy, longer = (x.reshape(-1, 1).astype(float_type(self)) for x in grid)
        working, failed = (1 - down) * busy * present, down * present
        failed_longer = failed * np.linspace(0, 1, 9, dtype=failed.dtype)
        shares = jnp.broadcast_arrays(working, failed, working * longer, failed_longer, down)
        _, to_failed = self.chances(Level(*shares), Level(*shares))
        return (jnp.diff(to_failed) <= epsilon(self) ** 0.5).all()

    def choose(self, jobs: Array, failed: Array, coin: Array) -> Array:
        """The rule itself, for `simulate`: the position of the chosen sample.

        Samples come in random order, so taking the first of equals breaks ties at random.

        Args:
            jobs: The queue lengths of the d1 samples.
            failed: Which of them are failed.
            coin: A uniform number in [0, 1), for rules that need one.
        """
        raise InputError(f"To simulate {type(self).__name__}, give it a `choose` method.")

    def _example_calls(self) -> list[Callable[[], Any]]:
        level, share, jobs = example_level(), jnp.zeros(()), jnp.zeros(2, int)
        calls: dict[str, Callable[[], Any]] = {
            "intensities": lambda: self.intensities(level),
            "chances": lambda: self.chances(level, level),
            "overflow": lambda: self.overflow(share, share, share),
            "choose": lambda: self.choose(jobs, jobs > 0, share),
        }
        return [call for name, call in calls.items() if not is_built_in(self, name)]


@public
class ShortestQueue(Routing):
    """Join the shortest of d1 sampled queues, with ties broken at random (A.1).

    a_k = (w_{k-1} - w_k) L_k and b_k = (r_{k-1} - r_k) L_k,
    where L_k = (s_{k-1}^d - s_k^d) / (s_{k-1} - s_k).
    """

    def intensities(self, level: Level) -> tuple[Real, Real]:
        both = best_of(level.working + level.failed, level.longer, self.d1)
        return both, both

    def overflow(self, working: Real, failed: Real, down: Real) -> Real:
        return all_of(working + failed, self.d1)

    def choose(self, jobs: Array, failed: Array, coin: Array) -> Array:
        return jnp.argmin(jobs)


@public
class PreferWorking(Routing):
    """Join the shortest of d1 sampled queues; a working server wins a tie (A.2).

    a_k = s_{k-1}^d - (r_{k-1} + w_k)^d and b_k = (r_{k-1} + w_k)^d - s_k^d.
    """

    def intensities(self, level: Level) -> tuple[Real, Real]:
        after_working = level.failed + level.working_longer
        return (
            best_of(level.working + level.failed, after_working, self.d1),
            best_of(after_working, level.longer, self.d1),
        )

    def overflow(self, working: Real, failed: Real, down: Real) -> Real:
        return all_of(working + failed, self.d1)

    def choose(self, jobs: Array, failed: Array, coin: Array) -> Array:
        return jnp.argmin(2 * jobs + failed)


@public
class AvoidFailed(Routing):
    """Any working server beats any failed one; then the shortest queue wins.

    a_k = (w_{k-1} + r_0)^d - (w_k + r_0)^d and b_k = r_{k-1}^d - r_k^d. The tail falls only
    geometrically, since a job joins a long queue whenever its other samples are all failed.
    """

    def intensities(self, level: Level) -> tuple[Real, Real]:
        return (
            best_of(level.working + level.down, level.working_longer + level.down, self.d1),
            best_of(level.failed, level.failed_longer, self.d1),
        )

    def choose(self, jobs: Array, failed: Array, coin: Array) -> Array:
        return jnp.argmin(jobs + failed * (jobs.max() + 1))


@public
class HealthChecked(Routing):
    """Sample d1 of the working servers, and join the shortest queue.

    a_k = (w_{k-1} / w_0)^d - (w_k / w_0)^d and b_k = 0. A job is lost if no server works.
    """

    samples_working_only: ClassVar[bool] = True

    def intensities(self, level: Level) -> tuple[Real, Real]:
        scale = _one_over(1 - level.down)
        best = scale * best_of(scale * level.working, scale * level.working_longer, self.d1)
        return best, jnp.zeros_like(best)

    def overflow(self, working: Real, failed: Real, down: Real) -> Real:
        return all_of(working * _one_over(1 - down), self.d1)

    def choose(self, jobs: Array, failed: Array, coin: Array) -> Array:
        return jnp.argmin(jobs)


def _one_over(up: Real) -> Array:
    """Or 0, if no server is up."""
    some = up > floor_of(up)
    return some / jnp.where(some, up, 1)
