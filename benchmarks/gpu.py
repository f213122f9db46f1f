"""The sweeps of docs/performance.md, and one of a user's own model, on one GPU and on the CPU.

Without a GPU, set JAX_NUM_CPU_DEVICES=2: a second virtual device then stands in for one. That
shows that the benchmark runs, and nothing about speed.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import mfjax as mf
from benchmarks.clusters import SWEPT
from benchmarks.farms import HYPEREXPONENTIAL, WITH_OPTIONS
from benchmarks.measure import agree, timed, workload
from examples.epidemic import Epidemic
from mfjax.core.display import Table
from mfjax.core.runtime.batching import cores

# Two devices round differently, and so an integrator may take other steps on each.
TOLERANCES = {"float32": 2e-3, "float64": 1e-6}


class Case(NamedTuple):
    """A sweep of one measure, and by default of its gradient in every parameter."""

    model: mf.Model
    points: dict[str, np.ndarray]
    measure: str = "mean_queue"
    gradients: bool = True
    dtype: str = "float64"

    def solve_on(self, device):
        return mf.sweep(
            self.model,
            points=self.points,
            measures=[self.measure],
            gradients=self.gradients,
            dtype=self.dtype,
            device=device,
            progress=False,
        )

    def columns(self, data):
        """A row for each point, with the measure and then its gradient."""
        names = [self.measure, f"d_{self.measure}"] if self.gradients else [self.measure]
        return np.column_stack([data[name] for name in names])


def of_farm(model, size, dtype="float64"):
    points = {name: x for name, x in workload(size).items() if name in model.parameters}
    return Case(model, points, dtype=dtype)


def cases():
    """Yield each sweep with its name."""
    for dtype in "float64", "float32":
        yield f"Model IV, {dtype}", of_farm(mf.paper_model("IV"), 2**22, dtype)
    for name, model in WITH_OPTIONS.items():
        yield name, of_farm(model, 2**19)
    for name in "I", "IV":
        model = mf.paper_model(name, service_shape=HYPEREXPONENTIAL)
        yield f"Model {name}, hyperexponential", of_farm(model, 2**14)
    for name, cluster in SWEPT.items():
        points = {"traffic": np.linspace(0.7, 1, 2048) * cluster.traffic}
        yield f"p99 of {name}", Case(cluster, points, "p99", gradients=False)
    points = {"contact": np.linspace(2, 6, 2**12)}
    yield "examples/epidemic.py", Case(Epidemic(3, 1, 0.5, 0), points, "infected")


def compared(name, case, accelerator, cpu):
    """Time one sweep on both devices, and stop the run if they disagree."""
    found, first, on_accelerator = timed(partial(case.solve_on, accelerator), 3)
    wanted, _, on_cpu = timed(partial(case.solve_on, cpu), 3)
    error = agree(name, case.columns(found), case.columns(wanted), TOLERANCES[case.dtype])
    size = found["status"].size
    rates = size / on_accelerator, size / on_cpu
    return [name, f"{size:,}", *rates, on_cpu / on_accelerator, first - on_accelerator, error]


def run():
    cpu, accelerator = jax.devices("cpu")[0], jax.devices()[-1]
    if accelerator == cpu:
        yield "There is no GPU. Set JAX_NUM_CPU_DEVICES=2 to run against a virtual device."
        return
    kind = "a virtual device" if accelerator.platform == "cpu" else accelerator.device_kind
    yield f"Points a second on {kind}, and on {cores()} cores of the CPU."
    rows = [compared(name, case, accelerator, cpu) for name, case in cases()]
    yield Table(["sweep", "points", "GPU", "CPU", "ratio", "compile s", "error"], rows, 3)
