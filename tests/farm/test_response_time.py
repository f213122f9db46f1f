"""The distribution of the response time, in every verb."""

import pickle

import jax
import numpy as np
import pytest
from support import Tank, close, differences, integral_of_tail, slow, web_servers

import mfjax as mf

MODEL = mf.paper_model("I")
LONE = MODEL.replace(failure_rate=0, d1=1)  # whose response time is exponential, at the rate 4


@pytest.mark.optimised
def test_a_lone_queue_far_into_its_tail():
    eq, times = mf.equilibrium(LONE.replace(arrival_rate=1)), np.array([[0, 1e-9], [0.3, 2]])
    close(eq.response_time_tail(times), np.exp(-8 * times), 1e-8)
    close(eq.response_time_quantile([0.5, 0.99]), -np.log([0.5, 0.01]) / 8, 1e-9)


@pytest.mark.slow
def test_under_vmap_and_twice_differentiated():
    def p99(rate):
        eq = mf.equilibrium(LONE.replace(arrival_rate=rate), throw=False)
        return eq.response_time_quantile(0.99)

    rates = np.array([0, 5, 10.0])
    found = jax.jit(jax.vmap(lambda x: (p99(x), *jax.jvp(jax.grad(p99), (x,), (1.0,)))))(rates)
    for order, values in enumerate(found):
        close(values[1], np.log(100) * max(order, 1) / 4 ** (order + 1), 1e-7)
        assert np.isnan(values[2])
    close([found[0][0], found[1][0]], np.log(100) / np.array([9, 81]), 1e-7)
    batch = jax.vmap(lambda x: mf.equilibrium(LONE.replace(arrival_rate=x), throw=False))(rates)
    close(batch.response_time_tail([1, 0.5])[:2], np.exp(-np.outer([9, 4], [1, 0.5])), 1e-7)


@pytest.mark.slow
def test_a_state_that_is_cut_off_too_soon_gives_no_number():
    deep = LONE.replace(arrival_rate=8.9)
    with pytest.raises(mf.InputError, match=r"beyond the 128 levels.*`levels=512`"):
        mf.equilibrium(deep, levels=128).response_time_quantile(0.99)
    tail = jax.jit(lambda m, t: mf.equilibrium(m).response_time_tail(t))
    assert np.isnan(tail(deep, 30.0))
    close(tail(deep, 3.0), np.exp(-0.3), 1e-9)  # no job gets far in so short a time
    close(mf.equilibrium(deep).response_time_quantile(0.99), 10 * np.log(100), 1e-8)


@pytest.mark.slow
def test_the_verbs_take_names_and_go_as_deep_as_those_need():
    rates = np.array([5, 8.5, 10])
    data = mf.sweep(LONE, {"arrival_rate": rates}, measures=["p99.9", "P(T>0.5)"], gradients=True)
    assert data["ok"].values.tolist() == [True, True, False]
    spare = 9 - rates[:2]
    close(data["p99.9"][:2], np.log(1000) / spare, 1e-8)
    close(data["d_P(T>0.5)"].sel(parameter="arrival_rate")[:2], np.exp(-spare / 2) / 2, 1e-7)
    limit = mf.at_most(lambda m, eq: eq.response_time_quantile(0.99), 10)
    best = mf.optimize(
        LONE, maximize="arrival_rate", vary={"arrival_rate": (1, 9)}, subject_to=[limit]
    )
    assert best.outcome == "optimal"
    close(best.objective, 9 - np.log(100) / 10, 1e-7)


@pytest.mark.slow
def test_a_large_repairman_at_real_magnitudes():
    """Queues hold thousands of jobs, but none of those can leave within a tenth of a second."""
    eq, own = (mf.equilibrium(web_servers(repair=mf.SuperRepairman(d2))) for d2 in (1.0001, 1))
    wanted = mf.equilibrium(web_servers()).response_time_quantile(0.99)
    close(own.response_time_quantile(0.99), wanted, 1e-9)
    assert 0.9999 * wanted < eq.response_time_quantile(0.99) < wanted


@pytest.mark.parametrize(
    ("name", "median", "p99"),
    [
        slow("I", 0.2276, 1.674),
        slow("II", 0.1569, 1.041),
        slow("III", 0.2236, 1.644),
        slow("IV", 0.1553, 1.029),
    ],
)
def test_twenty_servers(name, median, p99):
    eq = mf.equilibrium(mf.paper_model(name), servers=20)
    close(eq.response_time_quantile([0.5, 0.99]), [median, p99], 0.01)
    close(integral_of_tail(eq, 1e-9, 100), eq.mean_response_time, 1e-6)


@pytest.mark.slow
def test_the_correction_of_a_percentile_is_differentiable():
    def p99(model):
        return mf.equilibrium(model, servers=20, levels=16, throw=False).response_time_quantile(
            0.99
        )

    close(jax.jit(jax.grad(p99))(MODEL).parameters, differences(p99, MODEL), 1e-5)


def test_the_simulator_times_its_jobs():
    run = mf.simulate(mf.paper_model("IV"), servers=20, precision=0.004)
    for name, wanted in ("p50", 0.1553), ("p99", 1.029):
        close(run.percentiles[name], wanted, 0.001, 2 * run.half_width[name])
        assert run.half_width[name] < 0.02 * wanted
    stored = pickle.loads(pickle.dumps(run))
    close(stored.response_time_tail(run.percentiles["p99"]), 0.01, 1e-9)
    assert 0 < stored.half_width["P(T>1)"] < 0.001
    with pytest.warns(mf.AccuracyWarning, match="fewer than 20 took so long"):
        run.response_time_quantile(1 - 1e-9)
    assert run.half_width["p99.9999999"] == np.inf


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda eq: eq.response_time_quantile(1), "probability=1 is not valid"),
        (lambda eq: eq.response_time_quantile([0.5, 0]), "probability=0 is not valid"),
        (lambda eq: eq.response_time_quantile(99), "probability=99 is not valid"),
        (lambda eq: eq.response_time_quantile(np.nan), "probability=nan is not valid"),
        (lambda eq: eq.response_time_quantile(1 - 1e-14), "too near 1 for this precision"),
        (lambda eq: eq.response_time_tail(-1), "t=-1 is not valid"),
        (lambda eq: eq.response_time_tail("soon"), "t='soon' is not valid"),
        (lambda eq: mf.sensitivities(eq.model, measures="p100"), "'p100' is not valid"),
    ],
)
def test_bad_arguments(ask, words):
    with pytest.raises(mf.InputError, match=words):
        ask(mf.equilibrium(MODEL))


@pytest.mark.slow
def test_what_has_no_distribution_says_why():
    for solve, words in [
        (lambda: mf.equilibrium(Tank()), "Tank has no jobs"),
        (lambda: mf.equilibrium(mf.paper_model(as_printed=True)), "as_printed"),
        (lambda: mf.trajectory(Tank(), [1]), "A path has no distribution"),
    ]:
        with pytest.raises(mf.InputError, match=words):
            jax.eval_shape(lambda solve=solve: solve().response_time_tail(1))
    unstable = mf.equilibrium(MODEL.replace(arrival_rate=8), throw=False)
    assert np.isnan(unstable.response_time_quantile(0.5))
