"""Clusters, simulated job by job."""

import numpy as np
import pytest
from scipy import stats
from support import close, cluster_of, erlang_c, rows, servers_down_law, slow, within

import mfjax as mf

ROWS = rows("slots.csv")


@pytest.mark.parametrize("row", [ROWS[10], *(slow(ROWS[i]) for i in (1, 8, 12, 17, 18))])
def test_references(row):
    run = mf.simulate(cluster_of(row), horizon=1e5 / row["traffic"], warmup=300)
    for name in "mean_response_time", "mean_wait", "wait_probability", "loss_probability":
        within(run, name, row[name])
    for name in "p50", "p99", "wait_p99":
        close(run.percentiles[name], row[name], 0, 2 * run.half_width[name])


@pytest.mark.parametrize("row", [slow(rows("bursts.csv")[0])])
def test_bursts(row):
    run = mf.simulate(cluster_of(row), horizon=2e5 / row["traffic"], warmup=100)
    for name in "mean_response_time", "wait_probability":
        within(run, name, row[name])


@pytest.mark.slow
def test_waves_of_failures_and_a_shift_with_no_technician():
    cluster = mf.Cluster(12, 100, 1, 1, failure_bursts=mf.Bursts(8, 0.1, 5))
    run, law = mf.simulate(cluster, horizon=400_000), servers_down_law(cluster)
    within(run, "mean_servers_down", law @ np.arange(13))
    close(run.servers_down_tail([1, 3]), [law[1:].sum(), law[3:].sum()], 0.05)
    assert run.servers_down_quantile(0.95) == law.cumsum().searchsorted(0.95)
    # With twelve hours off, failures wait for a quarter of that on average.
    shifts = mf.Periodic(mf.Cluster(12, 1000, 0.01), 24, technicians=[0, 12])
    within(mf.simulate(shifts, horizon=2400, warmup=96, replications=8), "mean_downtime", 3.01, 0.6)


def test_a_shared_queue_is_erlang_c():
    cluster = mf.Cluster(20, slots=3, balancer="shared_queue", traffic=54, service_time=1)
    run, delayed = mf.simulate(cluster, horizon=1500, warmup=100), erlang_c(60, 0.9)
    within(run, "mean_wait", delayed / 6)
    within(run, "utilisation", 0.9)
    close(run.wait_tail(0.2), delayed * np.exp(-1.2), 0, 2 * run.half_width["P(W>0.2)"])
    assert run.wait_quantile(0.5) == run.half_width["wait_p50"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "balancer", ["distinct", "round_robin", "least_connections", "shared_queue"]
)
def test_failures_drop_the_jobs_in_service(balancer):
    """With slots to spare no job waits, so each races the failure of its server."""
    cluster = mf.Cluster(6, 10, 1, 2, slots=24, balancer=balancer, traffic=8, service_time=1)
    run = mf.simulate(cluster, horizon=2000, warmup=100)
    within(run, "loss_probability", 1 / 11, slack=1e-4)
    within(run, "mean_response_time", 10 / 11)
    within(run, "availability", mf.equilibrium(mf.Cluster(6, 10, 1, 2)).availability)


@pytest.mark.slow
def test_a_cycle_and_a_path_with_slots_to_spare():
    """The jobs in service are then Poisson, with a mean that relaxes to the traffic."""
    cluster = mf.Cluster(3, slots=32, balancer="round_robin", traffic=12, service_time=1)
    path = mf.simulate(cluster, times=[0, 0.5, 3], replications=400)
    within(path, "mean_queue", 4 * (1 - np.exp([0, -0.5, -3])))
    run = mf.simulate(mf.Periodic(cluster, 20, traffic=[2, 30]), horizon=400, warmup=40)
    within(run, "throughput", 16)
    close(run.response_time_quantile(0.99), stats.expon.ppf(0.99), 0, 2 * run.half_width["p99"])


@pytest.mark.slow
@pytest.mark.parametrize("balancer", ["least_connections", "shared_queue"])
def test_an_overload_outgrows_the_first_queues(balancer):
    cluster = mf.Cluster(2, slots=2, balancer=balancer, traffic=400, service_time=1)
    within(mf.simulate(cluster, times=[100], replications=8), "mean_queue", 19_800, slack=1)
