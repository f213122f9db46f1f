"""A cluster's fields and units, and the chain of its servers that are down."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import WEB, close, differences, slow

import mfjax as mf
from mfjax.cluster import servers_down

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")


def test_units_become_seconds_and_are_printed():
    wanted = {"servers": 200, "mtbf": 2_592_000, "mttr": 14_400, "traffic": 12_000}
    assert WEB.parameters == wanted | {"service_time": 0.012, "d1": 2}
    assert "mtbf='30 d', mttr='4 h', traffic='12000/s', service_time='12 ms'" in repr(WEB)
    assert WEB.replace(mttr="90min").mttr == WEB.replace(mttr=5400).mttr == 5400
    assert repr(pickle.loads(pickle.dumps(WEB))) == repr(
        eval(repr(WEB), vars(mf) | {"Cluster": mf.Cluster})
    )
    assert mf.Cluster(9, np.inf, 1, np.inf, traffic=1, service_time=1).mtbf is None


@pytest.mark.parametrize(
    ("typed", "balancer"),
    [
        ("leastconn", "least_connections"),
        ("least_conn", "least_connections"),
        ("roundrobin", "round_robin"),
        ("LEAST_REQUEST", "shortest"),
        ("shared-queue", "shared_queue"),
    ],
)
def test_vendors_spellings_are_taken_and_saved_as_ours(typed, balancer, tmp_path):
    cluster = WEB.replace(balancer=typed, slots=8, slowdown="3%")
    assert (cluster.balancer, cluster.slowdown) == (balancer, 0.03)
    assert cluster.replace(balancer="distinct").d1 == 2
    mf.save(cluster, tmp_path / "pods.toml")
    assert mf.load(tmp_path / "pods.toml") == cluster


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mf.Cluster(9, "30d", 4), "mttr=4 has no unit, but mtbf='30d' has"),
        (lambda: mf.Cluster(9, 720, 4).replace(mttr="4h"), "mtbf=720.0 has no unit"),
        (lambda: WEB.replace(traffic="12ms"), "traffic='12ms' is not valid: pass a rate"),
        (lambda: WEB.replace(mttr="-1h"), "mttr=-3600 is not valid"),
        (lambda: WEB.replace(technicians=0), "technicians=0 is not valid"),
        (lambda: WEB.replace(servers=0), "servers=0 is not valid"),
        (lambda: WEB.replace(buffer=0), "buffer=0 is not valid"),
        (lambda: WEB.replace(service_shape=4), "service_shape=4 is not valid"),
        (lambda: WEB.replace(slots=2000), "slots=2000 is not valid"),
        (lambda: WEB.replace(slowdown=1.5), "slowdown=1.5 is not valid"),
        (lambda: WEB.replace(slots=8, buffer=4), "buffer=4 is less than slots=8"),
        (lambda: WEB.replace(balancer="random"), "balancer='random' is not valid"),
        (lambda: WEB.replace(balancer="round_robin", d1=2), "d1=2 does not apply"),
        (lambda: WEB.replace(balancer="distinct", d1=201), "d1=201 is more than servers=200"),
        (lambda: mf.sweep(WEB.replace(balancer="leastconn"), {"d1": [2]}), "draws no servers"),
        (lambda: mf.trajectory(WEB.replace(slots=4), ["1s"]), "slots=4 has no equations"),
        (lambda: WEB.replace(balancer="round_robin").farm(), "'round_robin' has no equations"),
        (lambda: mf.simulate(WEB.replace(slots=2.5)), "slots=2.5"),
        (lambda: mf.Cluster(9, 720), "mtbf=720 needs mttr too"),
        (lambda: mf.Cluster(9, 720, 4, traffic=3), "needs service_time too"),
        (lambda: mf.Cluster(9), "needs mtbf and mttr, or traffic"),
        (lambda: mf.equilibrium(WEB, servers=10), "corrected for its own number"),
        (lambda: mf.equilibrium(WEB, method="ode"), "average over many equilibria"),
        (lambda: mf.equilibrium(WEB.replace(d1=[2, 3])), "must be one number"),
        (lambda: mf.simulate(WEB, servers=20), "not the cluster's own 200"),
        (lambda: mf.simulate(WEB.replace(servers=20.5)), "servers=20.5"),
        (lambda: mf.simulate(WEB.replace(failure_scv=1)), "failure_scv=1.0 cannot be followed"),
        (lambda: mf.trajectory(WEB.replace(failure_scv=1), ["1s"]), "failure_scv=1.0 cannot"),
        (lambda: mf.trajectory(mf.Cluster(9, 720, 4), ["1h"]), "has a unit, but the model's"),
        (lambda: mf.sweep(WEB, {"mttr": ["1/h"]}), "pass a time"),
        (
            lambda: mf.optimize(
                WEB,
                minimize="servers",
                vary={"servers": (1, 9)},
                subject_to=[mf.at_most("p99", "10/s")],
            ),
            "The limit on p99='10/s' is not valid: pass a time",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(mf.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ((50, 1.5, 3, None), (0.25, 150, 323, 1)),
        ((50, 1.5, 13, None), (0.9617995909, 1.98588196, 38, 0.045847866)),
        ((50, 1.5, 16, None), (0.9699095513, 1.55119870, 24, 0.0011724851)),
        ((50, 1.5, 17, 0), (0.9703980104, 1.52524991, 22, 0.00045384098)),
        ((234.3, 5.552, 400, 0.52), (0.9771184495, 5.552, 32, 0.015347277)),
        ((234.3, 5.552, 20, 0.52), (0.9650898031, 8.81597173, 152, 0.071969771)),
    ],
)
def test_reference_values(given, wanted):
    cluster = mf.Cluster(400, *given[:3], failure_scv=given[3])
    eq, overload = mf.equilibrium(cluster), servers_down.summary(cluster.chain(), 370.5).overload
    close(
        [eq.availability, eq.mean_downtime, eq.servers_down_quantile(0.99), overload], wanted, 5e-8
    )


def law(servers, technicians, odds):
    down = np.arange(1, servers + 1)
    logs = np.append(0, np.cumsum(np.log((servers - down + 1) * odds / down.clip(max=technicians))))
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def test_random_chains_against_the_whole_sum():
    random = np.random.default_rng(0)
    for _ in range(60):
        servers, odds = int(10 ** random.uniform(0, 5.3)), 10 ** random.uniform(-7, 1)
        technicians = max(servers * odds / (1 + odds) * random.uniform(0.8, 1.5), 0.5)
        eq = mf.equilibrium(mf.Cluster(servers, 1, odds, technicians))
        chances = law(servers, technicians, odds)
        close(eq.mean_servers_down, chances @ np.arange(servers + 1), 1e-9)
        assert eq.servers_down_quantile(0.99) == np.searchsorted(chances.cumsum(), 0.99)


@pytest.mark.parametrize(
    ("servers", "technicians", "odds", "scv"),
    [(3, 1, 0.2, 8), (50, 2, 1e-3, 1e-4), (5000, 70, 0.01, 0.3), (5000, 5000, 0.3, 2)],
)
def test_waves_against_quadrature(servers, technicians, odds, scv):
    gamma, states = stats.gamma(1 / scv, scale=scv), np.arange(servers + 1)
    count = np.ceil(2 * servers * odds / (1 + odds))

    def at(log_factor):
        factor = np.exp(log_factor)
        chances = law(servers, technicians, odds * factor) * factor * gamma.pdf(factor)
        return np.array([chances @ states / servers, chances[states >= count].sum()])

    ends = np.log(np.maximum(gamma.ppf([1e-13, 1 - 1e-13]), 1e-14))
    wanted, _ = integrate.quad_vec(at, *ends, epsrel=1e-9)
    eq = mf.equilibrium(mf.Cluster(servers, 1, odds, technicians, failure_scv=scv))
    close([1 - eq.availability, eq.servers_down_tail(count)], wanted, 1e-7)


@pytest.mark.parametrize("scv", [None, slow(0.4)])
def test_gradients_of_the_chain(scv):
    cluster = mf.Cluster(40.3, 50, 1.5, 2.4, failure_scv=scv)
    wanted = differences(lambda m: mf.equilibrium(m).mean_downtime, cluster)
    close(mf.sensitivities(cluster).gradient["mean_downtime"], wanted, 1e-6)


@pytest.mark.slow
def test_no_waves_have_the_slope_of_slight_ones_and_second_derivatives():
    def down(scv):
        return mf.equilibrium(
            mf.Cluster(400, 1, 0.5, failure_scv=scv), throw=False
        ).mean_servers_down

    # Half of the second derivative of N r x / (1 + r x) at x = 1.
    close(jax.grad(down)(0.0), -400 * 0.5**2 / 1.5**3, 1e-3)
    slope = jax.jit(jax.grad(down))
    close(jax.grad(slope)(0.3), (slope(0.3001) - slope(0.2999)) / 2e-4, 1e-6)
