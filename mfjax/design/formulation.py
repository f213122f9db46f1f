"""The formulation of a design problem: an objective and constraints, in standard form."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mfjax.core import units
from mfjax.core.declarations import is_share
from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.parameters import Domain, as_parameter
from mfjax.core.quantities import code_with, highest_percentile, quantity, servers_up_named
from mfjax.core.result import RESPONSE_TIMES, Equilibrium
from mfjax.core.runtime.jaxprs import equations
from mfjax.core.runtime.programs import remembered
from mfjax.core.runtime.tracing import (
    Real,
    Signature,
    as_floats,
    epsilon,
    exact_products,
    float_type,
)
from mfjax.core.runtime.user_code import Fingerprinted, trace_cache
from mfjax.core.status import first_failure
from mfjax.design.scaling import Box, Layout
from mfjax.design.scenarios import Batch
from mfjax.design.stand_ins import Deadline, Margin, ServersUp, StandIn
from mfjax.meanfield.plan import Plan
from mfjax.verbs.equilibrium import solve
from mfjax.verbs.methods import method_for

Quantity = str | Callable[[Any, Equilibrium], Real]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cost:
    """Σ price × quantity, per server of a farm and averaged over a period; and any `plus`."""

    prices: tuple[Real, ...]
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    plus: str | None = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, model: Any, result: Equilibrium) -> Real:
        method = method_for(model)
        steady, total = method.clock.mean(model), 0
        for name, price in zip(self.names, self.prices, strict=True):
            is_parameter = name in steady.parameters and name not in result.values
            value = steady.parameters[name] if is_parameter else quantity(result, name)
            total += price * method.measures.pooled(method.dynamics(steady), value)
        return total if self.plus is None else quantity(result, self.plus) + total


@dataclasses.dataclass(frozen=True)
class Constraint:
    """A limit on a quantity. Make one with `at_least` or `at_most`."""

    quantity: Quantity
    limit: Real
    sign: int  # +1 for an upper limit
    name: str | None
    dimension: int = dataclasses.field(default=0, repr=False)  # of a limit that has a unit

    def __post_init__(self) -> None:
        check_quantity("quantity", self.quantity)
        dimension = self.dimension or units.dimension_in("limit", self.limit)
        if units.is_percentage(self.limit) and isinstance(self.quantity, str):
            units.converted(f"The limit on {self.quantity}", self.limit, 0, is_share(self.quantity))
        limit = as_parameter("limit", units.converted("limit", self.limit, dimension, True))
        vars(self).update(limit=limit, dimension=dimension)
        Domain().check("limit", self.limit)

    def subject(self, position: int) -> str:
        """What the constraint limits, in words."""
        named = isinstance(self.quantity, str)
        return self.name or (str(self.quantity) if named else f"subject_to[{position}]")

    def label(self, position: int) -> str:
        limit = self.written(self.limit) if np.ndim(self.limit) == 0 else "its limits"
        return f"{self.subject(position)} {'<=' if self.sign > 0 else '>='} {limit}"

    def check_unit(self, model: Model, position: int) -> None:
        """Refuse a unit that the quantity does not have. A function may have any."""
        wanted = model.dimension_of(self.quantity if isinstance(self.quantity, str) else "")
        if wanted is None or isinstance(self.quantity, str):
            label = f"The limit on {self.subject(position)}"
            units.converted(label, self.written(np.ravel(self.limit)[0]), wanted)

    def stand_in(self, model: Model) -> StandIn | None:
        """If the quantity may be infinite, be 0, or move in steps."""
        chance, probability = servers_up_named(self.quantity), highest_percentile([self.quantity])
        if chance is not None and self.sign < 0 and np.ndim(self.limit) == 0:
            return as_floats(ServersUp(self.limit, chance), float_type(model))
        is_upper = self.sign > 0 and np.ndim(self.limit) == 0 and self.limit > 0
        if probability is None or not is_upper:
            return Margin.of(self.quantity, self.limit, model)
        of = "wait" if str(self.quantity).lower().startswith("wait") else "response_time"
        if of != "wait" and not method_for(model).stability.has_endless_jobs(model):
            return None
        return as_floats(Deadline(self.limit, probability, of), float_type(model))

    def written(self, value: float, digits: int = 15) -> str:
        """In the unit of the limit, if that has one."""
        if not self.dimension:
            return f"{value:.{digits}g}"
        return units.written(value, self.dimension, min(digits, 12))


def at_least(quantity: Quantity, limit: Real, name: str | None = None) -> Constraint:
    """Require `quantity >= limit`, in every entry if it is an array.

    Args:
        quantity: The name of a measure or parameter, a tail as "P(Q>=5)" or "P(T>0.5)", a
            percentile as "p99", or a JAX function of the model and its equilibrium.
        limit: The least value allowed. If the model has units it may have one, as "100ms".
            A probability may be a percentage, as "99.9%".
        name: What reports call it.
    """
    return Constraint(quantity, limit, -1, name)


def at_most(quantity: Quantity, limit: Real, name: str | None = None) -> Constraint:
    """Require `quantity <= limit`. The arguments are those of `at_least`."""
    return Constraint(quantity, limit, +1, name)


def check_quantity(argument: str, value: Any) -> None:
    if not (isinstance(value, str) or callable(value)):
        raise InputError.of(
            argument,
            repr(value),
            "is not valid: pass a name, as 'mean_queue', or a function, as lambda m, eq: "
            "eq.mean_queue + 0.05 * m.repair_rate.",
        )


def evaluate(what: Quantity, result: Equilibrium) -> Real:
    return quantity(result, what) if isinstance(what, str) else what(result.model, result)


def fingerprinted(quantities: Sequence[Quantity], model: Model, plan: Plan) -> tuple[Quantity, ...]:
    """Mark each of a user's functions with its trace, so that a changed one compiles anew."""
    is_own = [not isinstance(x, str | Cost) for x in quantities]
    if not any(is_own):
        return tuple(quantities)
    result = _abstract_result(Signature.of(as_floats((model, plan), float_type(model))))
    return tuple(
        Fingerprinted.on_examples(what, result.model, result) if own else what  # type: ignore[arg-type]
        for what, own in zip(quantities, is_own, strict=True)
    )


