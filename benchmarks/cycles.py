"""24 hourly repair rates beside CasADi with IPOPT; and a day of jobs of milliseconds from cold."""

import casadi as ca
import numpy as np

import mfjax as mf
from benchmarks.measure import agree, fresh_process, timed
from benchmarks.peers import LEVELS, drift
from mfjax.core.display import Table

HOURS, BUDGET, MOST = 24, 5, 20
LOAD = 5 - 2.5 * np.cos(2 * np.pi * (np.arange(HOURS) + 0.5) / HOURS)
DAY = mf.Periodic(mf.paper_model("IV"), HOURS, arrival_rate=LOAD, repair_rate=[BUDGET] * HOURS)

WEB = """
import numpy as np, mfjax as mf
hours = 10000 - 5000 * np.cos(2 * np.pi * (np.arange(24) + 0.5) / 24)
web = mf.Cluster(200, "30d", "4h", traffic="12000/s", service_time="12ms")
farm = mf.Periodic(web.farm(), 86400, arrival_rate=hours / 200)
"""
COLD = {
    "trajectory of the farm": "mf.trajectory(farm, np.linspace(0, 86400, 97))",
    "cycle of the farm": "mf.equilibrium(farm)",
    "cycle of the cluster": "mf.equilibrium(mf.Periodic(web, '1d', traffic=hours))",
    "the same, with shifts": (
        "mf.equilibrium(mf.Periodic(web, '1d', traffic=hours, technicians=[1, 3, 2]))"
    ),
    "refusal without health checks": (
        "assert not mf.trajectory(mf.Supermarket(60, 1 / 0.012, 1 / 2592e3, 1 / 14400), [86400], "
        "throw=False).ok"
    ),
}


def mean_rate(m, eq):
    return m.repair_rate.mean()


def best_hours():
    limit = mf.at_most(mean_rate, BUDGET)
    vary = {"repair_rate": (0, MOST)}
    best = mf.optimize(DAY, minimize="mean_queue", vary=vary, subject_to=[limit], throw=True)
    return best.objective, best.model.repair_rate


def _field():
    x, rates = ca.SX.sym("x", 2 * LEVELS), ca.SX.sym("rates", 2)
    parameters = [rates[0], 9, 2, rates[1], 2, 2]
    return ca.Function("field", [x, rates], [drift(x, parameters, ca.vertcat, lambda s, _: s)])


def _lengths(count):
    """Of the steps in an hour, which are shortest just after the rates change."""
    return np.diff(np.linspace(0, 1, count + 1) ** 1.5)


def _solver(rates, states, queue, defects):
    """IPOPT with exact Hessians, from the even split and tails of about the right shape."""
    problem = {
        "x": ca.vertcat(rates, ca.vec(states)),
        "f": queue / HOURS,
        "g": ca.vertcat(*defects, ca.sum1(rates) / HOURS - BUDGET),
    }
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver, tails = ca.nlpsol("day", "ipopt", problem, quiet), 0.55 ** (2.0 ** np.arange(LEVELS))
    start = np.r_[[BUDGET] * HOURS, np.tile(np.r_[tails, tails / 5], states.shape[1])]
    lower, upper = (
        np.r_[[x] * HOURS, [y] * states.numel()] for x, y in ((0, -np.inf), (MOST, np.inf))
    )

    def solve():
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=0)
        return float(found["f"]), found["x"].full()[:HOURS, 0]

    return solve


def by_collocation(elements=2, degree=4):
    field, rates = _field(), ca.SX.sym("rates", HOURS)
    slopes, _, weights = ca.collocation_coeff(ca.collocation_points(degree, "radau"))
    states, queue, defects = ca.SX.sym("states", 2 * LEVELS, HOURS * elements * degree), 0, []
    for i, length in enumerate(np.tile(_lengths(elements), HOURS)):
        inside, hour = states[:, i * degree : (i + 1) * degree], i // elements
        drifts = field(inside, ca.vertcat(LOAD[hour], rates[hour]))
        defects.append(
            ca.vec(ca.horzcat(states[:, i * degree - 1], inside) @ slopes - length * drifts)
        )
        queue += length * ca.sum1(inside @ weights)
    return _solver(rates, states, queue, defects)


def by_multiple_shooting(steps=20):
    field, x, held = _field(), ca.SX.sym("x", 2 * LEVELS), ca.SX.sym("held", 2)
    ode = {"x": x, "p": held, "ode": field(x, held), "quad": ca.sum1(x)}
    hour = ca.integrator(
        "hour", "rk", ode, 0, 1, {"number_of_finite_elements": steps, "simplify": True}
    )
    rates, states = ca.MX.sym("rates", HOURS), ca.MX.sym("states", 2 * LEVELS, HOURS)
    ends = hour.expand().map(HOURS, "thread", 2)(x0=states, p=ca.horzcat(LOAD, rates).T)
    following = ca.horzcat(states[:, 1:], states[:, 0])
    return _solver(rates, states, ca.sum2(ends["qf"]), [ca.vec(ends["xf"] - following)])


def run():
    (queue, rates), first, ours = timed(best_hours, 3)
    rows = [["optimize", first - ours, ours, 1, 0]]
    for name, build in {
        "collocation": by_collocation,
        "multiple shooting": by_multiple_shooting,
    }.items():
        solve, building, _ = timed(build, 1)
        (its_queue, its_rates), _, theirs = timed(solve, 3)
        agree(name, [its_rates], [rates], 1e-4)
        error = agree(name, [its_queue], [queue], 1e-6)
        rows.append([f"CasADi, {name}", building, theirs, theirs / ours, error])
    yield Table(["24 repair rates", "building, s", "seconds", "x mfjax", "difference"], rows, 3)

    cold = {name: WEB + line for name, line in COLD.items()}
    cold["24 repair rates"] = "from benchmarks.cycles import *; best_hours()"
    rows = [[name, *fresh_process("-c", code)[:2]] for name, code in cold.items()]
    yield Table(["new process", "seconds", "GB"], rows, 3)
