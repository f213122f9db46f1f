"""The result of `optimize`."""

import dataclasses
from typing import Any

import numpy as np

from mfjax.display import Printable, Table
from mfjax.numerics.tracing import Real


@dataclasses.dataclass(frozen=True, repr=False)
class Design(Printable):
    """The best design that was found, and how far it can be trusted.

    Attributes:
        outcome: "optimal", "infeasible", "unstable", "edge_of_stability", "stalled" or
            "out_of_steps".
        status: The outcome in a sentence, with what to do about it.
        model: The design. It is always stable; None if no design within the bounds is.
        equilibrium: Its equilibrium, or None likewise.
        objective: Its objective.
        parameters: The values of the parameters that were varied.
        constraints: Each constraint in words, in the order of `subject_to`.
        attained: The value of each constraint's quantity.
        binding: Whether each constraint is at its limit.
        shadow_prices: d objective / d limit for each; NaN unless `ok`.
        history: "objective", "violation" and each varied parameter, step by step.
        relaxed: With `integer=`, the optimum over real numbers.
    """

    outcome: str
    status: str
    model: Any = None
    equilibrium: Any = None
    objective: float = np.nan
    parameters: dict[str, Real] = dataclasses.field(default_factory=dict)
    constraints: tuple[str, ...] = ()
    attained: tuple[Real, ...] = ()
    binding: tuple[bool, ...] = ()
    shadow_prices: tuple[float, ...] = ()
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    relaxed: "Design | None" = None

    @property
    def ok(self) -> bool:
        """Whether the first-order conditions of a constrained optimum were checked and hold."""
        return self.outcome == "optimal"

    def blocks(self) -> list[str | Table]:
        if self.model is None:
            return [self.status]
        columns = {"design" if self.ok else "last tried": self}
        if self.relaxed and self.relaxed.model is not None:
            columns["relaxed"] = self.relaxed
        rows = [[name, *(d.parameters[name] for d in columns.values())] for name in self.parameters]
        rows.append(["objective", *(design.objective for design in columns.values())])
        blocks: list[str | Table] = [self.status, Table(["parameter", *columns], rows)]
        if self.constraints:
            binds = ["yes" if binding else "no" for binding in self.binding]
            limits = zip(self.constraints, self.attained, binds, self.shadow_prices, strict=True)
            blocks.append(Table(["constraint", "value", "binds", "shadow price"], list(limits)))
        return blocks
