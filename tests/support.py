"""Reference data, closed forms and small models that several tests share."""

import csv
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import mfjax as mf

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
RATES = "arrival_rate", "service_rate", "failure_rate", "repair_rate"
ROUTINGS = {
    "shortest": mf.ShortestQueue,
    "prefer_working": mf.PreferWorking,
    "avoid_failed": mf.AvoidFailed,
    "health_checked": mf.HealthChecked,
}


def rows(name):
    def value(text):
        return text if not text or text[0].isalpha() else float(text)

    with (REFERENCE / name).open() as file:
        return [{key: value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def farm_of(row, kind=mf.Supermarket, **more):
    repair = {
        "own": mf.OwnRepairman(),
        "super": mf.SuperRepairman(row["d2"]),
        "crew": mf.RepairCrew(row["d2"], row.get("crew_share", 0)),
    }[row["repair"]]
    return kind(*(row[name] for name in RATES), ROUTINGS[row["routing"]](row["d1"]), repair, **more)


def real_farm(given):
    """That of a row of servers.json."""
    given = dict(given)
    repairs = {"super": mf.SuperRepairman, "crew": mf.RepairCrew, "technicians": mf.Technicians}
    given["routing"] = ROUTINGS[given.get("routing", "shortest")]()
    given["repair"] = repairs.get(given.get("repair"), mf.OwnRepairman)()
    for time in "service", "repair":
        if name := given.pop(f"{time}_time", None):
            shape = (
                mf.Erlang(int(name[-1])) if name.startswith("erlang") else mf.Hyperexponential(1)
            )
            given[f"{time}_shape"] = shape
    return mf.paper_model("I", **given)


def web_servers(**changes):
    """Jobs of 12 ms, a failure a month, and repairs of 4 hours, in seconds."""
    return mf.Supermarket(60, 1 / 0.012, 1 / (30 * 86400), 1 / (4 * 3600)).replace(**changes)


WEB = mf.Cluster(200, "30d", "4h", traffic="12000/s", service_time="12ms")


def pods(servers, slots, load, balancer="shortest", **more):
    """A cluster that never fails. All have the same parameters, and so share their programs."""
    options = {"slots": slots, "slowdown": 0, "balancer": balancer} | more
    return mf.Cluster(servers, traffic=load * servers * slots, service_time=1, **options)


def cluster_of(row):
    """That of a row of slots.csv or of bursts.csv."""
    scv, given = (
        row["service_scv"],
        {x: row[x] for x in ("slots", "balancer", "traffic", "slowdown")},
    )
    shape = mf.Hyperexponential(scv) if scv > 1 else mf.Erlang(round(1 / scv)) if scv < 1 else None
    given |= {"d1": row["d1"] or None, "buffer": int(row["buffer"] or 0) or None}
    if "factor" in row:
        given["bursts"] = mf.Bursts(row["factor"], row["share"], row["spell"])
    return mf.Cluster(row["servers"], service_time=1, service_shape=shape, **given)


def erlang_c(slots, load):
    """The chance of a wait in the M/M/c queue."""
    offered, fewer = slots * load, np.arange(min(slots, 20 * np.sqrt(slots) + 20))
    return 1 / (1 + (1 - load) * np.exp(np.log((slots - fewer) / offered).cumsum()).sum())


def modulated_law(bursts, births, deaths):
    """[count, state] of a birth-death chain whose births are modulated, by a dense solve."""
    factors, switches = map(np.asarray, bursts.chain())

    def stationary(rates):
        generator = rates - np.diag(rates.sum(1))
        generator[:, 0] = 1
        return np.linalg.solve(generator.T, np.eye(len(rates))[0])

    factors, counts = factors / (stationary(switches) @ factors), np.eye(len(births) + 1)
    rates = np.kron(np.diag(births, 1), np.diag(factors)) + np.kron(counts, switches)
    rates += np.kron(np.diag(deaths, -1), np.eye(len(factors)))
    return stationary(rates).reshape(len(counts), -1), factors


def servers_down_law(cluster):
    down = np.arange(cluster.servers)
    rates = (cluster.servers - down) / cluster.mtbf, np.minimum(down + 1, cluster.technicians)
    return modulated_law(cluster.failure_bursts, rates[0], rates[1] / cluster.mttr)[0].sum(1)


def integral_of_tail(result, start, end):
    """The mean response time, by the trapezoidal rule in log t, which converges geometrically."""
    logs = np.linspace(np.log(start), np.log(end), round(12 * np.log(end / start)))
    times = np.exp(logs)
    return start + np.trapezoid(times * result.response_time_tail(times), logs)


def lone_queue(arrival_rate, service_rate, failure_rate, repair_rate):
    """E[Q] of an M/M/1 queue whose server fails: d1 = 1 with own repairmen."""
    busy = arrival_rate / service_rate * (1 + failure_rate / repair_rate)
    return (busy + arrival_rate**2 * failure_rate / (service_rate * repair_rate**2)) / (1 - busy)


def differences(function, model, step=1e-5):
    """Central differences in each scalar parameter."""
    return {
        name: (
            function(model.replace(**{name: x * (1 + step)}))
            - function(model.replace(**{name: x * (1 - step)}))
        )
        / (2 * step * x)
        for name, x in model.parameters.items()
    }


def two_classes(**changes):
    return mf.Fleet(5, [6, 12], [3, 1], 5, share=[0.4, 0.6]).replace(**changes)


def close(found, wanted, rtol, atol=0.0):
    if isinstance(wanted, dict):
        found, wanted = [found[key] for key in wanted], list(wanted.values())
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=atol, equal_nan=False)


def within(run, measure, wanted, slack=0.0):
    """Two 95% half widths are about four standard errors."""
    close(getattr(run, measure), wanted, 0, atol=2 * np.max(run.half_width[measure]) + slack)


class Exchange(mf.Model):
    """x + weight * y is conserved, at a total that is a parameter too."""

    rate: float = 2
    weight: float = 3
    total: float = 5

    def initial_state(self):
        return {"x": self.total, "y": 0}

    def vector_field(self, state):
        flow = self.rate * state["x"] - state["y"]
        return {"x": -self.weight * flow, "y": flow}

    def measures(self, state):
        return {"x": state["x"], "root": jnp.sqrt(state["x"])}

    def exact(self):
        return self.total / (1 + self.weight * self.rate)


def queue(model, method="levels"):
    return mf.equilibrium(model, method=method, throw=False).mean_queue


class Machines(mf.PopulationModel):
    """Up, jobs, down. The jobs are an infinite-server queue, which keeps the run busy."""

    fail: float
    repair: float
    arrivals: float = 5

    def initial_state(self):
        return jnp.array([1.0, 0, 0])

    def transitions(self, x):
        jumps = [[-1, 0, 1], [1, 0, -1], [0, 1, 0], [0, -1, 0]]
        return jumps, jnp.array([self.fail * x[0], self.repair * x[2], self.arrivals, x[1]])

    def measures(self, x):
        return {"jobs": x[1], "up": x[0], "total": x[0] + x[2]}


class Tank(mf.Model):
    inflow: float = 2
    drain: float = 2

    def initial_state(self):
        return jnp.ones(1)

    def vector_field(self, state):
        return self.inflow - self.drain * state

    def measures(self, state):
        return {"level": state[0]}


SWEEP_OPTIONS = {"measures": ["mean_queue"], "gradients": True}


GRID = {"arrival_rate": [1, 5, 7, -1], "d1": [1, 2]}


BIG = {"arrival_rate": np.linspace(0, 6.5, 901), "d1": np.linspace(1.5, 4, 700)}


def sweep(grid=None, model=None, **options):
    return mf.sweep(model or mf.paper_model("I"), grid, **SWEEP_OPTIONS | options)


def slow(*values):
    """A case that `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


DAY = mf.Periodic(
    mf.paper_model("IV"), 6, arrival_rate=[2, 3.5, 6.5, 7.5, 5, 3], repair_rate=[5, 5, 5]
)
"""That of periodic.json."""
