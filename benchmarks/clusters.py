"""Clusters: compiled solves with their p99, and sweeps beside the simulator."""

import warnings
from functools import partial

import numpy as np

import mfjax as mf
from benchmarks.measure import agree, fresh_process, timed
from mfjax.core.display import Table

SOLVE = """
import jax, mfjax as mf
from benchmarks.measure import timed
web = mf.Cluster({0}, "30d", "4h", traffic=f"{{60 * {0} * {1}}}/s", service_time="12ms")
web = web.replace(**{2})
p99 = jax.jit(lambda m: mf.equilibrium(m, throw=False).response_time_quantile(0.99))
value, first, later = timed(lambda: p99(web), 11)
print(1e3 * value, first, later)
"""
MODULATED = """
import jax, numpy as np, mfjax as mf
from benchmarks.measure import timed
pods = mf.Cluster(100, "30d", "4h", 2, traffic="1000/s", service_time="1s", slots=16)
ladder = np.diag(np.geomspace(0.01, 0.1, 7), 1) + np.diag(np.geomspace(0.02, 1, 7), -1)
rate = mf.ModulatedRate(np.geomspace(1, 4, 8), ladder - np.diag(ladder.sum(1)), in_seconds=True)
def week(peak):
    loads = peak * (0.55 + 0.3 * np.sin(np.arange(168) * np.pi / 12)) / 0.85
    return mf.Periodic(pods, "1 week", traffic=1600 * loads, technicians=[0, 3, 1] * 7)
model = {0}
p99 = jax.jit(lambda m: mf.equilibrium(m, throw=False).response_time_quantile(0.99))
value, first, later = timed(lambda: p99(model), 5)
print(value, later, first, p99.lower(model).compile().memory_analysis().temp_size_in_bytes / 1e9)
"""
MODULATIONS = {
    "bursts of eight states": "pods.replace(bursts=rate)",
    "a week of hours and shifts": "week(0.85)",
    "the same, overloaded each day": "week(1.1)",
}
SWEPT = {
    "12 servers of 8 slots": mf.Cluster(12, slots=8, traffic=81.6, service_time=1),
    "200 servers": mf.Cluster(200, traffic=144, service_time=1),
    "50 that fail": mf.Cluster(50, 5000, 160, 3, traffic=30, service_time=1),
}
CASES = [
    (200, {}),
    (200, {"failure_scv": 0.5}),
    (100_000, {}),
    (100_000, {"failure_scv": 0.5}),
    (200, {"slots": 1024}),
    (200, {"slots": 1024, "balancer": "round_robin"}),
]


def solves():
    for servers, options in CASES:
        script = SOLVE.format(servers, options.get("slots", 1), options)
        _, memory, (line,) = fresh_process("-c", script)
        p99, first, later = map(float, line.split())
        yield [f"{servers:,} servers {options or ''}", p99, later, first, memory]


def modulated_solves():
    for name, model in MODULATIONS.items():
        _, memory, (line,) = fresh_process("-c", MODULATED.format(model))
        yield [name, *map(float, line.split()), memory]


def swept(cluster, points=2048):
    """The simulation is the first of a doubling series that is `ok`, with its p99 within 1%."""
    grid = {"traffic": np.linspace(0.7, 1, points) * cluster.traffic}
    data, first, ours = timed(lambda: mf.sweep(cluster, grid, measures=["p99"], progress=False), 3)
    for horizon in 50 * 2.0 ** np.arange(16):
        simulate = partial(mf.simulate, cluster, horizon=horizon, progress=False)
        with warnings.catch_warnings(action="ignore"):
            run = simulate()
        if run.ok and run.half_width["p99"] < 0.01 * run.response_time_quantile(0.99):
            break
    agree("simulate", [run.response_time_quantile(0.99)], data["p99"].values[-1:], 0.03)
    theirs = timed(lambda: simulate().mean_queue, 1)[2]
    return 1e3 * ours / points, theirs, theirs * points / ours, first - ours


def run():
    yield Table(["solve with p99", "p99, ms", "seconds", "compile s", "GB"], list(solves()), 3)
    headings = "100 servers of 16 slots", "p99, s", "seconds", "compile s", "arrays, GB", "peak GB"
    yield Table([*headings], list(modulated_solves()), 3)
    headings = "a sweep of p99s", "ms a point", "simulating to 1%, s", "ratio", "compile s"
    yield Table([*headings], [[name, *swept(model)] for name, model in SWEPT.items()], 3)
