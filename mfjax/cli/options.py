"""The flags that commands share: which model, and how to solve it."""

import dataclasses
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

import mfjax as mf
from mfjax.errors import InputError, check_names

_MODEL, _SOLVER = Group("Model", sort_key=1), Group("Solver", sort_key=2)
_ROUTINGS = {
    "shortest": "ShortestQueue",
    "prefer-working": "PreferWorking",
    "avoid-failed": "AvoidFailed",
}
_REPAIRS = {"own": "OwnRepairman", "super": "SuperRepairman", "crew": "RepairCrew"}
PARAMETERS = "arrival_rate", "service_rate", "failure_rate", "repair_rate", "d1", "d2", "crew_share"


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
    """Small repairmen per server, with --repair crew; 0.1 by default."""
    routing: str | None = None
    """shortest, prefer-working or avoid-failed, in place of the model's."""
    repair: str | None = None
    """own, super or crew, in place of the model's."""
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
        return {name: text for name in PARAMETERS if (text := getattr(self, name)) is not None}

    def build(self, values: Mapping[str, float] | None = None) -> Any:
        """The model, with `values` or else with the numbers of the flags."""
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
            raise InputError(f"--crew-share {self.crew_share} needs a crew. Add --repair crew.")
        values = dict(values)
        if "d2" in values and "d2" not in model.parameters:
            mf.SuperRepairman(values.pop("d2"))  # unused, but a bad value is still a mistake
            warnings.warn(
                "--d2 has no effect when each server has its own repairman.", stacklevel=1
            )
        model = model.replace(**values)
        return model if self.fleet is None else self._with_classes(model, self.fleet)

    def _with_classes(self, model: Any, path: Path) -> Any:
        from mfjax.files.tables import read_sheet
        from mfjax.models.fleet import BY_CLASS

        rates, others = read_sheet(path, ["share", *PARAMETERS], self.encoding, self.sheet)
        for name in rates:
            if name not in BY_CLASS:
                raise InputError(f"{path}: {name} is the same for all classes. Give it as a flag.")
            if name in self.given():
                raise InputError(f"{name} is given by a flag and by {path}. Remove one.")
        if "share" not in rates:
            raise InputError(f"{path} has no column 'share'. Give each class's share of servers.")
        if defaults := [name for name in BY_CLASS if name not in {*rates, *self.given()}]:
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
    """The longest queue that the ODE holds; by default as many as it needs."""


def number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}={text!r} is not valid: pass a number, such as 4.5.") from None


def flat_name(text: str) -> str:
    """The library's name for what was typed: `repair-rate` and `beta` are `repair_rate`."""
    from mfjax.files.headers import ALIASES

    text = text.strip().replace("-", "_")
    return next((name for name, aliases in ALIASES.items() if text in aliases), text)
