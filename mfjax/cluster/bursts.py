"""Bursts: a Markov chain of a few states, each of which multiplies a rate by a factor."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from mfjax.core import units
from mfjax.core.errors import InputError
from mfjax.core.parameters import Domain, Parametrised, built_in, option, parameter
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value
from mfjax.numerics.probability.modulated import Environment

MAX_STATES = 16
"""The most states of a `ModulatedRate`."""

_TYPED_DIGITS = 1e-5  # rates that were typed with six digits add up


class Modulation(Parametrised):
    """How a rate varies about its mean. `in_seconds` tells whether its times have units."""

    timed: ClassVar[tuple[str, int]]  # the field that has a unit, and its dimension
    in_seconds: bool = option(False, setting=True)

    @abc.abstractmethod
    def chain(self) -> tuple[Real, Real]:
        """The factor of each state, in any unit, and the rates from each state to the others."""

    def environment(self) -> Environment:
        return Environment.of(*map(jnp.asarray, self.chain()))

    @property
    def has_unit(self) -> bool:
        name = self.timed[0]
        return self.in_seconds or bool(units.dimension_in(name, getattr(self, name)))

    def _normalise(self) -> None:
        name, values = self.timed[0], vars(self)
        if self.has_unit and not self.in_seconds:
            units.check_has_unit(name, values[name], "its other entries", but_zero=True)
            values.update(in_seconds=True)
        values[name] = units.converted(name, values[name], self.dimension_of(name))

    def dimension_of(self, name: str) -> int | None:
        return (self.timed[1] if name == self.timed[0] else 0) if self.in_seconds else None

    def _shown(self, name: str) -> str | None:
        return None if name == "in_seconds" else super()._shown(name)  # the units say so


@public
class Bursts(Modulation):
    """A rate that is calm, but for spells in which it is several times as high.

    The cluster's `traffic` or `mtbf` stays the mean over both. In a cluster the flat names are
    `burst_factor`, `burst_share` and `burst_spell`; for failures, with `failure_` before them.

    Attributes:
        factor: The rate in a burst, over the calm one.
        share: Of the time that is spent in bursts: above 0 and below 1.
        spell: The mean length of a burst. Their lengths are exponential.

    Example:
        ```python
        steady = mf.Cluster(10, traffic="96/s", service_time="1s", slots=16)
        for cluster in steady, steady.replace(bursts=mf.Bursts(2, 0.1, "3s")):
            print(f"{mf.equilibrium(cluster).wait_probability:.3f}")
        ```

        ```text
        0.000
        0.109
        ```
    """

    timed = "spell", units.TIME
    factor: Real = parameter(**built_in("burst_factor"))
    share: Real = parameter(**built_in("burst_share"))
    spell: Real = parameter(**built_in("burst_spell"))

    def chain(self) -> tuple[Real, Real]:
        ends, zero = 1 / self.spell, 0 * self.spell
        begins = ends * self.share / (1 - self.share)
        return jnp.stack([1 + zero, self.factor]), jnp.array([[zero, begins], [ends, zero]])

    def check(self) -> None:
        share = concrete_value(self.share)
        if share is not None and not np.all(inside := (share > 0) & (share < 1)):
            raise InputError.of(
                "share",
                f"{share[~inside].flat[0]:g}",
                "is not valid: pass the share of the time in bursts, above 0 and below 1.",
            )
        super().check()


def _array(domain: Domain) -> Any:
    return dataclasses.field(metadata={"domain": domain, "array": True})


@public
class ModulatedRate(Modulation):
    """A rate that follows a Markov chain of up to 16 states. Both arrays have gradients.

    Attributes:
        factors: The rate in each state, in any unit: they are scaled to a mean of 1.
        generator: The rates from state to state, with minus the total of each row on the diagonal.
            For a cluster with units give them units too, as "2/min", or pass `in_seconds=True`.

    Example:
        ```python
        waves = mf.ModulatedRate([0, 1, 6], [[-1, 1, 0], [0.5, -0.6, 0.1], [0, 2, -2]])
        cluster = mf.Cluster(100, mtbf=500, mttr=2, technicians=1, failure_bursts=waves)
        print(f"{mf.equilibrium(cluster).mean_servers_down:.3f}")
        ```

        ```text
        0.751
        ```
    """

    timed = "generator", units.RATE
    factors: Real = _array(Domain(minimum=0))
    generator: Real = _array(Domain())

    def chain(self) -> tuple[Real, Real]:
        return self.factors, self.generator * ~np.eye(self.generator.shape[-1], dtype=bool)

    def valid(self) -> Real:
        factors, switches = self.chain()
        return super().valid() & factors.any() & (switches >= 0).all() & _reaches(switches).all()

    def check(self) -> None:
        super().check()
        factors, generator = concrete_value(self.factors), concrete_value(self.generator)
        if factors is None or generator is None:
            return
        if factors.ndim != 1 or len(factors) > MAX_STATES or not factors.any():
            raise InputError.of(
                "factors",
                str(factors.tolist()),
                f"is not valid: pass one for each of 1 to {MAX_STATES} states, not all of them 0.",
            )
        if reason := _fault_of(generator, len(factors)):
            raise InputError.of("generator", str(generator.tolist()), f"is not valid: {reason}.")


def _fault_of(generator: np.ndarray, size: int) -> str:
    if generator.shape != (size, size):
        return f"pass {size} rows of {size} rates, to go with the factors"
    switches = generator * ~np.eye(size, dtype=bool)
    if (switches < 0).any():
        return "only the diagonal may be negative"
    if (is_off := abs(generator.sum(1)) > _TYPED_DIGITS * switches.sum(1)).any():
        return (
            f"row {is_off.argmax()} does not sum to 0. On the diagonal put minus the total rate of "
            "leaving that state"
        )
    if not (reaches := _reaches(switches)).all():
        source, target = np.argwhere(~reaches)[0]
        return f"state {target} is never reached from state {source}. Connect them, or drop one"
    return ""


def _reaches(switches: Real) -> Real:
    """Whether the chain gets from each state to each other."""
    reaches = (switches > 0) | np.eye(len(switches), dtype=bool)
    for _ in range(len(switches).bit_length()):
        reaches = (reaches[:, :, None] & reaches).any(1)
    return reaches


_environment = jax.jit(lambda bursts: bursts.environment())


def environment_of(bursts: Modulation | None) -> Environment:
    """Return the Markov chain of any bursts in NumPy. With no bursts, it has one state."""
    if bursts is None:
        return Environment(np.ones(1), np.zeros((1, 1)), np.ones(1))  # type: ignore[arg-type]
    return jax.tree.map(lambda x: np.asarray(x, float), _environment(bursts))
