"""Repair policies: how repair work is shared among the failed servers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.core.errors import InputError
from mfjax.core.parameters import Parametrised, built_in, parameter
from mfjax.core.public import public
from mfjax.core.runtime.jaxprs import reads_argument
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.farm.level import Level, any_of, best_of, example_level, is_built_in
from mfjax.numerics.roots import falling_root
from mfjax.numerics.special.elementary import floor_of


@public
class Repair(Parametrised):
    """A repair policy: a formula for the mean field, and optionally a rule for the simulator.

    The formula is `repairs`, `speed_at`, or both. Without a rule, which is `choose`, the simulator
    repairs each server at the rate that the formula gives.
    """

    is_even: ClassVar[bool] = False
    """Whether all failed servers are repaired at once and at one speed, whatever their queues."""

    is_given_by_speed: ClassVar[bool] = False
    """Whether `speed_at` alone defines the policy, so that `repairs` is not to be relied on."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # What a base knows of its own formula need not hold for a new one.
        own = vars(cls)
        if "repairs" not in own and "speed_at" not in own:
            return
        cls.is_given_by_speed = "repairs" not in own
        if "is_even" not in own:
            cls.is_even = False
        if "choose" not in own:
            cls.choose = Repair.choose  # type: ignore[method-assign]
        if "speed_at" not in own:
            cls.speed_at = Repair.speed_at  # type: ignore[method-assign]
        if cls.repairs is Repair.repairs:
            cls.repairs = _repairs_of_endless_queues  # type: ignore[method-assign]

    @property
    def has_rule(self) -> bool:
        """Tell whether the policy has a `choose` that goes with its formula."""
        return type(self).choose is not Repair.choose

    @abc.abstractmethod
    def repairs(self, failed: Real, down: Real) -> Real:
        """I_k: the rate of repairs, over β, among the failed servers with at least k jobs.

        Args:
            failed: r_k, the share of servers that are failed and hold at least k jobs.
            down: r_0, the share of servers that are failed.
        """

    def speed_at(self, level: Level) -> Real:
        """The rate, over β, at which one failed server of a level is repaired.

        The default is (I_k - I_{k+1}) / (r_k - r_{k+1}). Override it for a policy that reads
        `level.length`. Then `repairs` may be left out; if given, it is that of very long queues.
        """
        upper, lower, down = level.failed, level.failed_longer, level.down
        middle, small = (upper + lower) / 2, epsilon(upper) ** (1 / 3)
        slope = jax.jvp(lambda r: self.repairs(r, down), (middle,), (jnp.ones_like(middle),))[1]
        near = upper - lower < small * jnp.maximum(down, small)
        rise = self.repairs(upper, down) - self.repairs(lower, down)
        return jnp.where(near, slope, rise / jnp.where(near, 1, upper - lower))

    def down(self, demand: Real) -> Real:
        """The share of failed servers at which repairs meet `demand`, a rate over β.

        It is 1 or more if they cannot. The default solves for it. Override it only to be quicker.
        """
        down = falling_root(lambda r: demand - self.repairs(r, r), jnp.minimum(demand, 1), 1)
        one = jnp.ones_like(demand)
        return jnp.where(demand < self.repairs(one, one), down, 1)

    def kink(self, down: Real) -> Real | None:
        """A quantity that is zero where `repairs` has a kink, if it has one."""
        return None

    @property
    def samples(self) -> Real:
        """For `simulate`: how many servers one attempt at repair samples; d2, if there is one."""
        return self.parameters.get("d2", 1)

    @property
    def attempts(self) -> Real:
        """For `simulate`: the rate of attempts at repair, over Nβ."""
        return 1

    def choose(self, jobs: Array, failed: Array, down: Array, coins: Array) -> Array:
        """The rule itself, for `simulate`: the position of the sample to repair.

        Choosing a working server, or position -1, repairs nothing.

        Args:
            jobs: The queue lengths of the samples.
            failed: Which of them are failed.
            down: The share of servers that are failed now.
            coins: Uniform numbers in [0, 1), one more than there are samples.
        """
        raise InputError(f"{type(self).__name__} has no rule. Give it a `choose` method.")

    def _example_calls(self) -> list[Callable[[], Any]]:
        share, jobs = jnp.zeros(()), jnp.zeros(2, int)
        calls: dict[str, Callable[[], Any]] = {
            "repairs": lambda: self.repairs(share, share),
            "speed_at": lambda: self.speed_at(example_level()),
            "down": lambda: self.down(share),
            "kink": lambda: self.kink(share),
            "choose": lambda: self.choose(jobs, jobs > 0, share, jnp.zeros(3)),
        }
        own = [call for name, call in calls.items() if not is_built_in(self, name)]
        return [*own, lambda: (self.samples, self.attempts)]


def _repairs_of_endless_queues(self: Repair, failed: Real, down: Real) -> Real:
    """Stand in for `repairs`, in a policy that has only `speed_at`."""
    return failed * self.speed_at(Level.endless(1 - down, failed, down))


def ignores_share_down(repair: Repair) -> bool:
    """Whether `repairs` is a function of `failed` alone, with which it must rise."""

    def formula(down: Array) -> Array:
        policy = jax.tree.map(lambda leaf: jnp.ones(jnp.shape(leaf)), repair)
        return policy.repairs(jnp.ones(()), down)

    return not reads_argument(formula)


