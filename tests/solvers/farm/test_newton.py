"""The equilibria of fleets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow, two_classes

import mfjax as mf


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
