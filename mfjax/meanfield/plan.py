"""The choices that shape a compiled solve, among them the depth at which a state is cut off.

A depth that is given is used. Under `jit` or `vmap` nothing can be tried again, so the depth is
fixed. Otherwise it is the first on a ladder that is estimated to suffice, and then the next while
the status is `too_few_levels`. Each depth compiles anew, so a ladder is short.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from mfjax.core.errors import spelt
from mfjax.core.runtime.tracing import Real, concrete_value
from mfjax.core.status import Code
from mfjax.meanfield.integrator import DEFAULT, Integrator

T = TypeVar("T")


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What a verb's options come to for one model.

    Attributes:
        method: "levels" or "ode".
        servers: N for the refined mean field. It is data: a new N compiles nothing.
        terms: Of its series in 1/N.
        levels: The depth of the state, if it has one.
        levels_given: Whether the caller chose that.
        retries: The greater depths to try in turn, while there are too few levels.
        is_trial: Whether to use a method that is quicker on a batch, and leaves hard points to
            the retries.
        is_stiff: For a cycle, whether its steps are implicit. Otherwise None.
        chain_states: For a periodic cluster, the points of its chain of the servers down.
        values_vary: Whether it is for many solves, and so must not rely on the model's own values.
        whole: In a search, the parameters that will end as whole numbers.
        known: What the method has worked out beforehand, for this depth. It is data too.
        initial: The state to start from, if it is not the model's own.
        integrator: What the caller chose from diffrax.
    """

    method: str = _static("ode")
    servers: Real | None = None
    levels: int | None = _static(None)
    levels_given: bool = _static(False)
    retries: tuple[int, ...] = _static(())
    is_trial: bool = _static(False)
    is_stiff: bool | None = _static(None)
    chain_states: int | None = _static(None)
    values_vary: bool = _static(False)
    whole: tuple[str, ...] = _static(())
    known: Any = None
    terms: int = _static(1)
    initial: Any = None
    integrator: Integrator = DEFAULT

    def static(self) -> Any:
        """What tells compiled programs apart."""
        return jax.tree.structure(self)

    def deeper(self) -> "Plan | None":
        """The plan to try when this one had too few levels."""
        if not self.retries:
            return dataclasses.replace(self, is_trial=False) if self.is_trial else None
        levels, *retries = self.retries
        return dataclasses.replace(
            self, levels=levels, retries=tuple(retries), is_trial=False, known=None
        )

    def fallbacks(self) -> dict[Code, "Plan"]:
        """The plan to try next, for each failure that another plan may cure."""
        plans = {Code.TOO_FEW_LEVELS: self.deeper()}
        if self.method == "levels":
            plans[Code.NOT_UNIQUE] = dataclasses.replace(self, method="ode")
        if self.is_stiff is False:
            plans[Code.OUT_OF_STEPS] = dataclasses.replace(self, is_stiff=True)
        return {code: plan for code, plan in plans.items() if plan is not None}


def with_retries(attempt: Callable[[Plan], T], plan: Plan) -> tuple[T, Plan]:
    """Try again while the result's `status` is seen to be one that a fallback may cure."""
    while True:
        result: Any = attempt(plan)
        fallbacks = plan.fallbacks()
        code = concrete_value(result.status.code) if fallbacks else None
        if code is None or Code(int(code)) not in fallbacks:
            return result, plan
        plan = fallbacks[Code(int(code))]


class Depths(NamedTuple):
    """A kind of model offers these depths, among which `to_try` chooses.

    Attributes:
        ladder: The depths that may be chosen, in order.
        when_traced: The depth if the values are not concrete.
        needed: An estimate; None if the values are not concrete.
        whole: The depth at which nothing is cut off, if there is one.
    """

    ladder: Sequence[int]
    when_traced: int
    needed: float | None
    whole: int | None

    def to_try(self, given: int | None = None) -> list[int]:
        """In turn. If none can suffice, the first alone: it fails soonest."""
        if given or self.needed is None:
            return [self._capped(given or min(self.when_traced, self.ladder[-1]))]
        ladder = sorted({*map(self._capped, self.ladder)})
        return [x for x in ladder if x >= self._capped(self.needed)] or ladder[:1]

    def planned(self, plan: Plan, given: int | None) -> Plan:
        first, *retries = self.to_try(given)
        return dataclasses.replace(
            plan, levels=first, levels_given=bool(given), retries=(*retries,)
        )

    def _capped(self, depth: float) -> int:
        return int(min(depth, self.whole or depth))


def ask_for_levels(needed: int, tried: int, most: int) -> str:
    levels = min(most, max(2 * tried, needed))
    return f"Too few levels to hold the tail of the queues. Pass {spelt('levels', levels)}."