@trace_cache(maxsize=256)
@exact_products  # as in a search, which then finds the solve traced
def _abstract_result(signature: Signature) -> Equilibrium:
    return jax.eval_shape(solve, *signature.abstract())


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Problem:
    """What shapes the compiled search. The objective is the first of the quantities.

    A quantity that has one of the `stand_ins` gives that. With `scenarios`, each constraint
    has its entries once for each of them, and the objective is of the model as given.
    """

    quantities: tuple[Quantity, ...]
    layout: Layout
    plan: Plan
    stand_ins: tuple[StandIn | None, ...]
    scenarios: Batch | None = None

    def tree_flatten(self) -> tuple[tuple, tuple]:
        costs = tuple(x if isinstance(x, Cost) else None for x in self.quantities)
        others = tuple(None if isinstance(x, Cost) else x for x in self.quantities)
        return (costs, self.plan, self.stand_ins, self.scenarios), (others, self.layout)

    @classmethod
    def tree_unflatten(cls, static: tuple, data: tuple) -> "Problem":
        (others, layout), (costs, *rest) = static, data
        return cls(tuple(cost or x for cost, x in zip(costs, others, strict=True)), layout, *rest)

    def outputs(self, model: Model, x: Array) -> tuple[Array, Array, Equilibrium | None]:
        """The quantities at the design x, then its nearness to saturation; and a status.

        The equilibrium comes too if it is costly, so that the report need not compile a solve.
        """
        of_one, design = functools.partial(self._of_one, model), model.assign(self.layout.design(x))
        if self.scenarios is None:
            (parts, code), result = of_one(design)
        else:
            ((goal, *limited, nearness), codes), result = self.scenarios.map(of_one, design)
            parts, code = (
                [goal[0], *(x[1:] for x in limited), nearness.max()],
                first_failure(*codes),
            )
        outputs = jnp.concat([jnp.ravel(part).astype(x.dtype) for part in parts])
        return outputs, code, result if self.is_costly(model) else None

    def _of_one(self, given: Model, model: Model) -> tuple[tuple, Equilibrium]:
        """A scenario of another structure may lack what the objective needs, and has none."""
        # Not `solve`, whose derivative in d1 is NaN at d1 = 1 with `servers`. That is the usual
        # lower bound, and the slope of the truncated series does lead a descent away from it.
        result = method_for(model).solve(model, self.plan)
        asks_times = self._traits(given).response_times
        has_goal = Signature.of(model).structure == Signature.of(given).structure
        load = self._load(model, result)
        nearness = -jnp.inf if load is None else -jnp.log1p(-load)
        parts = [
            evaluate(what, result) if stand_in is None else stand_in.at(result)
            for what, stand_in in [*zip(self.quantities, self.stand_ins, strict=True)][
                not has_goal :
            ]
        ]
        parts = [*[0] * (not has_goal), *parts, jnp.maximum(nearness, 0)]
        parts = [jnp.asarray(x, float_type(model)) for x in parts]
        return (parts, code_with(result, [*itertools.compress(parts, asks_times)])), result

    def tolerances(self, model: Model) -> tuple[float, float]:
        """The errors in the optimality conditions that are aimed at, and that are accepted."""
        eps, error = epsilon(model), method_for(model).finder.error(model)
        return max(eps**0.6, 10 * error), max(eps**0.4, 100 * error)

    def is_costly(self, model: Model) -> bool:
        """Whether a solve holds matrices."""
        return method_for(model).batching.workload(model, self.plan).matrix_entries > 0

    def prefers_forward_mode(self, model: Model) -> bool:
        """Whether it does if there are more outputs than parameters."""
        finder = method_for(model).finder
        # An integrated solve takes its directions one by one, and scenarios have many outputs.
        is_quicker = finder.has_long_program or finder.error(model) or self.scenarios is not None
        return bool(is_quicker) and self._traits(model).has_forward_mode

    def load(self, model: Model) -> Real | None:
        """Below 1 where the model is stable, and the percentiles that are named are finite."""
        if self.scenarios is None:
            return self._load(model, None)

        def of_one(model: Model) -> tuple[Array, None]:
            load = self._load(model, None)
            return jnp.asarray(0 if load is None else load, float_type(model)), None

        return self.scenarios.map(of_one, model)[0].max()

    def _load(self, model: Model, result: Equilibrium | None) -> Real | None:
        direct = (
            x for x, stand_in in zip(self.quantities, self.stand_ins, strict=True) if not stand_in
        )
        return method_for(model).stability.load(model, highest_percentile(direct), result)

    def with_plan(self, model: Model, plan: Plan, box: Box) -> "Problem":
        """With `plan`, and what can be worked out once for all designs in the box."""
        largest, batch = self.layout.unpack(box.upper), self.scenarios
        for name, scales in batch.scales.items() if batch is not None else ():
            own = largest.get(name, model.parameters[name])
            largest[name] = np.max(own * scales + batch.shifts[name], 0)  # type: ignore[union-attr]
        plan = method_for(model).finder.for_search(model, plan, largest)
        if batch is not None and len(batch.functions) > 1:
            plan = dataclasses.replace(plan, known=None)
        return dataclasses.replace(self, plan=plan)

    def within(self, box: Box) -> "Problem":
        """Return the problem for a descent within the box.

        The servers that a loss leaves move in steps, which would stop a descent. So wherever the
        number of servers is free to move, the loss is relaxed to a real number.
        """
        is_free = self.layout.unpack(box.lower < box.upper).get("servers", False)
        if self.scenarios is None or not np.any(is_free):
            return self
        return dataclasses.replace(self, scenarios=self.scenarios.relaxed())

    def sizes(self, model: Model) -> tuple[int, ...]:
        """The number of entries in each quantity."""
        return self._traits(model).sizes

    def stepwise(self, model: Model) -> np.ndarray:
        """For each output, whether it is computed from something that may move in steps."""
        sizes, stepwise, *_ = self._traits(model)
        return np.repeat([*stepwise, False], [*sizes, 1])

    def roundings(self, model: Model) -> np.ndarray:
        """For each output, its rounding over a root's. A transform or an integral adds some."""
        sizes, _, asks_times, _ = self._traits(model)
        is_integrated = method_for(model).finder.error(model) > 0
        factors = np.where(np.append(asks_times, False) | is_integrated, epsilon(model) ** -0.25, 1)
        return np.repeat(factors, [*sizes, 1]).astype(float_type(model))

    def _traits(self, model: Model) -> "_Traits":
        """They do not depend on prices or the number of servers, which may be traced."""
        servers = None if self.plan.servers is None else 1.0
        plan = as_floats(dataclasses.replace(self.plan, servers=servers), float_type(model))
        quantities = tuple(
            dataclasses.replace(x, prices=(1.0,) * len(x.prices)) if isinstance(x, Cost) else x
            for x in self.quantities
        )
        traits = _inspect(quantities, Signature.of((model, plan)))
        steps = (x and y is None for x, y in zip(traits.stepwise, self.stand_ins, strict=True))
        sizes = 1, *(size * self.copies for size in traits.sizes[1:])
        return traits._replace(sizes=sizes, stepwise=tuple(steps))

    @property
    def nears_limits_slowly(self) -> bool:
        """Whether a descent to a limit that is out of reach costs more than to test that first."""
        return self.scenarios is not None or any(isinstance(x, ServersUp) for x in self.stand_ins)

    @property
    def copies(self) -> int:
        """Of each constraint."""
        return 1 if self.scenarios is None else len(self.scenarios)


