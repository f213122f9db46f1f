"""A sweep of Model IV with jobs that come in batches of 3, beside CasADi."""

import casadi as ca
import numpy as np

import mfjax as mf
from benchmarks import peers
from benchmarks.gradients import columns
from benchmarks.measure import agree, timed, workload
from mfjax.core.display import Table

SIZE, LEVELS = 3, 32
POINTS, PEER_POINTS = 2**17, 2**12


def with_batches(x, p):
    """A batch lifts a server into the tail at k if it held k - 3, k - 2 or k - 1 jobs."""
    without_arrivals = peers.drift(x, [0, *ca.vertsplit(p)[1:]], ca.vertcat, ca.fmax)
    batches = (peers.drift(x, p, ca.vertcat, ca.fmax) - without_arrivals) / SIZE

    def lifted(tail):
        return sum(ca.vertcat(ca.DM.zeros(i), tail[: LEVELS - i]) for i in range(SIZE))

    return without_arrivals + ca.vertcat(lifted(batches[:LEVELS]), lifted(batches[LEVELS:]))


def run():
    model, points = mf.paper_model("IV", batch_size=SIZE), workload(POINTS)
    asked = {"measures": ["mean_queue"], "gradients": True, "progress": False}
    data, first, ours = timed(lambda: mf.sweep(model, points=points, **asked), 2)
    peer = peers.casadi_solver(PEER_POINTS, with_batches, 2 * LEVELS)
    table = np.column_stack(list(points.values()))[:PEER_POINTS]
    theirs, _, seconds = timed(lambda: peer(table))
    found = columns(data)[:PEER_POINTS]
    error = max(agree("CasADi", theirs[:, s], found[:, s], 1e-8) for s in (np.s_[:1], np.s_[1:]))
    each = np.array([ours / POINTS, seconds / PEER_POINTS]) * 1e6
    row = ["batches of 3", *each, each[1] / each[0], first - ours, error]
    yield Table(["sweep", "µs a point", "CasADi", "ratio", "compile s", "error"], [row], 3)
