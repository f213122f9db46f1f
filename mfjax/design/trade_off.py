"""`trade_off`: the optimal designs over a range of one limit."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfjax.core.display import Printable, Table
from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.public import public
from mfjax.core.runtime.undefined import not_traceable
from mfjax.design.formulation import Constraint
from mfjax.design.optimize import optimize
from mfjax.design.result import Design


@public
@dataclasses.dataclass(frozen=True, repr=False)
class TradeOff(Printable):
    """Optimal designs, one for each limit. Numbers are NaN where there is no optimum.

    Attributes:
        name: What is limited.
        limits: The limits.
        designs: The full result for each.
    """

    name: str
    limits: np.ndarray
    designs: tuple[Design, ...]

    @property
    def ok(self) -> np.ndarray:
        return np.array([design.ok for design in self.designs])

    @property
    def objective(self) -> np.ndarray:
        return np.array([design.objective if design.ok else np.nan for design in self.designs])

    @property
    def shadow_price(self) -> np.ndarray:
        """The slope of the curve: d objective / d limit."""
        return np.array([design.shadow_prices[-1] for design in self.designs])

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The optimal value of each varied parameter."""
        example = max((design.parameters for design in self.designs), key=len)
        return {
            name: np.array([d.parameters[name] if d.ok else np.nan * value for d in self.designs])
            for name, value in example.items()
        }

    def blocks(self) -> list[str | Table]:
        columns = {"objective": self.objective, "shadow price": self.shadow_price} | self.parameters
        rows = zip(self.limits, *columns.values(), (d.outcome for d in self.designs), strict=True)
        return [Table([f"limit on {self.name}", *columns, "outcome"], list(rows))]


@not_traceable
def trade_off(
    model: Model, over: Constraint, *, subject_to: Sequence[Constraint] = (), **problem: Any
) -> TradeOff:
    """Optimise once for each limit of one constraint, with one compilation.

    Args:
        model: Any model.
        over: A constraint whose limit is a list of values.
        subject_to: Constraints that hold throughout.
        **problem: The other arguments of `optimize`.

    Example:
        ```python
        curve = mf.trade_off(
            mf.paper_model("II"),
            over=mf.at_least("availability", [0.9, 0.95, 0.98]),
            minimize="repair_rate",
            vary={"repair_rate": (1, 40)},
        )
        print(curve.objective.round(2))
        ```

        ```text
        [ 5.85 11.4  28.06]
        ```
    """
    if not isinstance(over, Constraint) or np.ndim(over.limit) != 1 or not len(over.limit):
        raise InputError.of(
            "over",
            repr(over),
            "is not valid: pass a constraint with a list of limits, as "
            "mf.at_least('availability', [0.9, 0.95]).",
        )
    designs = tuple(
        optimize(model, subject_to=[*subject_to, dataclasses.replace(over, limit=limit)], **problem)
        for limit in over.limit
    )
    return TradeOff(over.subject(len(subject_to)), np.asarray(over.limit), designs)
