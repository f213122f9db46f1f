"""A scenario that is data, and so can be stored, and solved in a batch with any others."""

import dataclasses
import fractions
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.core import units
from mfjax.core.errors import InputError, in_python
from mfjax.core.runtime.tracing import Real


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A change to a model. Call it with a model, to get that model in this scenario.

    Attributes:
        name: What reports call it.
        changes: New values, as `replace` takes them.
        factors: Multipliers of parameters, applied after the changes. One for a parameter that
            the model lacks is left out.
        lost_share: The share of a cluster's servers that is then lost, in whole servers.
    """

    name: str
    changes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    factors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    lost_share: float = 0

    def __call__(self, model: Any) -> Any:
        model = model.replace(**self.changes) if self.changes else model
        values = model.parameters
        scaled = {name: values[name] * x for name, x in self.factors.items() if name in values}
        if self.lost_share:
            if "servers" not in values:
                remedy = in_python("Pass a Cluster.", "Add --traffic, or --mtbf and --mttr.")
                raise InputError(f"Only a cluster has servers to lose. {remedy}")
            servers = scaled.get("servers", values["servers"])
            scaled["servers"] = servers_left(servers, self.lost_share)
        return model.assign(scaled)


def survive(share: float | str, within: Scenario | None = None) -> Scenario:
    """Make the scenario in which a cluster loses a share of its servers, such as one zone.

    Whole servers are lost, and their number is rounded up: the largest of three zones holds 3 of
    7 servers. A search that varies `servers` under this scenario gives a whole number of them.

    Args:
        share: Above 0 and below 1, as 0.25, "1/3" or "20%".
        within: One of the `scenarios` of a fit, in which the loss takes place.

    Example:
        ```python
        pods = mf.Cluster(7, traffic="60/s", service_time="50ms")
        print(int(mf.survive("1/3")(pods).servers))
        ```

        ```text
        4
        ```
    """
    lost_share = _as_share(share)
    as_typed = share if isinstance(share, str) else f"{lost_share:.4g}"
    name = f"loss of {as_typed} of the servers"
    if within is None:
        return Scenario(name, lost_share=lost_share)
    if not isinstance(within, Scenario) or within.changes or within.lost_share:
        raise InputError.of("within", repr(within), "is not valid: pass one of a fit's scenarios.")
    return dataclasses.replace(within, name=f"{within.name}, {name}", lost_share=lost_share)


def _as_share(share: Any) -> float:
    try:
        if units.is_percentage(share):
            value = units.as_share("survive", share)
        else:
            value = float(fractions.Fraction(share) if isinstance(share, str) else share)
    except (TypeError, ValueError, ZeroDivisionError):
        value = 0
    if not 0 < value < 1:
        raise InputError.of(
            "survive",
            repr(share),
            "is not valid: give a share of the servers above 0 and below 1, as 1/3.",
        )
    return value


def servers_left(servers: Real, lost_share: Real) -> Real:
    """Count the servers that are left once a share of them, rounded up, is lost.

    For a number of servers that is not whole, the count is interpolated between its neighbours.
    """
    is_jax = isinstance(servers, jax.Array) or isinstance(lost_share, jax.Array)
    xp: Any = jnp if is_jax else np
    rounding = 4 * np.finfo(xp.result_type(servers, 1.0)).eps  # so that a third of 15 is just 5

    def left_of(whole: Real) -> Real:
        return whole - xp.ceil(whole * lost_share * (1 - rounding))

    below = xp.floor(servers)
    return left_of(below) + (servers - below) * (left_of(below + 1) - left_of(below))
