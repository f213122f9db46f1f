"""A scenario that is data, and so can be stored, and solved in a batch with any others."""

import dataclasses
from collections.abc import Mapping
from typing import Any


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """Call it with a model, for that model in this scenario.

    Attributes:
        name: What reports call it.
        changes: As `replace` takes them.
        factors: On parameters, after those. One for a parameter that the model lacks is left out.
    """

    name: str
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    factors: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, model: Any) -> Any:
        model = model.replace(**self.changes) if self.changes else model
        values = model.parameters
        return model.assign({k: values[k] * x for k, x in self.factors.items() if k in values})