class _Traits(NamedTuple):
    sizes: tuple[int, ...]
    stepwise: tuple[bool, ...]
    response_times: tuple[bool, ...]
    has_forward_mode: bool


@remembered
@exact_products
def _inspect(quantities: tuple[Quantity, ...], signature: Signature) -> _Traits:
    result = _abstract_result(signature)
    try:
        programs = [
            jax.make_jaxpr(lambda result, what=what: jnp.asarray(evaluate(what, result)))(result)
            for what in quantities
        ]
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Objectives and constraints must be written in JAX: use jnp.where for `if`, "
            "jnp.maximum for max, and jnp.log for math.log or np.log."
        ) from error
    objective, *limited = (program.out_avals[0] for program in programs)
    if objective.size != 1:
        raise InputError(f"The objective has shape {objective.shape}. Reduce it to one number.")
    stepwise = tuple(any(map(_makes_steps, equations(x, _asks_times))) for x in programs)
    response_times = tuple(any(map(_asks_times, equations(x))) for x in programs)
    only_back = any("custom_vjp" in x.primitive.name for y in programs for x in equations(y))
    return _Traits((1, *(part.size for part in limited)), stepwise, response_times, not only_back)


def _asks_times(equation: Any) -> bool:
    return RESPONSE_TIMES in str(equation.source_info.name_stack)


