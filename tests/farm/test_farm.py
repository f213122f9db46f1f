"""A farm's equations, and subclasses that change them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, two_classes

import mfjax as mf

MODEL = mf.paper_model("IV")


@pytest.mark.parametrize("routing", [mf.ShortestQueue, mf.PreferWorking, mf.AvoidFailed])
def test_the_vector_field_is_smooth_at_the_empty_start(routing):
    model = MODEL.replace(routing=routing(1.5))

    def flow(model, state):
        return sum(jnp.sum(part * jnp.arange(3.0)) for part in model.vector_field(state))

    hessian = jax.jit(jax.hessian(flow, (0, 1)))
    for overshoot in 0, -1e-20:
        state = jax.tree.map(lambda x, by=overshoot: x + by, model.initial_state(3))
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(hessian(model, state)))


def test_sampling_formulas_take_whole_numbers():
    close([jax.grad(mf.all_of)(0.0, 1), jax.grad(mf.any_of)(0.25, 2)], [1, 1.5], 1e-15)
    close(jax.grad(mf.best_of)(0.5, 0.25, 2), 1, 1e-15)


def test_transitions_add_up_to_the_vector_field():
    fleet = two_classes(routing=mf.AvoidFailed(2.5), repair=mf.RepairCrew(3, 0.1))
    state = mf.Tails(*np.sort(np.random.default_rng(0).uniform(0, 0.5, (2, 2, 5)))[..., ::-1])
    jumps, rates = jax.jit(mf.Fleet.transitions)(fleet, state)
    assert (rates >= 0).all()
    close(rates @ jumps, np.ravel(jax.jit(mf.Fleet.vector_field)(fleet, state)), 1e-12, 1e-14)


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


@pytest.mark.slow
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
