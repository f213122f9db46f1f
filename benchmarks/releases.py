"""First calls and the simulator, beside release 0.1.0. It comes from this repository's history."""

import subprocess
import tempfile

import numpy as np

from benchmarks import first_calls
from benchmarks.measure import agree, fresh_process
from mfjax.display import Table

RELEASE, ROUNDS = "ba31560", 3


def in_turn(name, folder):
    """[round, then and now, value and seconds]"""

    def once(path):
        *_, lines = fresh_process(first_calls.__file__, name, path=path)
        return [*map(float, lines[-1].split())]

    return np.array([[once(folder), once(None)] for _ in range(ROUNDS)])


def run():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "mfjax"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        rows = []
        for name in first_calls.FIRST:
            values, (then, now) = np.median(in_turn(name, folder), axis=0).T
            agree(RELEASE, values[:1], values[1:], 1e-8)
            rows.append([name, then, now, now / then])
        yield Table(["first call, seconds", RELEASE, "now", "ratio"], rows, 3)

        rows = []
        for name in first_calls.SIMULATIONS:
            events, seconds = in_turn(name, folder).T
            then, now = np.median(events / seconds, axis=1) / 1e6
            rows.append([name, then, now, now / then])
        yield Table(["million events a second", RELEASE, "now", "ratio"], rows, 3)
