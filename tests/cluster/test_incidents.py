"""Simulated clusters over time: schedules, the jobs of each window, proxies and late detection."""

import json
import signal
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import close, rows, within

import mfjax as mf

slow = pytest.mark.slow
WEB = mf.Cluster(12, slots=8, traffic="1750/s", service_time="50ms")
PODS = mf.Cluster(30, slots=4, balancer="leastconn", traffic="210/s", service_time="404ms")
OVERLOADED = mf.Cluster(5, slots=4, balancer="shared_queue", traffic="75/s", service_time="400ms")
# With slots to spare no job waits, so each lasts its own size unless its server is lost.
ROOMY = mf.Cluster(6, slots=64, balancer="round_robin", traffic=60, service_time=1)


def step(before, after, at):
    return lambda t: jnp.where(t < at, before, after)


@pytest.mark.parametrize(
    ("balancer", "proxies", "waiting", "wait_p99"),
    [
        ("least_connections", 1, 0.20, 0.028),
        ("least_connections", 16, 0.55, 0.057),
        ("shortest", 16, 0.63, 0.088),
    ],
)
def test_several_proxies(balancer, proxies, waiting, wait_p99):
    run = mf.simulate(WEB.replace(balancer=balancer, proxies=proxies), horizon=60, warmup=5)
    close([run.wait_probability, run.wait_quantile(0.99)], [waiting, wait_p99], 0.05)


@pytest.mark.parametrize("balancer", ["round_robin", "least_connections", "shared_queue"])
def test_very_many_proxies_route_at_random(balancer):
    """Each then has nothing to go by, so every server is an M/M/1 queue."""
    cluster = mf.Cluster(4, balancer=balancer, proxies=5000, traffic=2, service_time=1)
    within(mf.simulate(cluster, horizon=3000, warmup=100), "mean_response_time", 2, slack=0.01)


@slow
@pytest.mark.parametrize("row", rows("outages.csv"))
def test_outages(row):
    names = "slots", "balancer", "traffic", "mtbf", "mttr", "technicians", "timeout", "retries"
    scv, given = row["service_scv"], {name: row[name] for name in (*names, "buffer") if row[name]}
    shape = mf.Hyperexponential(scv) if scv > 1 else mf.Erlang(round(1 / scv)) if scv < 1 else None
    cluster = mf.Cluster(row["servers"], service_time=1, service_shape=shape, **given)
    run = mf.simulate(cluster, horizon=1.2e6 / row["traffic"], warmup=2000)
    for name in "mean_wait", "wait_probability", "loss_probability", "failure_probability":
        if name in run.values:
            within(run, name, row[name], slack=row[f"{name}_half_width"])
    for name in "p99", "wait_p99":
        allowed = 2 * run.half_width[name] + row[f"{name}_half_width"]
        close(run.percentiles[name], row[name], 0, allowed)


@pytest.mark.parametrize(
    ("cluster", "technicians", "mean", "percentile"),
    [
        (mf.Cluster(60, 300, 2, lead_time=12), [0, 2, 1], 3.22, 8),
        (mf.Cluster(2196, 5558.9, 3, lead_time=130.32), [0, 5, 0], 55.5, 75),
        (
            mf.Cluster(
                2196, 5558.9, 3, lead_time=130.32, failure_bursts=mf.Bursts(11.61, 0.0713, 17.58)
            ),
            [0, 5, 0],
            69.0,
            257,
        ),
    ],
)
def test_shifts_with_a_lead_time(cluster, technicians, mean, percentile):
    roster = mf.Periodic(cluster, 24, technicians=technicians)
    run = mf.simulate(roster, horizon=480_000, warmup=24_000, replications=16)
    within(run, "mean_servers_down", mean, slack=0.01 * mean)
    close(run.servers_down_quantile(0.99), percentile, 0.03)


@pytest.mark.parametrize("model", [OVERLOADED, mf.Periodic(OVERLOADED, "2min", traffic=[75, 76])])
def test_in_an_overload_every_job_waits_for_the_backlog_before_it(model):
    times = np.arange(0, 121, 30.0)
    path = mf.simulate(model, times=times)
    assert (path.wait_probability[2:] == 1).all()
    # The backlog grows by 25 jobs a second, and 50 are served.
    close(path.mean_wait[2:], (times[2:] - 15) / 2, 0.05)
    close(path.wait_quantile(0.9)[2:], (times[2:] - 3) / 2, 0.05)
    assert path.wait_probability[0] == 0 and np.isnan(path.wait_quantile(0.9)[0])


