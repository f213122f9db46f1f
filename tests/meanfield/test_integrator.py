"""The solvers, controllers and adjoints that a caller takes from diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Tank, close, slow

import mfjax as mf

MODEL, TIMES = mf.paper_model("IV"), np.array([0, 0.3, 1, 30])
LOOSE = diffrax.PIDController(rtol=1e-7, atol=1e-10)


class Cautious(diffrax.PIDController):
    """A controller of one's own, which takes nine tenths of each step that it would."""

    def adapt_step_size(self, *args):
        is_kept, start, end, *rest = super().adapt_step_size(*args)
        return is_kept, start, start + 0.9 * (end - start), *rest


@pytest.mark.slow
def test_model_iv_runs_and_differentiates_with_bosh3_and_a_controller_of_ones_own():
    def queue(rate):
        options = {"solver": diffrax.Bosh3(), "stepsize_controller": Cautious(1e-7, 1e-10)}
        return mf.trajectory(
            MODEL.replace(repair_rate=rate), TIMES, levels=12, **options
        ).mean_queue[-1]

    close(jax.value_and_grad(queue)(5.0), [1.073707315529, -0.09262182703291], 1e-6)


def test_the_given_solver_and_steps_are_the_ones_taken():
    options = {"solver": diffrax.Euler(), "stepsize_controller": diffrax.ConstantStepSize()}
    path = mf.trajectory(Tank(0, 2), [0.5, 1], dt0=0.25, **options)
    close(path.level, [0.5**2, 0.5**4], 1e-14)


@pytest.mark.parametrize(
    ("derivative", "options"),
    [
        (jax.jacrev, {"adjoint": diffrax.RecursiveCheckpointAdjoint()}),
        slow(jax.jacfwd, {"adjoint": diffrax.ForwardMode(), "solver": diffrax.Kvaerno3()}),
        slow(jax.jacrev, {"adjoint": diffrax.BacksolveAdjoint()}),
        slow(jax.jacfwd, {"solver": diffrax.HalfSolver(diffrax.ImplicitEuler())}),
    ],
)
@pytest.mark.slow
def test_adjoints_and_implicit_solvers_from_a_state_at_rest(derivative, options):
    """The tank is filled for the first half of each unit of time, at the rate that holds it."""

    def level(inflow):
        model = mf.Periodic(Tank(), 1, inflow=jnp.stack([inflow, 0 * inflow]))
        return mf.trajectory(model, [0.4, 0.8], stepsize_controller=LOOSE, **options).level

    filled = (1 - np.exp([-0.8, -1])) / 2 * np.exp([0, -0.6])
    close(derivative(level)(2.0), filled, 1e-3 if "HalfSolver" in repr(options) else 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Tsit5()},
        slow({"solver": diffrax.Kvaerno5(), "stepsize_controller": LOOSE}),
    ],
)
@pytest.mark.slow
def test_an_equilibrium_keeps_all_its_digits_and_its_implicit_gradient(options):
    def queue(rate):
        return mf.equilibrium(MODEL.replace(repair_rate=rate), levels=12, **options).mean_queue

    close(jax.value_and_grad(queue)(5.0), [1.073707315529, -0.09262182703291], 1e-10)


def test_a_path_calls_no_host_and_shows_its_progress(capsys, monkeypatch):
    level = jax.jit(lambda model: mf.trajectory(model, TIMES, throw=False).level)
    assert "callback" not in level.lower(Tank()).as_text()
    monkeypatch.setenv("FORCE_COLOR", "1")
    close(mf.trajectory(Tank(4, 2), TIMES, progress=True).level, 2 - np.exp(-2 * TIMES), 1e-7)
    assert "integrating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.trajectory(MODEL, [1], solver="Bosh3"), "solver='Bosh3' is not valid"),
        (lambda: mf.trajectory(MODEL, [1], solver=diffrax.Euler()), "no error estimate"),
        (lambda: mf.trajectory(MODEL, [1], solver=diffrax.KenCarp3()), "several terms"),
        (lambda: mf.trajectory(MODEL, [1], solver=diffrax.Bosh3(), stiff=True), "Leave one out"),
        (lambda: mf.trajectory(MODEL, [1], adjoint=diffrax.ImplicitAdjoint()), "adjoint="),
        (lambda: mf.trajectory(MODEL, [1], dt0=0), "dt0=0"),
        (lambda: mf.trajectory(MODEL, [1], stepsize_controller=diffrax.ConstantStepSize()), "dt0"),
        (lambda: mf.equilibrium(MODEL, method="levels", solver=diffrax.Bosh3()), "solver="),
        (lambda: mf.equilibrium(mf.Cluster(9, 9, 1), stepsize_controller=LOOSE), "a Cluster"),
        (lambda: mf.equilibrium(mf.Periodic(MODEL, 1), solver=diffrax.Bosh3()), "a Periodic"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()
