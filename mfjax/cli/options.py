"""The flags that commands share: which model, and how to solve it."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from mfjax.core import units
from mfjax.core.declarations import CLUSTER, FARM, PARAMETERS, is_share, parameters_of
from mfjax.core.errors import InputError

_CLUSTER = Group(
    "Cluster", sort_key=1, help="Times and rates may all have units, as 12ms or 90000/min."
)
_RATES, _MODEL = Group("Rates and choices", sort_key=2), Group("Model", sort_key=3)
_SOLVER, _LOGS = Group("Solver", sort_key=4), Group("Reading logs", sort_key=5)

OPTIONAL_PARAMETERS = [name for name in parameters_of(FARM) if PARAMETERS[name].is_optional]
USUAL_PARAMETERS = [name for name in parameters_of(FARM) if name not in OPTIONAL_PARAMETERS]

Words = Annotated[list[str] | None, Parameter(consume_multiple=True)]
ModelFile = Annotated[Path | None, Parameter(help="A model file, as web.toml. Flags override it.")]


_VALUE = Parameter(allow_leading_hyphen=True, metavar="X")


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _flag_field(name: str) -> tuple[str, Any, None]:
    declared = PARAMETERS[name]
    flag = Parameter(
        name=flag_of(name),
        alias=[flag_of(alias) for alias in declared.aliases[:1]],
        help=declared.help,
        group=_CLUSTER if declared.kinds == CLUSTER else _RATES,
    )
    return name, Annotated[str | None, _VALUE, flag], None


_ParameterFlags: Any = dataclasses.make_dataclass(
    "_ParameterFlags", map(_flag_field, parameters_of(FARM + CLUSTER)), kw_only=True
)


@Parameter(name="*", group=_MODEL)
@dataclasses.dataclass(kw_only=True)
class ModelFlags(_ParameterFlags):
    model: str | None = None
    """I, II, III or IV of the paper. The default is IV."""
    routing: str | None = None
    """shortest, prefer-working, avoid-failed or health-checked, in place of the model's."""
    repair: str | None = None
    """own, super, crew or technicians, in place of the model's."""
    service_shape: str | None = None
    """Any other law of job sizes: erlang:3, or a phase-type law as '[[1,0],[[-3,1],[0,-2]]]'."""
    repair_shape: str | None = None
    """The same for repair times."""
    on_failure: str | None = None
    """keep, the default; or drop, if a server that fails loses its jobs."""
    balancer: Annotated[str | None, Parameter(group=_CLUSTER)] = None
    """shortest, the default; distinct, least_connections, round_robin or shared_queue."""
    proxies: Annotated[str | None, _VALUE, Parameter(group=_CLUSTER)] = None
    """How many balancers there are, each counting only its own jobs. It is only simulated."""
    buffer: Annotated[str | None, _VALUE] = None
    """The most jobs that a server holds, those in service included."""
    batch_size: Annotated[str | None, _VALUE] = None
    """How many jobs arrive together and join one server; 1 by default."""
    service_batch: Annotated[str | None, _VALUE] = None
    """How many jobs one service takes away; 1 by default."""
    cycle: Words = None
    """NAME=X,Y,...: values that split the period evenly, as technicians=0,3,1."""
    period: Annotated[str | None, _VALUE] = None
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
        return given(**{name: getattr(self, name) for name in parameters_of(FARM + CLUSTER)})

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


@Parameter(name="*", group=_LOGS)
@dataclasses.dataclass(kw_only=True)
class LogFlags:
    columns: Annotated[Words, Parameter(alias="--column")] = None
    """ROLE=HEADING, for columns that do not have their usual names."""
    time_unit: str | None = None
    """Of times that are plain numbers, as d. Those since 1970 need none."""
    duration_unit: str | None = None
    """Of durations that are plain numbers, as ms."""
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    """How to read 01/02/2024, if the file cannot tell."""
    rate_unit: str | None = None
    """Of --rates: as /s, or count for each interval, or total so far."""
    date_format: str | None = None
    """As '%y/%m/%d %H:%M', for dates that are not known or not clear."""
    decimal: str | None = None
    """A point or a comma, if the file cannot tell."""
    log_format: str | None = None
    """NGINX's own directive, if that is not the usual one."""
    rows: str | None = None
    """outages, events, polls or jobs, if the file cannot tell."""
    window: tuple[str, str] | None = None
    """The first and the last time for which the incident log was kept."""
    events: Words = None
    """down=WORD up=WORD, if the events do not have their usual words."""

    def options(self) -> dict[str, Any]:
        columns = pairs_in("columns", self.columns, "arrival=TIMESTAMP")
        events = pairs_in("events", self.events, "down=FAILED up=OK")
        return given(**vars(self) | {"columns": columns, "events": events})


def pairs_in(flag: str, texts: list[str] | None, example: str) -> dict[str, str] | None:
    pairs = {}
    for text in (part for typed in texts or () for part in re.split(r",(?=[\w-]+=)", typed)):
        name, equals, value = text.partition("=")
        if not equals or name.strip() in pairs:
            raise InputError(f"--{flag} {text!r} is not valid: give each once, as {example}.")
        pairs[name.strip()] = value
    return pairs or None


def number(name: str, text: str) -> float:
    """For a share it may be a percentage."""
    if name in PARAMETERS and is_share(name) and units.is_percentage(text):
        return units.as_share(name, text)
    try:
        return float(text)
    except ValueError:
        raise InputError.of(name, repr(text), "is not valid: pass a number, such as 4.5.") from None


def count_in(name: str, text: str) -> float:
    """An `int` if it is whole, so that a message shows it as it was typed."""
    return int(value) if (value := number(name, text)).is_integer() else value


def given(**options: Any) -> dict[str, Any]:
    """Those that have a flag. The library has the defaults of the others."""
    return {name: value for name, value in options.items() if value is not None}


def flat_name(text: str) -> str:
    """The library's name for what was typed: `repair-rate` and `beta` are `repair_rate`."""
    if "(" in text:  # a tail, in whose time a minus sign is one
        return text.strip()
    text = text.strip().replace("-", "_")
    return next((name for name, x in PARAMETERS.items() if text in x.aliases), text)


def measure_names(texts: list[str] | None) -> list[str] | None:
    """Those of `--measures`, which commas may join."""
    return [flat_name(name) for text in texts or () for name in text.split(",")] or None
