"""`fit` on large synthetic logs, in a new process, beside pandas reading the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import fresh_process
from mfjax.display import Table

PIECE, SERVERS = 10**6, 100_000
FIT = """
import time, warnings, mfjax as mf
fit, start = mf.fit, time.perf_counter()
with warnings.catch_warnings(action="ignore"):
    found = fit(servers={servers}, {log}={path!r})
print(time.perf_counter() - start, found.model.{parameter})
"""
PEER = """
import time, pandas as pd
start = time.perf_counter()
pd.read_csv({path!r}, parse_dates={dates}, date_format="ISO8601")
print(time.perf_counter() - start)
"""


def dated(seconds, unit):
    return np.datetime_as_string((1e3 * (1.7e9 + seconds)).astype("M8[ms]"), unit)


def jobs(random, number):
    arrivals = 100 * (number + np.sort(random.random(PIECE)))
    return {"timestamp": dated(arrivals, "ms"), "duration_ms": random.gamma(2, 6, PIECE).round(2)}


def incidents(random, number):
    starts = 2e7 * (number + np.sort(random.random(PIECE)))
    ends = starts + random.exponential(3600, PIECE)
    servers = random.integers(SERVERS, size=PIECE)
    return {"server": servers, "start": dated(starts, "s"), "end": dated(ends, "s")}


def measured(make, dates, parameter, wanted):
    random, log = np.random.default_rng(0), make.__name__
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "log.csv"))
        for number in range(10):
            pd.DataFrame(make(random, number)).to_csv(
                path, mode="a", header=not number, index=False
            )
            if number in (0, 9):
                script = FIT.format(servers=SERVERS, log=log, path=path, parameter=parameter)
                _, memory, (line,) = fresh_process("-c", script)
                seconds, value = map(float, line.split())
                assert abs(value / wanted - 1) < 0.01
                (peer,) = fresh_process("-c", PEER.format(path=path, dates=dates))[2]
                yield [f"{(number + 1) * PIECE:,} {log}", seconds, memory, seconds / float(peer)]


def run():
    rows = [
        *measured(jobs, ["timestamp"], "service_time", 0.012),
        *measured(incidents, ["start", "end"], "mttr", 3600),
    ]
    yield Table(["fit", "seconds", "GB", "over pandas.read_csv"], rows, 3)
