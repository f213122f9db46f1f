"""The correction of order 1/N."""

import jax
import jax.numpy as jnp
import pytest
from support import close, differences, within

import mfjax as mf

MODEL = mf.paper_model("IV")


# The coefficient of 1/N, and E[Q] simulated apart from mfjax at N = 10, 20 and 50.
FINITE = {
    "I": (1.920001, 1.8548, 1.7510, 1.6906),
    "II": (1.109083, 1.2098, 1.1464, 1.1105),
    "III": (1.958681, 1.8216, 1.7154, 1.6542),
    "IV": (1.115492, 1.1962, 1.1322, 1.0963),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["I", "II", "III", "IV"])
def test_reference_coefficients_and_simulations(name):
    model, (coefficient, *simulated) = mf.paper_model(name), FINITE[name]
    near, far = (mf.equilibrium(model, servers=n).mean_queue for n in (20, 40))
    close(40 * (near - far), coefficient, 1e-6)
    for servers, wanted in zip((10, 20, 50), simulated, strict=True):
        run = mf.simulate(model, servers=servers, precision=0.004)
        assert run.half_width["mean_queue"] <= 0.004 * run.mean_queue
        within(run, "mean_queue", wanted, slack=0.0025)


@pytest.mark.parametrize(
    ("load", "servers", "refined", "simulated"),
    [
        (0.7, 10, 1.2150, 1.2193),
        (0.7, 50, 1.1471, 1.1471),
        (0.9, 10, 2.7513, 2.8003),
        (0.9, 50, 2.4324, 2.4350),
    ],
)
def test_figures_of_gast_bortolussi_and_tribastone(load, servers, refined, simulated):
    model = mf.paper_model("I", arrival_rate=load, service_rate=1, failure_rate=0)
    close(mf.equilibrium(model, servers=servers).mean_queue, refined, 0, atol=5e-5)
    within(mf.simulate(model, servers=servers, precision=0.005), "mean_queue", simulated)


@pytest.mark.slow
def test_independent_queues_need_no_correction():
    model = MODEL.replace(d1=1, d2=1, arrival_rate=1.5)
    close(mf.equilibrium(model, servers=5).measures, mf.equilibrium(model).measures, 1e-9)


@pytest.mark.parametrize("d1", [2, 1.6])
@pytest.mark.slow
def test_refined_gradients(d1):
    def variance(model):
        return mf.equilibrium(model, servers=20).queue_variance

    model = MODEL.replace(d1=d1)
    close(jax.grad(variance)(model).parameters, differences(variance, model), 1e-6)


@pytest.mark.slow
def test_a_design_for_twenty_servers_holds_in_simulation():
    best = mf.optimize(
        MODEL,
        minimize="repair_rate",
        vary={"repair_rate": (1, 40)},
        subject_to=[mf.at_most("mean_queue", 1)],
        servers=20,
        throw=True,
    )
    within(mf.simulate(best.model, servers=20, precision=0.003), "mean_queue", 1, slack=0.003)
    assert mf.equilibrium(best.model).mean_queue < 0.96


@pytest.mark.slow
def test_a_correction_that_cannot_be_trusted_says_so():
    with pytest.raises(mf.SolveError, match="too large"):
        mf.equilibrium(MODEL.replace(arrival_rate=7.3), servers=10)
    with pytest.warns(mf.AccuracyWarning, match="rough"):
        assert mf.equilibrium(MODEL.replace(arrival_rate=7), servers=10).ok
    crew = MODEL.replace(repair=mf.RepairCrew(2, 2 / 9))
    with pytest.raises(mf.SolveError, match="kink"):
        mf.equilibrium(crew, servers=10_000)
    with pytest.warns(mf.AccuracyWarning, match="kink"):
        mf.equilibrium(crew.replace(crew_share=0.1), servers=50)
    assert mf.equilibrium(crew.replace(crew_share=0.1), servers=5000).status.name == "ok"


class Pool(mf.PopulationModel):
    """Jobs that are served while servers last, and all give up at some rate."""

    arrivals: float

    def initial_state(self):
        return [0]

    def transitions(self, state):
        return [[1], [-1]], jnp.array([self.arrivals, jnp.minimum(state[0], 1) + state[0]])

    def measures(self, state):
        return {"jobs": state[0], "square": state[0] ** 2}


@pytest.mark.slow
def test_a_users_model_is_corrected_and_its_kink_found():
    """Below the kink the jobs are Poisson, so E[x²] = m² + m/N."""
    close(mf.equilibrium(Pool(0.6), servers=100).square, 0.09 + 0.003, 1e-12)
    within(mf.simulate(Pool(0.6), servers=100), "square", 0.093)
    assert mf.equilibrium(Pool(2), servers=100, throw=False).status.name == "kink"
    assert mf.equilibrium(Pool(1.8), servers=100, throw=False).status.name == "near_kink"
    with pytest.raises(mf.InputError, match="negative"):
        mf.simulate(Pool(-1), servers=10)


@pytest.mark.slow
def test_a_loss_that_is_a_rare_event_is_rough():
    """Simulated, 20 servers lose 3.7e-4 with a buffer of 10, where the series has 2e-31."""
    farm = mf.Supermarket(0.95, 1, 0, 1, buffer=10)
    with pytest.warns(mf.AccuracyWarning, match="losses are rare events"):
        assert mf.equilibrium(farm, servers=20).status.name == "rough"
    assert mf.equilibrium(farm.replace(d1=1), servers=200).status.name == "ok"
    short = farm.replace(buffer=3)
    eq, run = mf.equilibrium(short, servers=20), mf.simulate(short, servers=20, precision=0.002)
    assert eq.status.name == "ok"
    close(eq.loss_probability, run.loss_probability, 0.03)
    assert mf.trajectory(farm, [0, 50], servers=100, throw=False).status.name == "rough"
