"""The flags that commands share: which model, and how to solve it."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from mfjax import units
from mfjax.errors import InputError

_CLUSTER = Group(
    "Cluster", sort_key=1, help="Times and rates may all have units, as 12ms or 90000/min."
)
_MODEL, _SOLVER = Group("Model", sort_key=2), Group("Solver", sort_key=3)
PARAMETERS = "arrival_rate", "service_rate", "failure_rate", "repair_rate", "d1", "d2", "crew_share"
OPTIONAL_PARAMETERS = "idle_failure_rate", "service_scv", "repair_scv"
"""Those that a model has only if they are given."""
CLUSTER_PARAMETERS = (
    "servers",
    "traffic",
    "service_time",
    "mtbf",
    "mttr",
    "technicians",
    "failure_scv",
)

Words = Annotated[list[str] | None, Parameter(consume_multiple=True)]
ModelFile = Annotated[Path | None, Parameter(help="A model file, as web.toml. Flags override it.")]


def _value(*aliases: str) -> Parameter:
    return Parameter(alias=aliases, allow_leading_hyphen=True, metavar="X")


_OfCluster = Annotated[str | None, _value(), Parameter(group=_CLUSTER)]


@Parameter(name="*", group=_MODEL)
@dataclasses.dataclass(kw_only=True)
class ModelFlags:
    servers: _OfCluster = None
    """How many there are. For any other model, correct the mean field for so many."""
    traffic: _OfCluster = None
    """Jobs that reach the whole cluster, as 12000/s. This, --mtbf or --mttr selects a cluster."""
    service_time: _OfCluster = None
    """The mean time of one job at one server, as 12ms."""
    mtbf: _OfCluster = None
    """The mean time for which a server is up, as 30d."""
    mttr: _OfCluster = None
    """The mean time of a repair, without the wait for a technician, as 4h."""
    technicians: _OfCluster = None
    """How many servers can be repaired at once; by default all."""
    failure_scv: _OfCluster = None
    """How far failures come in waves; by default 0, not at all."""
    model: str | None = None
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
    cycle: Words = None
    """NAME=X,Y,...: values that split the period evenly, as technicians=0,3,1."""
    period: Annotated[str | None, _value()] = None
    """After which the values of --cycle repeat, as 1d."""
    as_printed: bool = False
    """Use the paper's printed equations, not the system that it describes."""
    fleet: Path | None = None
    """A CSV or .xlsx file of server classes, with a share and any rates for each."""
    encoding: str | None = None
    """Of the CSV files that are read, if it is not Unicode."""
    sheet: str | None = None
    """Of the .xlsx files that are read, if several of their sheets name parameters."""

    def given(self) -> dict[str, str]:
        """The parameters that have a flag, as typed. For a farm, `servers` is none."""
        names = *PARAMETERS, *OPTIONAL_PARAMETERS, *CLUSTER_PARAMETERS
        return given(**{name: getattr(self, name) for name in names})

    def check_not_given(self, name: str, path: Path) -> None:
        """Refuse a flag for a parameter that a file has too."""
        if name in self.given():
            raise InputError(f"{name} is given by a flag and by {path}. Remove one.")


@Parameter(name="*", group=_SOLVER)
@dataclasses.dataclass(kw_only=True)
class SolverFlags:
    method: Literal["auto", "levels", "ode"] = "auto"
    """How to find the equilibrium."""
    levels: int | None = None
    """The longest queue that the state holds; by default as many as it needs."""
    terms: int = 1
    """Of the correction for --servers: 1 for the term in 1/N, or 2 for that in 1/N² too."""


def number(name: str, text: str) -> float:
    """For a share it may be a percentage."""
    if name == "crew_share" and units.is_percentage(text):
        return units.as_share(name, text)
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name}={text!r} is not valid: pass a number, such as 4.5.") from None


def count_in(name: str, text: str) -> float:
    """An `int` if it is whole, so that a message shows it as it was typed."""
    return int(value) if (value := number(name, text)).is_integer() else value


def given(**options: Any) -> dict[str, Any]:
    """Those that have a flag. The library has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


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


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"
