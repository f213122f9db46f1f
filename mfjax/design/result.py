"""The result of `optimize`, and how it is made from the best candidate."""

import dataclasses
import pickle
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mfjax.core.display import Printable, Table, entry_name, show
from mfjax.core.public import public
from mfjax.core.quantities import are_response_times
from mfjax.core.result import with_unit
from mfjax.core.runtime.tracing import Real
from mfjax.design.diagnosis import Diagnosis
from mfjax.design.formulation import Cost, evaluate
from mfjax.design.multistart import Candidate, Verdict
from mfjax.verbs.equilibrium import explained, solve

_MOST_ROWS = 48  # for the entries of one parameter
_MOST_SCENARIOS = 24
_SPREAD = {"least": 0, "5% are below": 0.05, "median": 0.5, "5% are above": 0.95, "most": 1}


class Scenarios(NamedTuple):
    """What a design comes to in its scenarios.

    Attributes:
        names: Of each.
        attained: For each constraint, its quantity in each; NaN where there is no answer.
        met: Whether each meets all constraints.
        binding: For each constraint, the name of the tightest of those that must meet it.
        confidence: The share that must, if not all.
    """

    names: tuple[str, ...]
    attained: tuple[np.ndarray, ...]
    met: np.ndarray
    binding: tuple[str, ...]
    confidence: float | None


class Question(NamedTuple):
    """What `optimize` was asked, for a page to try other designs by."""

    model: Any
    sense: int
    objective: Any
    vary: dict[str, Any]
    constraints: list
    integer: list[str]
    plan: Any
    batch: Any
    more: str  # any further arguments, as typed

    @property
    def goal(self) -> str:
        is_cost = isinstance(self.objective, Cost) and self.objective.plus is None
        return self.objective if isinstance(self.objective, str) else ["objective", "cost"][is_cost]

    def as_python(self) -> str:
        def typed(what: Any) -> str:
            return repr(what) if isinstance(what, str) else "your_function"

        def limit(x: Any) -> str:
            value = repr(x.written(x.limit)) if x.dimension else np.asarray(x.limit).tolist()
            return f"at_{'most' if x.sign > 0 else 'least'}({typed(x.quantity)}, {value})"

        lines = [
            " ".join(repr(self.model).split()),
            f"{'minimize' if self.sense > 0 else 'maximize'}={typed(self.objective)}",
            f"vary={self.vary!r}",
            f"subject_to=[{', '.join(map(limit, self.constraints))}]",
            f"integer={self.integer!r}{self.more}",
        ]
        return "from mfjax import *\n\noptimize(\n" + "".join(f"    {x},\n" for x in lines) + ")"


