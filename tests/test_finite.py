"""The simulator, and the correction of order 1/N."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import close, differences, lone_queue, slow, two_classes, within

import mfjax as mf
from examples.epidemic import Epidemic
from examples.own_policy import SometimesProbe

MODEL = mf.paper_model("IV")
# The coefficient of 1/N, and E[Q] simulated apart from mfjax at N = 10, 20 and 50.
FINITE = {
    "I": (1.920001, 1.8548, 1.7510, 1.6906),
    "II": (1.109083, 1.2098, 1.1464, 1.1105),
    "III": (1.958681, 1.8216, 1.7154, 1.6542),
    "IV": (1.115492, 1.1962, 1.1322, 1.0963),
}


@pytest.mark.parametrize("name", ["I", slow("II"), slow("III"), "IV"])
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


@pytest.mark.parametrize(
    "model",
    [
        MODEL.replace(routing=mf.AvoidFailed(2), repair=mf.RepairCrew(3, 0.05)),
        MODEL.replace(routing=SometimesProbe(3, 0.8)),
        two_classes(routing=mf.PreferWorking(2), repair=mf.SuperRepairman(2)),
        Epidemic(3, 1, 0.5),
    ],
    ids=["avoid and crew", "own policy", "fleet", "epidemic"],
)
@pytest.mark.slow
def test_rules_and_formulas_agree(model):
    run, eq = mf.simulate(model, servers=400, precision=0.002), mf.equilibrium(model, servers=400)
    for name, value in eq.values.items():
        within(run, name, value)
    if hasattr(eq, "failed"):
        close(run.failed[:5], eq.failed[:5], 0, atol=2 * run.half_width["failed"].max())


def test_two_servers_agree_with_their_markov_chain():
    """Model IV at λ = 3, from its description. A server is (jobs, failed)."""
    server = [(0, 0), *itertools.product(range(1, 26), (0, 1))]
    states = {state: i for i, state in enumerate(itertools.product(server, repeat=2))}
    rates = sparse.lil_array((len(states),) * 2)
    for state, source in states.items():
        moves = []
        for pair in itertools.product((0, 1), repeat=2):
            moves.append((min(pair, key=state.__getitem__), 1, 0, 2 * 3 / 4))
            if failed := [i for i in pair if state[i][1]]:
                moves.append((max(failed, key=state.__getitem__), 0, -1, 2 * 5 / 4))
        for i, (jobs, failed) in enumerate(state):
            moves += [(i, -1, 0, 9), (i, 0, 1, 2)] if jobs and not failed else []
        for i, jobs, failed, rate in moves:
            target = (*state[:i], (state[i][0] + jobs, state[i][1] + failed), *state[i + 1 :])
            rates[source, states.get(target, source)] += rate
    rates -= sparse.diags_array(rates.sum(1))
    balance = sparse.vstack([np.ones((1, len(states))), rates.T.tocsr()[1:]]).tocsr()
    chances = spsolve(balance, np.eye(len(states), 1))
    jobs, failed = np.array([state[0] for state in states]).T

    run = mf.simulate(MODEL.replace(arrival_rate=3), servers=2, precision=0.003)
    within(run, "mean_queue", chances @ jobs)
    within(run, "availability", 1 - chances @ failed)
    within(run, "queue_variance", chances @ jobs**2 - (chances @ jobs) ** 2)


def test_intervals_cover_a_closed_form():
    model, truth = mf.paper_model("I", d1=1, arrival_rate=3), lone_queue(3, 9, 2, 5)
    runs = [
        mf.simulate(model, servers=10, key=k, horizon=150, warmup=60, replications=8)
        for k in range(200)
    ]
    covered = np.mean([abs(run.mean_queue - truth) <= run.half_width["mean_queue"] for run in runs])
    assert 0.91 <= covered <= 0.985


def test_the_same_key_gives_the_same_run():
    first, again, other = (
        mf.simulate(MODEL, servers=20, key=jax.random.key(k), horizon=30) for k in (1, 1, 2)
    )
    assert first.measures == again.measures != other.measures


@pytest.mark.slow
def test_a_path_of_many_servers_follows_the_trajectory():
    times, outage = np.linspace(0, 1, 6), ([0.5], [0.5, 0.5, 0.25])
    run = mf.simulate(MODEL, servers=100_000, times=times, initial=outage, replications=4)
    path = mf.trajectory(MODEL, times, outage)
    close(run.mean_queue, path.mean_queue, 0.01)
    close(run.availability, path.availability, 0.005)


def test_a_short_run_says_so():
    with pytest.warns(mf.AccuracyWarning, match="too short"):
        assert not mf.simulate(MODEL.replace(arrival_rate=7.3), servers=20, horizon=1).ok


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL.replace(d1=2.5), {}, "d1=2.5 cannot be simulated"),
        (MODEL.replace(d2=1.5), {}, "d2=1.5 cannot be simulated"),
        (mf.paper_model("IV", as_printed=True), {}, "as_printed"),
        (MODEL.replace(arrival_rate=8), {}, "unstable"),
        (MODEL, {"horizon": -1}, "horizon=-1"),
        (MODEL, {"replications": 1}, "replications=1"),
        (MODEL, {"servers": 0}, "servers=0"),
        (two_classes(), {"servers": 7}, "whole servers"),
    ],
)
def test_what_cannot_be_simulated(model, options, message):
    with pytest.raises((mf.InputError, mf.SolveError), match=message):
        mf.simulate(model, **{"servers": 20} | options)
