"""The flags that scripts for `run_script` share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.options import flag_of, given
from mfjax.errors import InputError

PlotFile = Annotated[
    Path,
    Parameter(
        help="The picture to draw. One that exists is replaced.",
        validator=lambda _, path: mf.plot.check_path(path, overwrite=True),
    ),
]
"""The type of a script's flag for its plot. A bad path is refused before anything is solved."""


@Parameter(name="*")
@dataclasses.dataclass(frozen=True, kw_only=True)
class RateFlags:
    """A flag for each of the paper's rates, from `rates: mf.RateFlags = mf.RateFlags()`."""

    arrival_rate: float | None = None
    """Jobs per server and unit of time. Each rate is by default the paper's."""
    service_rate: float | None = None
    """Of a working server."""
    failure_rate: float | None = None
    """Of a busy server."""
    repair_rate: float | None = None
    """Repair capacity per server. A rate that the script chooses starts from its flag."""

    def farm(self, model: str = "IV", **own: Any) -> Any:
        """`paper_model` with these rates, and with the script's `own` values and options."""
        rates = given(**vars(self))
        for name in rates.keys() & own.keys():
            raise InputError(f"{flag_of(name)} does not apply: the script sets it. Leave it out.")
        return mf.paper_model(model, **rates, **own)
