"""`continuation`: a branch of equilibria, with its folds."""

import dataclasses
from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.display import Printable, Table, show
from mfjax.core.errors import (
    InputError,
    SolveError,
    check_count,
    no_attribute,
    spelt,
    warn_of_accuracy,
)
from mfjax.core.model import Model
from mfjax.core.parameters import checked_range
from mfjax.core.precision import in_float64
from mfjax.core.public import public
from mfjax.core.quantities import checked_names, quantity
from mfjax.core.result import with_unit
from mfjax.core.runtime.batching import where_needed
from mfjax.core.runtime.modules import Module
from mfjax.core.runtime.placement import on_the_cpu
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import (
    PyTree,
    Real,
    as_floats,
    concrete_tree,
    concrete_value,
    exact_products,
    float_type,
    select,
)
from mfjax.core.status import Code, Status, first_of, has_answer
from mfjax.meanfield.line import Line
from mfjax.meanfield.plan import Plan
from mfjax.numerics import arclength
from mfjax.verbs.equilibrium import equilibrium
from mfjax.verbs.methods import make_plan, method_for, prepared

_MOST_FOLDS = 16  # and as many other changes of stability
_USUAL_LEVELS = 128


@public
class Branch(Printable, Module):
    """Equilibria in the order met. Each measure is an attribute, with a value for each.

    Under `jit` or `vmap` the arrays have fixed lengths, and are filled up with NaN. Only `folds`
    has derivatives; those of the others are NaN.

    Attributes:
        name: Of the parameter.
        values: The parameter at each point.
        stable: Whether each attracts the states near it.
        folds: The parameter at each fold, where the branch turns back.
        bifurcations: The parameter where stability changes with no fold: another branch crosses
            there, or a cycle begins.
        measures: By name.
        state: The state at each point, on a first axis.
    """

    name: str = eqx.field(static=True)
    values: Real
    stable: Real
    folds: Real
    bifurcations: Real
    measures: OrderedDict[str, Real]
    state: PyTree
    model: Model
    code: Real
    _explanation: str = eqx.field(static=True, default="")

    @property
    def ok(self) -> Real:
        """Whether it was followed to an end of its range. If not, it holds the part that was."""
        return has_answer(self.code)

    @property
    def status(self) -> Status:
        """Where it was lost, and why."""
        return Status(self.code, self.model, explanation=self._explanation)

    def __getattr__(self, name: str) -> Any:
        if name not in (measures := vars(self).get("measures", {})):
            raise no_attribute(name, measures, "measure")
        return measures[name]

    @property
    def turns(self) -> np.ndarray:
        """The positions of the points that are nearest to the `folds`. It needs concrete values."""
        steps = np.diff(np.asarray(concrete_value(self.values)))
        return np.flatnonzero(steps[1:] * steps[:-1] < 0) + 1

    @property
    def changes(self) -> np.ndarray:
        """Likewise for the `bifurcations`."""
        places = np.flatnonzero(np.diff(np.asarray(concrete_value(self.stable)))) + 1
        others = places[~np.isin(places, [*self.turns, *self.turns + 1])]
        return others[: np.isfinite(np.asarray(concrete_value(self.bifurcations))).sum()]

    def blocks(self) -> list[str | Table]:
        if (seen := concrete_tree(self)) is None or seen.code.ndim:
            return [f"A branch in {self.name}."]
        last = np.isfinite(seen.values).sum() - 1
        events = [
            (0, "start", seen.values[0]),
            *((i + 1, "fold", x) for i, x in zip(seen.turns, seen.folds, strict=False)),
            *((i, "bifurcation", x) for i, x in zip(seen.changes, seen.bifurcations, strict=False)),
            (last, "end", seen.values[last]),
        ]
        rows = [
            [what, with_unit(seen.model, self.name, x), "stable" if seen.stable[i] else "unstable"]
            for i, what, x in sorted(events, key=lambda event: event[0])
        ]
        return [*self.status.remarks(), Table(["point", self.name, "from there on"], rows)]