def busy_availability(repair: Repair, odds: Array) -> Array:
    """Of servers that are always busy, and fail at `odds` times the repair rate."""

    def surplus(down: Array) -> Array:
        return odds * (1 - down) - repair.repairs(down, down)

    return 1 - falling_root(surplus, odds / (1 + odds), 1)


@public
class OwnRepairman(Repair):
    """Every server has a repairman of its own, who works at rate β (R.1).

    I_k = r_k.
    """

    is_even: ClassVar[bool] = True

    def repairs(self, failed: Real, down: Real) -> Real:
        return failed

    def speed_at(self, level: Level) -> Real:
        return jnp.ones_like(level.down)

    def down(self, demand: Real) -> Real:
        return demand

    def choose(self, jobs: Array, failed: Array, down: Array, coins: Array) -> Array:
        return jnp.asarray(0)


@public
class SuperRepairman(Repair):
    """One repairman at rate Nβ samples d2 servers and takes the longest failed queue (R.2).

    I_k = 1 - (1 - r_k)^d.

    Attributes:
        d2: The number of servers that he samples. Any real number from 1 up.
    """

    d2: Real = parameter(default=2, **built_in("d2"))

    def repairs(self, failed: Real, down: Real) -> Real:
        return any_of(failed, self.d2)

    def speed_at(self, level: Level) -> Real:
        return best_of(1 - level.failed_longer, 1 - level.failed, self.d2)

    def down(self, demand: Real) -> Real:
        return any_of(demand, 1 / self.d2)

    def choose(self, jobs: Array, failed: Array, down: Array, coins: Array) -> Array:
        return jnp.argmax((jobs + 1) * failed)


@public
class RepairCrew(Repair):
    """γN small repairmen at rate β, and a large one at rate (1 - γ)Nβ for the rest (R.3).

    I_k = φ r_k + (1 - γ)(1 - (1 - (1 - φ) r_k)^d), where φ = min(1, γ / r_0).

    The small repairmen are spread at random over the failed servers at every instant. The
    large one works as `SuperRepairman` does, on those that they leave. The measures have a
    kink at γ = ρα/β, beyond which the large one is never needed.

    Attributes:
        d2: The number of servers that the large repairman samples.
        crew_share: γ, small repairmen per server. 0 is `SuperRepairman`; 1 is `OwnRepairman`.
    """

    d2: Real = parameter(default=2, **built_in("d2"))
    crew_share: Real = parameter(default=0.1, **built_in("crew_share"))

    def repairs(self, failed: Real, down: Real) -> Real:
        share, spare = self.crew_share, self._has_spare(down)
        attended = jnp.where(spare, 1, share / jnp.where(down > floor_of(down), down, 1))
        return attended * failed + (1 - share) * any_of((1 - attended) * failed, self.d2)

    def down(self, demand: Real) -> Real:
        share, spare = self.crew_share, self._has_spare(demand)
        left = jnp.where(spare, 0, demand - share) / jnp.where(spare, 1, 1 - share)
        return jnp.where(spare, demand, share + any_of(left, 1 / self.d2))

    def _has_spare(self, down: Real) -> Real:
        return (down <= self.crew_share) & (self.crew_share > 0) | (self.crew_share == 1)

    def kink(self, down: Real) -> Real:
        smooth = (self.crew_share == 0) | (self.crew_share == 1)
        return jnp.where(smooth, jnp.inf, down - self.crew_share)

    @property
    def attempts(self) -> Real:
        return 2 - self.crew_share

    def choose(self, jobs: Array, failed: Array, down: Array, coins: Array) -> Array:
        # Attempts at rate Nβ stand for the small repairmen, and the rest for the large one.
        attended = coins[1:] * down < self.crew_share
        waiting = (jobs + 1) * (failed & ~attended)
        by_small = jnp.where(attended[0], 0, -1)
        by_large = jnp.where(waiting.any(), jnp.argmax(waiting), -1)
        return jnp.where(coins[0] * self.attempts < 1, by_small, by_large)


@public
class Technicians(Repair):
    """γN technicians at rate β, spread evenly over the failed servers, and nobody else.

    I_k = r_k min(1, γ / r_0). The measures have a kink where all technicians are just busy.

    Attributes:
        crew_share: γ, technicians per server.
    """

    crew_share: Real = parameter(default=0.1, **built_in("crew_share", positive=True))

    is_even: ClassVar[bool] = True

    def repairs(self, failed: Real, down: Real) -> Real:
        return failed * self._attended(down)

    def speed_at(self, level: Level) -> Real:
        return self._attended(level.down)

    def _attended(self, down: Real) -> Array:
        spare = down <= self.crew_share
        return jnp.where(spare, 1, self.crew_share / jnp.where(spare, 1, down))

    def down(self, demand: Real) -> Real:
        return jnp.where(demand < self.crew_share, demand, 1)

    def kink(self, down: Real) -> Real:
        return jnp.where(self.crew_share == 1, jnp.inf, down - self.crew_share)

    def choose(self, jobs: Array, failed: Array, down: Array, coins: Array) -> Array:
        return jnp.where(coins[0] * down < self.crew_share, 0, -1)
