"""`fit` on large synthetic logs, in a new process, beside pandas reading the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import fresh_process
from mfjax.core.display import Table

PIECE, SERVERS = 10**6, 100_000
FIT = """
import time, warnings, mfjax as mf
fit, start = mf.fit, time.perf_counter()
with warnings.catch_warnings(action="ignore"):
    found = fit(servers={servers}, {log}={path!r}, replay=False)
print(time.perf_counter() - start, found.model.{parameter})
"""
PEER = """
import time, pandas as pd
start = time.perf_counter()
pd.read_csv({path!r}, parse_dates={dates}, date_format="ISO8601")
print(time.perf_counter() - start)
"""
LINES = {  # of the time, its milliseconds, and the duration in milliseconds and in seconds
    "HAProxy": "10.0.0.1:4000 [{0:%d/%b/%Y:%H:%M:%S}.{1:03}] in app/s1 0/0/0/{2}/{2} 200 512 - - "
    '---- 9/9/9/1/0 0/0 "GET /items/{1} HTTP/1.1"',
    "NGINX": '10.0.0.1 - - [{0:%d/%b/%Y:%H:%M:%S} +0000] "GET /items/{1} HTTP/1.1" 200 512 "-" '
    '"curl/8.5" rt={3:.3f} urt="{3:.3f}"',
    "Envoy": '[{0:%Y-%m-%dT%H:%M:%S}.{1:03}Z] "GET /items/{1} HTTP/2" 200 - 0 512 {2} {2} "-" '
    '"curl/8.5" "id" "app" "10.0.0.2:80"',
}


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


def of_a_balancer(name, line):
    random = np.random.default_rng(0)
    times = pd.to_datetime(1.7e9 + random.exponential(1e-3, PIECE).cumsum(), unit="s")
    sizes = random.geometric(1 / 12, PIECE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "access.log")
        rows = zip(times.to_pydatetime(), times.microsecond // 1000, sizes, strict=True)
        path.write_text("".join(line.format(*row, row[2] / 1000) + "\n" for row in rows))
        script = FIT.format(servers=20, log="jobs", path=str(path), parameter="service_time")
        _, memory, (printed,) = fresh_process("-c", script)
    seconds, value = map(float, printed.split())
    assert abs(value / 0.012 - 1) < 0.01
    return [f"{PIECE:,} lines of {name}", seconds, memory, ""]


def run():
    rows = [
        *measured(jobs, ["timestamp"], "service_time", 0.012),
        *measured(incidents, ["start", "end"], "mttr", 3600),
        *(of_a_balancer(*item) for item in LINES.items()),
    ]
    yield Table(["fit", "seconds", "GB", "over pandas.read_csv"], rows, 3)
