"""A design as one page of HTML that stands alone."""

import base64
import io
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import numpy as np

import mfjax
from mfjax.core.display import Table, show
from mfjax.core.errors import InputError
from mfjax.core.precision import in_float64
from mfjax.core.result import with_unit
from mfjax.design.diagnosis import advice
from mfjax.design.formulation import evaluate
from mfjax.design.multistart import Verdict
from mfjax.design.result import Design
from mfjax.design.robust import attained_in, excesses
from mfjax.io.fits import StoredFit
from mfjax.io.paths import replacing
from mfjax.report import plot
from mfjax.report.labels import Quantity

_CHANGE = 0.1  # of a parameter, for its effect
_MOST_ROWS = 12
_COUNTED = "servers", "technicians"
_BEST = "The search found no better design that meets the requirements."
_FITTED = "The logs gave the following. Any input above that differs was given by hand."


class Picture(NamedTuple):
    words: str
    data: str

    @classmethod
    def of(cls, words: str, ax: Any) -> "Picture":
        ax.figure.savefig(text := io.BytesIO(), format="svg", metadata={"Date": None})
        plt.close(ax.figure)
        return cls(words, base64.b64encode(text.getvalue()).decode())


@in_float64
def save_page(
    design: Design,
    path: str | Path,
    overwrite: bool,
    fit: StoredFit | None = None,
    check: Any = None,
    command: str | None = None,
) -> None:
    """`fit` is where the model came from, and `check` a simulation of the design."""
    if design.model is None or design.question is None:
        cause = design.status if design.model is None else "Its functions were not stored with it."
        raise InputError(f"This design has no page. {cause}")
    page = _Page(design)
    notes = [*design.equilibrium.status.remarks(), *design.notes, *(fit.notes if fit else ())]
    sections = {
        "": [design.status.removeprefix(advice(Verdict.OPTIMAL)) or _BEST, *design.margin()],
        "Requirements": page.requirements(),
        "One more, or one fewer": page.neighbours(),
        "What it is most sensitive to": page.sensitivity(),
        "Scenarios": design.scenario_blocks(),
        "Check by simulation": [] if check is None else page.check(check),
        "Notes and warnings": [*dict.fromkeys(notes)] or ["There are none."],
        "Inputs": [page.inputs(), *["No fit of logs was given for these."] * (fit is None)],
        "Where they came from": [_FITTED, *fit.report] if fit else [],
    }
    loader = jinja2.PackageLoader("mfjax.report")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("plan.html")
    text = template.render(
        decision=page.decision(),
        sections=sections,
        command=command or design.question.as_python(),
        version=mfjax.__version__,
    )
    with replacing(path, overwrite) as scratch:
        scratch.write_text(text.strip(), encoding="utf-8")


