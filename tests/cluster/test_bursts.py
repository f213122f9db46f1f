"""Clusters whose traffic or failures come in bursts."""

import jax
import numpy as np
import pytest
from support import close, cluster_of, modulated_law, pods, rows, servers_down_law, slow

import mfjax as mf

THREE = mf.ModulatedRate([0, 1, 6], [[-1, 1, 0], [0.5, -0.6, 0.1], [0, 2, -2]])


@pytest.mark.slow
@pytest.mark.parametrize("row", rows("bursts.csv")[3:])
def test_references(row):
    eq = mf.equilibrium(cluster_of(row))
    close(eq.response_time_quantile(0.99), row["p99"], 0.05)
    close(eq.wait_quantile(0.99), row["wait_p99"], 0.12)


@pytest.mark.slow
@pytest.mark.parametrize("buffer", [None, 7])
def test_a_shared_queue_is_the_exact_chain(buffer):
    def wait(cluster):
        counts = np.arange(3 * (buffer or 100) + 1)
        births, deaths = cluster.traffic + 0 * counts[1:], np.minimum(counts[1:], 6)
        law, factors = modulated_law(cluster.bursts, births, deaths)
        admitted = (law @ factors)[:-1]
        return admitted @ (counts[:-1] - 5).clip(0) / 6 / admitted.sum()

    cluster = pods(3, 2, 0.5, "shared_queue", buffer=buffer, bursts=THREE)
    if buffer:
        return close(mf.equilibrium(cluster).mean_wait, wait(cluster), 1e-7)
    value, slopes = jax.value_and_grad(lambda x: mf.equilibrium(x).mean_wait)(cluster)
    close(value, wait(cluster), 1e-7)
    moves = {"burst_factors": np.eye(3)[2], "burst_generator": np.outer([0, 1, 0], [0, -1, 1])}
    for name, move in moves.items():
        ends = [
            wait(cluster.replace(**{name: getattr(cluster, name) + h * move}))
            for h in (1e-5, -1e-5)
        ]
        close((getattr(slopes, name) * move).sum(), np.subtract(*ends) / 2e-5, 1e-5)


@pytest.mark.parametrize("bursts", [mf.Bursts(8, 0.05, 20), slow(THREE)], ids=["two", "three"])
def test_the_servers_down_are_the_exact_chain(bursts):
    cluster = mf.Cluster(100, 500, 2, 1, failure_bursts=bursts)
    eq, law = mf.equilibrium(cluster), servers_down_law(cluster)
    close(
        [eq.mean_servers_down, eq.servers_down_tail(9)], [law @ np.arange(101), law[9:].sum()], 1e-8
    )


@pytest.mark.slow
def test_gradients_in_waves_of_failures():
    cluster = mf.Cluster(100, 500, 2, 1, failure_bursts=mf.Bursts(8, 0.05, 20))
    slopes = jax.grad(lambda x: mf.equilibrium(x).mean_servers_down)(cluster).parameters
    for name in "failure_burst_factor", "failure_burst_share", "failure_burst_spell", "mttr":
        ends = (cluster.replace(**{name: getattr(cluster, name) * h}) for h in (1.00001, 0.99999))
        change = np.subtract(*(servers_down_law(x) @ np.arange(101) for x in ends))
        close(slopes[name], change / 2e-5 / getattr(cluster, name), 1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mf.Bursts(2, 1, 3), "share=1 is not valid"),
        (lambda: mf.Bursts(2, 0, 3), "share=0 is not valid"),
        (lambda: mf.Bursts(-1, 0.1, 3), "factor=-1"),
        (lambda: mf.ModulatedRate([1, 2], [[-1, 1], [1, -2]]), "row 1 does not sum to 0"),
        (lambda: mf.ModulatedRate([1, 2], [[1, -1], [1, -1]]), "only the diagonal"),
        (lambda: mf.ModulatedRate([1, 2], [[-1, 1], [0, 0]]), "state 0 is never reached"),
        (lambda: mf.ModulatedRate([1, 2, 3], [[-1, 1], [1, -1]]), "pass 3 rows"),
        (lambda: mf.Cluster(9, 50, 1, bursts=THREE), "needs traffic"),
        (lambda: mf.Cluster(9, 50, 1, failure_bursts=3), "pass mf.Bursts"),
        (lambda: mf.Cluster(9, 50, 1, failure_scv=1, failure_bursts=THREE), "Leave one out"),
        (lambda: mf.Cluster(9, "9d", "1h", failure_bursts=THREE), r"(?s)generator=.* has no unit"),
        (lambda: mf.trajectory(mf.Cluster(9, 50, 1, failure_bursts=THREE), [1]), "Use `simulate`"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(mf.InputError, match=words):
        make()


def test_files_and_flags(cli):
    rate = mf.ModulatedRate([1, 5], [["-1/d", "1/d"], ["2/h", "-2/h"]])
    cluster = mf.Cluster(9, "9d", "1h", traffic="3/s", service_time="1s", failure_bursts=rate)
    mf.save(cluster := cluster.replace(bursts=mf.Bursts(3, "5%", "30s")), "web.toml")
    assert repr(mf.load("web.toml")) == repr(cluster)
    line = "solve --servers 100 --mtbf 500 --mttr 2 --technicians 1 --failure-burst-factor 8"
    assert "needs --failure-burst-share and --failure-burst-spell" in cli(line)[2]
    line += " --failure-burst-spell 20 --failure-burst-share"
    assert "=1.5 (--failure-burst-share)" in cli(f"{line} 1.5")[2]
    assert "Bursts(factor=8, share=0.05, spell=20)" in cli(f"{line} 5%")[1]


@pytest.mark.slow
def test_the_tail_of_a_long_backlog_is_that_of_the_fluid_queue():
    """It is exponential (Anick, Mitra and Sondhi, 1982). The backlog is some 100 million jobs."""
    bursts = mf.Bursts(2, 0.05, 1800)
    pool = pods(100, 32, 0, "shared_queue").replace(traffic=4e5, service_time=0.005)
    calm, capacity = 4e5 / 1.05, 6.4e5
    rise, fall = 2 * calm - capacity, capacity - calm
    decay = capacity / 1800 * (1 / rise - 0.05 / 0.95 / fall)
    waiting = 0.05 * (2 + rise / fall) / 1.05
    eq, chances = mf.equilibrium(pool.replace(bursts=bursts)), np.array([0.05, 0.01, 0.002])
    close(eq.wait_quantile(1 - chances), np.log(waiting / chances) / decay, 0.05)
    # It falls at about that rate throughout, not in the steps of the bins that hold the backlog.
    rates = -np.diff(np.log(eq.wait_tail(np.linspace(300, 1500, 25)))) / 50
    close(rates, decay, 0.15)
