"""Trajectories of farms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from support import close, within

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


@pytest.mark.slow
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


@pytest.mark.slow
def test_stiff_steps_and_their_derivatives_follow_the_chain_of_a_server_with_options():
    def chain(repair_rate):
        """Idle, one job, two jobs; and the same failed. Failures are quick, and drop the jobs."""
        rates = np.diag([4.0, 4, 0, 4, 4], 1) + np.diag([9.0, 9, 0, 0, 0], -1)
        rates[:3, 3], rates[[3, 4, 5], [0, 1, 2]] = [2e5, 3, 3], repair_rate
        after = linalg.expm((rates - np.diag(rates.sum(1))) * 0.7)[4]
        return after @ [0, 1, 2, 0, 1, 2]

    def queue(repair_rate):
        rates = 4, 9, 3, repair_rate, mf.ShortestQueue(1)
        model = mf.Supermarket(*rates, idle_failure_rate=2e5, on_failure="drop", buffer=2)
        return mf.trajectory(model, [0.7], ([0], [1, 1]), stiff=True).mean_queue[0]

    value, slope = jax.jvp(queue, (5.0,), (1.0,))
    close([value, slope], [chain(5), (chain(5.001) - chain(4.999)) / 0.002], 1e-6)


@pytest.mark.slow
def test_health_checked_servers_come_back_from_a_total_outage():
    model = MODEL.replace(routing=mf.HealthChecked(), repair=mf.OwnRepairman(), failure_rate=0)
    model = model.replace(idle_failure_rate=0, buffer=3)
    times, outage = np.array([0, 0.2, 0.6]), ([0], [1])
    path = mf.trajectory(model, times, outage)
    run = mf.simulate(model, servers=2000, times=times, initial=outage, replications=16)
    close(path.availability, 1 - np.exp(-5 * times), 1e-7, 1e-12)
    close([path.loss_probability[0], run.loss_probability[0]], 1, 0)
    for name in "mean_queue", "loss_probability":
        within(run, name, path.measures[name], slack=0.002)
    with pytest.raises(mf.InputError, match="beyond buffer=3"):
        mf.trajectory(model, times, ([1, 1, 1, 1, 1], [0]))
