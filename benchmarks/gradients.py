"""E[Q] and its gradient over many points: `equilibrium` under `vmap`, `sweep`, and the peers."""

import tempfile

import jax
import numpy as np

import mfjax as mf
from benchmarks import peers
from benchmarks.measure import NAMES, agree, fresh_process, timed, workload
from mfjax.core.display import Table

MODEL = mf.paper_model("IV")


def batched(size):
    points = jax.device_put(workload(size))
    function = jax.jit(
        jax.vmap(jax.value_and_grad(lambda p: mf.equilibrium(MODEL.replace(**p)).mean_queue))
    )
    return lambda: function(points)


def swept(points, measure="mean_queue", **options):
    varied = {name: x for name, x in points.items() if name not in ("service_rate", "failure_rate")}
    return mf.sweep(
        MODEL, points=varied, measures=[measure], gradients=True, progress=False, **options
    )


def columns(data):
    return np.column_stack([data["mean_queue"], data["d_mean_queue"]])


def run(plot=None):
    points = workload(2**20)
    rows, truth = np.column_stack([points[name] for name in NAMES]), None
    casadi = peers.casadi_solver(2**14)

    def from_vmap(result):
        return np.column_stack([result[0], *(result[1][name] for name in NAMES)])

    ways = {
        "mfjax sweep": (lambda: swept(points), columns, 1e-8),
        "mfjax jit(vmap(value_and_grad))": (batched(2**14), from_vmap, 1e-8),
        "CasADi fast_newton": (lambda: casadi(rows[: 2**14]), np.asarray, 1e-8),
        "plain diffrax": (lambda: peers.diffrax_solver(rows[:256]), np.asarray, 1e-8),
        "SciPy root, differences": (lambda: peers.scipy_solver(rows[:32]), np.asarray, 1e-5),
        "mfjax sweep, float32": (lambda: swept(points, dtype="float32"), columns, 1e-4),
    }
    results = {}
    for name, (function, as_array, tolerance) in ways.items():
        result, first, later = timed(function)
        found = as_array(result)
        truth = found if truth is None else truth
        error = max(
            agree(name, found[:, s], truth[: len(found), s], tolerance)
            for s in (np.s_[:1], np.s_[1:])
        )
        results[name] = len(found), later / len(found) * 1e6, max(first - later, 0), error
    peer = results["CasADi fast_newton"][1]
    headings = ["way", "points", "µs a point", "x CasADi", "compile s", "error"]
    yield Table(
        headings, [[k, f"{n:,}", t, peer / t, c, e] for k, (n, t, c, e) in results.items()], 3
    )
    if plot:
        _draw({name: 1e6 / row[1] for name, row in results.items()}, plot)

    yield Table(["the p99 with its gradient", "value"], list(_percentile(peer)), 3)

    base = timed(lambda: swept(points))[2]
    hard = {name: x.copy() for name, x in points.items()}
    for name, value in {"arrival_rate": 6.425, "repair_rate": 5, "d1": 1, "d2": 1}.items():
        hard[name][2**19] = value
    more = workload(10 * 2**20)
    prefix = "from benchmarks.gradients import *;"
    with tempfile.TemporaryDirectory() as folder:
        stream = f"{prefix} swept(workload(10**7), store={folder + '/big.zarr'!r})"
        yield Table(
            ["scaling", "value"],
            [
                [
                    "time with one point of 90,000 levels, over without",
                    timed(lambda: swept(hard))[2] / base,
                ],
                [
                    "time of ten times the points, over once",
                    timed(lambda: swept(more), 2)[2] / base,
                ],
                [
                    "peak GB: vmap of 16,384 points",
                    fresh_process("-c", f"{prefix} batched(2**14)()")[1],
                ],
                ["peak GB: 10^7 points into a store", fresh_process("-c", stream)[1]],
            ],
            3,
        )


def _percentile(casadi_microseconds):
    """Time a sweep of the p99. Its check is single solves, which cut the chain of a job later."""
    points = workload(2**14)
    data, first, later = timed(lambda: swept(points, measure="p99"), 3)
    alone = jax.value_and_grad(
        lambda p: mf.equilibrium(MODEL.replace(**p)).response_time_quantile(0.99)
    )
    solved = [alone({name: x[i] for name, x in points.items()}) for i in range(32)]
    wanted = np.array([[value, *map(slopes.get, NAMES)] for value, slopes in solved])
    found = np.column_stack([data["p99"], data["d_p99"]])[:32]
    yield "µs a point", later / 2**14 * 1e6
    yield "over CasADi's time for the mean", later / 2**14 * 1e6 / casadi_microseconds
    yield "compile s", first - later
    yield "error", agree("the sweep of the p99", found, wanted, 1e-8)


def _draw(rates, path):
    import matplotlib.pyplot as plt

    rates = dict(sorted(rates.items(), key=lambda item: item[1]))
    figure, ax = plt.subplots(figsize=(7.5, 3), layout="constrained")
    bars = ax.barh(
        list(rates), list(rates.values()), color=["C0" if "mfjax" in k else "0.6" for k in rates]
    )
    ax.bar_label(bars, [f"{float(f'{rate:.2g}'):,.0f}" for rate in rates.values()], padding=3)
    ax.set(
        xscale="log", xlabel="points a second, with gradients", xlim=(10, 30 * max(rates.values()))
    )
    mf.plot.save(figure, path, overwrite=True)