@on_the_cpu
@in_float64
def continuation(
    model: Model,
    name: str,
    bounds: tuple[Any, Any],
    *,
    initial: Any = None,
    measures: str | Iterable[str] | None = None,
    levels: int | None = None,
    max_points: int = 2000,
) -> Branch:
    """Follow the equilibria as one parameter moves, round any folds, until it leaves its bounds.

    It begins at the equilibrium of the low end; or of the high end, if the low one has none. If
    it loses the branch it warns, and gives the part that it found.

    Args:
        model: Any model but a `Periodic`.
        name: The parameter, which must be one number.
        bounds: Its `(low, high)`.
        initial: Where that first equilibrium is sought from, as for `equilibrium`.
        measures: Those to keep, also "p99" and the like. By default the model's own.
        levels: The longest queue that the state of a farm holds; 128 by default.
        max_points: The most to find.

    Raises:
        SolveError: If neither end has an equilibrium.

    Example:
        ```python
        class Cubic(mf.Model):
            push: float

            def initial_state(self):
                return -jnp.ones(1)

            def vector_field(self, x):
                return self.push + x - x**3

            def measures(self, x):
                return {"level": x[0]}

        print(mf.continuation(Cubic(0), "push", (-1, 1)).folds.round(4))
        ```

        ```text
        [ 0.3849 -0.3849]
        ```
    """
    model = prepared(prepared(model).with_parameters([name]))
    low, high = checked_range(model, name, bounds)
    if low.ndim or low == high:
        wanted = "name a parameter that is one number" if low.ndim else "give two different ends"
        raise InputError.of(name, repr(bounds), f"is no range to follow: {wanted}.")
    for end in low, high:
        model.domains[name].check(name, end)
    names = None if measures is None else checked_names(measures)
    max_points = check_count("max_points", max_points, 2, 10**6)

    for first, last in (low, high), (high, low):
        line = as_floats(Line({name: first}, {name: last}), float_type(model))
        branch, cause = follow(model, line, initial, names, levels, max_points)
        if (count := concrete_value(jnp.isfinite(branch.values).sum())) != 0:
            break
    else:
        status = equilibrium(model.assign({name: low}), initial=initial, throw=False).status
        raise SolveError(f"Neither end of {name} has an equilibrium. At the low one: {status}")
    if count is None:
        return branch
    branch = _trimmed(branch, int(count))
    if not branch.ok:
        warn_of_accuracy(told := _loss(branch, Code(int(cause)), count == max_points))
        branch = dataclasses.replace(branch, _explanation=told)
    return branch


def follow(
    model: Model, line: Line, initial: Any, names: Any, levels: int | None, most: int
) -> tuple[Branch, Array]:
    """With arrays of fixed lengths, for the first parameter; and the status where it ended."""
    first = model.assign(line.first)
    plan = make_plan(first, "auto", levels, None, values_vary=True, initial=initial)
    if plan.levels is not None and levels is None:
        levels = max(plan.levels, _USUAL_LEVELS)
        plan = make_plan(first, "auto", levels, None, values_vary=True, initial=initial)
    branch, cause, ends = _traced(names, most, *lax.stop_gradient((model, line, plan)))
    is_varied = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model, plan)))
    if is_varied:
        branch = _without_derivatives(branch, model)
    if (seen := concrete_value(ends)) is None or np.isfinite(seen).any():
        branch = dataclasses.replace(branch, folds=_folds(is_varied, model, line, plan, ends))
    return dataclasses.replace(branch, model=model), cause


