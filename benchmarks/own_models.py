"""Users' own models beside CasADi and plain diffrax: sweeps, `vmap`, depth and the first call."""

import casadi as ca
import jax
import numpy as np

import mfjax as mf
from benchmarks import peers
from benchmarks.measure import agree, fresh_process, timed
from benchmarks.typed_models import CASES, JAX, Library, model_iv, queues, retries
from mfjax.core.display import Table

CASADI = Library(ca.vertcat, ca.fmax, ca.sum1, lambda matrix, x: ca.DM(matrix) @ x)
MANY, FEW, PEER_POINTS, BATCH = 2**20, 100, 2**13, 512


def as_table(points):
    return np.column_stack(list(points.values()))


def checked(name, theirs, ours):
    return max(agree(name, theirs[:, s], ours[: len(theirs), s], 1e-8) for s in ([0], np.s_[1:]))


def sweep_beside_casadi(name, case, count):
    """Return the µs a point of mfjax, their ratio to CasADi's, and the largest difference."""
    model, points = case.model(), case.points(count)
    data, _, ours = timed(lambda: mf.sweep(model, points=points, gradients=True, progress=False), 3)
    rows = as_table(points)[:PEER_POINTS]
    # From the start of the epidemic, CasADi would find a root that is negative.
    guess = (
        np.full(len(case.start) - 1, 1 / len(case.start)) if case.conserves_its_sum else case.start
    )
    peer = peers.casadi_roots(*case.for_peers(CASADI), guess, rows.shape[1], len(rows))
    theirs, _, seconds = timed(lambda: peer(rows))
    error = checked(name, theirs, np.column_stack([data["size"], data["d_size"]]))
    return ours / count * 1e6, seconds / len(rows) / (ours / count), error


def batched(model):
    return jax.jit(jax.vmap(jax.value_and_grad(lambda p: mf.equilibrium(model.replace(**p)).size)))


def vmap_beside_diffrax(name, case):
    function, points = batched(case.model()), jax.device_put(case.points(BATCH))
    (values, slopes), first, ours = timed(lambda: function(points), 3)
    start = case.start[:-1] if case.conserves_its_sum else case.start
    peer, rows = peers.diffrax_roots(*case.for_peers(JAX), start), as_table(case.points(BATCH))
    theirs, _, seconds = timed(lambda: peer(rows), 2)
    error = checked(name, theirs, np.column_stack([values, *map(slopes.get, case.names())]))
    return ours / BATCH * 1e6, seconds / ours, first - ours, error


def first_sweep(name, count):
    """Return the seconds and the peak gigabytes of a new process that sweeps the model once."""
    script = (
        f"from benchmarks.typed_models import *; case = CASES[{name!r}];"
        f"mf.sweep(case.model(), points=case.points({count}), gradients=True)"
    )
    return fresh_process("-c", script)[:2]


def by_depth(equations, ranges, sizes):
    """Return the milliseconds of one compiled solve with its gradient, for each size of state."""
    times = []
    for size in sizes:
        function = jax.jit(jax.value_and_grad(lambda model: mf.equilibrium(model).size))
        model = queues(equations, size, ranges).model()
        times.append(timed(lambda: function(model))[2] * 1e3)  # noqa: B023
    return times


def run():
    rows = []
    for name, case in CASES.items():
        *many, error = sweep_beside_casadi(name, case, MANY)
        each, ratio, _ = sweep_beside_casadi(name, case, FEW)
        rows.append([name, *many, each * FEW / 1e3, ratio, error])
    headings = ["µs a point of a million", "x CasADi", "ms for 100", "x CasADi", "error"]
    yield Table(["sweep", *headings], rows, 3)

    rows = [[name, *vmap_beside_diffrax(name, case)] for name, case in CASES.items()]
    yield Table(["vmap", "µs a point", "x diffrax", "compile s", "error"], rows, 3)

    sizes, rows = (100, 1000, 10_000), []
    for name, case in CASES.items():
        if case.equations in (model_iv, retries):
            times = by_depth(case.equations, case.ranges, sizes)
            rows.append([name.partition(",")[0], *times, times[1] / times[0], times[2] / times[1]])
    yield Table(["ms of a solve", *(f"{n:,} states" for n in sizes), "ratio", "ratio"], rows, 3)

    rows = [[name, *first_sweep(name, FEW), *first_sweep(name, MANY)] for name in CASES]
    yield Table(["a new process", "100 points, s", "GB", "a million, s", "GB"], rows, 3)
