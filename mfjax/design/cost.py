"""A quantity that is made of prices. They are data, so new prices compile nothing."""

import dataclasses
from typing import Any

import jax

from mfjax.runtime.tracing import Real
from mfjax.solvers.methods import method_for
from mfjax.solvers.quantities import quantity
from mfjax.solvers.result import Equilibrium


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cost:
    """Σ price × quantity, per server of a farm and averaged over a period; and any `plus`."""

    prices: tuple[Real, ...]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    plus: str | None = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, model: Any, result: Equilibrium) -> Real:
        method = method_for(model)
        total = sum(
            price * method.mean_of(model, name, quantity(result, name))
            for name, price in zip(self.names, self.prices, strict=True)
        )
        return total if self.plus is None else quantity(result, self.plus) + total