def test_percentiles_are_of_the_jobs_that_came_in_each_window():
    path = mf.simulate(ROOMY, times=[10, 20], schedule={"service_time": step(1, 3, at=10)})
    within(path, "mean_response_time", [1, 3])
    exact = stats.expon.ppf(0.99) * np.array([1, 3])
    assert (abs(path.response_time_quantile(0.99) - exact) < 2 * path.half_width["p99"]).all()
    close(path.response_time_tail(2), np.exp([-2, -2 / 3]), 0, 2 * path.half_width["P(T>2)"].max())


def test_throughput_follows_the_sizes_of_the_jobs_that_are_there():
    """With slots to spare, it is the traffic times the chance that a job would be done by now."""
    times = np.array([0.5, 1, 2])
    path = mf.simulate(ROOMY.replace(service_shape=mf.Erlang(4)), times=times, replications=200)
    within(path, "throughput", 60 * stats.gamma(4, scale=1 / 4).cdf(times))
    quicker = {"service_time": step(1, 0.01, at=20)}
    path = mf.simulate(ROOMY, times=[21], schedule=quicker, replications=400)
    within(path, "throughput", 60 + 60 / np.e)


def test_a_lost_server_drops_its_jobs_and_a_planned_one_finishes_them():
    lost = mf.simulate(ROOMY, times=[20, 40], schedule={"servers": step(6, 3, at=20)})
    within(lost, "loss_probability", [30 / 1200, 0])
    within(lost, "mean_queue", [10, 20])
    planned = mf.simulate(mf.Periodic(ROOMY, 40, servers=[6, 3]), horizon=400, warmup=40)
    assert planned.loss_probability == 0
    within(planned, "throughput", 60)
    within(planned, "mean_queue", 60 / 4.5)
    assert planned.servers_up_quantile(0.01) == 3 and planned.servers_down_quantile(0.99) == 0


@slow
def test_a_cycle_of_servers_agrees_with_its_equations():
    cycle = mf.Periodic(mf.Cluster(40, 100, 3, technicians=2), 24, servers=[40, 15])
    within(mf.simulate(cycle, horizon=48_000), "availability", mf.equilibrium(cycle).availability)


@pytest.mark.parametrize(
    ("balancer", "lost"), [("round_robin", 1 / 3), ("shortest", 5 / 9), ("least_connections", 1)]
)
def test_a_server_that_is_not_yet_missed_attracts_jobs(balancer, lost):
    cluster = ROOMY.replace(balancer=balancer, detection_time=2, traffic=200, service_time=2)
    cluster = cluster.replace(slots=256)
    path = mf.simulate(cluster, times=[10, 12, 14], schedule={"servers": step(6, 4, at=10)})
    close(path.loss_probability[1:], [lost, 0], 0, 0.02)


def test_failures_that_are_detected_late():
    """A server is missed after 1, unless it is repaired first, and until then takes its turn."""
    cluster = mf.Cluster(
        200, 50, 2, slots=8, balancer="round_robin", traffic=200, service_time=0.01
    )
    run = mf.simulate(cluster.replace(detection_time=1), horizon=500, warmup=20)
    unnoticed = 2 * (1 - np.exp(-1 / 2))
    within(run, "loss_probability", unnoticed / (50 + unnoticed) + 0.01 / 50, slack=1e-4)


def test_slots_and_slowdown_change_for_the_jobs_that_are_there():
    """A server that always has a backlog serves slots / (1 + slowdown (slots - 1)) jobs."""
    cluster = mf.Cluster(2, balancer="shared_queue", traffic=100, service_time=1)
    schedule = {"slots": lambda t: 1 + 4 * ((t >= 10) & (t < 30)), "slowdown": step(0, 0.5, at=20)}
    path = mf.simulate(
        cluster,
        times=[9, 19, 29, 45],
        schedule=lambda t: {name: value(t) for name, value in schedule.items()},
        replications=64,
    )
    close(path.throughput, [2, 10, 10 / 3, 2], 1e-9)
    within(path, "mean_queue", np.array([900 - 18, 1900 - 110, 2900 - 150, 4500 - 187.5]) / 2, 2)


def test_a_retry_storm_fails_every_request():
    pods = PODS.replace(servers=20, timeout="5s", retries=2)
    storm = mf.Periodic(pods, "10min", traffic=[140] + [210] * 3 + [140] * 6)
    with pytest.warns(mf.AccuracyWarning, match="collapsed under retries in 8 of 8"):
        path = mf.simulate(storm, times=np.arange(0, 421, 30.0), replications=8)
    assert path.failure_probability[1] < 1e-3 and (path.failure_probability[9:] == 1).all()
    assert (path.attempts[9:] == 3).all()


