"""Every numeric input of every kind of model and of every verb: its gradient is that of finite
differences, or it is NaN, or the input is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import Exchange, Machines, Tank, close, slow, two_classes

import mfjax as mf
from examples.epidemic import Epidemic
from examples.own_policy import SometimesProbe

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

MODEL = mf.paper_model("IV")
SHAPE = mf.PhaseType([0.7, 0.3], [[-3, 1], [0.2, -0.8]])
REAL = mf.paper_model(
    "I",
    arrival_rate=3,
    service_shape=SHAPE,
    repair_shape=mf.Hyperexponential(2),
    idle_failure_rate=0.3,
    buffer=3,
)
WAVES = mf.ModulatedRate([1, 4], [[-0.001, 0.001], [0.004, -0.004]])
FAILING = {"mtbf": 3e4, "mttr": 300, "technicians": 1.6}
POOL = mf.Cluster(9.7, traffic=9, service_time=1, balancer="shared_queue")
PODS = mf.Cluster(9.4, traffic=13, service_time=1, slots=2.37, slowdown=0.05, d1=2.4, **FAILING)


def agrees_with_differences(function, inputs, rtol, step):
    """Each input moves by itself. The entries of an array move in one seeded direction."""
    inputs = jax.tree.map(lambda x: jnp.asarray(x, float), inputs)
    values = np.asarray(ravel_pytree(function(inputs))[0])
    random = np.random.default_rng(0)
    weights = random.uniform(1, 2, len(values)) / np.where(abs(values) < 1e-9, 1, abs(values))

    def total(inputs):
        return weights @ ravel_pytree(function(inputs))[0]

    leaves, structure = jax.tree.flatten_with_path(inputs)
    for position, slope in enumerate(jax.tree.leaves(jax.grad(total)(inputs))):
        path, value = leaves[position]
        direction = value * random.uniform(0.5, 1, value.shape)

        def moved(distance, position=position, direction=direction):
            changed = [leaf for _, leaf in leaves]
            changed[position] = changed[position] + distance * direction
            return total(structure.unflatten(changed))

        wanted = (moved(step) - moved(-step)) / (2 * step)
        found = np.sum(slope * direction)
        np.testing.assert_allclose(
            found, wanted, rtol, rtol / 10, False, jax.tree_util.keystr(path)
        )


def at_rest(model, **options):
    return mf.equilibrium(model, **options).values


def with_times(inputs, **options):
    model, probability, time = inputs
    eq = mf.equilibrium(model, **options)
    return eq.values, eq.response_time_quantile(probability), eq.response_time_tail(time)


def with_waits(inputs):
    cluster, probability, time = inputs
    eq = mf.equilibrium(cluster)
    of_waits = eq.wait_quantile(probability), eq.wait_tail(time)
    return eq.values, eq.response_time_quantile(probability), *of_waits


def of_servers(inputs):
    eq = mf.equilibrium(inputs[0])
    return eq.values, eq.servers_down_tail(3), eq.servers_up_real_quantile(inputs[1])


def finite(inputs, **options):
    return mf.equilibrium(inputs[0], servers=inputs[1], **options).values


def along_a_path(inputs):
    model, times, start, height, ramp = inputs
    schedule = {"inflow": lambda t: 2 + height * jnp.interp(t, ramp, jnp.array([0.0, 1]))}
    return mf.trajectory(model, times, start, schedule).values


def along_a_finite_path(inputs):
    path = mf.trajectory(inputs[0], inputs[1], servers=inputs[2])
    return path.values, path.standard_deviation["jobs"]


def along_a_farms_path(inputs):
    model, times, busy = inputs
    start = jnp.stack([1.0, busy]), jnp.zeros(2)
    return mf.trajectory(model, times, start, levels=32).values


class Cubic(mf.Model):
    push: float
    pull: float

    def initial_state(self):
        return -jnp.ones(1)

    def vector_field(self, x):
        return self.push + self.pull * x - x**3

    def measures(self, x):
        return {"level": x[0]}


# Chances are scaled to a sum of 1, and so a step in them must stay within the typed digits.
CASES = {
    "paper": (at_rest, MODEL, 1e-6),
    "own model": (lambda x: at_rest(x[0], initial=x[1]), (Exchange(), {"x": 2, "y": 1}), 1e-6),
    "own size": (finite, (Epidemic(3, 1, 0.5, 0.1), 200), 1e-6),
    "elasticities": slow(lambda x: mf.sensitivities(x).elasticity["mean_queue"], MODEL, 1e-6),
    "percentiles": slow(with_times, (MODEL, 0.9, 0.5), 1e-5),
    "crew": slow(at_rest, MODEL.replace(routing=mf.AvoidFailed(), repair=mf.RepairCrew()), 1e-6),
    "printed": slow(at_rest, mf.paper_model("IV", as_printed=True), 1e-6),
    "own policy": slow(at_rest, MODEL.replace(routing=SometimesProbe()), 1e-6),
    "fleet": slow(at_rest, two_classes(), 1e-6),
    "real servers": slow(with_times, (REAL, 0.9, 0.5), 1e-4),
    "farm size": slow(lambda x: finite(x, terms=2), (MODEL, 20), 1e-5),
    "servers down": slow(of_servers, (mf.Cluster(60.3, 900, 9, 1.6, lead_time=20), 0.02), 1e-5),
    "scv": slow(of_servers, (mf.Cluster(60.3, 900, 9, 1.6, failure_scv=0.5), 0.02), 1e-5),
    "waves": slow(of_servers, (mf.Cluster(60.3, 900, 9, 1.6, failure_bursts=WAVES), 0.02), 1e-5),
    "cluster": slow(with_waits, (PODS.replace(service_shape=SHAPE), 0.97, 0.5), 1e-3),
    "bursts": slow(
        with_waits,
        (
            PODS.replace(balancer="shared_queue", buffer=9, bursts=mf.Bursts(1.5, 0.2, 30)),
            0.97,
            0.5,
        ),
        1e-3,
    ),
    "retries": slow(
        at_rest,
        mf.Cluster(9.4, traffic=5, service_time=1, balancer="round_robin", timeout=6, retries=1.5),
        1e-3,
    ),
    "cycle": slow(at_rest, mf.Periodic(MODEL, 2, arrival_rate=[3, 6]), 1e-4),
    "own cycle": slow(at_rest, mf.Periodic(Exchange(), 2, rate=[1, 3]), 1e-4),
    # In both, a backlog lasts from one period into the next.
    "shifts": slow(
        at_rest, mf.Periodic(mf.Cluster(100.3, 90, 2), 24, technicians=[0.6, 4.4]), 1e-4
    ),
    "traffic": slow(at_rest, mf.Periodic(POOL, 20, traffic=[5, 12]), 1e-3),
    "folds": slow(lambda x: mf.continuation(x, "push", (-1, 1)).folds, Cubic(0.1, 1), 1e-5),
}


@pytest.mark.parametrize(("function", "inputs", "rtol"), CASES.values(), ids=CASES)
def test_every_input_has_the_gradient_of_finite_differences(function, inputs, rtol):
    agrees_with_differences(function, inputs, rtol, step=5e-6)


TIMES = np.array([1, 3])
PATHS = {
    "schedule": (along_a_path, (Tank(), TIMES, np.ones(1), 3, np.array([0.5, 2]))),
    "finite": (along_a_finite_path, (Machines(1, 2), TIMES, 30)),
    "farm": (along_a_farms_path, (MODEL, TIMES, 0.4)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("function", "inputs"), PATHS.values(), ids=PATHS)
def test_so_has_every_input_of_a_path(function, inputs):
    """A path has seven digits, so its differences take a longer step."""
    agrees_with_differences(function, inputs, 1e-4, step=1e-3)


def lone_queue_with(shape):
    rates = {"arrival_rate": 0.5, "service_rate": 1, "failure_rate": 0}
    return mf.equilibrium(mf.paper_model("I", d1=1, service_shape=shape, **rates)).mean_queue


def pollaczek_khinchine(shape):
    times = jnp.linalg.inv(-shape.generator)
    initial = shape.initial / shape.initial.sum()
    second_moment = 2 * initial @ times @ times.sum(1) / (initial @ times.sum(1)) ** 2
    return 0.5 + 0.25 * second_moment


@pytest.mark.slow
def test_a_phase_type_has_the_gradient_of_pollaczek_and_khinchine():
    """The second shape has chances and rates of 0, and a phase that cannot end the time."""
    for shape in SHAPE, mf.PhaseType([1, 0], [[-2, 2], [0, -3]]):
        found, wanted = jax.grad(lone_queue_with)(shape), jax.grad(pollaczek_khinchine)(shape)
        close(found.initial, wanted.initial, 1e-7, 1e-10)
        close(found.generator, wanted.generator, 1e-7, 1e-10)

    def of_chance(chance):
        return lone_queue_with(mf.PhaseType([chance, 1 - chance], [[-4, 0], [0, -1]]))

    close(jax.grad(of_chance)(0.5), 0.432, 1e-7)


@pytest.mark.slow
def test_a_traced_phase_type_that_is_not_valid_has_that_status():
    def code(rate):
        shape = mf.PhaseType([1, 0], [[-2, rate], [0, -3]])
        return mf.equilibrium(MODEL.replace(service_shape=shape), throw=False).code

    assert jax.vmap(code)(jnp.array([1, 2.5, -1, np.nan])).tolist() == [0, *[mf.Code.INVALID] * 3]


@pytest.mark.slow
def test_the_gradient_in_the_size_is_that_of_the_series():
    def queue(servers):
        return mf.equilibrium(MODEL, servers=servers).mean_queue

    for servers in 20.0, 20.5:
        close(jax.grad(queue)(servers), -1.115492 / servers**2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_series_has_no_derivative_in_d1_at_1(jacobian):
    def queue(model):
        return mf.equilibrium(model, servers=20).mean_queue

    model = mf.paper_model("I", arrival_rate=2, d1=1)
    slopes = jacobian(queue)(model).parameters
    assert np.isnan(slopes.pop("d1"))
    # Servers that are chosen at random are independent, so the correction is 0.
    wanted = jax.grad(lambda x: mf.equilibrium(x).mean_queue)(model).parameters
    close(wanted, slopes, 1e-7)


class Leaky(Exchange):
    leak: float = 0

    def vector_field(self, state):
        rates = super().vector_field(state)
        return rates | {"y": rates["y"] - self.leak * state["y"]}


class DeclaredLeaky(Leaky):
    def conserved_directions(self, state):
        return jnp.array([[1, self.weight]])


@pytest.mark.parametrize(
    ("model", "jacobian"),
    [
        (Leaky(), jax.jacrev),
        (Leaky(rate=1e-7), jax.jacrev),
        slow(Leaky(), jax.jacfwd),
        slow(DeclaredLeaky(), jax.jacrev),
    ],
)
def test_a_leak_of_0_has_no_derivative_and_spoils_no_other(model, jacobian):
    slopes = jacobian(lambda x: mf.equilibrium(x).x)(model).parameters
    assert np.isnan(slopes.pop("leak"))
    close(jax.grad(Exchange.exact)(model).parameters, slopes, 1e-7, 1e-12)


@pytest.mark.slow
def test_a_leak_of_0_has_no_derivative_in_a_cycle():
    slopes = jax.grad(lambda x: mf.equilibrium(x).x)(mf.Periodic(Leaky(), 2, rate=[2, 2]))
    assert np.isnan(slopes.parameters["leak"])
    close(slopes.parameters["total"], 1 / 7, 1e-6)


class Chain(mf.Model):
    generator: jax.Array
    leaks: jax.Array

    def initial_state(self):
        return jnp.array([1.0, 0])

    def vector_field(self, x):
        return x @ self.generator - self.leaks * x

    def measures(self, x):
        return {"first": x[0]}


@pytest.mark.slow
def test_entries_that_keep_a_total_together_keep_their_gradient():
    def first(rate, leaks):
        return mf.equilibrium(Chain(jnp.array([[-rate, rate], [1, -1]]), leaks)).first

    in_rate, in_leaks = jax.grad(first, (0, 1))(3.0, jnp.zeros(2))
    close(in_rate, -1 / 16, 1e-8)
    assert np.isnan(in_leaks).all()


def test_the_moment_of_a_jump_has_no_derivative():
    def level(inputs):
        schedule = {"inflow": lambda t: jnp.where(t < inputs[0], 2, inputs[1])}
        return mf.trajectory(Tank(), [1, 2], schedule=schedule).level[-1]

    for moment in 1.0, 1.3:
        in_moment, in_height = jax.grad(level)(jnp.array([moment, 5]))
        assert np.isnan(in_moment)
        close(in_height, (1 - np.exp(-2 * (2 - moment))) / 2, 1e-5)


def test_light_traffic_has_no_second_derivative_in_the_arrival_rate():
    hessian = mf.sensitivities(MODEL.replace(arrival_rate=0), order=2).hessian
    unknown = [
        (measure, first, second)
        for measure, rows in hessian.items()
        for first, row in rows.items()
        for second, value in row.items()
        if np.isnan(value)
    ]
    assert unknown == [("mean_response_time", "arrival_rate", "arrival_rate")]


def best(**changes):
    problem = {"minimize": "repair_rate", "vary": {"repair_rate": (1, 9)}}
    return mf.optimize(changes.pop("model", MODEL), **problem | changes).objective


REFUSED = [
    ("`model` is traced", lambda x: mf.simulate(MODEL.replace(d1=x), servers=9).mean_queue),
    ("`horizon` is traced", lambda x: mf.simulate(MODEL, servers=9, horizon=x).mean_queue),
    ("`model` is traced", lambda x: mf.sweep(MODEL.replace(d1=x), {"d2": [2]})),
    ("`grid` is traced", lambda x: mf.sweep(MODEL, {"d2": [x]})),
    ("`servers` is traced", lambda x: mf.sweep(MODEL, {"d2": [2]}, servers=x)),
    ("`model` is traced", lambda x: best(model=MODEL.replace(d1=x))),
    ("`vary` is traced", lambda x: best(vary={"repair_rate": (x, 9)})),
    ("`subject_to` is traced", lambda x: best(subject_to=[mf.at_most("mean_queue", x)])),
    ("`minimize` is traced", lambda x: best(minimize=lambda model, eq: x * eq.mean_queue)),
    ("`scenarios` is traced", lambda x: best(scenarios=[{"d1": x}])),
    ("`over` is traced", lambda x: mf.trade_off(MODEL, mf.at_most("mean_queue", [x]))),
    ("`ranges` is traced", lambda x: mf.sobol(MODEL, {"d1": (1, x)})),
    ("`mttr` is traced", lambda x: mf.fit(servers=9, incidents="none.csv", mttr=x)),
    ("servers is traced", lambda x: mf.equilibrium(mf.Cluster(2, 9, 1), servers=x)),
    ("servers is traced", lambda x: mf.trajectory(mf.Cluster(2, 9, 1), [1], servers=x)),
    ("buffer=", lambda x: MODEL.replace(buffer=x)),
    ("stages=", mf.Erlang),
    ("levels=", lambda x: mf.equilibrium(MODEL, levels=x)),
    ("k=", lambda x: mf.equilibrium(MODEL).tail(x)),
    ("push has bounds", lambda x: mf.continuation(Cubic(0, 1), "push", (-1, x))),
]


@pytest.mark.parametrize(("words", "function"), REFUSED)
def test_an_input_that_has_no_derivative_is_refused_by_name(words, function):
    with pytest.raises(mf.InputError, match=words):
        jax.grad(function)(2.0)
