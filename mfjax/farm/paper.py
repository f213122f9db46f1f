"""The paper's four models: as its text describes them, and as its equations print them."""

from typing import Any

import jax.numpy as jnp

from mfjax.core.errors import check_names
from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import Tails, levels_of
from mfjax.farm.jacobian import Structure
from mfjax.farm.model import EQUATIONS
from mfjax.farm.repair import OwnRepairman, SuperRepairman
from mfjax.farm.routing import PreferWorking, ShortestQueue
from mfjax.farm.sampling import best_of
from mfjax.farm.supermarket import Supermarket

_POLICIES = {
    "I": (ShortestQueue, OwnRepairman),
    "II": (ShortestQueue, SuperRepairman),
    "III": (PreferWorking, OwnRepairman),
    "IV": (PreferWorking, SuperRepairman),
}


class PrintedSupermarket(Supermarket):
    """The equations as the paper prints them, which describe no system of queues.

    A.2 takes tied arrivals from failed servers without giving them to working ones, and
    R.2 holds a repair back whenever a sampled working server has a longer queue.
    """

    def arrivals(self, state: Tails, farm: Tails) -> tuple[Real, Real]:
        levels = levels_of(state), levels_of(farm)
        blind = ShortestQueue().assign({"d1": self.routing.d1})
        return blind.chances(*levels)[0], self.routing.chances(*levels)[1]

    def repairs(self, state: Tails) -> Real:
        """I_k = (1 - w_{k+1})^d - (1 - r_k - w_{k+1})^d, which is r_k for R.1."""
        longer = jnp.pad(state.working[1:], (0, 1))
        return state.failed * best_of(1 - longer, 1 - longer - state.failed, self.repair.samples)

    def has_one_attractor(self) -> bool:
        is_printed = not self._overrides(*EQUATIONS, base=PrintedSupermarket)
        return is_printed and self._has_only_built_in_parts()

    def jacobian_structure(self) -> Structure | None:
        if self._overrides(*EQUATIONS, base=PrintedSupermarket):
            return None
        return Structure(head_levels=1, is_cumulative=False)


def paper_model(name: str = "IV", *, as_printed: bool = False, **parameters: Any) -> Supermarket:
    """One of the paper's models, by default at λ = 5, μ = 9, α = 2, β = 5 and d1 = d2 = 2.

    Args:
        name: "I" (A.1 + R.1), "II" (A.1 + R.2), "III" (A.2 + R.1) or "IV" (A.2 + R.2).
        as_printed: Use the paper's printed equations, not the system that it describes.
        **parameters: Values by flat name, and any options of `Supermarket`.
            Models I and III take `d2` and have no use for it.

    Example:
        ```python
        mf.paper_model("IV", arrival_rate=4, d1=3)
        ```
    """
    check_names([name], _POLICIES, "model")
    routing, repair = _POLICIES[name]
    if "d2" in parameters and not hasattr(parameters.get("repair", repair), "d2"):
        SuperRepairman(parameters.pop("d2"))  # unused, but a bad value is still a mistake
    kind = PrintedSupermarket if as_printed else Supermarket
    return kind(5, 9, 2, 5, routing(), repair()).replace(**parameters)
