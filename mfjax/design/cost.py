"""A quantity that is made of prices. They are data, so new prices compile nothing."""

import dataclasses
from typing import Any

import jax

from mfjax.core.quantities import quantity
from mfjax.core.result import Equilibrium
from mfjax.core.runtime.tracing import Real
from mfjax.verbs.methods import method_for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cost:
    """Σ price × quantity, per server of a farm and averaged over a period; and any `plus`."""

    prices: tuple[Real, ...]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    plus: str | None = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, model: Any, result: Equilibrium) -> Real:
        method = method_for(model)
        steady, total = method.clock.mean(model), 0
        for name, price in zip(self.names, self.prices, strict=True):
            is_parameter = name in steady.parameters and name not in result.values
            value = steady.parameters[name] if is_parameter else quantity(result, name)
            total += price * method.measures.pooled(method.dynamics(steady), value)
        return total if self.plus is None else quantity(result, self.plus) + total
