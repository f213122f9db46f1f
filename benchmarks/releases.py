"""First calls and the simulator, beside earlier releases from this repository's history."""

import contextlib
import subprocess
import tempfile

import numpy as np

from benchmarks import first_calls
from benchmarks.measure import agree, fresh_process
from mfjax.display import Table

FIRST, SECOND, ROUNDS = "ba31560", "969fa75", 3


def in_turn(name, folder):
    """[round, then and now, value and seconds]"""

    def once(path):
        *_, lines = fresh_process(first_calls.__file__, name, path=path)
        return [*map(float, lines[-1].split())]

    return np.array([[once(folder), once(None)] for _ in range(ROUNDS)])


@contextlib.contextmanager
def unpacked(release):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release, "mfjax"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def run():
    with unpacked(SECOND) as folder:
        rows = []
        for name in first_calls.FIRST:
            values, (then, now) = np.median(in_turn(name, folder), axis=0).T
            agree(SECOND, values[:1], values[1:], 1e-8)
            rows.append([name, then, now, now / then])
    yield Table(["first call, seconds", SECOND, "now", "ratio"], rows, 3)

    with unpacked(FIRST) as folder:
        rows = []
        for name in first_calls.SIMULATIONS:
            events, seconds = in_turn(name, folder).T
            then, now = np.median(events / seconds, axis=1) / 1e6
            rows.append([name, then, now, now / then])
    yield Table(["million events a second", FIRST, "now", "ratio"], rows, 3)
