"""What results share: measures as attributes, and the distribution of a queue's length."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.display import Printable, Table, show
from mfjax.errors import InputError, check_count, check_names
from mfjax.models.base import Model
from mfjax.models.farm import Farm, Tails
from mfjax.numerics.tracing import PyTree, Real, epsilon, float_type, visible
from mfjax.solvers.status import Status


def summary(model: Model, moments: PyTree) -> OrderedDict[str, Array]:
    """The measures as floats, in a dict whose order JAX leaves alone."""
    dtype = float_type(model)
    return OrderedDict((k, jnp.asarray(v, dtype)) for k, v in model.summarise(moments).items())


def measure_tables(
    whole: Mapping[str, Real], by_class: Mapping[str, Real], model: Model
) -> list[Table]:
    tables = [Table(["measure", "value"], list(whole.items()))]
    if by_class:
        count = next(iter(by_class.values())).shape[-1]
        names = getattr(model, "names", None) or map(str, range(count))
        rows = [
            [name, *(np.asarray(x)[..., i] for x in by_class.values())]
            for i, name in enumerate(names)
        ]
        tables.append(Table(["class", *(key.removeprefix("class_") for key in by_class)], rows, 4))
    return tables


class Result(Printable, eqx.Module):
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
        levels = self.state.levels if isinstance(self.state, Tails) else None
        return Status(self.code, self.model, levels, explanation=self._explanation)

    @property
    def ok(self) -> Array:
        """Whether there is an answer. If not, all values and gradients are NaN."""
        return self.status.ok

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
        return self._tails()[0]

    @property
    def failed(self) -> Array:
        """r_k from k = 0: the share of servers that are failed and hold at least k jobs."""
        return self._tails()[1]

    def tail(self, k: int) -> Array:
        """P(Q ≥ k): the share of servers that hold at least k jobs. It is differentiable."""
        k, tail = check_count("k", k, minimum=0), self._distribution()
        if k < tail.shape[-1]:
            return tail[..., k]
        last = visible(tail[..., -1])
        if last is None or (last > min(1e6 * epsilon(tail), 1e-5)).any():
            raise InputError(f"k={k} is beyond the levels that were kept. Pass levels={k}.")
        return 0 * tail[..., -1]

    def quantile(self, probability: Real) -> Array:
        """The least k with P(Q ≤ k) ≥ `probability`; NaN if it is beyond the kept levels."""
        seen, tail = visible(probability), self._distribution()
        if seen is not None and not ((seen >= 0) & (seen < 1)).all():
            raise InputError(f"probability={probability} is not valid: pass 0 or more, below 1.")
        exceeded = tail[..., 1:] > 1 - jnp.asarray(probability)[..., None]
        return jnp.where(exceeded[..., -1] | jnp.isnan(tail[..., 0]), jnp.nan, exceeded.sum(-1))

    def _distribution(self) -> Array:
        if not isinstance(self.model, Farm):
            raise InputError(f"{type(self.model).__name__} has no queues. Use one of its measures.")
        return self.working + self.failed

    def _tails(self) -> tuple[Array, Array]:
        if not isinstance(self.model, Farm):
            raise AttributeError
        working, failed = self.model.pool_tails(self.state).from_zero()
        return working, failed

    def __getattr__(self, name: str) -> Any:
        # Also reached while unpickling, before there are any fields.
        values = vars(self).get("values", {})
        if name not in values:
            try:
                check_names([name], values, "measure")
            except InputError as error:
                raise AttributeError(str(error)) from None
        return values[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.values]


class Path(Result):
    """A model over time. Each measure is an attribute, with one value for each of `times`."""

    times: Real

    def blocks(self) -> list[str | Table]:
        count = self.times.shape[-1]
        shown = np.unique(np.linspace(0, count - 1, 5).round().astype(int))
        headings = [f"time ({len(shown)} of {count})", *(show(self.times[..., i]) for i in shown)]
        rows = [[name, *(v[..., i] for i in shown)] for name, v in self.measures.items()]
        return [*self.status.remarks(), Table(headings, rows)]
