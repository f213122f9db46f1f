"""Sweeps of farms with a buffer, health checks or technicians, beside CasADi."""

import casadi as ca
import numpy as np

import mfjax as mf
from benchmarks import peers
from benchmarks.farms import BUFFER, IDLE_FAILURES, WITH_OPTIONS
from benchmarks.gradients import columns
from benchmarks.measure import NAMES, agree, timed, workload
from mfjax.core.display import Table

POINTS, PEER_POINTS = 2**19, 2**13


def with_buffer(x, p):
    """To cut the state off is to give it a buffer."""
    return peers.drift(x, p, ca.vertcat, ca.fmax)


def with_technicians(x, p):
    """While some are spare, that is Model III; the sixth parameter has no effect."""
    return peers.drift(x, [*ca.vertsplit(p)[:5], 1], ca.vertcat, ca.fmax)


def with_health_checks(x, p):
    """A failure, busy or idle, drops the server's jobs. The last entry is the share down."""
    lam, mu, alpha, beta, d1, d2 = ca.vertsplit(p)
    w, down = x[:-1], x[-1]
    reached = ca.fmax(ca.vertcat(1 - down, w) / (1 - down), 1e-300) ** d1
    jobs = lam * (reached[:-1] - reached[1:]) - mu * (w - ca.vertcat(w[1:], 0)) - alpha * w
    failures = alpha * w[0] + IDLE_FAILURES * (1 - down - w[0])
    return ca.vertcat(jobs, failures - beta * (1 - (1 - down) ** d2))


PEERS = {  # the peer's equations, the size of its state, and the part that is jobs
    "a buffer of 6": (with_buffer, 2 * BUFFER, None),
    "health checks": (with_health_checks, 13, 12),
    "technicians": (with_technicians, 40, None),
}


def run():
    points, rows = workload(POINTS), []
    table = np.column_stack(list(points.values()))[:PEER_POINTS]
    for name, model in WITH_OPTIONS.items():
        varied = {key: x for key, x in points.items() if key in model.parameters}
        asked = {"measures": ["mean_queue"], "gradients": [*varied], "progress": False}
        data, first, ours = timed(lambda: mf.sweep(model, points=varied, **asked))  # noqa: B023
        peer = peers.casadi_solver(PEER_POINTS, *PEERS[name])
        theirs, _, seconds = timed(lambda: peer(table))  # noqa: B023
        found = columns(data)[:PEER_POINTS]
        theirs = theirs[:, [0, *(1 + NAMES.index(key) for key in varied)]]
        error = max(agree(name, theirs[:, s], found[:, s], 1e-8) for s in (np.s_[:1], np.s_[1:]))
        each = np.array([ours / POINTS, seconds / PEER_POINTS]) * 1e6
        rows.append([name, *each, each[1] / each[0], first - ours, error])
    yield Table(["sweep", "µs a point", "CasADi", "ratio", "compile s", "error"], rows, 3)
