"""`mfjax paper`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import mfjax as mf
from mfjax.cli.runtime import start_jax
from mfjax.io.paths import check_output, replacing


def paper(
    *,
    output: Annotated[Path, Parameter(alias="-o")] = Path("paper-figures"),
    overwrite: bool = False,
) -> None:
    """Redraw the paper's Figures 3 to 9: as printed, as described and as simulated.

    For example:

        mfjax paper --output figures

    Args:
        output: The folder for a PNG and a CSV of each figure; paper-figures by default.
        overwrite: Replace those that exist.
    """
    start_jax()
    from mfjax.core.display import progress_bar
    from mfjax.report.paper import figure
    from mfjax.verbs.paper import EXAMPLES, tables

    output.mkdir(parents=True, exist_ok=True)
    paths = {
        example: [
            check_output(output / f"figure-{example.figure}.{x}", overwrite) for x in ("csv", "png")
        ]
        for example in EXAMPLES
    }
    with progress_bar("solving and simulating", None) as report:
        results = tables(report)
    for example, table in results.items():
        numbers, picture = paths[example]
        with replacing(numbers, overwrite) as scratch:
            table.to_csv(scratch, index=False)
        mf.plot.save(figure(example, table), picture, overwrite)
        print(f"Figure {example.figure}, {example.measure}: {picture} and {numbers}")
