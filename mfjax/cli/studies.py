"""The flags that scripts for `run_script` share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.options import flag_of, given
from mfjax.core.errors import InputError
from mfjax.core.public import public

PlotFile = Annotated[Path, Parameter(help="The picture to draw.")]
"""The type of a script's flag for its plot.

A bad path is refused before anything is solved. So is a file that the user names and that exists,
unless they add `--overwrite`. The script's default file is its own, and is replaced.
"""


def with_plots_checked(script: Callable[..., None]) -> Callable[..., None]:
    """Give a script that has a `PlotFile` the flag `--overwrite`, and check that path first."""
    signature = inspect.signature(script, eval_str=True)
    plots = [name for name, x in signature.parameters.items() if x.annotation == PlotFile]
    if not plots:
        return script
    has_own_flag = "overwrite" in signature.parameters

    @functools.wraps(script)
    def checked(*args: Any, **flags: Any) -> None:
        overwrite = False if has_own_flag else flags.pop("overwrite", False)
        given_flags = signature.bind(*args, **flags).arguments
        for name in plots:
            if name in given_flags:
                mf.plot.check_path(given_flags[name], given_flags.get("overwrite", overwrite))
        script(*args, **flags)

    if not has_own_flag:
        kind = Annotated[bool, Parameter(help="Replace the picture if it exists.", negative=())]
        flag = inspect.Parameter(
            "overwrite", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=kind
        )
        parameters = sorted([*signature.parameters.values(), flag], key=lambda x: x.kind)
        vars(checked)["__signature__"] = signature.replace(parameters=parameters)
        checked.__annotations__ = script.__annotations__ | {"overwrite": kind}
    return checked


@public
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
