"""Clusters: a compiled solve with its p99 at two sizes, and the sizing question from cold."""

from benchmarks.measure import fresh_process
from mfjax.display import Table

SOLVE = """
import jax, mfjax as mf
from benchmarks.measure import timed
web = mf.Cluster({0}, "30d", "4h", traffic="{1}/s", service_time="12ms", failure_scv={2})
p99 = jax.jit(lambda m: mf.equilibrium(m, throw=False).response_time_quantile(0.99))
value, first, later = timed(lambda: p99(web), 11)
print(1e3 * value, first, later)
"""
SIZING = """
optimize --traffic 12000/s --service-time 12ms --mtbf 30d --mttr 4h --minimize servers
--vary servers=100:400 --integer servers --require p99<=100ms
"""


def solves():
    for servers in 200, 100_000:
        for scv in None, 0.5:
            _, memory, (line,) = fresh_process("-c", SOLVE.format(servers, 60 * servers, scv))
            p99, first, later = map(float, line.split())
            yield [f"{servers:,} servers{', in waves' if scv else ''}", p99, later, first, memory]


def run():
    yield Table(["solve with p99", "p99, ms", "seconds", "compile s", "GB"], list(solves()), 3)
    seconds, memory, lines = fresh_process("-m", "mfjax", *SIZING.split())
    assert any(line.split()[:2] == ["servers", "167"] for line in lines)
    yield Table(["new process", "seconds", "GB"], [["the fewest servers", seconds, memory]], 3)