@public
@dataclasses.dataclass(frozen=True, repr=False)
class Design(Printable):
    """The best design that was found, and how far it can be trusted.

    Attributes:
        outcome: "optimal", "infeasible", "unstable", "edge_of_stability", "stalled" or
            "out_of_steps".
        status: The outcome in a sentence, with what to do about it.
        model: The design. It is always stable; None if no design within the bounds is.
        equilibrium: Its equilibrium, or None likewise.
        objective: Its objective.
        parameters: The values of the parameters that were varied.
        constraints: Each constraint in words, in the order of `subject_to`.
        attained: The value of each constraint's quantity.
        binding: Whether each constraint is at its limit.
        shadow_prices: d objective / d limit for each; NaN unless `ok`.
        history: "objective", "violation" and each varied parameter, step by step.
        relaxed: With `integer=`, the optimum over real numbers.
        feasible: Whether it meets the constraints, even if it is not proven optimal.
        scenarios: With `scenarios=`, what it attains in each. `attained` is then of the tightest.
        plain: With `confidence=`, the best design for the model as given.
        notes: Of the tightest scenarios.
    """

    outcome: str
    status: str
    model: Any = None
    equilibrium: Any = None
    objective: float = np.nan
    parameters: dict[str, Real] = dataclasses.field(default_factory=dict)
    constraints: tuple[str, ...] = ()
    attained: tuple[Real, ...] = ()
    binding: tuple[bool, ...] = ()
    shadow_prices: tuple[float, ...] = ()
    history: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    relaxed: "Design | None" = None
    _names: tuple[str, ...] = ()  # of the objective and the constraints; empty for a function
    _signs: tuple[int, ...] = ()  # of the constraints
    feasible: bool = False
    scenarios: Scenarios | None = None
    plain: "Design | None" = None
    notes: tuple[str, ...] = ()
    question: Question | None = None

    @property
    def ok(self) -> bool:
        """Whether the first-order conditions of a constrained optimum were checked and hold."""
        return self.outcome == "optimal"

    def __getstate__(self) -> dict[str, Any]:
        """A question that holds a lambda is left out."""
        try:
            pickle.dumps(self.question)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"question": None}
        return vars(self)

    def blocks(self) -> list[str | Table]:
        if self.model is None:
            return [self.status]
        columns = {"design" if self.ok else "best so far" if self.feasible else "last tried": self}
        if self.relaxed and self.relaxed.model is not None:
            columns["relaxed"] = self.relaxed
        goal, *names = self._names or [""] * (1 + len(self.constraints))
        shown = partial(with_unit, self.model)
        rows = [
            [
                entry_name(k, i),
                *(shown(k, np.asarray(d.parameters[k])[i]) for d in columns.values()),
            ]
            for k, value in self.parameters.items()
            for i in (np.ndindex(np.shape(value)) if np.size(value) <= _MOST_ROWS else [()])
        ]
        rows.append(["objective", *(shown(goal, d.objective) for d in columns.values())])
        blocks: list[str | Table] = [self.status, Table(["parameter", *columns], rows)]
        if self.constraints:
            binds = ["yes" if binding else "no" for binding in self.binding]
            nearest = map(_nearest, self._signs, self.attained) if self._signs else self.attained
            values = map(shown, names, nearest)
            limits = zip(self.constraints, values, binds, self.shadow_prices, strict=True)
            blocks.append(Table(["constraint", "value", "binds", "shadow price"], list(limits)))
        return [*blocks, *self.margin(), *self.scenario_blocks()]

    def margin(self) -> list[str]:
        """What the confidence costs."""
        if self.plain is None or self.scenarios is None:
            return []
        found, shown = self.scenarios, partial(with_unit, self.model, digits=5)
        chosen = ", ".join(f"{k}={show(shown(k, x), 5)}" for k, x in self.plain.parameters.items())
        cost = abs(self.objective - self.plain.objective)
        share = f", or {cost / abs(self.plain.objective):.1%}" if self.plain.objective else ""
        return [
            f"It meets the requirements in {found.met.sum()} of {len(found.met)} scenarios, for a "
            f"confidence of {100 * (found.confidence or 1):g}%. With no margin the design would be "
            f"{chosen}. The margin costs {show(shown(self._names[0], cost), 5)}{share}."
        ]

    def scenario_blocks(self) -> list[str | Table]:
        """Each scenario; or of many, their spread."""
        if (found := self.scenarios) is None:
            return []
        names = [x.rpartition(" >" if " >= " in x else " <")[0] for x in self.constraints]
        columns = [
            [_nearest(s, x) for x in y] for s, y in zip(self._signs, found.attained, strict=True)
        ]

        def cells(values: Any) -> list:
            shown = map(partial(with_unit, self.model), self._names[1:], values)
            return [
                "no answer" if np.isnan(x).any() else y for x, y in zip(values, shown, strict=True)
            ]

        binds = "; ".join(map("{} is tightest in {!r}".format, self.constraints, found.binding))
        if len(found.names) > _MOST_SCENARIOS:
            rows = [
                [words, *cells([np.nanquantile(x, share, 0, method="nearest") for x in columns])]
                for words, share in _SPREAD.items()
            ]
            return [f"{binds}.", Table([f"of {len(found.names)} scenarios", *names], rows)]
        rows = [
            [name, *cells(values), "yes" if is_met else "no"]
            for name, is_met, *values in zip(found.names, found.met, *columns, strict=True)
        ]
        return [f"{binds}.", Table(["scenario", *names, "met"], rows)]


