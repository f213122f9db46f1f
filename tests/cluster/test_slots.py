"""Clusters of servers with slots, behind each balancer, against closed forms and simulations."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import close, cluster_of, differences, erlang_c, pods, rows, slow

import mfjax as mf

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

VARIED = mf.Hyperexponential(3)


def reference_case(row):
    is_quick = row["balancer"] == "distinct" and row["service_scv"] == 1 and not row["buffer"]
    return row if is_quick else slow(row)


@pytest.mark.parametrize("row", [*map(reference_case, rows("slots.csv"))])
def test_simulated_references(row):
    eq = mf.equilibrium(cluster_of(row))
    bounds = (0.04, 0.15, 0.35) if row["balancer"] == "least_connections" else (0.04, 0.1, 0.15)
    bounds = (0.08, 0.25, 0.35) if row["service_scv"] != 1 or row["slowdown"] else bounds
    found = eq.response_time_quantile(0.99), eq.wait_quantile(0.99), eq.mean_wait
    for value, name, bound in zip(found, ["p99", "wait_p99", "mean_wait"], bounds, strict=True):
        close(value, row[name], bound)
    close(eq.loss_probability, row["loss_probability"], 0.25)
    close(eq.working[1:].sum(), eq.mean_queue, 0.04)
    assert eq.status.name == "ok"


def test_a_shared_queue_is_erlang_c():
    random = np.random.default_rng(0)
    sizes = [(1, 1), (2, 1), (100_000, 1024), *np.round(10 ** random.uniform(0, [4, 3], (30, 2)))]
    for servers, slots in sizes:
        count = servers * slots
        load = max(1 - random.uniform(0.01, 3) / np.sqrt(count), 0.2)
        eq, rate = mf.equilibrium(pods(servers, slots, load, "shared_queue")), count * (1 - load)
        delayed = erlang_c(count, load)
        close([eq.wait_probability, eq.mean_wait], [delayed, delayed / rate], 1e-8)
        close(eq.wait_quantile(1 - delayed / 5), np.log(5) / rate, 1e-7)
        assert eq.wait_quantile((1 - delayed) / 2) == 0


@pytest.mark.slow
def test_random_routing_and_one_server_are_single_queues():
    for cluster in pods(7, 12, 0.9, d1=1), pods(1, 12, 0.9):
        eq, delayed = mf.equilibrium(cluster), erlang_c(12, 0.9)
        close(eq.wait_tail([0, 2]), delayed * np.exp([0, -2.4]), 1e-7)
        close(
            eq.response_time_tail(3), np.exp(-3) + delayed * (np.exp(-3) - np.exp(-3.6)) / 0.2, 1e-8
        )
        close([eq.tail(12), eq.tail(20)], [delayed, delayed * 0.9**8], 1e-8)
    # Pollaczek and Khinchine
    eq = mf.equilibrium(pods(5, 1, 0.8, d1=1, service_shape=mf.Hyperexponential(4)))
    close([eq.mean_wait, eq.wait_probability], [0.8 * 2.5 / 0.2, 0.8], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.7, 1, 1.3])
def test_a_long_buffer_and_a_slowdown_in_a_single_queue(load):
    jobs, busy = np.arange(101), np.arange(1, 101).clip(max=6)
    rates = busy / (1 + 0.1 * (busy - 1))
    chances = special.softmax(np.append(0, np.log(4 * load / rates).cumsum()))
    eq = mf.equilibrium(pods(3, 6, 4 * load / 6, d1=1, slowdown=0.1, buffer=100))
    close([eq.loss_probability, eq.mean_queue], [chances[-1], chances @ jobs], 1e-8, 1e-15)
    late = stats.gamma.sf(5, jobs[6:-1] - 5, scale=1 / 4) @ chances[6:-1] / (1 - chances[-1])
    close(eq.wait_tail(5), late, 1e-6)


@pytest.mark.slow
def test_a_balancer_before_a_long_buffer_in_overload():
    eq = mf.equilibrium(pods(4, 6, 1.25, buffer=100))
    close(eq.loss_probability, 0.2, 1e-3)
    assert 90 / 6 < eq.mean_wait < 94 / 6
    close(eq.wait_quantile(0.5), eq.mean_wait, 0.01)
    assert 95 < eq.quantile(0.5) <= 100


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 3, 1000])
def test_round_robin_over_single_slots_is_the_gi_m_1_queue(servers):
    ratio = optimize.brentq(
        lambda x: (1 + (1 - x) / (0.8 * servers)) ** -servers - x, 0, 0.99, xtol=1e-15
    )
    eq = mf.equilibrium(pods(servers, 1, 0.8, "round_robin"))
    close([eq.wait_probability, eq.mean_response_time], [ratio, 1 / (1 - ratio)], 1e-8)


@pytest.mark.slow
def test_many_servers_are_the_mean_field():
    random = np.random.default_rng(2)
    for servers, load, d1 in random.uniform([4, 0.01, 1.25], [7, 0.99, 6], (60, 3)):
        eq, powers = (
            mf.equilibrium(pods(round(10**servers), 1, load, d1=d1)),
            d1 ** np.arange(1, 80),
        )
        tails = load ** ((powers - 1) / (d1 - 1))
        close(eq.mean_queue, tails.sum(), 2e-5 + 0.3 / (1 - load) / 10**servers)
        close(eq.working[1:5], tails[:4], 0, 2e-3)


@pytest.mark.slow
def test_many_servers_with_a_shape_are_the_mean_field():
    """The figures are those of T. Hellemans's thesis."""
    for scv, load, wanted in (2, 0.9, 3.182347), (10, 0.5, 2.042721), (10, 0.9, 6.751274):
        eq = mf.equilibrium(pods(10**6, 1, load, service_shape=mf.Hyperexponential(scv)))
        close(eq.mean_response_time, wanted, 2e-4)


