"""The `mfjax` command: its subcommands, and how errors become exit codes."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import mfjax
from mfjax.cli import optimize, paper, simulate, solve, sweep
from mfjax.errors import InputError, SolveError

app = App(
    name="mfjax",
    version=mfjax.__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
    help="""Mean-field models of server farms whose servers fail and get repaired.

For example:

    mfjax solve --model IV --arrival-rate 5 --d1 2
    mfjax optimize --minimize repair_rate --vary repair_rate=1:40 --require 'availability>=0.95'
    mfjax sweep --arrival-rate 1:7:50 --d1 1,2,3 --output sweep.csv
    mfjax simulate --servers 20
    mfjax paper

The exit code is 2 for bad input, and 1 if there is no equilibrium or no feasible design.
""",
)
for command in solve.solve, optimize.optimize, sweep.sweep, simulate.simulate, paper.paper:
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        # The cache only saves time, so one that cannot be used is not worth a word.
        warnings.filterwarnings("ignore", message=".*persistent compilation cache.*")
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (CycloptsError, InputError, ImportError, OSError, SolveError, MemoryError) as error:
            print(f"mfjax: {error}", file=sys.stderr)
            return 1 if isinstance(error, SolveError) else 2
        except KeyboardInterrupt:
            return 130
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"mfjax: note: {message}", file=sys.stderr)
