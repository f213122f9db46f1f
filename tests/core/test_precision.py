"""With JAX in float32, a direct call is right, and a traced one is right or asks for float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Tank, close, lone_queue, slow

import mfjax as mf

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

SATURATED = mf.paper_model("I", arrival_rate=9 / 1.4 * (1 - 3e-7))
BURSTY = mf.Cluster(
    100,
    slots=32,
    balancer="shared_queue",
    traffic=4e5,
    service_time=0.005,
    bursts=mf.Bursts(2, 0.05, 1800),
)
RETRYING = mf.Cluster(91, traffic=60, service_time=1, timeout=80, retries=2)
ROSTER = mf.Periodic(mf.Cluster(900, "4000h", "10min"), "1d", technicians=[0, 2, 1])


def slope(model):
    return mf.sensitivities(model).gradient["mean_queue"]["arrival_rate"]


def swept(model):
    grid = {"arrival_rate": [model.arrival_rate]}
    return mf.sweep(model, grid, gradients=True)["d_mean_queue"].values


def fewest_servers(cluster):
    limit, vary = mf.at_most("wait_p99", 500), {"servers": (100, 130)}
    best = mf.optimize(cluster, minimize="servers", vary=vary, integer="servers", subject_to=limit)
    return best.equilibrium.wait_quantile(0.99)


@pytest.mark.parametrize(
    ("function", "model"),
    [
        (lambda x: mf.equilibrium(x).mean_queue, SATURATED),
        slow(slope, SATURATED),
        slow(swept, SATURATED),
        slow(lambda x: mf.trajectory(x, [0.1, 50]).mean_queue, SATURATED),
        slow(lambda x: mf.equilibrium(x).wait_quantile(0.99), BURSTY),
        slow(fewest_servers, BURSTY),
        slow(lambda x: mf.equilibrium(x).tipping_traffic, RETRYING),
        slow(lambda x: mf.equilibrium(x).mean_servers_down, ROSTER),
    ],
)
def test_a_direct_call_is_right_whatever_the_default_precision(function, model):
    wanted = function(model)
    with jax.enable_x64(False):
        found = function(model)
        assert not jax.config.jax_enable_x64
    assert found.dtype == np.float32
    close(found, wanted, 1e-4)


def random_load(random):
    return 1 - 10 ** random.uniform(-6, -0.1)


def random_farm(random):
    repair_rate = 10 ** random.uniform(0, 2)
    model = mf.paper_model("I", repair_rate=repair_rate, failure_rate=repair_rate / 10)
    return model.replace(arrival_rate=random_load(random) * 9 / 1.1, d1=random.choice([2, 3, 8]))


def random_cluster(random):
    servers, slots = round(10 ** random.uniform(0.3, 4)), random.choice([1, 4, 32])
    bursts = mf.Bursts(random.uniform(1.5, 5), 0.1, 10 ** random.uniform(0, 4))
    traffic = random_load(random) * servers * slots / BURSTY.service_time
    return BURSTY.replace(servers=servers, slots=slots, traffic=traffic, bursts=bursts)


def random_cycle(random):
    """Near saturation a cycle takes minutes, so these stay further from it."""
    peak = random.uniform(0.3, 0.95) * 9 / 1.4 * 4 / 3
    return mf.Periodic(mf.paper_model("I"), random.uniform(1, 30), arrival_rate=[peak / 2, peak])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "count"), [(random_farm, 40), (random_cluster, 40), (random_cycle, 4)]
)
def test_under_jit_float32_is_within_a_percent_or_asks_for_float64(draw, count):
    def solve(model):
        eq = mf.equilibrium(model, throw=False)
        p99 = [] if draw is random_cycle else [eq.response_time_quantile(0.99)]
        return jnp.stack([eq.mean_queue, eq.mean_response_time, *p99]), eq.status

    random, answers, jitted = np.random.default_rng(0), 0, jax.jit(solve)
    for _ in range(count):
        wanted, _ = jitted(model := draw(random))
        with jax.enable_x64(False):
            found, status = jitted(model)
        if status.ok:
            close(found, wanted, 0.01)
            answers += 1
        else:
            assert "jax_enable_x64" in status
    assert answers >= count / 4


def test_a_gradient_in_float32_that_would_be_wrong_is_refused():
    with jax.enable_x64(False), pytest.raises(mf.SolveError, match="Turn on float64"):
        jax.grad(lambda x: mf.equilibrium(x).mean_queue)(SATURATED)


@pytest.mark.slow
@pytest.mark.parametrize("model", [RETRYING, ROSTER], ids=["retries", "cycle"])
def test_some_clusters_always_need_float64(model):
    with jax.enable_x64(False):
        assert (
            jax.jit(lambda x: mf.equilibrium(x, throw=False))(model).status.name == "needs_float64"
        )


def test_a_sweep_in_float32_marks_the_points_that_need_more():
    grid = {"arrival_rate": [5, SATURATED.arrival_rate]}
    data = mf.sweep(SATURATED.replace(d1=1), grid, measures=["mean_queue"], dtype="float32")
    assert data["status"].values.tolist() == [mf.Code.OK, mf.Code.NEEDS_FLOAT64]
    close(data["mean_queue"][0], lone_queue(5, 9, 2, 5), 1e-5)


DRAINS = np.array([2.0])


class ReadsGlobal(Tank):
    def vector_field(self, state):
        return self.inflow - DRAINS * state


@pytest.mark.slow
@pytest.mark.parametrize("model", [Tank(), ReadsGlobal(), mf.Periodic(Tank(), 1, drain=[2, 2])])
def test_direct_and_traced_calls_take_turns(model):
    """JAX fails if it meets one NumPy array in both precisions."""
    with jax.enable_x64(False):
        close(mf.equilibrium(model).level, 1, 1e-5)
        close(jax.grad(lambda x: mf.equilibrium(x).level)(model).inflow, 0.5, 1e-4)
        close(mf.trajectory(model, [20]).level, 1, 1e-5)
