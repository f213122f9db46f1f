"""What rests on XLA: that it is used, what it cannot hold, and its switch."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, queue

import mfjax as mf
from mfjax.core.runtime import xla

pytestmark = pytest.mark.optimised

MODEL = mf.paper_model("IV")


def test_the_batch_is_one_cpu_kernel():
    """Most of the speed hangs on this, and no result would show its loss."""
    batch = jax.tree.map(lambda x: np.full(256, x), MODEL)
    assert "xla_cpu_small_call" in jax.jit(jax.vmap(jax.grad(queue))).lower(batch).as_text()


class Congested(mf.Repair):
    """Own repairmen, by way of a sum that XLA would hand to a library."""

    nodes: int = 32

    def repairs(self, failed, down):
        grid = jnp.linspace(-1, 1, self.nodes)
        return failed * jnp.mean(1 + jnp.sin(down[..., None] * grid), -1)

    def choose(self, jobs, failed, down, coins):
        return jnp.where(self.repairs(1, down) > 0.5, 0, -1)


@pytest.mark.slow
def test_a_policy_with_a_large_sum():
    model, wanted = mf.paper_model("I").replace(repair=Congested(5000)), 1.65096952003
    data = mf.sweep(model, {"arrival_rate": [5, 2]}, measures=["mean_queue"], gradients=["d1"])
    close([data["mean_queue"][0], data["d_mean_queue"][0, 0]], [wanted, -0.602265024605], 1e-9)
    close(mf.equilibrium(model).mean_queue, wanted, 1e-9)
    runs = (mf.simulate(m, servers=20, times=[2]) for m in (model, mf.paper_model("I")))
    close(*(run.mean_queue for run in runs), 1e-12)


@pytest.mark.slow
def test_second_derivatives_of_a_batch_with_a_large_sum():
    def bend(model, rate):
        def queue(rate):
            return mf.equilibrium(model.replace(arrival_rate=rate), levels=32).mean_queue

        return jax.hessian(queue)(rate)

    model = mf.paper_model("I")
    found = jax.vmap(bend, (None, 0))(model.replace(repair=Congested()), jnp.full(200, 5.0))
    close(found, bend(model, 5.0), 1e-9)


@pytest.mark.slow
def test_the_tuning_can_be_switched_off():
    script = """
import jax, numpy as np, mfjax as mf
model = mf.paper_model()
slopes = jax.jit(jax.vmap(jax.grad(lambda m: mf.equilibrium(m).mean_queue)))
assert "xla_cpu" not in slopes.lower(jax.tree.map(lambda x: np.full(256, x), model)).as_text()
data = mf.sweep(model, {"d1": [2]}, measures=["mean_queue"], gradients=["d1"])
run = mf.simulate(model, servers=20, times=[1])
print(data["mean_queue"].item(), data["d_mean_queue"].item(), run.mean_queue[0])
"""
    settings = os.environ | {"JAX_ENABLE_X64": "1", "MFJAX_XLA_TUNING": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=settings)
    simulated = mf.simulate(MODEL, servers=20, times=[1]).mean_queue[0]
    close(list(map(float, printed.split())), [1.073707315529, -0.3025128014213, simulated], 1e-11)


def test_a_kernel_may_return_one_large_array():
    values = jnp.arange(2.0**18)
    assert (jax.jit(xla.one_kernel(lambda x: jnp.exp(0 * x) + x))(values) == values + 1).all()