@pytest.mark.slow
def test_no_balancer_beats_the_shared_queue():
    random = np.random.default_rng(1)
    for _ in range(40):
        servers, slots = np.round(10 ** random.uniform([0.3, 0], [3, 2]))
        load = max(1 - random.uniform(0.02, 3) / np.sqrt(servers * slots), 0.1)
        best = mf.equilibrium(pods(servers, slots, load, "shared_queue"))
        for balancer, d1 in [
            ("shortest", 10 ** random.uniform(0, 3)),
            ("distinct", random.uniform(1, servers)),
            ("least_connections", None),
            ("round_robin", None),
        ]:
            eq = mf.equilibrium(pods(servers, slots, load, balancer, d1=d1))
            assert eq.mean_wait >= best.mean_wait * (1 - 1e-9), eq.model
            assert eq.response_time_quantile(0.99) >= best.response_time_quantile(0.99) - 1e-8


@pytest.mark.slow
def test_a_fractional_size_lies_between_whole_ones_though_a_smaller_is_near_overload():
    """A cubic made these 0, and a p99 shorter than that of the jobs' own sizes."""

    @jax.jit
    def late(cluster):
        eq = mf.equilibrium(cluster, throw=False)
        return eq.mean_wait, eq.wait_probability, eq.wait_tail(0.3), eq.response_time_tail(5.0)

    random = np.random.default_rng(0)
    for _ in range(40):
        servers, slots = random.choice([4, 7, 40, 200]), random.choice([1, 4, 16])
        load = (servers - 1 - 10 ** random.uniform(-3, 0.3)) / servers
        pool = pods(servers, slots, load, "shared_queue")
        sizes = servers + np.array([0, 1, 1e-3, 0.03, 0.2, 1 / 3, 2 / 3])
        fewer, more, *between = np.array([late(pool.replace(servers=x)) for x in sizes])
        assert ((between >= more - 1e-5) & (between <= fewer + 1e-5)).all(), pool


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cluster", "cause"),
    [
        (pods(4, 8, 0.1, slowdown=0.8), "the slowdown is strong"),
        (pods(4, 8, 0.5, d1=1.1), "d1 is between 1 and 1.25"),
        (pods(3, 2, 0.4, service_shape=mf.Hyperexponential(60)), "job sizes vary very much"),
        (pods(5.5, 4, 0.95), "its whole servers alone would be overloaded"),
    ],
)
def test_the_status_says_where_the_method_is_weak(cluster, cause):
    status = mf.equilibrium(cluster).status
    assert status.name == "rough"
    assert cause in status
    assert "`simulate`" in status


@pytest.mark.slow
def test_small_clusters_and_rare_losses():
    """The values are simulated."""
    three = mf.Cluster(3, traffic="190/s", service_time="10ms", mtbf="30d", mttr="8h")
    close(mf.equilibrium(three).response_time_quantile(0.99), 0.134, 0.04)
    close(mf.equilibrium(pods(20, 1, 0.95, buffer=10)).loss_probability, 3.7e-4, 0.25)


