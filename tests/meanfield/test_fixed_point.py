"""Where users' models come to rest."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Exchange, close, slow

import mfjax as mf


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


class Outbreak(mf.Model):
    """Susceptible, infected and recovered: their sum is conserved, and it burns out anywhere."""

    contact: float
    seed: float

    def initial_state(self):
        return jnp.array([1 - self.seed, self.seed, 0])

    def vector_field(self, x):
        infections = self.contact * x[0] * x[1]
        return jnp.array([-infections, infections - x[1], x[1]])

    def measures(self, x):
        return {"spared": x[0]}


@pytest.mark.parametrize("x64", [True, slow(False)])
def test_a_line_of_equilibria_is_never_taken_for_a_point(x64):
    for contact, seed in itertools.product([0.5, 1.5, 2, 3, 8], [0.2, 0.01, 1e-9]):
        with jax.enable_x64(x64):
            assert not mf.equilibrium(Outbreak(contact, seed), throw=False).ok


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


@pytest.mark.slow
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
