"""What a user's model may tell the general methods, and a new kind of model in the table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Exchange, close, slow

import mfjax as mf
from mfjax.core.result import summary
from mfjax.meanfield.strategies import Finder, Method
from mfjax.verbs.methods import METHODS


class Declared(Exchange):
    def conserved_directions(self, state):
        return [[1, self.weight]]


class Mistaken(Exchange):
    def conserved_directions(self, state):
        return [[1, 1]]


@pytest.mark.slow
def test_declared_totals_are_differentiated_and_checked():
    value, slopes = jax.value_and_grad(lambda m: mf.equilibrium(m).x)(Declared())
    close(value, 5 / 7, 1e-12)
    close(slopes.parameters, jax.grad(Declared.exact)(Declared()).parameters, 1e-9)
    assert mf.equilibrium(Mistaken(), throw=False).status.name == "not_conserved"


class Queue(mf.Model):
    """The tail of one M/M/1 queue, cut off at 40 jobs."""

    arrivals: float

    def initial_state(self):
        return jnp.zeros(40)

    def vector_field(self, tail):
        return self.arrivals * -jnp.diff(tail, prepend=1) + jnp.diff(tail, append=0)

    def measures(self, tail):
        return {"jobs": tail.sum()}

    def has_one_attractor(self):
        return True

    def conserved_directions(self, tail):
        return []

    def jacobian_solver(self, tail, shift=0):
        SOLVERS_ASKED.append(shift)
        ones = jnp.ones(40)
        below, above = (self.arrivals * ones).at[0].set(0), ones.at[-1].set(0)
        diagonal = -(self.arrivals + 1 + shift) * ones
        return lambda b: jax.lax.linalg.tridiagonal_solve(below, diagonal, above, b[:, None])[:, 0]

    def cut_off_loss(self, tail):
        return self.arrivals * tail[-1], tail.sum()


SOLVERS_ASKED = []


@pytest.mark.slow
def test_a_models_own_solver_and_cut_off():
    value, slopes = jax.value_and_grad(lambda m: mf.equilibrium(m).jobs)(Queue(0.4))
    close([value, slopes.arrivals], [0.4 / 0.6, 1 / 0.6**2], 1e-11)
    assert SOLVERS_ASKED
    with pytest.raises(mf.SolveError, match="cut off where its tail"):
        mf.equilibrium(Queue(0.9))


@pytest.mark.parametrize(("time", "name"), [slow(1, "ok"), slow(500, "too_few_levels")])
def test_a_models_cut_off_is_watched_over_time(time, name):
    assert mf.trajectory(Queue(0.9), [time], throw=False).status.name == name


class Immigration(mf.PopulationModel):
    """Poisson with variance 1 / N. The kink that it declares is not there."""

    level: float

    def initial_state(self):
        return [0]

    def transitions(self, state):
        return [[1], [-1]], jnp.array([1, state[0]])

    def measures(self, state):
        return {"size": state[0]}

    def kink_gaps(self, state):
        return 7 * (state - self.level)


@pytest.mark.slow
def test_declared_kinks_are_measured_in_standard_deviations():
    for deviations, name in (0.2, "kink"), (0.3, "near_kink"), (1.9, "near_kink"), (2.1, "ok"):
        eq = mf.equilibrium(Immigration(1 + deviations / 10), servers=100, throw=False)
        assert eq.status.name == name


def test_a_new_kind_of_model_is_one_entry_in_the_table(monkeypatch):
    class Solved(Exchange):
        pass

    class ClosedForm(Finder):
        def solve(self, method, model, plan):
            state = {"x": model.exact(), "y": model.rate * model.exact()}
            return mf.Equilibrium.of(model, state, summary(model, model.moments(state)), mf.Code.OK)

    monkeypatch.setitem(METHODS, Solved, Method(ClosedForm()))
    monkeypatch.delattr("mfjax.meanfield.fixed_point.rest_point")
    close(mf.sensitivities(Solved()).gradient["x"]["total"], 1 / 7, 1e-14)
    close(mf.sweep(Solved(), {"total": [7, 14]})["x"], [1, 2], 1e-14)
    best = mf.optimize(
        Solved(), minimize="total", vary={"total": (1, 99)}, subject_to=[mf.at_least("x", 3)]
    )
    close(best.objective, 21, 1e-8)
    assert np.isfinite(best.shadow_prices).all()


class Servers(mf.PopulationModel):
    """The share that is busy, if an idle server finds a job at the rate `load`."""

    load: float
    speed: float

    def initial_state(self):
        return jnp.zeros(1)

    def transitions(self, busy):
        return [[1], [-1]], jnp.concat([self.load * (1 - busy), self.speed * busy])

    def measures(self, busy):
        return {"busy": busy[0]}


@pytest.mark.slow
def test_a_parameter_named_load_is_only_a_parameter():
    model = Servers(load=3, speed=1)
    value, slopes = jax.value_and_grad(lambda m: mf.equilibrium(m).busy)(model)
    close([value, slopes.load], [3 / 4, 1 / 16], 1e-9)
    close(mf.equilibrium(mf.Periodic(model, 2, load=[3, 3])).busy, 3 / 4, 1e-6)
    close(mf.simulate(model, servers=20).busy, 3 / 4, 0.02)


def test_a_field_that_hides_another_method_is_warned_of():
    with pytest.warns(UserWarning, match="moments of Named hides Model.moments.*Rename"):

        class Named(Servers):
            moments: float