@pytest.mark.parametrize("seed", range(10))
def test_any_combination_obeys_littles_law_and_accounts_for_its_jobs(seed):
    random = np.random.default_rng(seed)
    balancer = ["shortest", "distinct", "least_connections", "round_robin", "shared_queue"][
        seed % 5
    ]
    options = {
        "service_shape": mf.Erlang(2),
        "bursts": mf.Bursts(2, 0.2, 3),
        "failure_bursts": mf.Bursts(3, 0.2, 5),
        "lead_time": 1,
        "detection_time": 0.5,
        "proxies": 3,
        "slowdown": 0.1,
    }
    chosen = {name: x for name, x in options.items() if random.random() < 0.6}
    cluster = mf.Cluster(
        6, 40, 2, traffic=6, service_time=1, slots=2, buffer=6, balancer=balancer, **chosen
    )
    cycle = mf.Periodic(cluster, 12, servers=[6, 4, 8], slots=[2, 3], technicians=[0, 2])
    run = mf.simulate(cycle, horizon=2400, warmup=120, replications=8)
    within(run, "throughput", 6 * (1 - run.loss_probability))

    # A path counts the same jobs in another way: one by one, by the time at which they came.
    path = mf.simulate(cycle, times=[120, 2520], replications=8, key=1)
    for name in "mean_response_time", "mean_wait", "wait_probability", "loss_probability":
        allowed = 2 * np.hypot(run.half_width[name], path.half_width[name][1])
        close(path.values[name][1], run.values[name], 0, allowed)


@pytest.mark.parametrize("option", [{"proxies": 2}, {"detection_time": "20s"}])
def test_the_equations_refuse_what_they_do_not_cover(option):
    cluster, (name,) = PODS.replace(**option), option
    for call in (
        lambda: mf.equilibrium(cluster),
        lambda: mf.equilibrium(mf.Periodic(cluster, "1d", traffic=[100, 200])),
        lambda: mf.trajectory(cluster, [1]),
        lambda: mf.sweep(cluster, {"servers": [30, 31]}),
        lambda: mf.sensitivities(cluster),
    ):
        with pytest.raises(mf.InputError, match=f"do not cover {name}=.*simulate"):
            call()
    assert not PODS.replace(proxies=1, detection_time="0s").beyond_equations


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"servers": lambda t: 30 - t}, "servers=.*whole number"),
        ({"servers": step(30, 0, at=1)}, "the schedule's servers"),
        ({"service_time": step(1, 0, at=1)}, "service_time=0"),
        ({"proxies": step(1, 2, at=1)}, "It is a setting"),
    ],
)
def test_a_bad_schedule_is_refused(schedule, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(PODS, times=[2], schedule=schedule)


def test_an_overload_stops_at_the_bound_on_memory(monkeypatch):
    monkeypatch.setattr("mfjax.cluster.simulation.path.MOST_BYTES", 10**7)
    with pytest.raises(mf.SolveError, match="overloaded or has collapsed"):
        mf.simulate(OVERLOADED, times=[1e6])


def test_ctrl_c_stops_a_run():
    mf.simulate(WEB, times=[1], replications=2)
    threading.Timer(
        0.5, signal.pthread_kill, (threading.main_thread().ident, signal.SIGINT)
    ).start()
    with pytest.raises(KeyboardInterrupt):
        mf.simulate(WEB, times=[3e6])  # which would take hours
    used = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - used < 0.1


def test_an_incident_from_the_command_line(cli):
    flags = "--servers 30 --slots 4 --traffic 100/s --service-time 400ms --balancer roundrobin"
    line = f"simulate {flags} --detection-time 30s --at 60s:servers=20 --every 30s"
    code, output, _ = cli(f"{line} --json")
    path = json.loads(output)
    assert code == 0 and path["times"] == [30, 60, 90, 120]
    close(path["measures"]["loss_probability"], [0, 0, 1 / 3, 0], 0, 0.005)
    assert "p99" in cli(line)[1]
    for bad in "60s", "60s:severs=20", "x:servers=2", "1s:servers=2.5", "1s:servers=2 1s:servers=3":
        assert cli(f"simulate {flags} --at {bad}")[0] == 2


def test_solve_simulates_proxies_and_says_so(cli, tmp_path):
    mf.save(WEB.replace(balancer="leastconn", proxies=16), tmp_path / "web.toml")
    code, output, errors = cli("solve web.toml --json")
    assert code == 0 and "simulation" in errors
    close(json.loads(output)["measures"]["wait_probability"], 0.55, 0.05)
    code, output, errors = cli("solve web.toml --proxies 8 --mtbf 30d --mttr 4h")
    assert code == 0 and "too rare" in " ".join(output.split())


@slow
def test_numba_is_loaded_only_to_simulate_a_cluster():
    script = (
        "import sys, mfjax as mf; mf.fit; mf.optimize;"
        "mf.simulate(mf.paper_model(), servers=2, times=[1]); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
