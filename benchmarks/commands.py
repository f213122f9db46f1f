"""Whole commands, in a new process each."""

import tempfile

import numpy as np

from benchmarks.measure import fresh_process
from mfjax.display import Table

ROUNDS = 7
REPEATED = {
    "solve": "--lambda 4.{}",
    "optimize": "--minimize mean_queue --vary mu=1:40 beta=1:40 --price mu=1 beta=2 --budget 20.{}",
}


def run():
    with tempfile.TemporaryDirectory() as folder:

        def command(name, number):
            flags = REPEATED[name].format(number).split()
            return fresh_process("-m", "mfjax", name, *flags, cache=f"{folder}/cache")[:2]

        rows = {f"mfjax {name}, first run": command(name, 0) for name in REPEATED}
        later = [
            [fresh_process("-c", "import jax")[:2], *(command(name, i + 1) for name in REPEATED)]
            for i in range(ROUNDS)
        ]
        importing, *repeated = np.median(later, axis=0)
        rows |= {f"mfjax {k}, new values": x for k, x in zip(REPEATED, repeated, strict=True)}
        rows |= {
            "importing JAX alone": importing,
            "mfjax --help": fresh_process("-m", "mfjax", "--help"),
            "mfjax paper": fresh_process("-m", "mfjax", "paper", "--output", folder),
            "optimize/fleet_budget.py": fresh_process(
                "optimize/fleet_budget.py", "--plot", f"{folder}/f.png"
            ),
        }
    cells = [[name, row[0], row[0] / importing[0], row[1]] for name, row in rows.items()]
    yield Table(["command", "seconds", "x importing JAX", "peak GB"], cells, 3)
