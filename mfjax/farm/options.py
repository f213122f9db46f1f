"""The ways in which real servers differ from the paper's, and which of them go together."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.errors import InputError, check_names, in_python
from mfjax.core.parameters import Parametrised
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value, float_type
from mfjax.core.shapes import ANY_SHAPE, EXPONENTIAL, Law, Shape
from mfjax.farm.level import ENDLESS
from mfjax.farm.repair import Repair
from mfjax.farm.routing import Routing

_LENGTHS_TRIED = 256

MAX_SERVER_PHASES = 128
"""The most phases of service, times one more than those of repair."""


@public
class ServiceSpeed(Parametrised):
    """How fast a server works, by the jobs that it holds. Fields are parameters.

    Example:
        ```python
        class Batching(mf.ServiceSpeed):
            gain: float = mf.parameter(minimum=0)

            def factor(self, length):
                return 1 + self.gain * (1 - 1 / length)

        farm = mf.paper_model("I", d1=1, failure_rate=0, service_speed=Batching(gain=1))
        print(f"{mf.equilibrium(farm).mean_queue:.4f}")
        ```

        ```text
        0.7050
        ```
    """

    @abc.abstractmethod
    def factor(self, length: Array) -> Real:
        """What `service_rate` is multiplied by, for lengths of 1 or more. It must be above 0."""

    def is_positive(self) -> Array:
        """Whether the factor is valid in short queues, and in an endless one."""
        lengths = jnp.append(jnp.arange(1, _LENGTHS_TRIED), ENDLESS).astype(float_type(self))
        factors = jnp.asarray(self.factor(lengths))
        return ((factors > 0) & (factors < jnp.inf)).all()

    def _example_calls(self) -> list[Callable[[], Any]]:
        return [self.is_positive]


MODULES: dict[str, tuple[type, str]] = {
    "routing": (Routing, "a policy, as mf.ShortestQueue(d1=2)"),
    "repair": (Repair, "a policy, as mf.OwnRepairman()"),
    "service_shape": (Shape, ANY_SHAPE),
    "repair_shape": (Shape, ANY_SHAPE),
    "service_speed": (ServiceSpeed, "an instance of your own subclass of mf.ServiceSpeed"),
}
"""The fields of a farm that hold modules: the kind of each, and what to pass."""

SWITCHES = {
    "service_scv": "Give it service_shape=mf.Hyperexponential(scv=4) first.",
    "repair_scv": "Give it repair_shape=mf.Hyperexponential(scv=4) first.",
    "idle_failure_rate": "Give it idle_failure_rate=0 first.",
    "buffer": "It is a setting: solve one model for each size.",
    "batch_size": "It is a setting: solve one model for each size.",
    "service_batch": "It is a setting: solve one model for each size.",
}
"""What to do about names that a farm may lack as parameters."""


class Options(NamedTuple):
    """Those of a farm. Each is by default the paper's assumption."""

    service_shape: Shape | None = None
    repair_shape: Shape | None = None
    service_speed: ServiceSpeed | None = None
    idle_failure_rate: Real = 0
    on_failure: str = "keep"
    buffer: int | None = None
    batch_size: int = 1
    service_batch: int = 1

    @property
    def drops(self) -> bool:
        return self.on_failure == "drop"

    def laws(self, dtype: np.dtype) -> tuple[Law, Law]:
        """Of service and of repair."""
        service, repair = (
            Law(*(x.astype(dtype) for x in (EXPONENTIAL if shape is None else shape.law())))
            for shape in (self.service_shape, self.repair_shape)
        )
        return service, repair

    def speed_factor(self, lengths: Real) -> Real:
        """On the service rate. If it does not depend on the length, its last axis has one entry."""
        if self.service_speed is None:
            return jnp.ones_like(lengths[..., :1])
        return self.service_speed.factor(jnp.maximum(lengths, 1)) + jnp.zeros_like(lengths)

    def valid(self) -> Real:
        is_valid = self._has_valid_speed()
        for shape in self.service_shape, self.repair_shape:
            if shape is not None:
                is_valid &= shape.valid()
        return is_valid

    def _has_valid_speed(self) -> Real:
        return self.service_speed is None or self.service_speed.is_positive()

    def check(self, repair: Repair) -> None:
        check_names([self.on_failure], ["keep", "drop"], "on_failure")
        if self.repair_shape is not None and not repair.is_even:
            even = in_python(
                "repair=mf.OwnRepairman() or mf.Technicians(crew_share)",
                "--repair own or technicians",
            )
            raise InputError.of(
                "repair_shape",
                repr(self.repair_shape),
                f"has no meaning with {type(repair).__name__}: among many servers, a repairman "
                f"who chooses among them takes no time over one. Leave it out, or use {even}.",
            )
        services, repairs = self.phase_counts()
        if services * (1 + repairs) > MAX_SERVER_PHASES:
            raise InputError(
                f"service_shape and repair_shape have {services} and {repairs} phases, which give "
                f"a server {services * (1 + repairs)}. Use fewer: {MAX_SERVER_PHASES} at most."
            )
        if concrete_value(self._has_valid_speed()) == np.False_:
            raise InputError.of(
                "service_speed",
                repr(self.service_speed),
                "is not valid: its `factor` must be finite and above 0 for every length from 1 up.",
            )

    def phase_counts(self) -> tuple[int, int]:
        """Of service and of repair."""
        shapes = self.service_shape, self.repair_shape
        services, repairs = (1 if x is None else np.shape(x.phases()[0])[-1] for x in shapes)
        return services, repairs
