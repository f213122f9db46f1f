"""A cluster with traffic: its queues, its notes, and the verbs."""

import jax
import numpy as np
import pytest
from scipy import stats
from support import WEB, close, differences, erlang_c, pods, web_servers, within

import mfjax as mf

SMALL = mf.Cluster(50, 5000, 160, 3, traffic=30, service_time=1)


def p99(cluster):
    return mf.equilibrium(cluster, throw=False).response_time_quantile(0.99)


@pytest.mark.filterwarnings("error::mfjax.AccuracyWarning")
@pytest.mark.slow
def test_web_servers():
    eq = mf.equilibrium(WEB)
    close([eq.mean_response_time, p99(WEB)], [0.02023, 0.08105], 1e-3)  # by the series in 1/N
    close(eq.response_time_tail(p99(WEB)), 0.01, 1e-7)
    close(eq.utilisation, 144 / 200 / eq.availability, 1e-7)
    close(p99(WEB.replace(servers=166)), 0.1004, 1e-3)
    assert p99(WEB.replace(servers=167)) < 0.1
    assert all(words in str(eq) for words in ("20.2", "mean_wait", "4 h", "12000/s"))
    with pytest.raises(mf.SolveError, match=r"unstable.*keeps 144 servers busy.*Add servers"):
        mf.equilibrium(WEB.replace(servers=145))


@pytest.mark.slow
def test_a_hundred_thousand_servers_are_the_mean_field():
    eq = mf.equilibrium(WEB.replace(servers=1e5, traffic=6e6))
    load = 0.72 / eq.availability
    close(eq.mean_response_time, 0.012 * (load ** (2.0 ** np.arange(1, 20) - 2)).sum(), 2e-5)


@pytest.mark.slow
def test_against_a_published_simulation():
    eq = mf.equilibrium(SMALL)
    assert eq.status.name == "ok"
    close([eq.mean_response_time, p99(SMALL)], [1.4667, 6.194], 5e-3)
    close(eq.loss_probability, 2.93e-4, 0, 3e-6)


@pytest.mark.slow
def test_random_routing_is_a_mixture_of_lone_queues():
    """With no wait for a technician the number down is binomial, and a queue is M/M/1."""
    cluster = SMALL.replace(servers=60, mtbf=1e12, mttr=1e11, technicians=60, d1=1)
    working = np.arange(31, 61)
    chances, spare = stats.binom.pmf(working, 60, 10 / 11), 1 - 30 / working
    eq = mf.equilibrium(cluster)
    close(eq.mean_response_time, chances @ (1 / spare), 1e-6)
    close(eq.response_time_tail(12), chances @ np.exp(-12 * spare), 0, 1e-7)


@pytest.mark.slow
def test_the_notes():
    tight = SMALL.replace(servers=400, mtbf=50, mttr=1.5, technicians=13)
    tight = tight.replace(traffic=370.5e5, service_time=1e-5)
    with pytest.warns(mf.AccuracyWarning, match=r"overloaded for 4.58% of the time.*late"):
        eq = mf.equilibrium(tight)
    assert eq.ok
    close(eq.response_time_tail(1), 0.045847866, 1e-7)
    with pytest.warns(mf.AccuracyWarning, match="percentile is infinite"):
        times = eq.response_time_quantile([0.9, 0.99])
    assert times[1] == np.inf
    close(eq.response_time_tail(times[0]), 0.1, 1e-7)
    with pytest.warns(mf.AccuracyWarning, match=r"crew cannot keep up.*11.7 technicians"):
        mf.equilibrium(tight.replace(technicians=3, traffic=10e5))
    with pytest.warns(mf.AccuracyWarning, match="too brief"):
        mf.equilibrium(SMALL.replace(mtbf=50, mttr=1.6))


@pytest.mark.slow
def test_a_farm_of_the_paper_says_when_its_failed_servers_make_the_answer():
    with pytest.warns(mf.AccuracyWarning, match=r"wait at a failed server.*`Cluster`"):
        eq = mf.equilibrium(web_servers())
    assert eq.status.name == "ok"
    assert "Cluster" in str(eq)
    assert str(mf.equilibrium(web_servers(failure_rate=1e-12)).status) == "ok"
    assert "per server" in mf.equilibrium(web_servers(arrival_rate=12_000), throw=False).status


@pytest.mark.slow
def test_ten_servers_that_never_fail():
    """Gast, Bortolussi and Tribastone simulated 2.8003; their series in 1/N gives 2.7513."""
    cluster = pods(10, 1, 0.9)
    eq = mf.equilibrium(cluster, throw=False)
    close([eq.mean_queue, eq.availability, eq.servers_down_quantile(0.99)], [2.8003, 1, 0], 0.01)
    assert mf.equilibrium(cluster.replace(traffic=10), throw=False).status.name == "unstable"
    close(mf.equilibrium(cluster.replace(servers=1, traffic=0.5)).mean_response_time, 2, 1e-10)
    close(mf.equilibrium(cluster.replace(traffic=0)).mean_response_time, 1, 1e-7)