class _Page:
    def __init__(self, design: Design) -> None:
        assert design.question is not None
        self.design, self.question, self.model = design, design.question, design.model
        self.subjects = [x.subject(i) for i, x in enumerate(self.question.constraints)]
        self.shown = partial(with_unit, design.model, digits=5)

    def decision(self) -> str:
        def chosen(name: str, value: Any) -> str:
            value, words = show(self.shown(name, value), 5), Quantity.of(name, None).words
            if name in _COUNTED:
                return f"{value} {words.removesuffix('s' * (value == '1'))}"
            return f"a {words} of {value}"

        *others, last = (chosen(*item) for item in self.design.parameters.items())
        listed = f"{', '.join(others)} and {last}" if others else last
        if not self.design.feasible:
            return f"No design was found that meets the requirements. The nearest has {listed}."
        return f"Use {listed}." if self.design.ok else f"The best found has {listed}."

    def requirements(self) -> list:
        design, found = self.design, self.design.scenarios
        values = map(self.shown, self.subjects, design.attained)
        rows = [*zip(design.constraints, values, *([found.binding] if found else []), strict=True)]
        headings = ["requirement", "attained", *["in the scenario"] * bool(found)]
        return [Table(headings, rows, 6)] if rows else []

    def neighbours(self) -> list:
        own, rows = self.model.parameters, []
        names = [x for x in own if x in (*_COUNTED, *self.question.integer) and not np.ndim(own[x])]
        for name, step in ((name, step) for name in names for step in (-1, 1)):
            if self.model.domains[name].contains(value := own[name] + step):
                model = self.model.assign({name: value})
                values, is_met = self._attained(model)
                (goal,) = attained_in([model], [self.question.objective], self.question.plan)
                cells = map(self._cell, [self.question.goal, *self.subjects], [goal[0], *values])
                rows.append([f"{name} = {value:g}", *cells, "yes" if is_met else "no"])
        headings = ["with", self.question.goal, *self.subjects, "meets all"]
        return [Table(headings, rows, 6)] if rows else []

    def sensitivity(self) -> list:
        """Of the first requirement that binds, in its own scenario; or else of the objective."""
        question, design, model = self.question, self.design, self.model
        what, name, where = question.objective, question.goal, ""
        if question.constraints:
            i = int(np.argmax(design.binding))
            what, name = question.constraints[i].quantity, self.subjects[i]
            if design.scenarios and question.batch is not None:
                row = 1 + design.scenarios.names.index(design.scenarios.binding[i])
                model = question.batch.model_in(model, row)
                where = f" in the scenario {design.scenarios.binding[i]!r}"
        names = [k for k, x in model.parameters.items() if np.all(x) and k not in design.parameters]
        changed = [
            model.assign({k: model.parameters[k] * (1 + sign * _CHANGE)})
            for k in names
            for sign in (-1, 1)
        ]
        (values,) = attained_in([model, *changed], [what], question.plan)
        if values.ndim > 1 or not names:
            return []
        pairs = dict(zip(names, values[1:].reshape(-1, 2), strict=True))
        swings = {k: np.nan_to_num(abs(x - values[0]).sum(), nan=np.inf) for k, x in pairs.items()}
        names = [k for k in sorted(names, key=lambda k: -swings[k]) if swings[k]][:_MOST_ROWS]
        rows = [[k, *(self._cell(name, x) for x in pairs[k])] for k in names]
        told = f"{name} is {show(self._cell(name, values[0]), 5)}{where}. With one input changed:"
        slopes = {
            k: np.diff(x)[0] / (2 * _CHANGE * model.parameters[k])
            for k, x in pairs.items()
            if k in names and np.isfinite(x).all() and not np.ndim(model.parameters[k])
        }
        blocks: list = [
            told,
            Table(["input", f"{_CHANGE:.0%} less", f"{_CHANGE:.0%} more"], rows, 6),
        ]
        if slopes and all(np.isfinite(x).all() for x in pairs.values()):
            found: Any = SimpleNamespace(  # as `Sensitivities`, but of these inputs alone
                measures={name: values[0]},
                gradient={name: slopes},
                parameters=model.parameters,
                status=design.equilibrium.status,
            )
            blocks.append(Picture.of("The same as bars", plot.tornado(found, name, _CHANGE)))
        return blocks if rows else []

    def check(self, run: Any) -> list:
        rows = []
        for constraint, name in zip(self.question.constraints, self.subjects, strict=True):
            (own,) = attained_in([self.model], [constraint.quantity], self.question.plan)
            try:
                simulated = self._cell(name, evaluate(constraint.quantity, run))
            except (InputError, AttributeError):
                simulated = "not measured"
            rows.append([name, self._cell(name, own[0]), simulated])
        told = [x for x in run.blocks() if isinstance(x, str)]
        table = Table(["measure", "model", "simulated"], rows, 6)
        return ["This is of the design as given, in no scenario.", *told, table]

    def inputs(self) -> Table:
        rows = [
            [k, self.shown(k, x), "chosen" if k in self.design.parameters else ""]
            for k, x in self.model.parameters.items()
        ]
        steady = getattr(self.model, "model", self.model)
        settings = {x: getattr(steady, x, None) for x in ("balancer", "buffer", "service_shape")}
        has_jobs = getattr(steady, "has_traffic", True)
        rows += [[k, str(x)[:80], ""] for k, x in settings.items() if x is not None and has_jobs]
        return Table(["input", "value", ""], rows, 5)

    def _attained(self, model: Any) -> tuple[list, bool]:
        """In the hardest scenario that must be met; and whether enough of them are."""
        question, found = self.question, self.design.scenarios
        batch, constraints = question.batch, question.constraints
        models = [batch.model_in(model, 1 + i) for i in range(len(batch))] if batch else [model]
        values = attained_in(models, [x.quantity for x in constraints], question.plan)
        excess = excesses(values, constraints).reshape(-1, len(models))
        needed = int(np.ceil(((found and found.confidence) or 1) * len(models) - 1e-9))
        hardest = [x[np.argsort(y)[needed - 1]] for x, y in zip(values, excess, strict=True)]
        return hardest, (excess <= 0).all(0).sum() >= needed

    def _cell(self, name: str, value: Any) -> Any:
        if np.isinf(value).any():
            return "unbounded"
        return "no answer" if np.isnan(value).any() else self.shown(name, value)