def _nearest(sign: int, attained: Real) -> Real:
    """Of many entries, the one that is nearest to breaking the limit."""
    if np.size(attained) <= _MOST_ROWS:
        return attained
    return sign * np.max(sign * attained)


def report(candidate: Candidate, diagnosis: Diagnosis, whole: np.ndarray) -> Design:
    """Describe the candidate as a design, with what it attains and its shadow prices."""
    search, form, descent = diagnosis.search, diagnosis.form, candidate.descent
    layout, plan = search.problem.layout, search.problem.plan
    model = search.model.assign({name: x[()] for name, x in layout.design(descent.x).items()})
    kept = jax.device_put(descent.equilibrium)
    result = solve(model, plan) if kept is None else dataclasses.replace(kept, model=model)
    result = explained(result, plan)
    status = diagnosis.explain(candidate, result, whole)
    stated = diagnosis.constraints[: len(diagnosis.constraints) - 2 * len(layout.shares)]
    labels = tuple(constraint.label(i) for i, constraint in enumerate(stated))
    if candidate.verdict == Verdict.UNSTABLE:
        return Design("unstable", status, shadow_prices=(np.nan,) * len(labels))

    dtype, quantities = descent.x.dtype, search.problem.quantities
    firsts = np.cumsum([0, *search.problem.sizes(search.model)])
    # A response time is not found again, which would compile another program.
    stand_ins = search.problem.stand_ins
    is_known = [
        x or y is not None or (i > 0 and search.problem.scenarios is not None)
        for i, (x, y) in enumerate(zip(are_response_times(quantities), stand_ins, strict=True))
    ]
    values = [
        descent.outputs[first:last].squeeze()[()]
        if known
        else np.asarray(evaluate(what, result), dtype)[()]
        for what, first, last, known in zip(quantities, firsts, firsts[1:], is_known, strict=False)
    ]

    owners = diagnosis.owners
    prices = -form.weights[0] * form.signs * np.append(0, descent.multipliers)
    prices += 0 if candidate.verdict == Verdict.OPTIMAL else np.nan
    binds = abs(np.append(1, descent.violations)) <= search.tolerance
    for position, stand_in in enumerate(stand_ins):
        if stand_in is not None:
            own, found = slice(*firsts[position : position + 2]), result
            if search.problem.scenarios is not None:
                tightest = own.start + np.argmax(form.signs[own] * descent.outputs[own])
                found = diagnosis.result_of(int(tightest), candidate)
            values[position] = stand_in.value(found)
            prices[own] *= stand_in.price_factor(found) if binds[own].any() else 1
            binds[own] |= values[position] == form.limits[own]  # as a whole number of servers can
    if stand_ins[0] is not None:
        prices /= stand_ins[0].price_factor(result) or np.nan
    history = {"objective": descent.history[:, 0], "violation": descent.history[:, 1]}
    return Design(
        outcome=candidate.verdict.name.lower(),
        status=status,
        model=model,
        equilibrium=result,
        objective=float(np.ravel(values[0])[0]),
        parameters={name: model.parameters[name] for name in layout.names},
        constraints=labels,
        attained=tuple(values[1 : 1 + len(stated)]),
        binding=tuple(bool(binds[owners == i].any()) for i in range(len(labels))),
        shadow_prices=tuple(float(prices[owners == i].sum()) for i in range(len(labels))),
        history=history | layout.design(descent.history[:, 2:]),
        _names=tuple(what if isinstance(what, str) else "" for what in quantities),
        feasible=bool(candidate.cost < np.inf),
        _signs=tuple(constraint.sign for constraint in stated),
    )
