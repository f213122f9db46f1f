"""`optimize`: the parameters that are best for an objective, within limits."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mfjax.core import units
from mfjax.core.display import progress_bar
from mfjax.core.errors import InputError, SolveError, check_count, check_names
from mfjax.core.model import Model
from mfjax.core.parameters import Domain
from mfjax.core.precision import in_float64
from mfjax.core.runtime.tracing import float_type
from mfjax.core.runtime.undefined import not_traceable
from mfjax.design.branch_and_bound import whole_design
from mfjax.design.diagnosis import Diagnosis
from mfjax.design.feasibility import search_or_refute
from mfjax.design.folds import stopped_at_folds
from mfjax.design.formulation import (
    Constraint,
    Problem,
    Quantity,
    at_least,
    at_most,
    check_quantity,
    fingerprinted,
    standard_form,
)
from mfjax.design.multistart import Multistart
from mfjax.design.result import Design, Question, report
from mfjax.design.robust import RobustSearch
from mfjax.design.scaling import Box, Layout, make_box, start_points
from mfjax.design.scenarios import Batch, named
from mfjax.design.sizing import Sizing, is_sizing
from mfjax.design.stand_ins import Margin
from mfjax.design.step_direction import Optimizer, check_optimizer
from mfjax.verbs.methods import make_plan, method_for, on_host

_MOST_RECORDED = 2**29  # numbers in the histories of all starts: 4 GB


@not_traceable
@in_float64
def optimize(
    model: Model,
    *,
    minimize: Quantity | None = None,
    maximize: Quantity | None = None,
    vary: Mapping[str, Any] | None = None,
    subject_to: Sequence[Constraint] = (),
    integer: Sequence[str] = (),
    scenarios: Any = None,
    confidence: float | str | None = None,
    optimizer: Optimizer | None = None,
    starts: int | Sequence[Mapping[str, Any]] = 1,
    max_steps: int = 5_000,
    max_nodes: int = 2_000,
    headroom: float | str = 1e-3,
    method: str = "auto",
    servers: int | None = None,
    terms: int = 1,
    levels: int | None = None,
    throw: bool = False,
    progress: bool | None = None,
) -> Design:
    """Minimise f(θ) subject to constraints and bounds, among the stable designs.

    The start need not be stable or feasible. The optimum is local; pass `starts` if the
    problem may have several.

    Args:
        model: Any model. Its values are the start, and those that are not varied stay.
        minimize: The name of a measure or parameter, or a JAX function of the model and
            its equilibrium. Calls with the same function object share compiled code.
        maximize: Instead of `minimize`.
        vary: `(lower, upper)` for each parameter to choose. An array parameter is chosen
            entry by entry, and its bounds may be arrays.
        subject_to: Constraints from `at_least` and `at_most`.
        integer: The varied parameters that must be whole numbers.
        scenarios: In which the constraints must hold: a list, or a dict by name. Each is a dict
            of changes, or a JAX function from a model to a model. The model as given counts only
            if `{}` is among them, but the objective is always its own.
        confidence: The share of the `scenarios` in which the constraints must hold, if not all.
        optimizer: An optax transformation; by default L-BFGS. It sees one array of coordinates
            that run from 0 to 1 between the bounds, and gradients of about size 1. So one that
            needs parameters of its own kind, as `optax.lookahead` does, cannot work.
        starts: A number of starts, spread over the bounds, or a list of `{name: value}`.
        max_steps: The most equilibria to solve in one descent.
        max_nodes: The most branches to search for whole numbers. After those, the result is the
            best design so far.
        headroom: The share of its capacity that a farm must keep spare.
        method: As for `equilibrium`.
        servers: As for `equilibrium`.
        terms: As for `equilibrium`.
        levels: As for `equilibrium`.
        throw: Whether to raise `SolveError` when the result is not `ok`.
        progress: Whether to show a progress bar; by default, on a terminal.

    Example:
        ```python
        best = mf.optimize(
            mf.paper_model("II"),
            minimize="repair_rate",
            vary={"repair_rate": (1, 40)},
            subject_to=[mf.at_least("availability", 0.95)],
        )
        print(f"{best.model.repair_rate:.3f}, at a shadow price of {best.shadow_prices[0]:.1f}")
        ```

        ```text
        11.396, at a shadow price of 222.1
        ```
    """
    model = on_host(model, vary)
    sense, objective = _objective(minimize, maximize)
    stated, confidence = _constraints(subject_to), _checked_confidence(confidence, scenarios)
    constraints, cases = [*stated], [] if scenarios is None else named(scenarios)
    if cases and not stated:
        raise InputError("Scenarios need requirements to meet. Add some as subject_to.")
    for position, constraint in enumerate(constraints):
        constraint.check_unit(model, position)
    layout, box = make_box(model, vary or {})
    for name in layout.shares:  # which are divided by their sum, and so could leave their bounds
        lower, upper = (layout.unpack(bounds)[name] for bounds in box[:2])
        constraints += [at_least(name, lower), at_most(name, upper)]
    integer = [integer] if isinstance(integer, str) else list(integer or ())
    loses_servers = any(getattr(case.apply, "lost_share", 0) for case in cases)
    if loses_servers and "servers" in layout.names and "servers" not in integer:
        integer.append("servers")
    whole = _whole_entries(layout, box, integer)
    headroom = units.as_share("headroom", headroom)
    Domain(maximum=0.5, positive=True).check("headroom", headroom)
    if optimizer is not None:
        check_optimizer(optimizer, box.lower.astype(float_type(model)))
    points = start_points(model, layout, box, starts)
    max_steps = check_count(
        "max_steps", max_steps, 1, _MOST_RECORDED // (len(points) * (2 + len(whole)))
    )
    quantities: tuple[Quantity, ...] = (
        objective,
        *(constraint.quantity for constraint in constraints),
    )
    stand_ins = (
        Margin.of(objective, 1.0, model),
        *(constraint.stand_in(model) for constraint in constraints),
    )
    plan = make_plan(model, method, levels, servers, terms, values_vary=True)
    plan = dataclasses.replace(plan, whole=tuple(integer))
    batch = Batch.of(model, cases) if cases else None
    quantities = fingerprinted(quantities, model, plan)
    problem = Problem(quantities, layout, plan, stand_ins, batch).with_plan(model, plan, box)
    max_nodes = check_count("max_nodes", max_nodes)

    def prepared(problem: Problem) -> Diagnosis:
        form = standard_form(sense, constraints, problem.sizes(model), headroom, problem.copies)
        search = Multistart(problem, model, box, optimizer, max_steps)
        return Diagnosis(search, box, form, constraints, points, max_nodes)

    def best_of(diagnosis: Diagnosis) -> Design:
        design = _best_design(diagnosis, whole, tell)
        method = method_for(model)
        if (
            design.model is not None
            and method.clock.segments(model) is None
            and method.stability.may_fold(model)
        ):
            return stopped_at_folds(design, diagnosis, whole)
        return design

    with progress_bar("searching", progress) as tell:
        if batch is None:
            design = best_of(diagnosis := prepared(problem))
            plan = diagnosis.search.problem.plan
        else:
            names = [case.name for case in cases]
            robust = RobustSearch(problem, batch, names, stated, prepared, best_of)
            design, plan = robust.run(confidence, sense), robust.problem.plan
    more = "" if batch is None else f", scenarios=your_scenarios, confidence={confidence}"
    plan, vary = dataclasses.replace(plan, known=None), dict(vary or {})
    question = Question(model, sense, objective, vary, stated, integer, plan, batch, more)
    design = dataclasses.replace(design, question=question)
    if throw and not design.ok:
        raise SolveError(design.status)
    if design.equilibrium is not None and design.equilibrium.ok:
        design.equilibrium.enforced()  # which warns of any note on the answer
    return design


def _best_design(diagnosis: Diagnosis, whole: np.ndarray, tell: Callable[[float], None]) -> Design:
    """Find the best design whose entries marked `whole` are whole numbers."""
    search, box, form = diagnosis.search, diagnosis.box, diagnosis.form
    sized = Sizing(search, form).run() if is_sizing(search, whole) else None
    candidate, found = sized or (search_or_refute(search, box, form, diagnosis.starts), None)
    relaxed = report(candidate, diagnosis, np.zeros_like(whole))
    if not whole.any() or relaxed.model is None:
        return relaxed
    found = found or whole_design(search, box, form, whole, candidate, diagnosis.max_nodes, tell)
    best = report(found, diagnosis, whole)
    history = {name: np.concat([relaxed.history[name], x]) for name, x in best.history.items()}
    return dataclasses.replace(best, history=history, relaxed=relaxed)


def _objective(minimize: Quantity | None, maximize: Quantity | None) -> tuple[int, Quantity]:
    if (minimize is None) == (maximize is None):
        raise InputError("Give one objective: minimize= or maximize=, as minimize='mean_queue'.")
    sense, name, objective = (
        (1, "minimize", minimize) if maximize is None else (-1, "maximize", maximize)
    )
    check_quantity(name, objective)
    assert objective is not None
    return sense, objective


def _checked_confidence(confidence: Any, scenarios: Any) -> Any:
    if confidence is None:
        return None
    share = units.as_share("confidence", confidence)
    Domain(maximum=1, positive=True).check("confidence", share)
    if scenarios is None:
        raise InputError.of(
            "confidence",
            str(confidence),
            "needs scenarios. Pass those of a fit: found.scenarios(200).",
        )
    return float(share)


def _constraints(subject_to: Any) -> list[Constraint]:
    constraints = list(subject_to) if isinstance(subject_to, list | tuple) else [subject_to]
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"subject_to holds {constraint!r}: make each constraint with mf.at_least or "
                "mf.at_most, as mf.at_least('availability', 0.95)."
            )
    return constraints


def _whole_entries(layout: Layout, box: Box, names: Sequence[str]) -> np.ndarray:
    check_names(names, layout.names, "varied parameter")
    for name, empty in layout.unpack(np.ceil(box.lower) > box.upper).items():
        if name in names and empty.any():
            raise InputError(f"The bounds of {name} hold no whole number. Widen them.")
    return layout.pack({name: name in names for name in layout.names})
