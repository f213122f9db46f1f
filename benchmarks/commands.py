"""Whole commands and first calls, in a new process each, over the time to import JAX."""

import tempfile

import numpy as np

from benchmarks.measure import fresh_process
from mfjax.core.display import Table

ROUNDS = 3
WEB = "--traffic 1200{}/s --service-time 12ms --mtbf 30d --mttr 4h"
REPEATED = {
    "solve, Model IV": "solve --lambda 4.{}",
    "solve, its p99": "solve --lambda 4.{} --measures p99",
    "solve, a cluster": f"solve --servers 200 {WEB}",
    "optimize, its servers": f"optimize {WEB} --minimize servers --vary servers=100:400 "
    "--integer servers --require p99<=100ms",
    "optimize, Model IV": "optimize --minimize mean_queue --vary mu=1:40 beta=1:40 "
    "--price mu=1 beta=2 --budget 20.{}",
}
PREAMBLE = "import jax, numpy as np, mfjax as mf; model = mf.paper_model('IV');"
QUEUE = "lambda m: mf.trajectory(m, np.linspace(0, 5, 50)).mean_queue.mean()"
CALLS = {
    "the gradient of a p99": (
        "jax.value_and_grad(lambda m: mf.equilibrium(m).response_time_quantile(0.99))(model)"
    ),
    "its sensitivities": "mf.sensitivities(model, measures=['p99'])",
    "the ODE's equilibrium": "mf.equilibrium(model, method='ode')",
    "a trajectory": f"({QUEUE})(model)",
    "its gradient": f"jax.grad({QUEUE})(model)",
}


def importing():
    return fresh_process("-c", "import jax")[0]


def twice(line):
    """Seconds and GB with an empty cache, seconds with new values, and those of importing JAX."""
    with tempfile.TemporaryDirectory() as folder:
        before = importing()
        first, second = (
            fresh_process("-m", "mfjax", *line.format(i).split(), cache=f"{folder}/cache")
            for i in range(2)
        )
    return *first[:2], second[0], (before + importing()) / 2


def run():
    rounds = [[twice(line) for line in REPEATED.values()] for _ in range(ROUNDS)]
    unit = np.median(np.array(rounds)[..., -1])
    rows = [
        [name, first, first / unit, second / unit, memory]
        for name, (first, memory, second, _) in zip(REPEATED, np.median(rounds, 0), strict=True)
    ]
    yield Table([f"import jax: {unit:.2f} s", "first, s", "first", "second", "GB"], rows, 3)

    runs = {name: fresh_process("-c", PREAMBLE + call) for name, call in CALLS.items()}
    runs["mfjax --help"] = fresh_process("-m", "mfjax", "--help")
    rows = [[name, seconds, seconds / unit, memory] for name, (seconds, memory, _) in runs.items()]
    yield Table(["in Python", "seconds", "x importing JAX", "GB"], rows, 3)
