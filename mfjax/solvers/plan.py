"""The choices that shape a compiled solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from mfjax.numerics.tracing import Real, visible
from mfjax.solvers.status import Code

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
        levels: The depth of the state, if it has one.
        levels_given: Whether the caller chose that.
        retries: The greater depths to try in turn, while there are too few levels.
        is_trial: Whether to use a method that is quicker on a batch, and leaves hard points to
            the retries.
        known: What the method has worked out beforehand, for this depth. It is data too.
    """

    method: str = _static("ode")
    servers: Real | None = None
    levels: int | None = _static(None)
    levels_given: bool = _static(False)
    retries: tuple[int, ...] = _static(())
    is_trial: bool = _static(False)
    known: Any = None

    def deeper(self) -> "Plan | None":
        """The plan to try when this one had too few levels."""
        if not self.retries:
            return None
        levels, *retries = self.retries
        return Plan(self.method, self.servers, levels, self.levels_given, tuple(retries))


def with_retries(attempt: Callable[[Plan], T], plan: Plan) -> tuple[T, Plan]:
    """Go deeper while the result's `status` is seen to ask for more levels."""
    while True:
        result: Any = attempt(plan)
        deeper = plan.deeper()
        if deeper is None or visible(result.status.code) != Code.TOO_FEW_LEVELS:
            return result, plan
        plan = deeper