@partial(program, static_argnums=(0, 1))
@exact_products
def _traced(
    names: tuple[str, ...] | None, most: int, model: Model, line: Line, plan: Plan
) -> tuple[Branch, Array, Array]:
    """And the points on either side of each fold."""
    method, name = method_for(model), next(iter(line.first))
    curve = method.finder.curve(method, model, line, plan)
    traced = arclength.trace(curve, curve.start(), most)

    def read(point: Array) -> tuple:
        result = curve.at(point)
        found = OrderedDict((x, quantity(result, x)) for x in names or result.measures)
        return (line.at(point[-1])[name], found, result.state), result.code

    numbers = jnp.arange(most)
    rows, codes = lax.map(
        lambda x: where_needed(x[0] < traced.length, read, x[1]), (numbers, traced.points)
    )
    count = jnp.append(~has_answer(codes) | (numbers == traced.length), True).argmax()
    nothing = jax.tree.map(lambda x: jnp.nan * x, rows)
    values, found, state = jax.vmap(select)(numbers < count, rows, nothing)

    def ends_where(is_between: Array) -> Array:
        is_between &= numbers[1:] < count
        (places,) = jnp.nonzero(is_between, size=_MOST_FOLDS, fill_value=most)
        return traced.points.at[places[:, None] + np.arange(2)].get(mode="fill")

    turns, changes = (x[1:] != x[:-1] for x in (traced.is_rising, traced.is_stable))
    others = jax.vmap(line.at)(ends_where(changes & ~turns)[..., -1].mean(1))[name]
    is_whole = traced.is_whole & (count == traced.length)
    code = first_of(
        (~is_whole | ((turns & (numbers[1:] < count)).sum() > _MOST_FOLDS), Code.BRANCH_LOST)
    )
    stable = traced.is_stable & (numbers < count)
    branch = Branch(name, values, stable, jnp.nan * others, others, found, state, model, code)
    return branch, codes.at[count].get(mode="fill", fill_value=0), ends_where(turns)


@partial(program, static_argnums=0)
@exact_products
def _folds(is_varied: bool, model: Model, line: Line, plan: Plan, ends: Array) -> Array:
    method, is_found = method_for(model), jnp.isfinite(ends).all((1, 2))

    def located(model: Model, plan: Plan, ends: Array) -> Array:
        frozen = method.finder.curve(method, *lax.stop_gradient((model, line, plan)))
        curve = method.finder.curve(method, model, line, plan) if is_varied else frozen
        return next(iter(line.at(arclength.fold(curve, frozen, ends)).values()))

    ends = jnp.where(is_found[:, None, None], ends, ends[0])
    folds = lax.map(lambda x: where_needed(x[0], located, model, plan, x[1]), (is_found, ends))
    return folds + jnp.where(is_found, 0, jnp.nan).astype(folds.dtype)


@jax.custom_jvp
def _without_derivatives(branch: Branch, model: Model) -> Branch:
    return branch


@_without_derivatives.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Branch, Branch]:
    """Zeros would pass for an answer."""
    total = sum(x.sum() for x in jax.tree.leaves(tangents[1]))

    def unknown(x: Array) -> Array:
        return x if x.dtype == jax.dtypes.float0 else jnp.full_like(x, jnp.nan) * total

    return primals[0], jax.tree.map(unknown, tangents[0])


def _trimmed(branch: Branch, count: int) -> Branch:
    parts = {x: getattr(branch, x) for x in ("values", "stable", "measures", "state")}
    for name in "folds", "bifurcations":
        found = getattr(branch, name)
        parts[name] = found[: np.isfinite(concrete_value(found)).sum()]  # type: ignore[arg-type]
    return dataclasses.replace(branch, **jax.tree.map(lambda x: x[:count], parts))


def _loss(branch: Branch, cause: Code, is_full: bool) -> str:
    place = show(with_unit(branch.model, branch.name, concrete_value(branch.values)[-1]))  # type: ignore[index]
    why = "No equilibrium was found further on. The state may grow without bound, or meet a kink."
    if is_full:
        why = f"It has run out of points. If its state is bounded, raise {spelt('max_points')}."
    elif cause == Code.TOO_FEW_LEVELS:
        why = f"The queues outgrow their levels. If they stay bounded, raise {spelt('levels')}."
    elif not has_answer(cause):
        why = f"Further on, the status is {cause.name.lower()}."
    return f"The branch was lost at {branch.name}={place}. {why}"
