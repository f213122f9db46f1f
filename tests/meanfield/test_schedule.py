"""Parameters that change in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate
from support import Tank, close, slow

import mfjax as mf

MODEL = mf.paper_model("IV")


TIMES = np.linspace(0, 30, 31)


def on_host(function):
    return lambda t: jax.pure_callback(
        lambda t: np.asarray(function(t)), jax.ShapeDtypeStruct((), t.dtype), t
    )


@pytest.mark.parametrize("stiff", [False, slow(True)])
def test_schedules_that_call_the_host_are_told_apart_and_not_called_beyond_the_end(stiff):
    for inflow in 1.0, 5.0:
        measured = on_host(interpolate.interp1d([0, 20], [inflow, inflow]))
        path = mf.trajectory(Tank(), [20], schedule={"inflow": measured}, stiff=stiff)
        close(path.level, inflow / 2, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [-1, np.nan])
def test_a_schedule_is_checked_between_the_times(bad):
    def run(bad):
        schedule = {"arrival_rate": lambda t: jnp.where(abs(t - 2) < 0.5, bad, 5)}
        return mf.trajectory(MODEL, [0, 4], schedule=schedule, throw=False)

    with pytest.raises(mf.InputError, match=rf"At t=1.[5-9]\d*, the schedule's arrival_rate={bad}"):
        run(jnp.array(float(bad)))
    assert jax.jit(run)(float(bad)).status.name == "invalid"


@pytest.mark.slow
def test_schedules(compilations):
    def surge(t):
        return jnp.where((t >= 20) & (t < 21), 7, 5)

    eq = mf.equilibrium(MODEL)
    path = mf.trajectory(MODEL, TIMES, eq, {"arrival_rate": surge})
    close(
        path.mean_queue[21],
        mf.trajectory(MODEL.replace(arrival_rate=7), TIMES, eq).mean_queue[1],
        1e-6,
    )
    with compilations() as seen:
        mf.trajectory(MODEL.replace(d1=3), TIMES, eq, lambda t: {"arrival_rate": surge(t)})
    assert not any("integrate" in name for name in seen)
