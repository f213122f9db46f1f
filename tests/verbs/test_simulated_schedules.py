"""`simulate` under a schedule, and the pieces that it cuts the schedule into."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import mfjax as mf
from mfjax.meanfield.simulation.scheduled import pieces_of

NONE = np.zeros(0)
TIMES = np.linspace(0, 6, 7)


class Arrivals(mf.PopulationModel):
    """Objects come at a rate, and never leave."""

    rate: float

    def initial_state(self):
        return jnp.zeros(1)

    def transitions(self, state):
        return jnp.ones((1, 1)), jnp.array([self.rate])

    def measures(self, state):
        return {"count": state[0]}


def assert_follows(run, path, name):
    errors = abs(run.values[name] - path.values[name])[1:] / run.half_width[name][1:]
    assert errors.max() < 2, name  # four standard errors


def test_steps_are_followed_exactly():
    edges, values = pieces_of(
        lambda t: np.where((t > 1.234) & (t < 5), 3.0, 2)[:, None], TIMES, NONE
    )
    close(edges[1:-1], [1.234, 5], 1e-9)
    assert values.ravel().tolist() == [2, 3, 2]


def test_whole_numbers_are_never_averaged():
    edges, values = pieces_of(lambda t: 1000 + np.floor(t / 2.5)[:, None], TIMES, NONE)
    close(edges[1:-1], [2.5, 5], 1e-9)
    assert values.ravel().tolist() == [1000, 1001, 1002]


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_schedule_keeps_its_integral_and_stays_near(seed):
    height, speed = np.random.default_rng(seed).uniform([0.2, 1], [0.9, 20])
    edges, values = pieces_of(lambda t: 1 + height * np.sin(speed * t)[:, None], TIMES, NONE)
    integral = np.diff(np.minimum(edges, 6)) @ values[:, 0]
    midpoint_error = (speed * 6 / 4098) ** 2 / 24
    close(integral, 6 + height * (1 - np.cos(6 * speed)) / speed, midpoint_error)
    for t, tolerance in (np.linspace(0, 6, 5000), 0.017), (TIMES[1:] - 1e-6, 0.003), (TIMES, 1e-9):
        held = values[np.searchsorted(edges, t, "right") - 1, 0]
        close(held, 1 + height * np.sin(speed * t), tolerance)


def test_a_population_counts_the_integral_of_its_rate():
    run = mf.simulate(Arrivals(1), servers=500, times=TIMES, schedule={"rate": lambda t: t**2})
    assert (abs(run.count - TIMES**3 / 3) <= 2 * run.half_width["count"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_periodic", [False, True])
def test_independent_servers_follow_their_trajectory(is_periodic):
    model = mf.paper_model("I", d1=1)
    model = mf.Periodic(model, 1.7, failure_rate=[0, 4]) if is_periodic else model
    schedule = {
        "arrival_rate": lambda t: 4 + 3 * jnp.sin(t),
        "service_rate": lambda t: jnp.where(t < 4, 9, 14),
        "repair_rate": lambda t: jnp.where((t > 1.5) & (t < 2.5), 0, 5),
    }
    run = mf.simulate(model, servers=2000, times=TIMES, schedule=schedule, replications=16)
    path = mf.trajectory(model, TIMES, schedule=schedule)
    for name in "mean_queue", "availability", "throughput":
        assert_follows(run, path, name)


@pytest.mark.slow
def test_a_cluster_follows_a_surge():
    cluster = mf.Cluster(500, 50, 2, traffic=250, service_time=1)
    schedule = {"traffic": lambda t: jnp.where(t < 3, 250, 600)}
    run = mf.simulate(cluster, times=TIMES, schedule=schedule)
    assert_follows(run, mf.trajectory(cluster, TIMES, schedule=schedule), "mean_queue")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": {"d1": lambda t: 2 + 0 * t}}, "Pass `times`"),
        ({"schedule": {"d1": lambda t: 2 + t}, "times": [1]}, "only a whole number"),
        ({"schedule": {"arrival_rate": lambda t: jnp.cos(7 * t)}, "times": [1]}, "At t=0.22"),
        ({"schedule": {"arival_rate": jnp.exp}, "times": [1]}, "Did you mean 'arrival_rate'"),
        ({"schedule": {"arrival_rate": lambda t: t * 1e5 % 1}, "times": [1]}, "too often"),
        ({"shedule": {}}, "Did you mean 'schedule'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mf.InputError, match=message) as error:
        mf.simulate(mf.paper_model(), servers=5, **options)
    assert "sheet" not in str(error.value)
