"""The derivatives of trajectories, from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Exchange, Tank, close, slow

import mfjax as mf

MODEL = mf.paper_model("IV")


@pytest.mark.parametrize("stiff", [slow(False), slow(True)])
def test_derivatives_from_a_state_at_rest(stiff):
    """The state alone would allow steps at which its derivatives are unstable."""
    eq = mf.equilibrium(MODEL)

    def queue(rate):
        return mf.trajectory(MODEL.replace(arrival_rate=rate), [1, 30], eq, stiff=stiff).mean_queue

    slopes = jax.jvp(queue, (5.0,), (1.0,))[1]
    close(slopes, [(queue(5.001)[0] - queue(4.999)[0]) / 0.002, 0.4465993783499], 1e-5)


class Linear(mf.Model):
    matrix: list
    inflow: list
    start: list

    def initial_state(self):
        return self.start

    def vector_field(self, state):
        return self.matrix @ state + self.inflow

    def measures(self, state):
        return {"first": state[0]}

    def exact(self, times):
        whole = jnp.block([[self.matrix, self.inflow[:, None]], [jnp.zeros((1, 4))]])
        flows = jax.vmap(lambda t: jax.scipy.linalg.expm(t * whole, max_squarings=40))(times)
        return flows[:, 0] @ jnp.append(self.start, 1)


def random_linear(seed, decades):
    """Stable, with rates that span `decades`, in any units; at rest, empty, or neither."""
    random = np.random.default_rng(seed)
    rate, size = 10 ** random.uniform(-3, 3, 2)
    axes, spin = np.eye(3) + 0.3 * random.normal(size=(3, 3)), random.uniform(0, 3)
    modes = np.array([[-1, spin, 0], [-spin, -1, 0], [0, 0, -(10 ** random.uniform(0, decades))]])
    matrix, rest = rate * axes @ modes @ np.linalg.inv(axes), size * random.normal(size=3)
    rest, start = [(rest, rest), (0 * rest, 0 * rest), (rest, 0 * rest), (0 * rest, rest)][seed % 4]
    return Linear(matrix, -matrix @ rest, start), np.array([0, 0.01, 1, 10, 100]) / rate


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.optimised
def test_derivatives_of_random_linear_systems(derivative, stiff):
    found = jax.jit(derivative(lambda m, t: mf.trajectory(m, t, stiff=stiff, throw=False).first))
    wanted = jax.jit(jax.jacfwd(Linear.exact))
    for seed in range(24):
        model, times = random_linear(seed, decades=5 if stiff else 1.5)
        slopes = found(model, times).parameters
        for name, exact in wanted(model, times).parameters.items():
            close(slopes[name], exact, 0, atol=1e-6 * abs(exact).max())


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_the_derivative_in_a_ripple_that_is_not_there_yet(stiff):
    times = np.array([1, 10, 30.0])

    @jax.jit
    @jax.jacfwd
    def slope(size):
        schedule = {"inflow": lambda t: 2 + size * jnp.sin(20 * t)}
        return mf.trajectory(Tank(), times, schedule=schedule, stiff=stiff, throw=False).level

    wanted = (2 * np.sin(20 * times) - 20 * np.cos(20 * times) + 20 * np.exp(-2 * times)) / 404
    for size in 0.0, 1e-14:
        close(slope(size), wanted, 1e-6)


@pytest.mark.slow
def test_a_derivative_that_fades_and_grows_again_or_begins_with_a_jump():
    def level(start, surge):
        schedule = {"drain": lambda t: 4 - 0.4 * t, "inflow": lambda t: surge * (t >= 19)}
        return mf.trajectory(Tank(), [20], start[None], schedule).level[0]

    late = np.linspace(19, 20, 10_001)
    wanted = 1, np.trapezoid(np.exp(4 * late - late**2 / 5), late)
    close(jax.grad(level, (0, 1))(jnp.array(0.0), 0.0), wanted, 1e-6)


@pytest.mark.slow
def test_second_derivatives_and_those_in_time():
    def level(drain, t=3.0):
        return mf.trajectory(Tank(2, drain), jnp.array([t, 50])).level[0]

    def exact(drain, t=3.0):
        return 2 / drain + (1 - 2 / drain) * jnp.exp(-drain * t)

    close(jax.jacfwd(jax.jacfwd(level))(2.0), jax.hessian(exact)(2.0), 1e-6)
    close(jax.jacfwd(level, 1)(0.5, 3.0), jax.grad(exact, 1)(0.5, 3.0), 1e-6)


@pytest.mark.slow
def test_stiff_rates_and_derivatives_in_both_modes():
    def exact(m, t=0.3):
        return m.exact() + (m.total - m.exact()) * jnp.exp(-(1 + m.weight * m.rate) * t)

    def found(model):
        return mf.trajectory(model, [0.3]).x[0]

    close(found(Exchange(rate=1e7)), exact(Exchange(rate=1e7)), 1e-6)
    for derivative in jax.grad, jax.jacfwd:
        close(
            derivative(found)(Exchange()).parameters, jax.grad(exact)(Exchange()).parameters, 1e-6
        )


@pytest.mark.slow
def test_a_batch_of_gradients_with_times_that_repeat_and_lanes_of_unlike_length():
    times = np.array([0, 0, 0.5, 0.5, 3])

    def both(drain):
        exact = 2 / drain + (1 - 2 / drain) * jnp.exp(-drain * times)
        return jnp.stack([mf.trajectory(Tank(2, drain), times, throw=False).level, exact])

    slopes = jax.vmap(jax.jacrev(both))(jnp.array([0.1, 3, 400]))
    close(slopes[:, 0], slopes[:, 1], 1e-6, atol=1e-12)
