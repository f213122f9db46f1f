"""A branch with two folds, beside SciPy finding its points; and a cluster with retries."""

import jax
import numpy as np
from scipy import optimize

import mfjax as mf
from benchmarks.measure import agree, timed
from examples.tipping_point import Retrying
from mfjax.core.display import Table


def by_scipy(model, branch):
    """Each point from the last, at the mean queue that mfjax came to."""
    field = jax.jit(lambda z: model.assign({"arrival_rate": z[-1]}).vector_field(z[:-1]))
    points = [np.append(branch.state[0], branch.values[0])]
    for queue in np.asarray(branch.mean_queue[1:]):

        def residual(z, queue=queue):
            return np.append(field(z), z[:-1].sum() - queue)

        found = optimize.root(residual, points[-1], tol=1e-10)
        if abs(found.fun).max() > 1e-9:  # the hybrid method stalls at a point or two
            found = optimize.root(residual, points[-1], method="lm", tol=1e-12)
        points.append(found.x)
    return np.array(points)[:, -1]


def run():
    model = Retrying(0.8, 10, 2)
    branch, first, later = timed(lambda: mf.continuation(model, "arrival_rate", (0.1, 1.2)))
    values, _, peer = timed(lambda: by_scipy(model, branch), 1)
    agree("SciPy", [values], [branch.values], 1e-7)
    rows = [[f"a branch of {len(values)} points", later, first, peer / later]]
    pods = mf.Cluster(8, slots=8, traffic=56, service_time=1, timeout=5, retries=2)
    _, first, later = timed(lambda: mf.equilibrium(pods).time_to_collapse)
    rows.append(["a cluster with retries", later, first, ""])
    yield Table(["job", "seconds", "compile s", "SciPy over that"], rows, 3)
