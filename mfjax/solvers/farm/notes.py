"""When the paper's assumptions, and not the farm, make most of an answer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfjax.models.farm import Farm
from mfjax.runtime.tracing import concrete_tree, concrete_value
from mfjax.solvers.result import Equilibrium
from mfjax.solvers.status import Code, Status

_LONG_REPAIR = 1000  # service times


def waits_at_failed_servers(status: Status, solve: Callable[[Farm], Equilibrium]) -> str:
    """A note, if most jobs are seen to be at failed servers whose repairs are long."""
    model: Any = status.model
    rates = concrete_tree((model.service_rate, model.repair_rate))
    if rates is None or (services := np.max(rates[0] / rates[1])) < _LONG_REPAIR:
        return ""
    if concrete_value(status.code) != Code.OK or (model := concrete_tree(model)) is None:
        return ""
    result = solve(model)
    if (share := 1 - result.working[1:].sum() / result.mean_queue) > 0.5:
        return (
            f"{share:.0%} of the jobs in this farm wait at a failed server, through repairs that "
            f"last {services:,.0f} services. A load balancer with health checks would send them "
            "elsewhere. For such a farm, use `Cluster`."
        )
    return ""
