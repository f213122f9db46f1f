"""The shapes of service and repair times: phase-type laws of mean 1."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from mfjax.core.errors import InputError, check_count
from mfjax.core.markov import occupation_times
from mfjax.core.parameters import Parametrised, as_parameter, parameter, unnamed_array
from mfjax.core.public import public
from mfjax.core.runtime.tracing import Real, concrete_value

MAX_PHASES = 32
"""The most phases in one shape."""

ANY_SHAPE = "a shape, as mf.Hyperexponential(scv=4) or mf.Erlang(2)"
"""What a message asks for, where something else was given."""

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


@public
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

    def _example_calls(self) -> list[Callable[[], Any]]:
        return [*super()._example_calls(), self.phases]


@public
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


@public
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


@public
class PhaseType(Shape):
    """The time until a Markov chain leaves its phases. It is scaled to a mean of 1.

    `jax.grad` gives the derivatives in both arrays. The chances are divided by their sum, so the
    derivative in one of them takes from all the others. The arrays have no flat names, so
    `sensitivities` and `sweep` do not list their entries, of which there may be a thousand.

    Attributes:
        initial: The chance of starting in each phase, of 32 at most.
        generator: The rates from phase to phase, with minus the total rate of each on the
            diagonal. What a row lacks to sum to 0 is the rate at which the time ends.

    Example:
        ```python
        shape = mf.PhaseType(initial=[1, 0], generator=[[-3, 1], [0, -0.5]])
        farm = mf.paper_model("I", d1=1, failure_rate=0, service_shape=shape)
        print(f"{mf.equilibrium(farm).mean_queue:.4f}")
        ```

        ```text
        1.7130
        ```
    """

    initial: Real = unnamed_array()
    generator: Real = unnamed_array()

    def _convert(self, name: str, value: Any) -> Any:
        entries = as_parameter(name, value)
        return entries if entries.ndim else entries[None]

    def _shown(self, name: str) -> str | None:
        # Every digit is shown, since a stored sweep knows its model by this text.
        if (entries := concrete_value(getattr(self, name))) is None:
            return repr(getattr(self, name))
        rows = entries.tolist()
        return repr(tuple(tuple(row) if isinstance(row, list) else row for row in rows))

    def phases(self) -> tuple[Real, Real]:
        return self.initial, self.generator

    def valid(self) -> Real:
        return _is_law(Law(jnp.asarray(self.initial), jnp.asarray(self.generator)))

    def law(self) -> Law:
        # A solver reports entries that are not valid. Until then exponential phases stand in for
        # them, so that none of its loops meets a NaN.
        is_valid = self.valid()
        initial = jnp.where(is_valid, self.initial, 1)
        generator = jnp.where(is_valid, self.generator, -jnp.eye(len(initial), dtype=initial.dtype))

        # Typed digits may leave a rate of ending just below 0. It is raised to 0 in a way that
        # keeps its derivative, which for a phase that cannot end the time is one-sided.
        typed = Law(initial / initial.sum(), generator)
        exits = typed.exits + lax.stop_gradient(jnp.maximum(-typed.exits, 0))
        mean = typed.initial @ occupation_times(typed.changes, exits).sum(1)
        generator = typed.changes - jnp.diag(typed.changes.sum(1) + exits)
        return Law(typed.initial, generator * mean)


EXPONENTIAL = Law(np.ones(1), -np.ones((1, 1)))


def _checked_phases(name: str, count: Any) -> int:
    if (count := check_count(name, count)) > MAX_PHASES:
        raise InputError.of(
            name, str(count), f"is not valid: a shape has {MAX_PHASES} phases at most."
        )
    return count


def _are_chances(initial: Real) -> Real:
    return (initial >= 0).all() & (abs(initial.sum() - 1) <= _TYPED_DIGITS)


def _rows_above_zero(law: Law) -> Real:
    """Tell for each row of the generator whether its sum is above 0 by more than rounding."""
    return law.exits < -_TYPED_DIGITS * law.changes.sum(1)


def _phases_that_end(law: Law) -> Real:
    """Tell for each phase whether the time can end, there or in a phase that follows."""
    rounding = 1e3 * np.finfo(law.generator.dtype).eps * law.changes.sum(1)
    ends, leads_to = law.exits > rounding, law.changes > 0
    for _ in range(len(ends).bit_length()):  # each round doubles the length of the paths
        ends = ends | (leads_to & ends).any(1)
        leads_to = leads_to | (leads_to[:, :, None] & leads_to).any(1)
    return ends


def _is_law(law: Law) -> Real:
    """Apply the rules of `_check_law` to values that may be traced."""
    are_rates = jnp.isfinite(law.generator).all() & (law.changes >= 0).all()
    always_ends = ~_rows_above_zero(law).any() & _phases_that_end(law).all()
    return _are_chances(law.initial) & are_rates & always_ends


def _check_law(initial: np.ndarray, generator: np.ndarray) -> None:
    if initial.ndim != 1 or not _are_chances(initial):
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
    if (excess := _rows_above_zero(law)).any():
        raise refuse(
            f"row {excess.argmax()} sums to more than 0. On the diagonal put minus the total rate "
            "of leaving that phase"
        )
    if not (ends := _phases_that_end(law)).all():
        raise refuse(
            f"from phase {ends.argmin()} the time never ends. Leave out the absorbing state, so "
            "that some row sums to less than 0"
        )