@pytest.mark.slow
def test_gradients_and_what_one_more_server_buys():
    gradient = jax.jit(jax.grad(p99))
    cluster = SMALL.replace(servers=50.4, technicians=2.5, traffic=30.2)
    close(gradient(cluster).parameters, differences(p99, cluster, 2e-4), 2e-5)
    fewer, more = (p99(SMALL.replace(servers=n)) for n in (49, 51))
    close(gradient(SMALL).servers, (more - fewer) / 2, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
@pytest.mark.parametrize("traffic", [24, 40])
def test_a_buffer_and_a_shape_against_the_simulator(traffic):
    cluster = mf.Cluster(
        40, 3000, 300, 4, traffic=traffic, service_time=1, service_shape=mf.Erlang(2), buffer=3
    )
    eq, run = mf.equilibrium(cluster), mf.simulate(cluster, horizon=3e4, warmup=1e4)
    for name in run.measures:
        within(run, name, eq.measures[name], slack=0.005 * eq.measures[name])
    close(run.response_time_quantile(0.99), p99(cluster), 0.005, 2 * run.half_width["p99"])


@pytest.mark.slow
def test_availability_over_time_and_simulated():
    cluster, hours = mf.Cluster(20, "20h", "5h"), np.array([1, 4, 40])
    path = mf.trajectory(cluster, [f"{hour}h" for hour in hours])
    close(path.availability, 0.8 + 0.2 * np.exp(-hours / 4), 1e-7)
    crewed = cluster.replace(technicians=5)
    run, eq = mf.simulate(crewed, horizon="200d"), mf.equilibrium(crewed)
    for name, value in eq.measures.items():
        within(run, name, value)
    assert not run.percentiles


@pytest.mark.slow
def test_sweeps_take_units_and_switch_technicians_on():
    grid = {"mttr": ["90min", "0s"], "technicians": [13, 17]}
    data = mf.sweep(mf.Cluster(400, "50h", "1h"), grid, gradients=["technicians"])
    close(data["availability"][0], [0.9617995909, 0.9703980104], 1e-9)
    assert data["status"][1].values.tolist() == [mf.Code.INVALID] * 2


@pytest.mark.slow
def test_a_sweep_with_one_table_and_its_percentiles_together_is_each_point_alone():
    data = mf.sweep(WEB, {"traffic": [9000, 15000]}, measures=["wait_p99", "p99", "p50"])
    for i, traffic in enumerate(data["traffic"].values):
        eq = mf.equilibrium(WEB.replace(traffic=traffic))
        wanted = eq.wait_quantile(0.99), *map(eq.response_time_quantile, (0.99, 0.5))
        close([data[name][i] for name in ("wait_p99", "p99", "p50")], wanted, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("least", "most", "wanted"), [(0, 40, None), (1, 5.5, 5)])
def test_the_most_traffic_in_whole_numbers_is_the_last_that_meets_the_limit(least, most, wanted):
    best = mf.optimize(
        pods(4, 8, 1 / 32, "shared_queue"),
        maximize="traffic",
        vary={"traffic": (least, most)},
        integer=["traffic"],
        subject_to=[mf.at_most("wait_probability", 0.1)],
    )
    wanted = wanted or max(x for x in range(1, 32) if erlang_c(32, x / 32) <= 0.1)
    assert (best.ok, best.model.traffic) == (True, wanted)
    relaxed = best.relaxed.objective
    assert relaxed == most or erlang_c(32, relaxed / 32) == pytest.approx(0.1, rel=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
def test_sizing_from_starts_that_fail():
    best = mf.optimize(
        WEB.replace(servers=120),
        minimize="servers",
        vary={"servers": (100, 400)},
        integer=["servers"],
        subject_to=[mf.at_most("p99", "100ms")],
    )
    assert (best.ok, best.model.servers) == (True, 167)
    assert "p99 <= 100 ms  99." in str(best)
    close(best.equilibrium.measures, mf.equilibrium(best.model).measures, 1e-10)

    def fewest(limit):
        subject_to = [mf.at_most("p99", limit)]
        return mf.optimize(
            WEB, minimize="servers", vary={"servers": (100, 400)}, subject_to=subject_to
        )

    slope = (fewest(0.1001).objective - fewest(0.0999).objective) / 2e-4
    close(best.relaxed.shadow_prices[0], slope, 1e-3)
    assert f"reachable is {1000 * p99(WEB.replace(servers=400)):.4f}"[:-1] in fewest("50ms").status
    # So near overload, the percentile is all but infinite.
    assert mf.equilibrium(fewest("1s").model).overload_probability == pytest.approx(0.01, 1e-3)
    crew = mf.optimize(
        mf.Cluster(400, 50, 1.5, 1),
        minimize="technicians",
        vary={"technicians": (1, 60)},
        integer=["technicians"],
        subject_to=[mf.at_least("availability", 0.97)],
    )
    assert (crew.ok, crew.model.technicians) == (True, 17)
