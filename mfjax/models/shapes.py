"""The shapes of service and repair times: phase-type laws of mean 1."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from mfjax.errors import InputError, check_count
from mfjax.models.parameters import Parametrised, as_parameter, parameter
from mfjax.numerics.linear.blocks import occupation_times
from mfjax.runtime.tracing import Real, concrete_value

MAX_PHASES = 32
"""The most phases in one shape."""

_TYPED_DIGITS = 1e-5  # chances and rates that were typed with six digits add up


class Law(NamedTuple):
    """A phase-type law: the chances of the first phase, and the rates among the phases."""

    initial: Real
    generator: Real

    @property
    def exits(self) -> Real:
        """The rate at which each phase ends the time."""
        return -self.generator.sum(1)

    @property
    def changes(self) -> Real:
        """The rates from each phase to the others."""
        return self.generator * ~np.eye(len(self.initial), dtype=bool)


class Shape(Parametrised):
    """The law of a time, apart from its mean. Fields are parameters, as in a model."""

    @abc.abstractmethod
    def phases(self) -> tuple[Real, Real]:
        """The chances of the first phase, and the generator among the phases, in any unit."""

    def law(self) -> Law:
        """The same, scaled to a mean of 1."""
        law = Law(*map(jnp.asarray, self.phases()))
        mean = law.initial @ occupation_times(law.changes, law.exits).sum(1)
        return Law(law.initial, law.generator * mean)

    def check(self) -> None:
        super().check()
        initial, generator = (
            concrete_value(as_parameter("phases", part)) for part in self.phases()
        )
        if initial is not None and generator is not None:
            _check_law(initial, generator)


class Erlang(Shape):
    """n exponential stages in a row. Its squared coefficient of variation is 1/n.

    Attributes:
        stages: n, from 1 to 32. It is a setting, and has no gradient.
    """

    stages: int = eqx.field(static=True, converter=lambda n: _checked_phases("stages", n))

    def phases(self) -> tuple[Real, Real]:
        n = self.stages
        return np.eye(n)[0], n * (np.eye(n, k=1) - np.eye(n))

    def law(self) -> Law:
        return Law(*self.phases())


class Hyperexponential(Shape):
    """A mixture of two exponential times, each of which holds half of the mean.

    With p = (1 + √((c - 1)/(c + 1)))/2, their chances are p and 1 - p, and their rates 2p and
    2(1 - p).

    Attributes:
        scv: c, the squared coefficient of variation: 1 or more. In a farm its flat name is
            `service_scv` or `repair_scv`.
    """

    scv: Real = parameter(minimum=1)

    def phases(self) -> tuple[Real, Real]:
        # The same law, as a quick phase that a pause may interrupt. Unlike the mixture's, these
        # rates have no square root, whose derivative at c = 1 is infinite.
        c = self.scv
        ends, pauses, resumes = 2 * c / (c + 1), (c - 1) / (c * (c + 1)), 1 / c
        stack = np.array if isinstance(c, np.generic) else jnp.array
        return np.array([1.0, 0]), stack([[-ends - pauses, pauses], [resumes, -resumes]])

    def law(self) -> Law:
        return Law(*self.phases())

    def check(self) -> None:
        if (scv := concrete_value(self.scv)) is not None and scv.ndim == 0 and 0 < scv < 1:
            raise InputError.of(
                "scv",
                f"{scv:g}",
                "is not valid: a hyperexponential has 1 or more. For times that vary less, use an "
                f"Erlang shape of {min(round(1 / scv), MAX_PHASES)} stages.",
            )
        Parametrised.check(self)


def _as_setting(name: str, value: Any) -> tuple:
    if (seen := concrete_value(as_parameter(name, value))) is None:
        raise InputError(
            f"{name} is traced, and a PhaseType holds only numbers. To differentiate in a shape, "
            "derive it from mf.Shape."
        )
    rows = np.atleast_1d(seen).astype(float).tolist()
    return tuple(tuple(row) if isinstance(row, list) else row for row in rows)


class PhaseType(Shape):
    """The time until a Markov chain leaves its phases. It is scaled to a mean of 1.

    Attributes:
        initial: The chance of starting in each phase, of 32 at most.
        generator: The rates from phase to phase, with minus the total rate of each on the
            diagonal. What a row lacks to sum to 0 is the rate at which the time ends.

    Example:
        ```python
        mf.PhaseType(initial=[1, 0], generator=[[-3, 1], [0, -0.5]])
        ```
    """

    initial: Any = eqx.field(static=True, converter=lambda x: _as_setting("initial", x))
    generator: Any = eqx.field(static=True, converter=lambda x: _as_setting("generator", x))

    def phases(self) -> tuple[Real, Real]:
        return np.array(self.initial), np.array(self.generator)

    def law(self) -> Law:
        law = Law(*self.phases())
        initial, exits = law.initial / law.initial.sum(), np.maximum(law.exits, 0)
        generator = law.changes - np.diag(law.changes.sum(1) + exits)
        return Law(initial, generator * (initial @ np.linalg.inv(-generator).sum(1)))


EXPONENTIAL = Law(np.ones(1), -np.ones((1, 1)))


def _checked_phases(name: str, count: Any) -> int:
    if (count := check_count(name, count)) > MAX_PHASES:
        raise InputError.of(
            name, str(count), f"is not valid: a shape has {MAX_PHASES} phases at most."
        )
    return count


def _check_law(initial: np.ndarray, generator: np.ndarray) -> None:
    is_chances = initial.ndim == 1 and (initial >= 0).all()
    if not (is_chances and abs(initial.sum() - 1) <= _TYPED_DIGITS):
        raise InputError.of(
            "initial",
            str(initial.tolist()),
            "is not valid: pass a chance for each phase, with a sum of 1.",
        )
    size = _checked_phases("len(initial)", len(initial))

    def refuse(reason: str) -> InputError:
        return InputError.of("generator", str(generator.tolist()), f"is not valid: {reason}.")

    if generator.shape != (size, size) or not np.isfinite(generator).all():
        raise refuse(f"pass {size} rows of {size} finite rates, to go with `initial`")
    law = Law(initial, generator)
    if (law.changes < 0).any():
        raise refuse("only the diagonal may be negative")
    if (excess := law.exits < -_TYPED_DIGITS * law.changes.sum(1)).any():
        raise refuse(
            f"row {excess.argmax()} sums to more than 0. On the diagonal put minus the total rate "
            "of leaving that phase"
        )
    ends = law.exits > 1e3 * np.finfo(generator.dtype).eps * law.changes.sum(1)
    for _ in range(size):
        ends |= (law.changes[:, ends] > 0).any(1)
    if not ends.all():
        raise refuse(
            f"from phase {ends.argmin()} the time never ends. Leave out the absorbing state, so "
            "that some row sums to less than 0"
        )
