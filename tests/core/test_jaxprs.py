"""Shares that equal a threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import slow, within

import mfjax as mf


class Loss(mf.PopulationModel):
    """Erlang's loss system with two kinds of job, and several ways to write its threshold."""

    cap: float
    form: int

    def initial_state(self):
        return jnp.zeros(2)

    def transitions(self, x):
        free = [
            x[0] + x[1] < self.cap,
            self.cap - x[0] - x[1] > 0,
            jnp.floor(x.sum() / self.cap) == 0,
        ][self.form]
        arrivals = jnp.where(free, 1.0, 0)
        return [[1, 0], [0, 1], [-1, 0], [0, -1]], jnp.array([arrivals, arrivals, *x])

    def measures(self, x):
        return {"busy": x.sum(), "full": x.sum() >= self.cap}


@pytest.mark.parametrize(("form", "x64"), [(0, True), (1, True), slow(2, True), slow(0, False)])
def test_a_share_that_equals_a_threshold_is_not_below_it(form, x64):
    for servers, places in (49, 49), (98, 49), (6, 5), (12, 7), (10, 8):
        chances = np.cumprod([1.0, *(2 * servers / np.arange(1, places + 1))])
        chances /= chances.sum()
        with jax.enable_x64(x64):
            run = mf.simulate(Loss(places / servers, form), servers=servers, horizon=60, warmup=20)
        within(run, "busy", chances @ np.arange(places + 1) / servers)
        within(run, "full", chances[-1])
