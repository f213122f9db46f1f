"""Whole commands, in a new process each."""

import tempfile

from benchmarks.measure import fresh_process
from mfjax.display import Table


def run():
    with tempfile.TemporaryDirectory() as folder:
        cache = f"{folder}/cache"
        rows = {
            "importing JAX alone": fresh_process("-c", "import jax"),
            "mfjax --help": fresh_process("-m", "mfjax", "--help"),
            "mfjax solve, first run": fresh_process("-m", "mfjax", "solve", cache=cache),
            "mfjax solve, second run": fresh_process("-m", "mfjax", "solve", cache=cache),
            "mfjax paper": fresh_process("-m", "mfjax", "paper", "--output", folder),
            "optimize/fleet_budget.py": fresh_process(
                "optimize/fleet_budget.py", "--plot", f"{folder}/f.png"
            ),
        }
    yield Table(
        ["command", "seconds", "peak GB"], [[name, *row[:2]] for name, row in rows.items()], 3
    )
