"""In both precisions, the verbs give on an accelerator what they give on the CPU in float64."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from hardware import ACCELERATOR, CPU, needs_accelerator
from support import close

import mfjax as mf
from examples.epidemic import Epidemic

pytestmark = needs_accelerator

# Two devices round differently, and so an integrator may take other steps on each.
TOLERANCES = {"float32": 2e-3, "float64": 1e-6}


class Case(NamedTuple):
    """A model, a measure of it, and a parameter that raises the measure."""

    model: mf.Model
    measure: str
    parameter: str


FARM = mf.paper_model("IV", buffer=6, idle_failure_rate=0.5, service_shape=mf.Hyperexponential(4))
CLUSTER = mf.Cluster(50, mtbf=5000, mttr=160, technicians=3, traffic=30, service_time=1)
CASES = {
    **{
        f"Model {name}": Case(mf.paper_model(name), "mean_queue", "arrival_rate")
        for name in ("I", "II", "III", "IV")
    },
    "a farm with options": Case(FARM, "mean_queue", "arrival_rate"),
    "a cluster": Case(CLUSTER, "mean_queue", "traffic"),
    "a user's model": Case(Epidemic(3, 1, 0.5, 0), "infected", "contact"),
}

# A direct call computes in float64 whatever JAX is set to, so the first three go under `jit`.


def equilibrium(case, precision):
    def solve(model):
        return mf.equilibrium(model, throw=False).measures[case.measure]

    return jax.jit(solve)(case.model)


def sensitivities(case, precision):
    def elasticities(model):
        table = mf.sensitivities(model, measures=[case.measure], throw=False).elasticity
        return jax.numpy.stack([*table[case.measure].values()])

    return jax.jit(elasticities)(case.model)


def trajectory(case, precision):
    def path(model):
        return mf.trajectory(model, np.array([0.5, 1, 5]), throw=False).measures[case.measure]

    return jax.jit(path)(case.model)


def sweep(case, precision):
    grid = {case.parameter: np.linspace(0.7, 1, 20) * case.model.parameters[case.parameter]}
    data = mf.sweep(
        case.model, grid, measures=[case.measure], gradients=[case.parameter], dtype=precision
    )
    return np.stack([data[case.measure], data[f"d_{case.measure}"].squeeze()])


def optimize(case, precision):
    """Find the largest value of the parameter at which the measure stays where it is now."""
    now = float(case.model.parameters[case.parameter])
    limit = float(mf.equilibrium(case.model).measures[case.measure])
    design = mf.optimize(
        case.model.replace(**{case.parameter: 0.8 * now}),
        maximize=case.parameter,
        vary={case.parameter: (0.7 * now, 1.1 * now)},
        subject_to=[mf.at_most(case.measure, limit)],
    )
    close(design.parameters[case.parameter], now, 1e-4)
    return design.parameters[case.parameter]


@pytest.mark.parametrize("verb", [equilibrium, sensitivities, trajectory, sweep, optimize])
@pytest.mark.parametrize("name", CASES)
def test_the_accelerator_agrees_with_the_cpu(name, verb):
    with jax.default_device(CPU):
        wanted = np.asarray(verb(CASES[name], "float64"))

    # A GPU must run the optimised programs that users get. Its stand-in can compile quickly.
    jax.config.update("jax_disable_most_optimizations", ACCELERATOR.platform == "cpu")
    for precision, tolerance in TOLERANCES.items():
        with jax.enable_x64(precision == "float64"), jax.default_device(ACCELERATOR):
            found = verb(CASES[name], precision)
        if isinstance(found, jax.Array):
            assert found.devices() == {ACCELERATOR}
            assert found.dtype == precision
        close(found, wanted, tolerance, atol=tolerance * 1e-2 * abs(wanted).max())
