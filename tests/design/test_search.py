"""How `optimize` searches, on a model whose measures are algebraic and whose optima are exact."""

import jax.numpy as jnp
import optax
import pytest
from support import close

import mfjax as mf

pytestmark = pytest.mark.slow


class Shop(mf.Model):
    """Machines fail and are mended. A job's delay has a part for service and one for repair."""

    service_rate: float = 4
    failure_rate: float = 2
    repair_rate: float = 3

    def initial_state(self):
        return jnp.zeros(1)

    def vector_field(self, down):
        return self.failure_rate * (1 - down) - self.repair_rate * down

    def measures(self, down):
        return {
            "availability": 1 - down[0],
            "delay": 1 / self.service_rate + 8 / self.repair_rate,
            "capacity": self.service_rate,
        }


REPAIR = {"repair_rate": (2.5, 40)}
LEAST_DELAY = 1 / 4 + 8 / 40


@pytest.mark.parametrize("weight", [1, 2500])
def test_an_exact_fit_is_optimal(weight):
    def misfit(model, eq):
        return weight * ((eq.delay - (1 / 4 + 8 / 5)) ** 2 + (eq.availability - 5 / 7) ** 2)

    for start in Shop(4, 2, 5), Shop(4, 1, 5), Shop(4, 3, 30):
        vary = {"failure_rate": (0.1, 20), "repair_rate": (0.5, 50)}
        best = mf.optimize(start, minimize=misfit, vary=vary)
        assert best.ok
        close(best.parameters, {"failure_rate": 2, "repair_rate": 5}, 1e-5)


@pytest.mark.parametrize(
    ("objective", "outcome", "at_most"),
    [
        (lambda m, eq: jnp.ceil(eq.delay) + 0.05 * m.repair_rate, "stalled", 3.15),
        (lambda m, eq: jnp.where(eq.delay > 1, 1.0, 0.0), "stalled", 0),
        (lambda m, eq: jnp.maximum(eq.delay - 4, 0) ** 2, "optimal", 0),
        (lambda m, eq: jnp.minimum(eq.delay, 1.2), "optimal", LEAST_DELAY),
        (lambda m, eq: (m.failure_rate > 1) * eq.delay, "optimal", LEAST_DELAY),
        ("capacity", "optimal", 4),
    ],
    ids=["stairs", "a step", "a floor", "a ceiling", "a fixed switch", "a constant"],
)
def test_a_slope_of_zero_is_no_proof(objective, outcome, at_most):
    best = mf.optimize(Shop(), minimize=objective, vary=REPAIR)
    assert best.outcome == outcome
    assert best.objective <= at_most + 1e-9


def spent(model, eq):
    return model.service_rate + model.repair_rate / 2


@pytest.mark.parametrize(
    ("optimizer", "outcome"),
    [(optax.adam(0.05), "optimal"), (optax.lbfgs(), "optimal"), (optax.sgd(1e-9), "out_of_steps")],
)
def test_other_optimizers(optimizer, outcome):
    """By Lagrange's rule, the best repair rate is four times the service rate."""
    best = mf.optimize(
        Shop(),
        minimize="delay",
        vary={"service_rate": (1, 40), "repair_rate": (1, 40)},
        subject_to=[mf.at_most(spent, 9)],
        optimizer=optimizer,
    )
    assert best.outcome == outcome
    assert best.equilibrium.ok
    if best.ok:
        close(best.parameters, {"service_rate": 3, "repair_rate": 12}, 1e-6)


def test_a_descent_that_is_caught_in_a_dip_is_not_called_infeasible():
    def with_a_dip(model, eq):
        """It has a local minimum of about 1 near 5, and is 0 or less only from 20."""
        return (1 + (model.repair_rate - 5) ** 2) * (1 - model.repair_rate / 20)

    best = mf.optimize(
        Shop(repair_rate=5),
        minimize="repair_rate",
        vary={"repair_rate": (3, 40)},
        subject_to=[mf.at_most(with_a_dip, 0)],
    )
    assert (best.outcome, best.feasible) == ("stalled", True)
    assert 20 <= best.objective < 40


def test_an_objective_sees_a_price_that_has_changed():
    prices = {}

    def cost(model, eq):
        return eq.delay + prices["repair"] * model.repair_rate

    for price in 0.5, 0.02:
        prices["repair"] = price
        best = mf.optimize(Shop(), minimize=cost, vary=REPAIR)
        close(best.model.repair_rate, (8 / price) ** 0.5, 1e-6)
