"""The `mfjax` command: its subcommands and its help."""

from collections.abc import Sequence

from cyclopts import App, Parameter

import mfjax
from mfjax.cli import continuation, fit, optimize, paper, simulate, solve, sweep
from mfjax.cli.runtime import collect_garbage_rarely, exit_code
from mfjax.cli.wording import CommandLine

app = App(
    name="mfjax",
    version=mfjax.__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
    help_format="plaintext",  # Markdown would pad the examples, so that they could not be pasted
    help=r"""Response times, availability and sizing for load-balanced servers that fail.

For example:

    mfjax solve --servers 12 --slots 8 --balancer leastconn \
        --traffic 1750/s --service-time 50ms --mtbf 30d --mttr 4h
    mfjax solve --model IV --arrival-rate 5 --d1 2
    mfjax optimize --minimize repair_rate --vary repair_rate=1:40 \
        --require 'availability>=0.95'
    mfjax sweep --arrival-rate 1:7:50 --d1 1,2,3 --output sweep.csv
    mfjax simulate --servers 20

`mfjax fit` makes a model file from your logs, which the other commands take.
Each command has more in its own --help. The exit code is 2 for bad input,
and 1 if there is no equilibrium or no feasible design.
""",
)
for module in solve, optimize, sweep, continuation, simulate, fit, paper:
    app.command(getattr(module, module.__name__.rpartition(".")[2]))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    if arguments is None:
        collect_garbage_rarely()
    return exit_code(app, arguments, CommandLine())