@pytest.mark.slow
def test_real_balancers():
    """HAProxy 2.6 and NGINX 1.22 logged these, before test servers under a synthetic load."""
    logged = {"roundrobin": 2.551, "distinct": 1.961, "leastconn": 1.906, "shared_queue": 1.871}
    for balancer, p99 in logged.items():
        eq = mf.equilibrium(pods(8, 4, 68.5 * 0.4035 / 32, balancer))
        close(0.4035 * eq.response_time_quantile(0.99), p99, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cluster",
    [
        pods(6.3, 4.2, 0.6, "distinct", slowdown=0.04, buffer=7, mtbf=900, mttr=50, d1=2.2),
        pods(9.4, 3.3, 0.8, "round_robin", slowdown=0.02, service_shape=VARIED),
    ],
)
def test_gradients(cluster):
    def total(model):
        eq = mf.equilibrium(model, throw=False)
        return eq.wait_quantile(0.99) + eq.mean_response_time + eq.loss_probability

    both = jax.jit(jax.value_and_grad(total))
    wanted = differences(lambda model: both(model)[0], cluster)
    close(both(cluster)[1].parameters, wanted, 1e-4, 1e-8)
    # At a whole number of slots there is a kink, and the gradient is the mean of its sides.
    fewer, more = (both(cluster.replace(slots=4 + x))[1].slots for x in (-1e-7, 1e-7))
    close(both(cluster.replace(slots=4))[1].slots, (fewer + more) / 2, 1e-4)
    # At a whole number of servers its neighbours have no share, but they have a slope.
    beside, at = (both(cluster.replace(servers=9 + x))[1].servers for x in (1e-11, 0))
    close(at, beside, 1e-4)
    for changes in {"slots": 1}, {"slowdown": 0}, {"traffic": 0}, {"servers": 1}:
        _, slopes = both(cluster.replace(**{"traffic": 2} | changes))
        assert np.isfinite([*slopes.parameters.values()]).all(), changes


@pytest.mark.slow
def test_slots_are_sized_for_a_wait():
    cluster, limit = pods(6, 2, 3, "shared_queue"), 0.1
    best = mf.optimize(
        cluster,
        minimize="slots",
        vary={"slots": (1, 64)},
        integer="slots",
        subject_to=[mf.at_most("wait_p99", limit)],
    )
    counts = 6 * np.arange(7, 20)
    late = [erlang_c(n, 36 / n) * np.exp((36 - n) * limit) for n in counts]
    assert best.ok
    assert 6 * best.model.slots == counts[np.argmax(np.array(late) <= 0.01)]


@pytest.mark.slow
def test_slots_change_with_the_hour():
    """The queues take about 10 to settle, in segments of 500,000."""
    day = mf.Periodic(pods(4, 2, 0.8, "shared_queue"), 1e6, slots=[2, 5], traffic=[6, 18])
    eq, delayed = mf.equilibrium(day), np.array([erlang_c(8, 0.75), erlang_c(20, 0.9)])
    close([eq.wait_probability, eq.utilisation], [delayed @ [0.25, 0.75], 24 / 28], 1e-4)
    close(eq.wait_tail(1), delayed @ [0.25, 0.75] * np.exp(-2), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"balancer": "least_connections"}, {"balancer": "distinct", "d1": 4}], ids=str
)
def test_more_servers_never_do_worse_and_a_buffer_that_is_not_reached_changes_nothing(options):
    random = np.random.default_rng(0)
    for _ in range(12):
        slots, load = random.choice([1, 2, 5, 20, 24]), 10 ** random.uniform(0.8, 3)
        sizes = np.unique(np.round([*load + np.arange(-2, 8), *load * np.linspace(1, 2, 9)]))
        clusters = [pods(n, slots, load / n, buffer=24, **options) for n in sizes]
        results = [mf.equilibrium(cluster) for cluster in clusters]
        for name in "mean_wait", "loss_probability":
            values = np.array([result.values[name] for result in results])
            assert (np.diff(values) <= 1e-12).all(), (name, clusters[0])
        for cluster, result in zip(clusters, results, strict=True):
            if result.loss_probability < 1e-9 * result.wait_probability:
                unlimited = mf.equilibrium(cluster.replace(buffer=None))
                # The two interpolate in tables with different nodes.
                close(result.mean_wait, unlimited.mean_wait, 5e-3, 1e-9)


@pytest.mark.slow
def test_a_balancer_with_a_long_buffer_does_not_answer_as_a_shared_queue():
    """The simulated wait is 1.70. That of the shared queue is 0.026."""
    varied = mf.Hyperexponential(5.4)
    cluster = pods(23, 1, 16.4492 / 23, "distinct", service_shape=varied, buffer=24)
    close(mf.equilibrium(cluster).mean_wait, 1.70, 0.25)
