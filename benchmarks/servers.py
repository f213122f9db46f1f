"""Real servers: the cost of depth, a sweep beside CasADi, and a percentile with its gradient."""

import casadi as ca
import jax
import numpy as np

import mfjax as mf
from benchmarks.farms import HYPEREXPONENTIAL, SCV
from benchmarks.gradients import columns
from benchmarks.measure import agree, timed, workload
from mfjax.core.display import Table
from mfjax.core.runtime.batching import cores

PEER_LEVELS, POINTS = 24, 2**14
FLEET = mf.Fleet(5, [6, 12], [3, 1], 5, share=[0.4, 0.6])


def drift(x, p, large_repairman):
    """Models IV and I with hyperexponential service. A column of `w` or `r` is a phase's tail."""
    lam, mu, alpha, beta, d1, d2, scv = ca.vertsplit(p)
    w, r = (ca.reshape(half, PEER_LEVELS, 2) for half in ca.vertsplit(x, 2 * PEER_LEVELS))
    tilt = ca.sqrt((scv - 1) / (scv + 1))
    chances = ca.horzcat(1 + tilt, 1 - tilt) / 2
    working, failed = ca.sum2(w), ca.sum2(r)

    def longer(tail):
        return ca.vertcat(tail[1:, :], 0 * tail[0, :])

    def by_phase(column):
        return ca.repmat(column, 1, 2)

    def best(upper, lower, d):
        """(upper^d - lower^d) / (upper - lower), kept finite where the two meet."""
        upper, lower = ca.fmax(upper, 0) + 1e-14, ca.fmax(lower, 0) + 1e-30
        return (upper**d - lower**d) / (upper - lower)

    working_before = ca.vertcat(1 - failed[0], working[:-1])
    failed_before = ca.vertcat(failed[0], failed[:-1])
    top, middle, bottom = working_before + failed_before, failed_before + working, working + failed
    if large_repairman:
        to_working, to_failed = best(top, middle, d1), best(middle, bottom, d1)
        # An expansion stands in where the difference of the two powers would cancel.
        gap, up = failed - longer(failed), 1 - (failed + longer(failed)) / 2
        exact = ((up + gap / 2) ** d2 - (up - gap / 2) ** d2) / ca.fmax(gap, 1e-5)
        speeds = ca.if_else(gap > 1e-5, exact, d2 * up ** (d2 - 1))
        repairs = ca.cumsum((by_phase(speeds) * (r - longer(r)))[::-1, :], 0)[::-1, :]
    else:
        to_working = to_failed = best(top, bottom, d1)
        repairs = r
    at_working = ca.vertcat((1 - top[1]) * chances, w[:-1, :] - w[1:, :])
    at_failed = ca.vertcat(0 * chances, r[:-1, :] - r[1:, :])
    served = mu * w * ca.repmat(2 * chances, PEER_LEVELS, 1)
    serving = longer(ca.sum2(served)) @ chances - served
    net = alpha * w - beta * repairs
    rates = (
        lam * by_phase(to_working) * at_working + serving - net,
        lam * by_phase(to_failed) * at_failed + net,
    )
    return ca.vertcat(*map(ca.vec, rates))


def casadi_solver(large_repairman):
    x, p, point = ca.SX.sym("x", 4 * PEER_LEVELS), ca.SX.sym("p", 7), ca.MX.sym("point", 7)
    field = ca.Function("field", [x, p], [drift(x, p, large_repairman)])
    root = ca.rootfinder("root", "fast_newton", field, {"abstol": 1e-10, "error_on_fail": False})
    start = np.outer([0.15, 0.15, 0.03, 0.03], 0.5 ** np.arange(PEER_LEVELS)).ravel()
    queue = ca.sum1(root(start, point))
    both = ca.Function("both", [point], [ca.vertcat(queue, ca.gradient(queue, point))])
    mapped = both.map(POINTS, "thread", cores())
    return lambda rows: mapped(rows.T).full().T


def sweeps():
    for name in "I", "IV":
        model = mf.paper_model(name, service_shape=HYPEREXPONENTIAL)
        points = workload(POINTS) | {"service_scv": np.full(POINTS, SCV)}
        rows, peer = np.column_stack(list(points.values())), casadi_solver(name == "IV")
        varied = {key: x for key, x in points.items() if key in model.parameters}
        options = {"measures": ["mean_queue"], "gradients": True, "progress": False}
        data, first, ours = timed(lambda: mf.sweep(model, points=varied, **options))  # noqa: B023
        theirs, _, seconds = timed(lambda: peer(rows), 3)  # noqa: B023
        found, theirs = columns(data), theirs[:, [0, *(1 + list(points).index(k) for k in varied)]]
        error = max(
            agree("CasADi", theirs[:, s], found[:, s], 1e-8) for s in (np.s_[:1], np.s_[1:])
        )
        yield [
            f"Model {name}",
            ours / POINTS * 1e6,
            seconds / POINTS * 1e6,
            seconds / ours,
            first - ours,
            error,
        ]


def depths():
    ways = {
        "a fleet": (FLEET, "levels"),
        "method='ode'": (mf.paper_model("IV"), "ode"),
        "hyperexponential service": (
            mf.paper_model("IV", service_shape=HYPEREXPONENTIAL),
            "levels",
        ),
    }
    for name, (model, method) in ways.items():
        times = []
        for levels in 100, 1000, 10_000:
            options = {"method": method, "levels": levels, "throw": False}
            queue = jax.jit(lambda m, options=options: mf.equilibrium(m, **options).mean_queue)
            times.append(timed(lambda: jax.value_and_grad(queue)(model))[2])  # noqa: B023
        yield [name, *(1e3 * time for time in times), times[1] / times[0], times[2] / times[1]]


def percentiles():
    p99 = jax.jit(
        jax.value_and_grad(lambda m: mf.equilibrium(m, throw=False).response_time_quantile(0.99))
    )
    for name in "I", "IV":
        for shape in None, HYPEREXPONENTIAL:
            model = jax.device_put(mf.paper_model(name, service_shape=shape))
            _, first, later = timed(lambda model=model: p99(model), 30)
            yield [f"Model {name}{', hyperexponential' if shape else ''}", 1e3 * later, first]


def run():
    yield Table(["sweep", "µs a point", "CasADi", "ratio", "compile s", "error"], list(sweeps()), 3)
    yield Table(
        ["with gradient, ms", "100 levels", "1,000", "10,000", "ratio", "ratio"], list(depths()), 3
    )
    yield Table(["p99 with gradient", "ms", "compile s"], list(percentiles()), 3)
