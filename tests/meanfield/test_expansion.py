"""The 1/N² term, and the correction over time."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import WEB, Tank, close, differences, slow, two_classes

import mfjax as mf

LONE = mf.paper_model("I", arrival_rate=0.9, service_rate=1, failure_rate=0)
START = [1, 1, 1, 0.8], [0, 0, 0, 0]  # 16 queues of three jobs and 4 of two


class Spread(mf.PopulationModel):
    """Susceptible, infected, immune. Their total is conserved, and no rate is a polynomial."""

    contact: float = 3

    def initial_state(self):
        return jnp.array([0.8, 0.2, 0])

    def transitions(self, x):
        infection = x[0] * (0.5 + self.contact * x[1] / (1 + x[2]))
        return [[-1, 1, 0], [0, -1, 1], [1, 0, -1]], jnp.array([infection, x[1], 2 * x[2]])

    def measures(self, x):
        return {"infected": x[1], "curved": jnp.exp(x[0] * x[1])}


def exact_chain(model, size):
    """The generator of `Spread` for so many objects, its measures by state, and its start."""
    states = [(size - i - r, i, r) for i in range(size + 1) for r in range(size + 1 - i)]
    index, shares = {state: k for k, state in enumerate(states)}, np.array(states) / size
    jumps = model.transitions(shares[0])[0]
    rates = size * np.asarray(jax.vmap(lambda x: model.transitions(x)[1])(shares))
    generator = np.diag(-rates.sum(1))
    for (k, state), (t, jump) in itertools.product(enumerate(states), enumerate(jumps)):
        if rates[k, t]:
            generator[k, index[tuple(np.add(state, jump))]] += rates[k, t]
    return generator, jax.vmap(model.measures)(shares), index[4 * size // 5, size // 5, 0]


@pytest.mark.slow
def test_each_term_gains_an_order_on_the_exact_chain():
    errors = {}
    for size in 20, 40:
        generator, measures, _ = exact_chain(Spread(), size)
        law = scipy.linalg.null_space(generator.T)[:, 0]
        for terms, name in itertools.product((1, 2), measures):
            found = mf.equilibrium(Spread(), servers=size, terms=terms).measures[name]
            errors[size, terms, name] = found - law @ measures[name] / law.sum()
    for terms, name in itertools.product((1, 2), measures):
        close(errors[20, terms, name] / errors[40, terms, name], 2 ** (terms + 1), 0.15)


@pytest.mark.parametrize(("terms", "stiff"), [slow(1, False), slow(1, True), slow(2, False)])
def test_paths_gain_an_order_on_the_exact_chain(terms, stiff):
    times, errors, spread_errors = [0, 0.5, 1, 100], {}, {}
    for size in 20, 40:
        generator, measures, start = exact_chain(Spread(), size)
        laws = np.array([scipy.linalg.expm(generator * t)[start] for t in times])
        path = mf.trajectory(Spread(), times, servers=size, terms=terms, stiff=stiff)
        errors[size] = path.infected - laws @ measures["infected"]
        x = measures["infected"]
        deviation = np.sqrt(laws[1:] @ x**2 - (laws[1:] @ x) ** 2)
        spread_errors[size] = path.standard_deviation["infected"][1:] / deviation - 1
        assert path.standard_deviation["infected"][0] == 0
    close(spread_errors[20][:2] / spread_errors[40][:2], 2, 0.2)
    close(spread_errors[40][2], 0, 0, atol=2e-4)  # at rest, the next two orders all but cancel
    # A wrong term would halve these ratios. Early on, the order after next still raises them.
    assert (errors[20][1:] / errors[40][1:] > 0.8 * 2 ** (terms + 1)).all()


@pytest.mark.slow
def test_gradients_of_the_second_term_and_of_a_path():
    def at_rest(model):
        return mf.equilibrium(model, servers=5, terms=2).curved

    def in_time(model):
        path = mf.trajectory(model, [0, 1], servers=5)
        return path.curved.sum() + path.standard_deviation["infected"].sum()

    for function in at_rest, in_time:
        close(jax.grad(function)(Spread()).parameters, differences(function, Spread()), 1e-6)


@pytest.mark.slow
def test_the_other_verbs_take_two_terms(tmp_path):
    options, store = {"servers": 5, "terms": 2}, tmp_path / "small.zarr"
    wanted = float(mf.equilibrium(Spread(), **options).infected)
    data = mf.sweep(Spread(), {"contact": [3]}, store=store, **options)
    close(data["infected"], wanted, 1e-10)
    with pytest.raises(mf.InputError, match="not a store of this sweep"):
        mf.sweep(Spread(), {"contact": [3]}, store=store, servers=5)
    limit = mf.at_most("infected", wanted)
    best = mf.optimize(
        Spread(1), maximize="contact", vary={"contact": (1, 5)}, subject_to=[limit], **options
    )
    close(best.objective, 3, 1e-6)


@pytest.mark.slow
def test_figures_of_gast_bortolussi_and_tribastone():
    for load, wanted in (0.7, 1.2191), (0.9, 2.8045):
        eq = mf.equilibrium(LONE.replace(arrival_rate=load), servers=10, terms=2)
        close(eq.mean_queue, wanted, 0, atol=5e-5)
        assert eq.status.name == "ok"
    wild = mf.equilibrium(LONE.replace(arrival_rate=0.95, d1=4), servers=10, terms=2, throw=False)
    assert wild.status.name != "ok"
    with pytest.warns(mf.AccuracyWarning, match="does not converge"):
        mf.equilibrium(LONE.replace(d1=4), servers=10, terms=2)


@pytest.mark.slow
def test_two_terms_meet_simulations_of_ten_servers():
    """Those of `test_refined`. One term is 0.6% and 0.9% short."""
    for name, simulated in ("I", 1.8548), ("IV", 1.1962):
        eq = mf.equilibrium(mf.paper_model(name), servers=10, terms=2)
        close(eq.mean_queue, simulated, 1e-3)
        assert eq.status.name == "ok"


@pytest.mark.slow
def test_the_second_term_is_smooth_in_d1_and_nothing_for_independent_queues():
    def second(d1):
        model = LONE.replace(arrival_rate=0.1, d1=d1)
        both = [mf.equilibrium(model, servers=10, terms=n, levels=16).mean_queue for n in (1, 2)]
        return both[1] - both[0]

    close(second(1), 0, 0, atol=1e-14)
    close(second(2) - second(2 - 1e-6), second(2 + 1e-6) - second(2), 1e-3)


@pytest.mark.slow
def test_the_published_transient_and_its_end():
    path = mf.trajectory(LONE, [1, 5, 20, 80, 1000], START, servers=20)
    close(path.mean_queue[:-1], [2.715, 2.610, 2.546, 2.563], 0.01)
    eq = mf.equilibrium(LONE, servers=20)
    close({name: x[-1] for name, x in path.measures.items()}, eq.measures, 1e-6, atol=1e-8)

    # A result with fluctuations carries on with them.
    for earlier in eq, path:
        later = mf.trajectory(LONE, np.arange(5.0), earlier, servers=20)
        close(later.mean_queue, eq.mean_queue, 1e-6)
        close(
            later.standard_deviation["mean_queue"], path.standard_deviation["mean_queue"][-1], 1e-6
        )

    ax = mf.plot.trajectory(path)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    close(band.max(), (path.mean_queue + path.standard_deviation["mean_queue"]).max(), 1e-12)
    assert "standard deviation" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.slow
def test_servers_down_are_binomial_over_a_real_month():
    cluster = mf.Cluster(200, "30d", "4h")
    times = np.array([600, 4 * 3600, 30 * 86400])
    fail, repair = 1 / cluster.mtbf, 1 / cluster.mttr
    down = fail / (fail + repair) * -np.expm1(-(fail + repair) * times)
    path = mf.trajectory(cluster, times, servers=200)
    close(path.mean_servers_down, 200 * down, 1e-6)
    close(path.standard_deviation["mean_servers_down"], np.sqrt(200 * down * (1 - down)), 1e-6)


class Filling(mf.PopulationModel):
    """Its drift has a kink at 1, which a path passes between any two times."""

    def initial_state(self):
        return [0]

    def transitions(self, state):
        return [[1], [-1]], jnp.array([4, jnp.minimum(state[0], 1) + state[0]])

    def measures(self, state):
        return {"jobs": state[0]}


@pytest.mark.slow
def test_a_path_that_passes_a_kink_says_so():
    assert mf.trajectory(Filling(), [0, 0.1], servers=10**4).status.name == "ok"
    with pytest.warns(mf.AccuracyWarning, match="kink"):
        mf.trajectory(Filling(), [0, 5], servers=10**4)


class Wide(Filling):
    def initial_state(self):
        return jnp.zeros(129)

    def transitions(self, state):
        return jnp.eye(129), 1 - state


CLASSES = two_classes(service_rate=np.full(20, 9), failure_rate=2, repair_rate=5, share=[0.05] * 20)


@pytest.mark.parametrize(
    ("verb", "model", "options", "reason"),
    [
        (mf.equilibrium, LONE, {"servers": 10, "terms": 3}, "terms=3 is not valid"),
        (mf.equilibrium, LONE, {"servers": 10, "terms": 1.5}, "terms=1.5 is not valid"),
        (mf.sensitivities, LONE, {"terms": 2}, "needs the size"),
        (mf.equilibrium, WEB, {"terms": 2}, "does not apply to a Cluster"),
        (mf.equilibrium, Wide(), {"servers": 10, "terms": 2}, "128 numbers at most.* 129"),
        (mf.equilibrium, CLASSES, {"servers": 20, "terms": 2}, "40 in each of 6 levels"),
        slow(mf.equilibrium, LONE.replace(d1=1), {"servers": 10, "terms": 2}, "88 levels"),
        slow(mf.equilibrium, LONE.replace(d1=1), {"servers": 9, "terms": 2, "levels": 400}, "88"),
        (mf.trajectory, Tank(), {"times": [1], "servers": 10}, "needs transitions"),
        (mf.trajectory, LONE, {"times": [1], "servers": 0}, "servers=0"),
        (mf.trajectory, LONE, {"times": [1], "servers": 9, "levels": 300}, "512 numbers"),
        (mf.trajectory, WEB, {"times": [1], "servers": 9}, "cluster's own 200"),
        (mf.trajectory, LONE, {"times": [1], "servers": 9, "terms": 2, "stiff": True}, "stiff"),
    ],
)
def test_refusals(verb, model, options, reason):
    with pytest.raises(mf.InputError, match=reason):
        verb(model, **options)
