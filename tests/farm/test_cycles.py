"""Periodic farms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DAY, REFERENCE, close, two_classes, web_servers, within

import mfjax as mf

pytestmark = pytest.mark.slow

(ROW,) = json.loads((REFERENCE / "periodic.json").read_text())
HOURS = 50 - 25 * np.cos(2 * np.pi * (np.arange(24) + 0.5) / 24)


def test_reference_values():
    eq = mf.equilibrium(DAY)
    close(eq.measures, {name: ROW[name] for name in ("mean_queue", "availability")}, 1e-8)
    close([eq.throughput, eq.flow_gap], [np.mean(ROW["arrival_rate"]), 0], 1e-8)
    close(eq.by_slot["mean_queue"].mean(), eq.mean_queue, 1e-12)
    close(np.trapezoid(eq.path.mean_queue, eq.path.times) / 6, eq.mean_queue, 1e-3)
    assert (np.diff(eq.path.times) > 0).all()
    assert "over a period of 6" in repr(eq)
    with pytest.raises(mf.InputError, match="no response times but the mean"):
        eq.response_time_quantile(0.99)


def test_gradients_of_a_cycle_and_of_a_path_at_rest():
    @jax.grad
    def slopes(model, weights):
        eq = mf.equilibrium(model)
        return weights @ jnp.stack([eq.mean_queue, eq.path.mean_queue[22]])

    close(slopes(DAY, np.array([1.0, 0])).repair_rate, ROW["d_mean_queue/d_repair_rate"], 1e-6)

    # At rest no error estimate limits the steps.
    steady, step = DAY.replace(arrival_rate=[5] * 6, period=24), 0.01 * np.eye(6)[1]
    up, down = (mf.equilibrium(steady.replace(arrival_rate=5 + x)).path for x in (step, -step))
    wanted = (up.mean_queue[22] - down.mean_queue[22]) / 0.02
    close(slopes(steady, np.array([0, 1.0])).arrival_rate[1], wanted, 1e-5)

    paused = DAY.replace(repair_rate=[0, 10, 5])
    queues = [
        mf.equilibrium(paused.replace(repair_rate=[x, 10, 5])).mean_queue for x in (0, 1e-3, 2e-3)
    ]
    wanted = np.dot([-1.5, 2, -0.5], queues) / 1e-3
    close(slopes(paused, np.array([1.0, 0])).repair_rate[0], wanted, 1e-4)


def test_constant_lists_and_short_periods_give_the_plain_equilibrium():
    steady = DAY.replace(arrival_rate=[5] * 6)
    close(mf.equilibrium(steady).measures, mf.equilibrium(steady.model).measures, 1e-10)
    quick = DAY.replace(arrival_rate=7.3 * np.array([0.5, 0.5, 1, 1.5, 1.5, 1]), period=1e-3)
    close(mf.equilibrium(quick).mean_queue, mf.equilibrium(quick.model).mean_queue, 1e-6)


def test_a_cycle_that_cannot_clear_its_work_is_unstable():
    with pytest.raises(mf.SolveError, match=r"is 7.4, and it must be below 7.378"):
        mf.equilibrium(DAY.replace(arrival_rate=[7.4] * 6))
    # At its mean repair rate this farm would be stable.
    uneven = DAY.replace(arrival_rate=[6] * 6, repair_rate=[0, 0, 15])
    assert uneven.model.load() < 1
    for model in uneven, DAY.replace(repair_rate=[0, 0, 0]):
        assert mf.equilibrium(model, throw=False).status.name == "unstable"
    with pytest.raises(mf.SolveError, match="cannot clear its work"):
        mf.simulate(uneven, servers=10)


def test_a_trajectory_and_the_simulator_follow_the_cycle():
    eq = mf.equilibrium(DAY)
    path = mf.trajectory(DAY, 60 + eq.path.times[:-1] * (1 - 1e-12) + 1e-13, progress=True)
    close(path.mean_queue, eq.path.mean_queue[:-1], 1e-6)
    run = mf.simulate(DAY, servers=1000, replications=8)
    for name in "mean_queue", "availability", "mean_response_time":
        within(run, name, eq.measures[name], slack=0.002 * eq.measures[name])
    points = np.array([21, 63, 90])
    run = mf.simulate(DAY, servers=2000, times=eq.path.times[points], initial=eq)
    within(run, "flow_gap", eq.path.flow_gap[points], slack=0.01)


def test_the_simulator_confirms_a_fleet_whose_every_rate_changes():
    lists = {"arrival_rate": [0, 12], "repair_rate": [[0, 5], [9, 5], [6, 5]], "d1": [1, 3]}
    lists |= {"service_rate": [6, 12], "failure_rate": [3, 1], "idle_failure_rate": [0, 1]}
    model = mf.Periodic(two_classes(buffer=4, idle_failure_rate=0), 4, **lists)
    eq, run = mf.equilibrium(model), mf.simulate(model, servers=2000, replications=8)
    for name, value in eq.values.items():
        within(run, name, value, slack=0.002 * abs(value).max())


@pytest.mark.optimised
def test_a_day_of_jobs_of_milliseconds():
    """Queues follow each hour's load at once, and with own repairmen failures are linear."""
    month, repairs = 1 / (30 * 86400), np.array([0, 2, 1]) / 14400
    farm = web_servers(routing=mf.HealthChecked(), on_failure="drop", idle_failure_rate=month)
    day = mf.Periodic(farm, 86400, arrival_rate=HOURS, repair_rate=repairs)
    eq = mf.equilibrium(day)

    down = 0
    for repair in [*repairs] * 10:
        goal = month / (month + repair)
        down = goal + (down - goal) * np.exp(-(month + repair) * 28800)
    close(1 - eq.path.availability[0], down, 1e-5)
    loads = 0.012 * HOURS / eq.by_slot["availability"]
    queues = (loads[:, None] ** (2.0 ** np.arange(1, 12) - 1)).sum(1) * eq.by_slot["availability"]
    close(eq.by_slot["mean_queue"], queues, 1e-4)

    path = mf.trajectory(day, [43200, 86400], initial=eq)
    close(path.availability[-1], 1 - down, 1e-7)
    too_busy = mf.trajectory(day.replace(arrival_rate=1.2 * HOURS), [43200, 86400], throw=False)
    assert "overload piles up about 8" in too_busy.status


def test_failed_servers_that_gather_jobs_for_hours_are_refused():
    with pytest.raises(mf.SolveError, match=r"gather some 6,\d\d\d before their repair"):
        mf.trajectory(web_servers(), [86400])
