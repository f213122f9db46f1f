import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import interpolate, linalg
from support import Exchange, close, slow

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


@pytest.mark.parametrize("stiff", [False, slow(True)])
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


@pytest.mark.parametrize(
    ("derivative", "stiff"),
    [(jax.jacfwd, False), slow(jax.jacrev, False), slow(jax.jacfwd, True), slow(jax.jacrev, True)],
)
def test_derivatives_of_random_linear_systems(derivative, stiff):
    found = jax.jit(derivative(lambda m, t: mf.trajectory(m, t, stiff=stiff, throw=False).first))
    wanted = jax.jit(jax.jacfwd(Linear.exact))
    for seed in range(24):
        model, times = random_linear(seed, decades=5 if stiff else 1.5)
        slopes = found(model, times).parameters
        for name, exact in wanted(model, times).parameters.items():
            close(slopes[name], exact, 0, atol=1e-6 * abs(exact).max())


class Tank(mf.Model):
    inflow: float = 2
    drain: float = 2

    def initial_state(self):
        return jnp.ones(1)

    def vector_field(self, state):
        return self.inflow - self.drain * state

    def measures(self, state):
        return {"level": state[0]}


@pytest.mark.parametrize("stiff", [False, slow(True)])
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


@pytest.mark.parametrize("bad", [-1, slow(np.nan)])
def test_a_schedule_is_checked_between_the_times(bad):
    def run(bad):
        schedule = {"arrival_rate": lambda t: jnp.where(abs(t - 2) < 0.5, bad, 5)}
        return mf.trajectory(MODEL, [0, 4], schedule=schedule, throw=False)

    with pytest.raises(mf.InputError, match=rf"At t=1.[5-9]\d*, the schedule's arrival_rate={bad}"):
        run(jnp.array(float(bad)))
    assert jax.jit(run)(float(bad)).status.name == "invalid"


def test_an_overloaded_farm_gets_the_levels_that_it_needs():
    model = MODEL.replace(arrival_rate=15)
    close(np.diff(mf.trajectory(model, TIMES).mean_queue)[-1], 15 - 7.378235, 1e-6)
    assert mf.trajectory(model, TIMES, levels=128, throw=False).status.name == "too_few_levels"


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
