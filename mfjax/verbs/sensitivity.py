"""`sensitivities`: how every measure answers to every parameter."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.display import Printable, Table, entry_name
from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.precision import in_float64
from mfjax.core.public import public
from mfjax.core.quantities import are_response_times, checked_names, quantities, servers_up_named
from mfjax.core.result import measure_tables
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, epsilon
from mfjax.core.status import Status
from mfjax.meanfield.plan import Plan, with_retries
from mfjax.numerics.derivatives import jacobian_in_turn
from mfjax.verbs.equilibrium import solve
from mfjax.verbs.methods import make_plan, method_for, prepared

ByMeasure = dict[str, dict[str, Any]]

_FEW_ENTRIES = 24  # of the parameters; beyond that a solve for each outweighs the compiling
_IN_STEPS = "{} moves in whole steps, so its gradients are 0 and tell nothing. Sweep it instead."


@public
class Sensitivities(Printable, Module):
    """The derivatives of the measures at equilibrium.

    Attributes:
        status: Why there is no answer, and what to do about it.
    """

    status: Status
    _names: tuple[str, ...] = eqx.field(static=True)
    _values: Mapping[str, Array]
    _gradient: ByMeasure
    _hessian: ByMeasure | None

    @property
    def ok(self) -> Array:
        return self.status.ok

    @property
    def parameters(self) -> dict[str, Real]:
        """The point at which the derivatives are taken."""
        return self.status.model.parameters

    @property
    def measures(self) -> dict[str, Array]:
        """The measures at that point."""
        return {name: self._values[name] for name in self._names}

    @property
    def by_class(self) -> dict[str, Array]:
        """For a fleet, the measures of each class at that point."""
        return {name: x for name, x in self._values.items() if name not in self._names}

    @property
    def gradient(self) -> ByMeasure:
        """`gradient[measure][parameter]`: the change per unit of the parameter."""
        return self._table(lambda measure, name: self._gradient[measure][name])

    @property
    def elasticity(self) -> ByMeasure:
        """`elasticity[measure][parameter]`: the % change per 1% of the parameter.

        It is 0 where the gradient is, and otherwise NaN where the measure is 0.
        """

        def elasticity(measure: str, name: str) -> Real:
            value, slope = self._values[measure], self._gradient[measure][name]
            xp: Any = jnp if isinstance(slope, jax.core.Tracer) else np
            value, slope = xp.asarray(value), xp.asarray(slope)
            value = value.reshape(value.shape + (1,) * (slope.ndim - value.ndim))
            value = xp.where(value == 0, xp.where(slope == 0, 1, xp.nan), value)
            return xp.asarray(slope * xp.asarray(self.parameters[name]) / value + 0.0)[()]

        return self._table(elasticity)

    @property
    def hessian(self) -> ByMeasure:
        """`hessian[measure][parameter][parameter]`, if `order=2` was asked for."""
        if (hessian := self._hessian) is None:
            raise AttributeError("There are no second derivatives: pass order=2.")
        return self._table(lambda measure, a: {b: hessian[measure][a][b] for b in self.parameters})

    def _table(self, entry: Callable[[str, str], Any]) -> ByMeasure:
        return {m: {name: entry(m, name) for name in self.parameters} for m in self._names}

    def blocks(self) -> list[str | Table]:
        elasticity, model = self.elasticity, self.status.model
        rounding = max(10 * epsilon(self._values), method_for(model).finder.error(model))
        # An array parameter has a row for each entry.
        batch = self.status.code.ndim
        entries = [
            (name, index)
            for name, value in self.parameters.items()
            for index in np.ndindex(np.shape(value)[batch:])
        ]

        def cell(table: ByMeasure, measure: str, name: str, index: tuple[int, ...]) -> Real:
            at: Any = (..., *index)
            size = abs(np.asarray(elasticity[measure][name])[at])
            noise = ((size > 0) & (size < rounding)).all()
            return 0 if noise else np.asarray(table[measure][name])[at]

        def table(title: str, values: ByMeasure) -> Table:
            labels = [entry_name(*entry) for entry in entries]
            rows = [[measure, *(cell(values, measure, *e) for e in entries)] for measure in values]
            wide = Table([title, *labels], rows, digits=4)
            return wide if len(entries) <= len(rows) else wide.transposed()

        has_units = self.status.model.dimension_of("") is not None
        return [
            *self.status.remarks(),
            *measure_tables(self.measures, self.by_class, self.status.model),
            table("gradient", self.gradient),
            table("elasticity", elasticity),
            *(["Gradients count time in seconds."] if has_units else []),
            *(_IN_STEPS.format(x) for x in self._names if servers_up_named(x) is not None),
        ]


@in_float64
def sensitivities(
    model: Model,
    *,
    measures: Sequence[str] | None = None,
    order: int = 1,
    initial: Any = None,
    method: str = "auto",
    servers: int | None = None,
    terms: int = 1,
    levels: int | None = None,
    throw: bool = True,
) -> Sensitivities:
    """The gradient ∂h/∂θ and the elasticity (θ/h) ∂h/∂θ of each measure h in each parameter θ.

    Args:
        model: Any model.
        measures: Names of measures; also "P(Q>=5)", "P(T>0.5)" or "p99". By default all the
            measures of the whole system.
        order: 2 adds the second derivatives, as `hessian`.
        initial: As for `equilibrium`.
        method: As for `equilibrium`.
        servers: As for `equilibrium`.
        terms: As for `equilibrium`.
        levels: As for `equilibrium`.
        throw: As for `equilibrium`.

    Example:
        ```python
        s = mf.sensitivities(mf.paper_model("IV"))
        print(f"{s.gradient['mean_queue']['repair_rate']:.4f}")
        print(f"{s.elasticity['availability']['d2']:.4f}")
        ```

        ```text
        -0.0926
        0.1257
        ```
    """
    if order not in (1, 2):
        raise InputError.of(
            "order", repr(order), "is not valid: pass 1, or 2 for second derivatives."
        )
    model = prepared(model)
    plan = make_plan(model, method, levels, servers, terms, initial=initial)
    names = None if measures is None else checked_names(measures)
    result, plan = with_retries(lambda plan: _differentiate(model, plan, order, names), plan)
    if explanation := method_for(model).explanation(result.status, plan):
        status = dataclasses.replace(result.status, explanation=explanation)
        result = dataclasses.replace(result, status=status)
    if throw:
        parts = result._values, result._gradient, result._hessian
        result = Sensitivities(result.status, result._names, *result.status.enforce(parts))
    return result


@partial(program, static_argnums=(2, 3))
def _differentiate(
    model: Model, plan: Plan, order: int, wanted: tuple[str, ...] | None
) -> Sensitivities:
    names: list[str] = []

    def measures(parameters: dict[str, Array]) -> tuple[PyTree, PyTree]:
        result = solve(model.assign(parameters), plan)
        chosen, code = quantities(result, wanted or [*result.measures])
        names[:] = chosen
        return chosen, (chosen | result.by_class, dataclasses.replace(result.status, code=code))

    def gradient(parameters: dict[str, Array]) -> tuple[PyTree, PyTree]:
        is_long = method_for(model).finder.has_long_program or any(are_response_times(wanted or ()))
        is_few = sum(map(np.size, parameters.values())) <= _FEW_ENTRIES
        differentiate = (
            jacobian_in_turn if is_long and is_few else partial(jax.jacrev, has_aux=True)
        )
        first, rest = differentiate(measures)(parameters)
        return first, (first, *rest)

    if order == 2:
        second, (first, values, status) = jax.jacfwd(gradient, has_aux=True)(model.parameters)
    else:
        second = None
        _, (first, values, status) = gradient(model.parameters)
    return Sensitivities(status, tuple(names), values, first, second)