def _makes_steps(equation: Any) -> bool:
    """Rounding does, and so does counting how many comparisons hold, as `quantile` does."""
    if equation.primitive.name == "convert_element_type":
        return equation.invars[0].aval.dtype.kind == "b" != equation.params["new_dtype"].kind
    return equation.primitive.name in ("floor", "ceil", "round")


class StandardForm(NamedTuple):
    """Minimise `weights @ outputs`, subject to `signs * (outputs - limits) <= 0`."""

    weights: np.ndarray
    signs: np.ndarray
    limits: np.ndarray


def owners_of(sizes: Sequence[int]) -> np.ndarray:
    """For each output, the position of its constraint; -1 for the objective and saturation."""
    return np.repeat([-1, *range(len(sizes) - 1), -1], [*sizes, 1])


def standard_form(
    sense: int,
    constraints: Sequence[Constraint],
    sizes: Sequence[int],
    headroom: float,
    copies: int,
) -> StandardForm:
    limits = [np.zeros(1)]
    for position, (constraint, size) in enumerate(zip(constraints, sizes[1:], strict=True)):
        if np.size(constraint.limit) not in (1, size := size // copies):
            raise InputError(
                f"{constraint.subject(position)} has {size} entries, but the limit has shape "
                f"{np.shape(constraint.limit)}. For a range of limits use `trade_off`."
            )
        limits.append(np.resize(constraint.limit, size * copies))
    signs = np.repeat([0.0, *(constraint.sign for constraint in constraints), 1], [*sizes, 1])
    weights = np.zeros_like(signs)
    weights[0] = sense
    return StandardForm(weights, signs, np.concat([*limits, [-np.log(headroom)]]))
