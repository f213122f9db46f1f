"""Users' models and policies, repair crews and fleets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Exchange, close, slow, two_classes

import mfjax as mf
from examples.own_policy import SometimesProbe


@pytest.mark.parametrize("rate", [2, 1e9])
def test_conserved_quantities_get_right_gradients(rate):
    model = Exchange(rate=rate)
    value, slopes = jax.value_and_grad(lambda m: mf.equilibrium(m).x)(model)
    close(value, model.exact(), 1e-9)
    close(slopes.parameters, jax.grad(Exchange.exact)(model).parameters, 1e-6)


class Plane(mf.Model):
    """Flows in the plane, chosen by weights so that one compilation serves them all."""

    weights: list
    start: list

    def initial_state(self):
        return self.start

    def vector_field(self, state):
        x, y = state
        grow = 1 - x**2 - y**2
        flows = [
            [x - x**3, -y],  # two stable points, and a saddle between them
            [grow * x - y, grow * y + x],  # a limit cycle
            [x, -y],  # growth
            [-2 * x * y, 2 * x * y - y],  # an outbreak that burns out, anywhere on y = 0
            [1e9 * (y - x), 1 - y],  # stiff
            [1 + 0 * x, -y],  # drift
        ]
        return self.weights @ jnp.array(flows)

    def measures(self, state):
        return {"x": state[0]}


@pytest.mark.parametrize(
    ("flow", "start", "outcome"),
    [
        (0, [0.1, 1], 1),
        (0, [-1e-12, 1], -1),
        (0, [0, 1], "unstable_point"),
        (1, [0.5, 0], "not_settled"),
        (2, [1, 1], "diverged"),
        (3, [0.99, 0.01], "degenerate"),
        (3, [0.7, 0.2], "degenerate"),
        (3, [0.3, 1e-4], "degenerate"),
        (4, [0, 0], 1),
        (5, [0, 1], "diverged"),
    ],
)
def test_where_a_flow_ends(flow, start, outcome):
    eq = mf.equilibrium(Plane(np.eye(6)[flow], start), throw=False)
    if isinstance(outcome, str):
        assert eq.status.name == outcome
        assert np.isnan(eq.x)
    else:
        close(eq.x, outcome, 1e-12)


class Spares(mf.Model):
    """Up and down, whose sum is conserved until servers are bought, scrapped or lost."""

    fail: float = 1
    buy: float = 0  # while fewer than 0.2 are up
    scrap: float = 0  # while more than 0.6 are down
    lose: float = 0  # while about 0.83 are down

    def initial_state(self):
        return jnp.array([1.0, 0.0])

    def vector_field(self, x):
        flow = self.fail * x[0] - 0.1 * x[1]
        bought, scrapped = jnp.maximum(jnp.array([0.2 - x[0], x[1] - 0.6]), 0)
        lost = self.lose * jnp.maximum(0.05 - abs(x[1] - 0.83), 0)
        return jnp.array([self.buy * bought - flow, flow - self.scrap * scrapped - lost])

    def measures(self, x):
        return {"up": x[0]}

    def exact(self):
        pull = self.buy * (1 + 0.1 / self.scrap)
        return (0.2 * pull + 0.06) / (self.fail + pull)


@pytest.mark.parametrize("speed", [1, 1e-3, 1e-7])
def test_a_law_that_is_false_at_rest_is_dropped(speed):
    model = Spares(buy=speed, scrap=speed)
    value, slopes = jax.value_and_grad(lambda m: mf.equilibrium(m).up)(model)
    close(value, model.exact(), 1e-8)
    close(slopes.parameters, jax.grad(Spares.exact)(model).parameters, 1e-6)


@pytest.mark.parametrize("lose", [0.1, 1e-5])
def test_a_law_that_is_false_on_the_way_is_refused(lose):
    close(mf.equilibrium(Spares()).up, 1 / 11, 1e-12)
    with pytest.raises(mf.SolveError, match=r"changes on the way.*trajectory"):
        mf.equilibrium(Spares(lose=lose))


class Chain(mf.Model):
    generator: list

    def initial_state(self):
        return jnp.eye(5)[0]

    def vector_field(self, x):
        return x @ self.generator - x * self.generator.sum(1)

    def measures(self, x):
        return {"last": x[-1]}


@pytest.mark.parametrize("seed", range(12))
def test_a_true_law_is_kept_with_rates_far_apart(seed):
    random = np.random.default_rng(seed)
    rates = 10 ** (random.uniform(-6, 6) + random.uniform(0, 8, (2, 4)))
    weights = np.cumprod([1, *rates[0] / rates[1]])
    eq = mf.equilibrium(Chain(np.diag(rates[0], 1) + np.diag(rates[1], -1)))
    close(eq.state, weights / weights.sum(), 1e-6, 1e-12)


class Bistable(mf.Model):
    """x = 1 is unstable, between 0.5 and 3. y settles at its own pace."""

    start: list
    pace: float

    def initial_state(self):
        return self.start

    def vector_field(self, state):
        x, y = state
        return jnp.array([(1 - x) * (1 - 2 * x) * (3 - x), self.pace * (2 - y)])

    def measures(self, state):
        return {"x": state[0]}


@pytest.mark.parametrize("distance", [5e-4, 1e-7, 1e-12])
@pytest.mark.parametrize(("y", "pace"), [(2, 1), (0, 1e3), (2.001, 1e-3)])
def test_a_start_beside_an_unstable_point_goes_on(distance, y, pace):
    for side, wanted in (-1, 0.5), (1, 3):
        close(mf.equilibrium(Bistable([1 + side * distance, y], pace)).x, wanted, 1e-12)
    assert mf.equilibrium(Bistable([1, y], pace), throw=False).status.name == "unstable_point"


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"vector_field": lambda self, state: jnp.zeros(3)}, r"vector_field returns shape \(3,\)"),
        ({"measures": lambda self, state: {"both": jnp.ones(2)}}, r"gives 'both' shape \(2,\)"),
        ({"measures": lambda self, state: state["x"]}, "must return a dict"),
        ({"measures": lambda self, state: {"ok": 1}}, "uses the name 'ok'"),
    ],
)
def test_wrong_shapes_are_explained(methods, message):
    with pytest.raises(mf.InputError, match=message):
        mf.equilibrium(type(Exchange)("Faulty", (Exchange,), methods)())


def test_wrong_transitions_are_explained():
    class Faulty(mf.PopulationModel):
        size: int = 3

        def initial_state(self):
            return jnp.zeros(self.size)

        def transitions(self, state):
            return jnp.ones((self.size, 2)), jnp.ones(2)

        def measures(self, state):
            return {"total": state.sum()}

    assert Faulty().parameters == {}
    with pytest.raises(mf.InputError, match=r"jumps of shape \(3, 2\)"):
        mf.equilibrium(Faulty())


def test_own_policies_take_the_level_path():
    class Plain(mf.Repair):
        unused: float = 1  # XLA aborts on a kernel that ignores an argument

        def repairs(self, failed, down):
            return mf.any_of(failed, 2.0)

    model = mf.paper_model("II").replace(routing=SometimesProbe(2, probing=1), repair=Plain())
    close(mf.equilibrium(model, method="levels").mean_queue, 1.088224, 1e-6)
    assert mf.equilibrium(model.replace(failure_rate=50), throw=False).status.name == "unstable"
    with pytest.raises(mf.InputError, match="give it a `choose` method"):
        mf.simulate(model, servers=5)


class Congested(mf.Repair):
    """Own repairmen, by way of a sum that XLA would hand to a library."""

    nodes: int = 32

    def repairs(self, failed, down):
        grid = jnp.linspace(-1, 1, self.nodes)
        return failed * jnp.mean(1 + jnp.sin(down[..., None] * grid), -1)

    def choose(self, jobs, failed, down, coins):
        return jnp.where(self.repairs(1, down) > 0.5, 0, -1)


@pytest.mark.parametrize("nodes", [32, slow(5000)])
def test_a_policy_with_a_large_sum(nodes):
    model, wanted = mf.paper_model("I").replace(repair=Congested(nodes)), 1.65096952003
    data = mf.sweep(model, {"arrival_rate": [5, 2]}, measures=["mean_queue"], gradients=["d1"])
    close([data["mean_queue"][0], data["d_mean_queue"][0, 0]], [wanted, -0.602265024605], 1e-9)
    if nodes > 32:
        close(mf.equilibrium(model).mean_queue, wanted, 1e-9)
        runs = (mf.simulate(m, servers=20, times=[2]) for m in (model, mf.paper_model("I")))
        close(*(run.mean_queue for run in runs), 1e-12)


@pytest.mark.slow
def test_second_derivatives_of_a_batch_with_a_large_sum():
    def bend(model, rate):
        return jax.hessian(lambda x: mf.equilibrium(model.replace(arrival_rate=x)).mean_queue)(rate)

    model = mf.paper_model("I")
    found = jax.vmap(bend, (None, 0))(model.replace(repair=Congested()), jnp.full(200, 5.0))
    close(found, bend(model, 5.0), 1e-9)


class Impatient(mf.Supermarket):
    """Each job at a working server gives up at some rate."""

    patience: float = 1

    def vector_field(self, state):
        working, failed = super().vector_field(state)
        masses = -jnp.diff(state.working, append=0)
        return mf.Tails(working - self.patience * jnp.arange(1, state.levels + 1) * masses, failed)


class Mended(Impatient):
    def summarise(self, moments):
        return {"mean_queue": moments.jobs, "mean_response_time": moments.jobs / self.arrival_rate}


def test_measures_that_a_subclass_inherits_are_not_given_in_silence():
    model = Impatient(5, 9, 0, 5)
    with pytest.warns(mf.AccuracyWarning, match="mean_response_time.*`summarise`"):
        assert mf.equilibrium(model).status.name == "inherited_measures"
    with pytest.warns(mf.AccuracyWarning, match="Override `capacity`"):
        model.capacity()
    assert mf.equilibrium(model.replace(patience=0)).status.name == "ok"


@pytest.mark.slow
def test_a_subclass_in_the_other_verbs():
    rates = 5, 9, 0, 5, mf.ShortestQueue(1)
    for verb in (
        lambda m: mf.trajectory(m, [1]),
        lambda m: mf.sweep(m, {"patience": [1]}),
        lambda m: mf.optimize(m, minimize="mean_queue", vary={"patience": (1, 2)}),
    ):
        with pytest.warns(mf.AccuracyWarning, match="that it inherits"):
            verb(Impatient(*rates))
    chances = np.cumprod([1, *5 / (9 + np.arange(1, 60))])
    eq = mf.equilibrium(Mended(*rates))
    assert eq.status.name == "ok"
    close(eq.mean_response_time, chances @ np.arange(60) / chances.sum() / 5, 1e-9)


def test_overridden_transitions_are_the_equations():
    class Doubled(mf.Supermarket):
        def transitions(self, state):
            jumps, rates = super().transitions(state)
            return jumps, 2 * rates

    state = mf.Tails(jnp.array([0.5, 0.2]), jnp.array([0.1, 0.05]))
    doubled, usual = (
        jax.jit(k.vector_field)(k(5, 9, 2, 5), state) for k in (Doubled, mf.Supermarket)
    )
    close(doubled, 2 * np.array(usual), 1e-12, 1e-14)


def test_a_policy_that_loses_jobs_is_refused():
    class Leaky(mf.Routing):
        def intensities(self, level):
            return 1, 0

    with pytest.raises(mf.InputError, match="Leaky loses or invents jobs"):
        mf.paper_model().replace(routing=Leaky())


@pytest.mark.parametrize("failure_rate", [0, 2])
@pytest.mark.parametrize(("share", "d2"), [(0, 3), (1, 1), (0.3, 1)])
@pytest.mark.slow
def test_a_crew_meets_the_other_policies_at_its_ends(share, d2, failure_rate):
    model = mf.paper_model("IV", d2=d2, failure_rate=failure_rate)
    crew = model.replace(repair=mf.RepairCrew(3, share))
    found, wanted = (mf.sensitivities(m) for m in (crew, model))
    close(found.measures, wanted.measures, 1e-12)
    rates = {name: x for name, x in wanted.gradient["mean_queue"].items() if name != "d2"}
    close(found.gradient["mean_queue"], rates, 1e-10)


@pytest.mark.parametrize("arrival_rate", [0, 5, 7.37])
@pytest.mark.slow
def test_one_class_is_a_supermarket(arrival_rate):
    model = mf.paper_model("IV", arrival_rate=arrival_rate)
    found, wanted = mf.equilibrium(mf.Fleet(**vars(model), share=[1])), mf.equilibrium(model)
    close(found.measures, wanted.measures, 1e-9)
    close(found.failed[:8], wanted.failed[:8], 1e-8, 1e-15)


@pytest.mark.parametrize(
    ("rates", "d1", "d2", "share"),
    [
        ((0.8767, 1, 1257.9702, 3457.9448), 2.76, 8.2483657, 4.6765833e-06),
        slow((0.28, 1, 18711, 100609), 1.01, 15.44, 0.00795),
    ],
)
def test_newton_does_not_cycle_across_a_crews_kink(rates, d1, d2, share):
    model = mf.Supermarket(*rates, mf.AvoidFailed(d1), mf.RepairCrew(d2, share))
    down, odds = 1 - jax.jit(mf.Supermarket.capacity)(model), rates[2] / rates[3]
    close(share + (1 - share) * (1 - (1 - down + share) ** d2), odds * (1 - down), 1e-10)
    if d1 < 2:
        close(
            mf.equilibrium(mf.Fleet(**vars(model), share=[1])).measures,
            mf.equilibrium(model).measures,
            1e-8,
        )


def test_swamped_classes_are_named():
    fleet = mf.Fleet(5, [30, 2, 30, 2.5], 1, 5, share=[0.2, 0.4, 0.1, 0.3], names="abcd")
    assert fleet.share @ fleet.server_capacity() > 5
    with pytest.raises(mf.SolveError, match=r"unstable.*class 1 \(b\), 3 \(d\)\."):
        mf.equilibrium(fleet)
    assert mf.equilibrium(fleet.replace(d1=8)).ok


@pytest.mark.slow
def test_failures_elsewhere_can_swamp_a_class_under_health_checks():
    """Class 0 gets λ((0.4 + r)² - r²), more than λ 0.4², since a share r of class 1 is down."""
    fleet = two_classes(service_rate=[2.5, 30], failure_rate=[0, 10], routing=mf.AvoidFailed(2))
    status = mf.equilibrium(fleet, throw=False).status
    assert fleet.load() < 1
    assert (status.name, status.swamped.tolist()) == ("unstable", [True, False])


def test_random_fleets_come_to_rest():
    field = jax.jit(lambda fleet, state: jnp.abs(jnp.array(fleet.vector_field(state))).max())
    capacity = jax.jit(lambda fleet: fleet.capacity())
    for seed in range(30):
        random = np.random.default_rng(seed)
        service, failure = np.exp(random.uniform(-2, 2, (2, 4)))
        repair = np.maximum(service, failure) * np.exp(random.uniform(-1, 4, 4))
        routing, share = mf.ShortestQueue(random.uniform(2, 6)), random.dirichlet(np.ones(4))
        fleet = mf.Fleet(1, service, failure, repair, routing, share=share, names="abcd")
        fleet = fleet.replace(arrival_rate=random.uniform(0.1, 0.95) * float(capacity(fleet)))
        eq = mf.equilibrium(fleet)
        assert field(fleet, eq.state) < 1e-12
        close(eq.throughput, fleet.arrival_rate, 1e-9)
