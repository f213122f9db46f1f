"""Trajectories of farms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from support import close

import mfjax as mf

MODEL = mf.paper_model("IV")


TIMES = np.linspace(0, 30, 31)


def lone_server(model, start, levels=120):
    """E[Q] over TIMES of one server that fails, from its Markov chain: state 2 * jobs + failed."""
    rates = np.diag(np.full(2 * levels - 2, model.arrival_rate), 2)
    for busy in range(2, 2 * levels, 2):
        rates[busy, [busy - 2, busy + 1]] = model.service_rate, model.failure_rate
        rates[busy + 1, busy] = model.repair_rate
    step, now = linalg.expm(rates - np.diag(rates.sum(1))), np.eye(2 * levels)[start]
    return [
        now @ np.linalg.matrix_power(step, int(t)) @ (np.arange(2 * levels) // 2) for t in TIMES
    ]


@pytest.mark.parametrize(("initial", "start"), [(None, 0), (([0], [1, 1, 1]), 5)])
def test_random_routing_follows_the_chain_of_one_server(initial, start):
    model = MODEL.replace(d1=1, d2=1, arrival_rate=4)
    close(mf.trajectory(model, TIMES, initial).mean_queue, lone_server(model, start), 1e-7)


def test_it_reaches_the_equilibrium_and_stays():
    eq, path = mf.equilibrium(MODEL), mf.trajectory(MODEL, TIMES)
    close({name: x[-1] for name, x in path.measures.items()}, eq.measures, 1e-7, 1e-7)
    for initial in eq, path, (eq.working, eq.failed):
        close(mf.trajectory(MODEL, TIMES, initial).mean_queue, eq.mean_queue, 1e-7)


def test_an_overloaded_farm_gets_the_levels_that_it_needs():
    model = MODEL.replace(arrival_rate=15)
    close(np.diff(mf.trajectory(model, TIMES).mean_queue)[-1], 15 - 7.378235, 1e-6)
    assert mf.trajectory(model, TIMES, levels=128, throw=False).status.name == "too_few_levels"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, "from 2 to 1"),
        ({"times": [-1, 2]}, r"times\[0\]=-1"),
        ({"times": 3}, "pass a list"),
        ({"initial": ([1, 0.2, 0.5], [0])}, "tails that fall"),
        ({"initial": ([0.5, 0.2], [0.1, 0.1])}, r"working\[0\] \+ failed\[0\] = 1"),
        ({"schedule": {"arival_rate": jnp.sin}}, "Did you mean 'arrival_rate'"),
        ({"schedule": {"arrival_rate": jnp.sin}}, "At t=4, the schedule's arrival_rate=-0.75"),
        ({"schedule": {"arrival_rate": lambda t: 1 if t < 1 else 2}}, "jnp.where"),
        ({"schedule": {"arrival_rate": 3}}, "a function of time"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(mf.InputError, match=message):
        mf.trajectory(MODEL, **{"times": TIMES} | arguments)
