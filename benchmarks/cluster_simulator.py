"""Simulated jobs a second for each balancer, beside the event loop that mfjax once ran in XLA.

That loop is taken from the project's history, so this section needs a git checkout. Each simulator
runs in a process of its own.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import agree
from mfjax.core.display import Table

ROOT = Path(__file__).parents[1]
LAST_WITH_XLA_LOOP = "1a07876"

CLUSTER = "mf.Cluster(n, slots=8, balancer=balancer, traffic=7.2 * n, service_time=1)"
RATES = f"""
import json, time, warnings
import mfjax as mf

warnings.simplefilter("ignore")
JOBS, REPLICATIONS, rows = 2 * 10**7, 8, []
for n in 12, 2000:
    for balancer in "shortest", "distinct", "least_connections", "round_robin", "shared_queue":
        cluster, seconds = {CLUSTER}, []
        for jobs in JOBS / 100, JOBS, JOBS:
            horizon, start = jobs / REPLICATIONS / cluster.traffic, time.perf_counter()
            run = mf.simulate(cluster, horizon=horizon, warmup=0, replications=REPLICATIONS)
            seconds.append(time.perf_counter() - start)
        rows.append([balancer, n, JOBS / min(seconds[1:]), float(run.mean_response_time)])
print(json.dumps(rows))
"""
CALLS = f"""
import json, time
import mfjax as mf

n, balancer, seconds = 12, "shortest", []
for _ in range(2):
    start = time.perf_counter()
    mf.simulate({CLUSTER})
    seconds.append(time.perf_counter() - start)
print(json.dumps(seconds))
"""


def output_of(script, folder, **environment):
    """Run a script on the package that is in a folder, and return what it prints as JSON."""
    environment = os.environ | {"PYTHONPATH": str(folder)} | environment
    command = [sys.executable, "-c", script]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def import_time():
    start = time.perf_counter()
    subprocess.check_call([sys.executable, "-c", "import jax"])
    return time.perf_counter() - start


def run():
    with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as cache:
        archive = subprocess.check_output(["git", "archive", LAST_WITH_XLA_LOOP, "mfjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)

        rows = [
            ["numba, with an empty cache", *output_of(CALLS, ROOT, NUMBA_CACHE_DIR=cache)],
            ["numba, in a later process", *output_of(CALLS, ROOT, NUMBA_CACHE_DIR=cache)],
            ["the loop in XLA", *output_of(CALLS, old)],
        ]
        heading = f"a new process; JAX imports in {import_time():.1f} s"
        yield Table([heading, "first call, s", "second, s"], rows, 3)

        rows = []
        ours, theirs = output_of(RATES, ROOT, NUMBA_CACHE_DIR=cache), output_of(RATES, old)
        for (balancer, n, rate, mean), (*_, their_rate, their_mean) in zip(
            ours, theirs, strict=True
        ):
            agree(balancer, [their_mean], [mean], 0.02)
            rows.append(
                [f"{balancer}, {n:,} servers", rate / 1e6, their_rate / 1e6, rate / their_rate]
            )
        yield Table(["million jobs a second", "numba", "XLA", "ratio"], rows, 3)
