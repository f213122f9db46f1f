"""What a policy sees of the farm, and the chances that a sample of servers finds there."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from mfjax.core.errors import InputError, check_count, no_attribute
from mfjax.core.public import is_ours, public
from mfjax.core.runtime.tracing import Real, many_derivatives
from mfjax.core.runtime.user_code import trace_cache
from mfjax.core.tails import (
    Tails,
)
from mfjax.numerics.special.divided_power import divided_power
from mfjax.numerics.special.elementary import geometric_sum, power

ENDLESS = 1e9
"""The length of a queue that grows without bound."""

LONGEST_READ = 4096
"""The greatest length that `Level.at` takes."""


class _Shares(NamedTuple):
    working: Real
    failed: Real
    working_longer: Real
    failed_longer: Real
    down: Real


@public
@jax.tree_util.register_pytree_node_class
class Level(_Shares):
    """The farm as seen from the servers that hold k jobs. All but k are shares of all servers.

    Attributes:
        working: w_k: working, with k jobs or more.
        failed: r_k: failed, with k jobs or more.
        working_longer: w_{k+1}: working, with more than k.
        failed_longer: r_{k+1}: failed, with more than k.
        down: r_0: failed, with any number.
        length: k itself.
    """

    length: Real = None
    _tails: tuple[Real, Real] | None = None  # from k = 0; the last entry stands for all beyond

    @classmethod
    def of(cls, working: Real, failed: Real) -> Self:
        """Every length 0, ..., K along the last axis, from the two tails at those lengths."""
        working, failed = (jnp.concat([x, 0 * x[..., :1]], axis=-1) for x in (working, failed))
        level = cls(
            working[..., :-1], failed[..., :-1], working[..., 1:], failed[..., 1:], failed[..., :1]
        )
        lengths = jnp.arange(working.shape[-1] - 1, dtype=working.dtype)
        return level._placed(lengths, (working[..., None, :], failed[..., None, :]))

    @classmethod
    def endless(cls, working: Real, failed: Real, down: Real) -> Self:
        """Queues that are longer than any length that a policy knows, where no others wait."""
        working, failed, down = jnp.broadcast_arrays(working, failed, down)
        zero = jnp.zeros_like(working)
        tails = jnp.stack([1 - down, working], -1), jnp.stack([down, failed], -1)
        return cls(working, failed, zero, zero, down)._placed(zero + ENDLESS, tails)

    @property
    def longer(self) -> Real:
        """The share of servers with more jobs, working or failed."""
        return self.working_longer + self.failed_longer

    def at(self, length: int) -> "Level":
        """The level of another length, such as a threshold. That must be an `int`."""
        assert self._tails is not None
        last = self._tails[0].shape[-1] - 1
        shares = (tail[..., min(k, last)] for k in (length, length + 1) for tail in self._tails)
        return Level(*shares, self.down)._placed(length, self._tails)  # type: ignore[call-arg]

    def __getattr__(self, name: str) -> Any:
        raise no_attribute(name, [*self._fields, "longer", "length", "at"], "attribute of a Level:")

    def _placed(self, length: Real, tails: Any) -> Self:
        self.length, self._tails = length, tails
        return self

    def tree_flatten(self) -> tuple[tuple, None]:
        return (*self, self.length, self._tails), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> Self:
        return cls(*parts[:-2])._placed(*parts[-2:])


def example_level() -> Level:
    """Make up levels on which to trace a policy's formula. They hold any length that it reads."""
    tail = jnp.zeros(LONGEST_READ + 1)
    return Level.of(tail, tail)


def made_up_level(lengths: int, dtype: Any) -> Level:
    """Make up a farm that has working and failed servers at every length, to test formulas on."""
    falling = jnp.linspace(1, 0, lengths, endpoint=False, dtype=dtype)
    return Level.of(0.8 * falling**2, 0.2 * falling)


def is_built_in(policy: Any, *formulas: str) -> bool:
    """Whether none of these methods is a user's."""
    return all(is_ours(getattr(type(policy), x)) for x in formulas)


def lengths_read(policy: Any, formula: str) -> int | None:
    """None if a policy's formula of a `Level` only compares lengths.

    Otherwise the greatest length at which it looks with `at`, or 0.
    """
    if is_built_in(policy, formula):
        return None
    leaves, structure = jax.tree.flatten(policy)
    return _lengths_read(structure, tuple(map(jnp.shape, leaves)), formula)


@trace_cache(maxsize=256)
def _lengths_read(structure: Any, shapes: tuple, formula: str) -> int | None:
    read: list[int] = []

    class Recording(Level):
        @property
        def length(self) -> Real:  # type: ignore[override]
            read.append(0)
            return self.down

        def at(self, length: int) -> Level:
            try:
                read.append(
                    check_count("Level.at: length", operator.index(length), 0, LONGEST_READ)
                )
            except TypeError:
                raise InputError(
                    "Level.at takes a whole number that is known when compiling. Annotate the "
                    "field that holds it as `int`."
                ) from None
            return self

    jax.tree_util.register_pytree_node(
        Recording, lambda level: (tuple(level), None), lambda _, shares: Recording(*shares)
    )

    def evaluate() -> Any:
        policy = structure.unflatten(map(jnp.ones, shapes))
        method: Callable = getattr(policy, formula)
        return method(Recording(*jnp.ones(5)))

    jax.eval_shape(evaluate)
    return max(read, default=None)


def levels_of(state: Tails) -> Level:
    """The farm as seen from each queue length 0, ..., K - 1."""
    working, failed = state.from_zero()
    return Level(working[..., :-1], failed[..., :-1], *state, down=failed[..., :1])


def all_of(share: Real, d: Real) -> Array:
    """The chance that all of d samples fall in a set of servers: `share ** d`."""
    return share * power(share, d - 1)


def any_of(share: Real, d: Real) -> Array:
    """The chance that any of d samples falls in a set of servers: `1 - (1 - share) ** d`.

    It keeps its relative accuracy for a small share.
    """
    if many_derivatives.value:
        return share * divided_power(1, 1 - share, d)
    return share * geometric_sum(1 - share, d)


def best_of(no_better: Real, worse: Real, d: Real) -> Array:
    """How often a server is the best of d samples, relative to being picked at random.

        (no_better^d - worse^d) / (no_better - worse)

    It is smooth where the two shares meet.

    Args:
        no_better: The share of servers that rank as this one does, or behind it.
        worse: The share of servers that rank behind it.
        d: The number of samples.
    """
    return divided_power(no_better, worse, d)
