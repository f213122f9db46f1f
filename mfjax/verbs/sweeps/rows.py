"""What a sweep computes for one row of parameters. Each function here becomes a program."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core.model import Model
from mfjax.core.quantities import quantities
from mfjax.core.runtime.tracing import PyTree
from mfjax.meanfield import fixed_point
from mfjax.meanfield.fixed_point import Continued, RestProblem, Root
from mfjax.meanfield.plan import Plan
from mfjax.verbs.equilibrium import solve
from mfjax.verbs.methods import method_for


class Results(NamedTuple):
    """For each measure its values, and its derivatives in each entry of each parameter."""

    values: list
    slopes: list[list]
    code: Any


@dataclasses.dataclass(frozen=True)
class Outputs:
    """What to report for each point."""

    measures: tuple[str, ...]
    parameters: tuple[str, ...]  # to differentiate in

    def __call__(self, model: Model, plan: Plan, row: PyTree) -> Results:
        model = _with_values(model, row)

        def measures(varied: list[Array]) -> tuple[list[Array], tuple[list[Array], Array]]:
            result = solve(model.assign(dict(zip(self.parameters, varied, strict=True))), plan)
            values, code = quantities(result, self.measures)
            return [*values.values()], ([*values.values()], code)

        if not self.parameters:
            values, code = measures([])[1]
            return Results(values, [], code)
        point = [model.parameters[name] for name in self.parameters]
        slopes, (values, code) = jax.jacrev(measures, has_aux=True)(point)
        flat = [
            [x.reshape((*v.shape, -1)) for x in by] for v, by in zip(values, slopes, strict=True)
        ]
        return Results(values, flat, code)


@dataclasses.dataclass(frozen=True)
class OutputsAtRoot:
    """The same outputs, for a row that comes with the root of its equations."""

    outputs: Outputs

    def __call__(self, model: Model, plan: Plan, row: tuple[PyTree, Root]) -> Results:
        values, root = row
        return self.outputs(model, dataclasses.replace(plan, known=root), values)


def integrated_root(model: Model, plan: Plan, row: PyTree) -> Root:
    """Follow a point from its start. A root that needs dense matrices is only marked as doubted."""
    return fixed_point.search(_rest_problem(model, plan, row), False)


def continued_root(model: Model, plan: Plan, row: tuple[PyTree, Array]) -> Continued:
    """Look for a point's root beside the guess that comes with its row."""
    values, guess = row
    return fixed_point.continued_from(_rest_problem(model, plan, values), guess)


def _rest_problem(model: Model, plan: Plan, row: PyTree) -> RestProblem:
    return method_for(model).finder.rest_problem(_with_values(model, row), plan)


def _with_values(model: Model, row: PyTree) -> Model:
    """Assign a row to the model. One number may stand for all entries of a parameter."""
    base = model.parameters
    return model.assign({k: jnp.broadcast_to(v, np.shape(base[k])) for k, v in row.items()})
