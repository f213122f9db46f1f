"""Clusters whose clients time out and retry."""

import jax
import numpy as np
import pytest
from scipy import optimize
from support import close, rows, within

import mfjax as mf
from mfjax.numerics.probability.first_passage import log_first_passage
from mfjax.numerics.probability.modulated import Environment, Steps


def clients(servers, slots, load, timeout, retries=2, **more):
    given = {"slots": slots, "traffic": load * servers * slots, "service_time": 1}
    return mf.Cluster(servers, **given, timeout=timeout, retries=retries, **more)


def cluster_of(row):
    load = row["traffic"] / row["servers"] / row["slots"]
    return clients(row["servers"], row["slots"], load, row["timeout"], row["retries"])


@pytest.mark.slow
def test_references():
    for row in rows("retries.csv"):
        eq = mf.equilibrium(cluster_of(row))
        close(eq.attempts - 1, row["attempts"] - 1, 0.01)
        close(eq.failure_probability, row["failure_probability"], 0.16)
        close(eq.mean_wait, row["mean_wait"], 0.02)
        close(eq.response_time_quantile(0.99), row["p99"], 0.01)
    with pytest.warns(
        mf.AccuracyWarning, match="collapse under retries is expected.*fewer retries"
    ):
        close(mf.equilibrium(clients(20, 1, 0.85, 8)).time_to_collapse, 2000, 0.3)
    for load, time in (0.9375, 7900), (0.92, 96_000):
        cluster = clients(8, 8, load, 5, balancer="least_connections")
        close(mf.equilibrium(cluster, throw=False).time_to_collapse, time, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("retries", [0.5, 2])
def test_a_lone_server_has_its_closed_form(retries):
    def late(offered):
        return np.exp(-(1 - offered) * 10)

    def traffic(offered):
        return offered * (1 - late(offered)) / (1 - late(offered) ** (1 + retries))

    peak = optimize.minimize_scalar(
        lambda x: -traffic(x), bounds=(0, 0.999), options={"xatol": 1e-9}
    )
    for load in 1e-6, 0.3, -0.9999 * peak.fun:
        eq = mf.equilibrium(clients(1, 1, load, 10, retries), throw=False)
        offered = optimize.brentq(lambda x, load=load: traffic(x) - load, 0, peak.x, xtol=1e-20)
        close(eq.tipping_traffic, -peak.fun, 1e-6)
        close(eq.attempts, offered / load, 1e-5)
        close(eq.failure_probability, late(offered) ** (1 + retries), 1e-3)
        assert ("would not sustain" in str(eq)) == (load < 0.33) == (eq.time_to_collapse == np.inf)
    with pytest.raises(mf.SolveError, match=f"tipping traffic of {-peak.fun:.4g}"):
        mf.equilibrium(clients(1, 1, -1.001 * peak.fun, 10, retries))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
def test_round_robin_with_failures_collapses_as_simulated_and_has_gradients():
    def logarithms(model):
        eq = mf.equilibrium(model, throw=False)
        names = "attempts", "failure_probability", "tipping_traffic", "time_to_collapse"
        return jax.numpy.log(jax.numpy.stack([eq.values[name] for name in names]))

    cluster = clients(8.0, 4, 0.76, 6, balancer="round_robin", mtbf=8000, mttr=300)
    along = jax.jit(lambda x, y: jax.jvp(logarithms, (x,), (y,)))
    none = jax.tree.map(np.zeros_like, cluster)
    run = mf.simulate(cluster, horizon=20_000, warmup=0, replications=8)
    close(along(cluster, none)[0][3], np.log(run.time_to_collapse), 0, np.log(2))
    for name in "traffic", "timeout", "retries", "mttr":
        value = cluster.parameters[name]
        ends = [along(cluster.assign({name: value * x}), none)[0] for x in (0.9999, 1.0001)]
        slopes = along(cluster, none.assign({name: value}))[1]
        close(slopes, (ends[1] - ends[0]) / 0.0002, 2e-3, 1e-6)


def test_a_first_passage_in_bursts_is_that_of_the_whole_chain():
    bursts, size = Environment.of(np.array([1.0, 3]), np.array([[0, 0.1], [0.5, 0]])), 150
    births, deaths = 20 * np.asarray(bursts.factors), np.minimum(np.arange(size + 1.0), 40)
    generator = np.kron(np.eye(size), bursts.switches) + np.kron(np.eye(size, k=1), np.diag(births))
    generator += np.kron(np.diag(deaths[1:-1], -1), np.eye(2))
    leaving = generator.sum(1) + np.pad(births, (2 * size - 2, 0))
    wanted = bursts.shares @ np.linalg.solve(np.diag(leaving) - generator, np.ones(2 * size))[:2]
    steps = Steps(births[:, None] + 0 * deaths[1:], deaths[1:] + 0 * births[:, None])
    close(np.exp(jax.jit(log_first_passage)(np.arange(size + 1.0), steps, bursts)), wanted, 1e-9)


def test_simulated_attempts_and_collapses():
    row = rows("retries.csv")[1]
    run = mf.simulate(cluster_of(row), horizon=60, warmup=30, replications=8)
    for name in "attempts", "failure_probability", "mean_response_time":
        within(run, name, row[name])


@pytest.mark.slow
def test_a_simulation_reports_collapses_and_retries_what_is_turned_away():
    with pytest.warns(mf.AccuracyWarning, match="collapsed under retries"):
        run = mf.simulate(clients(20, 1, 0.85, 8), horizon=40_000, warmup=0)
    assert run.status.name == "collapsed"
    close(run.time_to_collapse, 2000, 0.4)

    # Jobs are turned away in clumps, and so retried in clumps. That loses 3% more than Erlang's
    # formula says. The values are from a separate simulation of 28 million attempts.
    run = mf.simulate(clients(1, 4, 0.7, 500, 1, buffer=4), horizon=100_000, warmup=5000)
    close([run.attempts, run.loss_probability], [1.2567, 0.2729], 0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: clients(4, 1, 0.5, None), "retries=2 needs timeout"),
        (lambda: clients(4, 1, 0.5, 0), "timeout=0"),
        (lambda: mf.Cluster(4, 9, 1, timeout=3), "timeout=3 needs traffic"),
        (lambda: clients(4, 1, 0.5, "1s"), "has no unit"),
        (lambda: mf.simulate(clients(4, 1, 0.5, 5, 1.5)), "retries=1.5"),
        (lambda: mf.trajectory(clients(4, 1, 0.5, 5), [0, 1]), "timeout has no equations"),
        (
            lambda: mf.equilibrium(mf.Periodic(clients(4, 1, 0.5, 5), 9, traffic=[1, 2])),
            "cycle with a timeout",
        ),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mf.InputError, match=words):
        call()
