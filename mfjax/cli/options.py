"""The flags that commands share: which model, and how to solve it."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import mfjax as mf
from mfjax.cli.shapes import shape_named
from mfjax.errors import InputError, check_names

_MODEL, _SOLVER = Group("Model", sort_key=1), Group("Solver", sort_key=2)
_ROUTINGS = {
    "shortest": "ShortestQueue",
    "prefer-working": "PreferWorking",
    "avoid-failed": "AvoidFailed",
    "health-checked": "HealthChecked",
}
_REPAIRS = {
    "own": "OwnRepairman",
    "super": "SuperRepairman",
    "crew": "RepairCrew",
    "technicians": "Technicians",
}
PARAMETERS = "arrival_rate", "service_rate", "failure_rate", "repair_rate", "d1", "d2", "crew_share"
OPTIONAL_PARAMETERS = "idle_failure_rate", "service_scv", "repair_scv"
"""Those that a model has only if they are given."""


def _value(*aliases: str) -> Parameter:
    return Parameter(alias=aliases, allow_leading_hyphen=True, metavar="X")


@Parameter(name="*", group=_MODEL)
@dataclasses.dataclass(kw_only=True)
class ModelFlags:
    model: str = "IV"
    """I, II, III or IV of the paper. The default is IV."""
    arrival_rate: Annotated[str | None, _value("--lambda")] = None
    """Jobs per server and unit of time; 5 by default."""
    service_rate: Annotated[str | None, _value("--mu")] = None
    """Of a working server; 9 by default."""
    failure_rate: Annotated[str | None, _value("--alpha")] = None
    """Of a busy server; 2 by default."""
    repair_rate: Annotated[str | None, _value("--beta")] = None
    """Repair capacity per server; 5 by default."""
    d1: Annotated[str | None, Parameter(name="--d1"), _value()] = None
    """Servers that a job samples; 2 by default."""
    d2: Annotated[str | None, Parameter(name="--d2"), _value()] = None
    """Servers that the large repairman samples; 2 by default."""
    crew_share: Annotated[str | None, _value()] = None
    """Small repairmen per server, with --repair crew or technicians; 0.1 by default."""
    routing: str | None = None
    """shortest, prefer-working, avoid-failed or health-checked, in place of the model's."""
    repair: str | None = None
    """own, super, crew or technicians, in place of the model's."""
    service_scv: Annotated[str | None, _value()] = None
    """Make job sizes hyperexponential, with this squared coefficient of variation: 1 or more."""
    repair_scv: Annotated[str | None, _value()] = None
    """The same for repair times, with --repair own or technicians."""
    service_shape: str | None = None
    """Any other law of job sizes: erlang:3, or a phase-type law as '[[1,0],[[-3,1],[0,-2]]]'."""
    repair_shape: str | None = None
    """The same for repair times."""
    idle_failure_rate: Annotated[str | None, _value()] = None
    """Of an idle server; by default it does not fail."""
    on_failure: str | None = None
    """keep, the default; or drop, if a server that fails loses its jobs."""
    buffer: Annotated[str | None, _value()] = None
    """The most jobs that a server holds, the one in service included."""
    as_printed: bool = False
    """Use the paper's printed equations, not the system that it describes."""
    fleet: Path | None = None
    """A CSV or .xlsx file of server classes, with a share and any rates for each."""
    encoding: str | None = None
    """Of the CSV files that are read, if it is not Unicode."""
    sheet: str | None = None
    """Of the .xlsx files that are read, if several of their sheets name parameters."""

    def given(self) -> dict[str, str]:
        """The parameters that have a flag, as typed."""
        names = *PARAMETERS, *OPTIONAL_PARAMETERS
        return {name: text for name in names if (text := getattr(self, name)) is not None}

    def build(self, values: Mapping[str, float] | None = None, varied: Collection[str] = ()) -> Any:
        """The model, with `values` or else with the numbers of the flags.

        It has the optional parameters that have a flag, and those that are to be `varied`.
        """
        if values is None:
            values = {name: number(name, text) for name, text in self.given().items()}
        model = mf.paper_model(self.model.upper(), as_printed=self.as_printed)
        if self.as_printed and (self.routing or self.repair or self.fleet):
            raise InputError("--as-printed is for the paper's four models. Choose one by --model.")
        for slot, choices in ("routing", _ROUTINGS), ("repair", _REPAIRS):
            if (choice := getattr(self, slot)) is not None:
                names = {key: key for key in choices} | {
                    x.lower(): key for key, x in choices.items()
                }
                key = names.get(
                    choice.lower().replace("_", "").replace("-", ""), choice.replace("_", "-")
                )
                check_names([key], choices, slot)
                model = model.replace(**{slot: getattr(mf, choices[key])()})

        if "crew_share" in self.given() and "crew_share" not in model.parameters:
            raise InputError(
                f"--crew-share {self.crew_share} needs a crew. Add --repair crew or technicians."
            )
        values = dict(values)
        if "d2" in values and "d2" not in model.parameters:
            mf.SuperRepairman(values.pop("d2"))  # unused, but a bad value is still a mistake
            warnings.warn(
                "--d2 has no effect when each server has its own repairman.", stacklevel=1
            )
        model = model.replace(**self._options({*self.given(), *varied}, values)).replace(**values)
        return model if self.fleet is None else self._with_classes(model, self.fleet)

    def _options(self, wanted: Collection[str], values: Mapping[str, float]) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for time in "service", "repair":
            name, scv = f"{time}_shape", f"{time}_scv"
            text = getattr(self, name) or ("hyperexponential" if scv in wanted else None)
            if text is not None:
                options[name] = shape_named(
                    name, text, values.get(scv, 1) if scv in wanted else None
                )
        if "idle_failure_rate" in wanted:
            options["idle_failure_rate"] = 0
        if self.on_failure is not None:
            options["on_failure"] = self.on_failure.lower()
        if self.buffer is not None:
            size = number("buffer", self.buffer)
            options["buffer"] = int(size) if size.is_integer() else size
        return options

    def _with_classes(self, model: Any, path: Path) -> Any:
        from mfjax.files.tables import read_sheet
        from mfjax.models.fleet import BY_CLASS

        rates, others = read_sheet(
            path, ["share", *PARAMETERS], self.encoding, self.sheet, exact=OPTIONAL_PARAMETERS
        )
        for name in rates:
            if name not in BY_CLASS:
                raise InputError(f"{path}: {name} is the same for all classes. Give it as a flag.")
            if name in self.given():
                raise InputError(f"{name} is given by a flag and by {path}. Remove one.")
        if "share" not in rates:
            raise InputError(f"{path} has no column 'share'. Give each class's share of servers.")
        given = {*rates, *self.given(), *OPTIONAL_PARAMETERS}
        if defaults := [name for name in BY_CLASS if name not in given]:
            warnings.warn(
                f"{path} gives no {' or '.join(defaults)}; the default is used.", stacklevel=1
            )
        names = next((column.tolist() for column in others.values()), None)
        try:
            return mf.Fleet(**vars(model) | rates, names=names)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


@Parameter(name="*", group=_SOLVER)
@dataclasses.dataclass(kw_only=True)
class SolverFlags:
    servers: int | None = None
    """Correct the mean field for this many servers."""
    method: Literal["auto", "levels", "ode"] = "auto"
    """How to find the equilibrium."""
    levels: int | None = None
    """The longest queue that the state holds; by default as many as it needs."""


def number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}={text!r} is not valid: pass a number, such as 4.5.") from None


def flat_name(text: str) -> str:
    """The library's name for what was typed: `repair-rate` and `beta` are `repair_rate`."""
    from mfjax.files.headers import ALIASES

    if "(" in text:  # a tail, in whose time a minus sign is one
        return text.strip()
    text = text.strip().replace("-", "_")
    return next((name for name, aliases in ALIASES.items() if text in aliases), text)


def measure_names(texts: list[str] | None) -> list[str] | None:
    """Those of `--measures`, which commas may join."""
    return [flat_name(name) for text in texts or () for name in text.split(",")] or None
