"""Time to an optimum, beside SLSQP over a SciPy solve; and the cost of a fleet."""

import jax
import numpy as np
from scipy import optimize

import mfjax as mf
from benchmarks.measure import agree, fresh_process, timed
from benchmarks.peers import scipy_state
from mfjax.core.display import Table

MODEL = mf.paper_model("IV")


def spent(m, eq):
    return m.service_rate + m.repair_rate / 2


def split_budget():
    vary = {"service_rate": (1, 40), "repair_rate": (1, 40)}
    best = mf.optimize(
        MODEL, minimize="mean_queue", vary=vary, subject_to=[mf.at_most(spent, 12)], throw=True
    )
    return np.array(list(best.parameters.values()))


def split_budget_by_slsqp():
    return optimize.minimize(
        lambda x: scipy_state([5, x[0], 2, x[1], 2, 2]).sum(),
        [9, 5],
        method="SLSQP",
        bounds=[(1, 40)] * 2,
        constraints={"type": "ineq", "fun": lambda x: 12 - x[0] - x[1] / 2},
        options={"ftol": 1e-12},
    ).x


def run():
    ours, _, compiled = timed(split_budget, 50)
    theirs, _, peer = timed(split_budget_by_slsqp)
    agree("SLSQP", [theirs], [ours], 1e-5)
    cold = fresh_process("-c", "from benchmarks.design import *; split_budget()")[0]
    rows = [["SLSQP over SciPy root", peer, 1], ["optimize, compiled", compiled, peer / compiled]]
    yield Table(
        ["budget split", "seconds", "x SLSQP"],
        [*rows, ["optimize, new process", cold, peer / cold]],
        3,
    )

    def queue(fleet):
        return mf.equilibrium(fleet, levels=32, throw=False).mean_queue

    rows = []
    for classes in 10, 100, 1000:
        random = np.random.default_rng(0)
        rates = random.uniform(6, 14, classes), random.uniform(0.5, 3, classes), 5
        fleet = mf.Fleet(5, *rates, share=np.full(classes, 1 / classes))
        solve, slope = (
            timed(jax.tree_util.Partial(jax.jit(f), fleet), 3)[2]
            for f in (queue, jax.value_and_grad(queue))
        )
        rows.append([f"{classes} classes", solve, slope / solve])
    yield Table(["fleet at 32 levels", "seconds", "solves in a gradient"], rows, 3)
