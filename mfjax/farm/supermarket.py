"""A farm of one class of servers, and the paper's four models: as described, and as printed."""

from typing import Any

import jax.numpy as jnp

from mfjax.core.errors import check_names
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import Tails
from mfjax.farm.level import best_of, levels_of
from mfjax.farm.model import EQUATIONS, Farm
from mfjax.farm.repair import OwnRepairman, SuperRepairman
from mfjax.farm.routing import PreferWorking, ShortestQueue

_POLICIES = {
    "I": (ShortestQueue, OwnRepairman),
    "II": (ShortestQueue, SuperRepairman),
    "III": (PreferWorking, OwnRepairman),
    "IV": (PreferWorking, SuperRepairman),
}


@public
class Supermarket(Farm):
    """The supermarket model with servers that fail and are repaired. For k ≥ 1:

        dw_k/dt = λ a_k - μ (w_k - w_{k+1}) - α w_k + β I_k
        dr_k/dt = λ b_k                     + α w_k - β I_k

    w_k and r_k are the shares of servers that work, or are failed, and hold at least k
    jobs. The routing policy gives a_k and b_k, and the repair policy I_k.

    Attributes:
        arrival_rate: λ, jobs per server and unit of time.
        service_rate: μ, of a working server.
        failure_rate: α, of a busy server.
        repair_rate: β, repair capacity per server.
        routing: Where arriving jobs go; by default `ShortestQueue(d1=2)`.
        repair: Which failed servers are repaired first; by default `OwnRepairman()`.
        service_shape: The law of a job's size, as `Hyperexponential(scv=4)`; by default
            exponential. A job that a failure interrupts resumes where it was.
        repair_shape: The same for a repair, under `OwnRepairman` or `Technicians`.
        service_speed: A `ServiceSpeed`, if the service rate depends on the queue's length.
        idle_failure_rate: Of an idle server; by default it does not fail.
        on_failure: Whether a server that fails will "keep" its jobs, the default, or "drop" them.
        buffer: The most jobs that a server holds, the one in service included. A job that
            chooses a full server is lost.
        batch_size: The number of jobs that arrive together and join one server, from 1 to 32.
            `arrival_rate` still counts jobs.
        service_batch: The number of jobs that one service takes away, from 1 to 32; or all that
            are there when it ends, if they are fewer.

    Example:
        ```python
        model = mf.Supermarket(5, 9, 2, 5, mf.PreferWorking(d1=2), mf.SuperRepairman(d2=2))
        print(*model.parameters)
        print(f"{mf.equilibrium(model).mean_queue:.4f}")
        ```

        ```text
        arrival_rate service_rate failure_rate repair_rate d1 d2
        1.0737
        ```

    Reference:
        N. Li, Q.-L. Li and Z. G. Zhang, Groups of Repairmen and Repair-based Load
        Balancing in Supermarket Models with Repairable Servers, arXiv:1703.08823.
    """

    def capacity(self) -> Real:
        return self.server_capacity()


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


def paper_model(name: str = "IV", *, as_printed: bool = False, **parameters: Any) -> Supermarket:
    """One of the paper's models, by default at λ = 5, μ = 9, α = 2, β = 5 and d1 = d2 = 2.

    Args:
        name: "I" (A.1 + R.1), "II" (A.1 + R.2), "III" (A.2 + R.1) or "IV" (A.2 + R.2).
        as_printed: Use the paper's printed equations, not the system that it describes.
        **parameters: Values by flat name, and any options of `Supermarket`.
            Models I and III take `d2` and have no use for it.

    Example:
        ```python
        model = mf.paper_model("IV", arrival_rate=4, d1=3)
        print(model.routing, model.repair)
        ```

        ```text
        PreferWorking(d1=3) SuperRepairman(d2=2)
        ```
    """
    check_names([name], _POLICIES, "model")
    routing, repair = _POLICIES[name]
    if "d2" in parameters and not hasattr(parameters.get("repair", repair), "d2"):
        SuperRepairman(parameters.pop("d2"))  # unused, but a bad value is still a mistake
    kind = PrintedSupermarket if as_printed else Supermarket
    return kind(5, 9, 2, 5, routing(), repair()).replace(**parameters)
