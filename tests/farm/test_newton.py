"""Newton's method, on fleets and on farms with options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow, two_classes

import mfjax as mf
from mfjax.core.runtime.jaxprs import equations
from mfjax.farm.solvers import newton


@pytest.mark.parametrize("arrival_rate", [0, 5, 7.37])
@pytest.mark.slow
def test_one_class_is_a_supermarket(arrival_rate):
    model = mf.paper_model("IV", arrival_rate=arrival_rate)
    found, wanted = mf.equilibrium(mf.Fleet(**vars(model), share=[1])), mf.equilibrium(model)
    close(found.measures, wanted.measures, 1e-9)
    close(found.failed[:8], wanted.failed[:8], 1e-8, 1e-15)


@pytest.mark.parametrize(
    ("rates", "d1", "d2", "share"),
    [
        ((0.8767, 1, 1257.9702, 3457.9448), 2.76, 8.2483657, 4.6765833e-06),
        slow((0.28, 1, 18711, 100609), 1.01, 15.44, 0.00795),
    ],
)
def test_newton_does_not_cycle_across_a_crews_kink(rates, d1, d2, share):
    model = mf.Supermarket(*rates, mf.AvoidFailed(d1), mf.RepairCrew(d2, share))
    down, odds = 1 - jax.jit(mf.Supermarket.capacity)(model), rates[2] / rates[3]
    close(share + (1 - share) * (1 - (1 - down + share) ** d2), odds * (1 - down), 1e-10)
    if d1 < 2:
        close(
            mf.equilibrium(mf.Fleet(**vars(model), share=[1])).measures,
            mf.equilibrium(model).measures,
            1e-8,
        )


@pytest.mark.slow
def test_swamped_classes_are_named():
    fleet = mf.Fleet(5, [30, 2, 30, 2.5], 1, 5, share=[0.2, 0.4, 0.1, 0.3], names="abcd")
    assert fleet.share @ fleet.server_capacity() > 5
    with pytest.raises(mf.SolveError, match=r"unstable.*class 1 \(b\), 3 \(d\)\."):
        mf.equilibrium(fleet)
    assert mf.equilibrium(fleet.replace(d1=8)).ok


@pytest.mark.slow
def test_failures_elsewhere_can_swamp_a_class_under_health_checks():
    """Class 0 gets λ((0.4 + r)² - r²), more than λ 0.4², since a share r of class 1 is down."""
    fleet = two_classes(service_rate=[2.5, 30], failure_rate=[0, 10], routing=mf.AvoidFailed(2))
    status = mf.equilibrium(fleet, throw=False).status
    assert fleet.load() < 1
    assert (status.name, status.swamped.tolist()) == ("unstable", [True, False])


@pytest.mark.slow
def test_random_fleets_come_to_rest():
    field = jax.jit(lambda fleet, state: jnp.abs(jnp.array(fleet.vector_field(state))).max())
    capacity = jax.jit(lambda fleet: fleet.capacity())
    for seed in range(30):
        random = np.random.default_rng(seed)
        service, failure = np.exp(random.uniform(-2, 2, (2, 4)))
        repair = np.maximum(service, failure) * np.exp(random.uniform(-1, 4, 4))
        routing, share = mf.ShortestQueue(random.uniform(2, 6)), random.dirichlet(np.ones(4))
        fleet = mf.Fleet(1, service, failure, repair, routing, share=share, names="abcd")
        fleet = fleet.replace(arrival_rate=random.uniform(0.1, 0.95) * float(capacity(fleet)))
        eq = mf.equilibrium(fleet)
        assert field(fleet, eq.state) < 1e-12
        close(eq.throughput, fleet.arrival_rate, 1e-9)


VARIED = mf.Hyperexponential(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        mf.paper_model("IV", service_shape=VARIED, idle_failure_rate=1),
        mf.paper_model("I", repair=mf.Technicians(), repair_shape=VARIED, buffer=200),
        two_classes(routing=mf.HealthChecked(), on_failure="drop", idle_failure_rate=1),
    ],
)
def test_it_converges_from_light_traffic_to_overload_with_rates_nine_orders_apart(model):
    @jax.jit
    def solve(model, load):
        model = model.replace(arrival_rate=load * model.pool(model.busy_throughput()))
        state, code = newton.rest_point(model, 512)
        moments, field = model.moments(state), model.vector_field(state)
        lost = model.arrival_rate * model.turned_away(state) + model.pool(moments.dropped)
        served = model.pool(moments.served)
        return code, (served + lost) / model.arrival_rate, abs(field.working).max()

    for seed in range(150):
        random, classes = np.random.default_rng(seed), np.shape(model.service_rate)
        repair = 10 ** random.uniform(*[(-1, 1), (-4, 0), (-9, 9)][seed % 3])
        values = {
            "service_rate": 10 ** random.uniform(-0.5, 0.5, classes),
            "repair_rate": repair * 10 ** random.uniform(-0.5, 0.5, classes),
            "failure_rate": repair * 10 ** random.uniform(-4, 0.7, classes),
            "idle_failure_rate": repair * 10 ** random.uniform(-4, 0.5, classes),
            "d1": random.choice([1, 1.05, 1.5, 2, 3, 10]),
            "crew_share": 10 ** random.uniform(-2.5, 0),
            **dict.fromkeys(["service_scv", "repair_scv"], 1 + 10 ** random.uniform(-1, 2)),
        }
        loads = [0.01, 0.7, 0.99, 0.9999, *([1.01, 10] if model.can_lose_jobs else [])]
        changed = model.replace(**{k: x for k, x in values.items() if k in model.parameters})
        code, accounted, residual = solve(changed, random.choice(loads))
        assert code == mf.Code.OK, seed
        close(accounted, 1, 1e-9)
        assert residual < 1e-12 * max(repair, 1)


@pytest.mark.slow
def test_memory_is_linear_in_the_depth():
    def size(levels, method):
        def queue(model):
            return mf.equilibrium(model, method=method, levels=levels, throw=False).mean_queue

        program = jax.jit(jax.grad(queue)).trace(two_classes()).jaxpr
        return max(out.aval.size for eq in equations(program) for out in eq.outvars)

    for method in "levels", "ode":
        assert size(10_000, method) < 11 * size(1000, method) < 11 * 1000**2
