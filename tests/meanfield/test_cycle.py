"""Cycles of users' models, against closed forms and SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate
from support import Exchange, Machines, Tank, close, within

import mfjax as mf
from examples.epidemic import Epidemic

pytestmark = pytest.mark.slow


def test_a_tank_that_is_filled_half_of_the_time():
    """The longest period is stiff, and the shortest takes thousands to settle."""
    periods = np.array([1e-4, 1, 1e5])
    for period in periods:
        eq = mf.equilibrium(mf.Periodic(Tank(), period, inflow=[0, 4]))
        peak = 2 / (1 + np.exp(-period))
        close([eq.level, eq.path.level.max(), eq.path.level[-1]], [1, peak, eq.path.level[0]], 1e-7)
        close(eq.by_slot["level"][0], peak * -np.expm1(-period) / period, 1e-6)
    lists = {"inflow": [[0, 4], [1, 5], [np.nan, 1]], "period": [1, 1e5, 1]}
    data = mf.sweep(mf.Periodic(Tank(), 1, inflow=[0, 4]), points=lists)
    assert data["inflow"].dims == ("point", "inflow_slot")
    assert data["status"].values.tolist() == [0, 0, mf.Code.INVALID]
    close(data["level"][:2], [1, 1.5], 1e-7)


def test_a_conserved_total_and_the_period_have_gradients_in_both_modes():
    def exact(rate, total, period):
        """x relaxes to total / (1 + 3 rate) at a rate of 1 + 3 rate."""
        speeds = 1 + 3 * np.array([0, rate])
        goals, kept = total / speeds, np.exp(-speeds * period / 2)
        gap = (goals[0] - goals[1]) * (1 - kept).prod() / (1 - kept.prod())
        return goals.mean() + gap * (1 / speeds[1] - 1 / speeds[0]) / period

    def mean(point):
        model = mf.Periodic(Exchange(total=point[1]), point[2], rate=[0, point[0]])
        return mf.equilibrium(model).x

    point = np.array([4.0, 5, 2])
    slopes = [(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    value, gradient = jax.value_and_grad(mean)(point)
    close([value, *gradient], [exact(*point), *slopes], 1e-6)
    close(jax.jvp(mean, (point,), (np.ones(3),))[1], sum(slopes), 1e-6)
    with pytest.raises(mf.InputError, match="first derivatives only"):
        jax.hessian(mean)(point)


def test_an_epidemic_is_followed_from_its_seed():
    seasons = mf.Periodic(Epidemic(3, 1, 0.5, 0), 10, contact=[1, 5])
    fields = [jax.jit(model.vector_field) for model in seasons.segment_models()]
    state = np.asarray(seasons.initial_state())
    for field in fields * 20:
        run = integrate.solve_ivp(
            lambda t, x, f=field: f(x), (0, 5), state, "DOP853", rtol=1e-10, atol=1e-12
        )
        state = run.y[:, -1]
    close(mf.equilibrium(seasons).path.state[0], state, 1e-6)
    close(mf.equilibrium(seasons.replace(period=1e-3)).infected, 2 / 9, 1e-6)


def test_the_simulator_confirms_a_population_that_is_repaired_by_day():
    model = mf.Periodic(Machines(1, 2), 3, repair=[0, 4, 1], arrivals=[1, 5])
    eq, run = mf.equilibrium(model), mf.simulate(model, servers=100, replications=16)
    assert run.ok
    assert run.horizon % 3 == run.warmup % 3 == 0
    for name in "jobs", "up":
        within(run, name, eq.measures[name])
