"""The results of solves: a state, its measures as attributes, and a status."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core import units
from mfjax.core.display import Printable, Table, show
from mfjax.core.errors import InputError, no_attribute
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.model import Model
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.precision import in_float64
from mfjax.core.public import public
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import (
    PyTree,
    Real,
    as_floats,
    concrete_value,
    float_type,
    least_tail,
)
from mfjax.core.status import Code, Status, first_failure, first_of, has_answer

NO_WAITS = "Only a Cluster with traffic has waits. Ask for the response time, as p99."

RESPONSE_TIMES = "response_times"
"""The scope by which a traced function is known to ask for them."""


_if_answered = program(lambda values, code: values * jnp.where(has_answer(code), 1, jnp.nan))


def summary(model: Model, moments: PyTree) -> OrderedDict[str, Array]:
    """The measures as floats, in a dict whose order JAX leaves alone."""
    dtype = float_type(model)
    return OrderedDict((k, jnp.asarray(v, dtype)) for k, v in model.summarise(moments).items())


def checked_probability(probability: Any, least_tail: float) -> Real:
    probability = as_parameter("probability", units.as_share("probability", probability))
    if (seen := concrete_value(probability)) is None:
        return probability
    for value in seen[~((seen > 0) & (seen < 1))].ravel()[:1]:
        raise InputError.of(
            "probability", f"{value:g}", "is not valid: pass more than 0 and less than 1."
        )
    for value in seen[1 - seen < least_tail].ravel()[:1]:
        raise InputError.of(
            "probability",
            str(value),
            f"is too near 1 for this precision: pass {1 - 2 * least_tail} at most.",
        )
    return probability


def as_time(model: Model, name: str, value: Any) -> Any:
    """An argument that is a time, with texts such as "12ms" as numbers."""
    return model.converted("time", value, name)


def with_unit(model: Model, name: str, value: Real, digits: int = 7, like: Real = None) -> Any:
    """The value of a quantity for a table: in a fitting unit, if the model has units."""
    dimension = model.dimension_of(name)
    return (
        units.written(float(value), dimension, digits, like)
        if dimension and not np.ndim(value)
        else value
    )


def measure_tables(
    whole: Mapping[str, Real], by_class: Mapping[str, Real], model: Model
) -> list[Table]:
    tables = [Table(["measure", "value"], [[k, with_unit(model, k, x)] for k, x in whole.items()])]
    if by_class:
        count = next(iter(by_class.values())).shape[-1]
        names = getattr(model, "names", None) or map(str, range(count))
        rows = [
            [name, *(np.asarray(x)[..., i] for x in by_class.values())]
            for i, name in enumerate(names)
        ]
        tables.append(Table(["class", *(key.removeprefix("class_") for key in by_class)], rows, 4))
    return tables


class Result(Printable, Module):
    """A state of a model, and its measures.

    Attributes:
        values: Every measure by name, those with a value for each class too.
        state: The state, as the model's vector field takes it.
        model: The model.
        code: The outcome as a number; `status` explains it.
    """

    values: OrderedDict[str, Array]
    state: PyTree
    model: Model
    code: Real
    _explanation: str = eqx.field(static=True, default="", kw_only=True)

    @property
    def status(self) -> Status:
        """Why there is no answer, and what to do about it."""
        return Status(self.code, self.model, self._levels(), explanation=self._explanation)

    def _levels(self) -> int | None:
        return getattr(self.model.state_distribution(self.state), "levels", None)

    @property
    def ok(self) -> Array:
        """Whether there is an answer. If not, all values and gradients are NaN."""
        return has_answer(self.code)

    def enforced(self) -> Self:
        """This result, if it has an answer; otherwise raise, as `throw=True` does."""
        values, state = self.status.enforce((self.values, self.state))
        if values is self.values:
            return self
        return dataclasses.replace(self, values=values, state=state)

    @property
    def measures(self) -> dict[str, Array]:
        """The measures of the whole system, by name. Each is also an attribute."""
        fewest = min(jnp.ndim(value) for value in self.values.values())
        return {name: value for name, value in self.values.items() if jnp.ndim(value) == fewest}

    @property
    def by_class(self) -> dict[str, Array]:
        """For a fleet, the measures that have a value for each class. Each is an attribute."""
        return {name: x for name, x in self.values.items() if name not in self.measures}

    @property
    def working(self) -> Array:
        """w_k from k = 0: the share of servers that work and hold at least k jobs."""
        return self._array("working")

    @property
    def failed(self) -> Array:
        """r_k from k = 0: the share of servers that are failed and hold at least k jobs."""
        return self._array("failed")

    def tail(self, k: int) -> Array:
        """P(Q ≥ k): the share of servers that hold at least k jobs. It is differentiable."""
        return self._distribution().tail(k)

    def quantile(self, probability: Real) -> Array:
        """The least k with P(Q ≤ k) ≥ `probability`; NaN if it is beyond the kept levels."""
        return self._distribution().quantile(probability)

    @in_float64
    def response_time_tail(self, t: Real) -> Array:
        """P(T > t): the share of the admitted jobs that stay for longer than t.

        At equilibrium it is differentiable, and `t` may be an array. Its name is "P(T>0.5)".
        """
        return self._of_response_times("tail", self._checked_time(t))

    @in_float64
    def response_time_quantile(self, probability: Real) -> Array:
        """The time within which a share `probability` of the admitted jobs leave.

        At equilibrium it is differentiable, and `probability` may be an array. Its name is "p99",
        or "p50", "p99.9" and so on.
        """
        probability = checked_probability(probability, least_tail(self.model))
        return self._of_response_times("quantile", probability)

    @in_float64
    def wait_tail(self, t: Real) -> Array:
        """As `response_time_tail`, of the wait for a slot in a `Cluster`: "P(W>0.5)" by name."""
        return self._of_response_times("wait_tail", self._checked_time(t))

    @in_float64
    def wait_quantile(self, probability: Real) -> Array:
        """Likewise, with the name "wait_p99". It is 0 if that many jobs find a free slot."""
        probability = checked_probability(probability, least_tail(self.model))
        return self._of_response_times("wait_quantile", probability)

    def _percentiles(self, probabilities: np.ndarray, are_waits: np.ndarray) -> Array:
        """Several at once, which makes a far shorter program than each by itself."""
        probabilities = checked_probability(probabilities, least_tail(self.model))
        if are_waits.any():
            return self._of_response_times("wait_quantile", probabilities, are_waits)
        return self._of_response_times("quantile", probabilities)

    def _checked_time(self, t: Any) -> Real:
        t = as_parameter("t", as_time(self.model, "t", t))
        Domain(minimum=0).check("t", t)
        return t

    def _of_response_times(self, function: str, argument: Real, *more: Any) -> Array:
        raise InputError(
            "A path has no distribution of response times: a job's time depends on all that "
            "happens after it came. Ask an `equilibrium`, or `simulate` without `times`; or with "
            "them, if it is a Cluster."
        )

    def _distribution(self) -> Any:
        if (distribution := self.model.state_distribution(self.state)) is None:
            raise InputError(f"{type(self.model).__name__} has no queues. Use one of its measures.")
        return distribution

    def _array(self, name: str) -> Array:
        if (distribution := self.model.state_distribution(self.state)) is None:
            raise AttributeError  # and so on to `__getattr__`, since a measure may have the name
        return distribution.arrays()[name]

    def __getattr__(self, name: str) -> Any:
        # Also reached while unpickling, before there are any fields.
        values = vars(self).get("values", {})
        if name not in values:
            raise no_attribute(name, values, "measure")
        return values[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.values]


@public
class Equilibrium(Result):
    """A model at rest. Its measures are attributes: `eq.mean_queue`, `eq.availability`, ...

    Attributes:
        depth: For a farm, the number of levels that the measures include.
    """

    depth: Array
    _swamped: Array | None
    _fluctuations: Fluctuations | None = None  # if it is of a finite system

    @classmethod
    def of(
        cls,
        model: Model,
        state: PyTree,
        values: OrderedDict[str, Array],
        code: Array,
        depth: Real = 0,
        swamped: Array | None = None,
        fluctuations: Fluctuations | None = None,
    ) -> Self:
        """The result of a solve, with NaN for all numbers unless it has an answer."""
        if float_type(model) == np.float32:  # this comes first, since rounding causes failures too
            frozen_model, measures = jax.lax.stop_gradient((model, values))
            is_too_coarse = frozen_model._needs_float64(measures)
            code = first_failure(first_of((is_too_coarse, Code.NEEDS_FLOAT64)), code)
        code = first_failure(first_of((~jnp.asarray(model.valid()), Code.INVALID)), code)
        values, state = Status(code, model).mask((values, state))
        return cls(values, state, model, code, jnp.int32(depth), swamped, fluctuations)

    @property
    def bias(self) -> Array:
        """With `servers=N`, the vector V: the mean state is the mean field's plus V / N.

        Its entries are those of the state, flattened as by `jax.flatten_util.ravel_pytree`.
        """
        return self._times_servers("bias", "shift")

    @property
    def covariance(self) -> Array:
        """With `servers=N`, the matrix W: the covariance of the flattened state is W / N."""
        return self._times_servers("covariance", "covariance")

    def _times_servers(self, name: str, part: str) -> Array:
        if name in self.values or self._fluctuations is None:
            raise AttributeError  # and so on to `__getattr__`, since a measure may have the name

        def of_one(result: Any, _: Array) -> Array:
            return result._fluctuations.servers * getattr(result._fluctuations, part)

        return self._for_each(of_one, 0.0)

    def __getattr__(self, name: str) -> Any:
        if name in ("bias", "covariance") and name not in vars(self).get("values", {}):
            raise AttributeError(
                f"Only the series in 1/N has a {name}. Pass `servers=100`, say, to `equilibrium`, "
                "with a farm or a PopulationModel."
            )
        return super().__getattr__(name)

    def _of_response_times(self, function: str, argument: Real, *more: Any) -> Array:
        def of_one(result: Self, argument: Array) -> Array:
            if not hasattr(times := result._response_times(), function):
                raise InputError(NO_WAITS)
            return getattr(times, function)(argument, *more)

        with jax.named_scope(RESPONSE_TIMES):
            return self._for_each(of_one, argument)

    def _response_times(self) -> Any:
        if (times := self.model.response_times(self.state, self._fluctuations)) is None:
            raise InputError(f"{type(self.model).__name__} has no jobs. Use one of its measures.")
        return times

    def _for_each(self, function: Callable[[Any, Array], Array], argument: Real) -> Array:
        """Of each equilibrium in a batch; NaN for those that have no answer."""

        def of_one(result: Self) -> Array:
            values = function(result, jax.device_put(as_floats(argument, float_type(self.model))))
            return _if_answered(values, result.code)

        for _ in range(jnp.ndim(self.code)):
            of_one = jax.vmap(of_one)
        return of_one(self)

    @property
    def status(self) -> Status:
        """Why there is no answer, and what to do about it."""
        return Status(self.code, self.model, self._levels(), self._swamped, self._explanation)

    def blocks(self) -> list[str | Table]:
        return [*self.status.remarks(), *measure_tables(self.measures, self.by_class, self.model)]


@public
class Path(Result):
    """A model over time. Each measure is an attribute, with one value for each of `times`."""

    times: Real
    _deviations: OrderedDict[str, Array] | None = eqx.field(default=None, kw_only=True)
    _fluctuations: Fluctuations | None = eqx.field(default=None, kw_only=True)  # at the end

    @property
    def standard_deviation(self) -> dict[str, Array]:
        """With `servers`: how far each measure varies from run to run, at each time."""
        if self._deviations is None:
            raise AttributeError  # and so on to `__getattr__`
        return dict(self._deviations)

    def __getattr__(self, name: str) -> Any:
        if name == "standard_deviation" and name not in vars(self).get("values", {}):
            raise AttributeError(
                "Only the path of a finite system has a standard_deviation. Pass `servers=100`, "
                "say, to `trajectory`."
            )
        return super().__getattr__(name)

    def blocks(self) -> list[str | Table]:
        count = self.times.shape[-1]
        shown = np.unique(np.linspace(0, count - 1, 5).round().astype(int))

        def cells(name: str, values: Real) -> list:
            return [with_unit(self.model, name, values[..., i]) for i in shown]

        headings = [
            f"time ({len(shown)} of {count})",
            *map(show, cells("time", self.times)),
        ]
        rows = []
        for name, values in self.measures.items():
            rows.append([name, *cells(name, values)])
            if self._deviations is not None:
                rows.append(["  std. deviation", *cells(name, self._deviations[name])])
        return [*self.status.remarks(), Table(headings, rows)]
