"""Shapes and the other options of a farm: their names, and what is refused."""

import pickle
import re

import jax
import numpy as np
import pytest
from scipy import linalg
from support import close, two_classes

import mfjax as mf
from examples.threshold import Batching, Threshold

MODEL = mf.paper_model("I")
REAL = MODEL.replace(
    service_shape=mf.Hyperexponential(4),
    repair_shape=mf.Hyperexponential(2),
    idle_failure_rate=1,
    on_failure="drop",
    buffer=10,
)


def test_options_that_are_off_leave_no_trace():
    same = REAL.replace(
        service_shape=None,
        repair_shape=None,
        idle_failure_rate=None,
        on_failure="keep",
        buffer=None,
    )
    assert repr(same) == repr(MODEL)
    assert list(same.parameters) == [
        "arrival_rate",
        "service_rate",
        "failure_rate",
        "repair_rate",
        "d1",
    ]
    assert jax.tree.structure(same) == jax.tree.structure(MODEL)
    assert "loss_probability" not in jax.eval_shape(mf.equilibrium, same).measures


def test_the_parameters_of_shapes_have_flat_names():
    changed = pickle.loads(pickle.dumps(REAL.replace(repair_scv=9, buffer=3.0)))
    assert (changed.service_scv, changed.repair_shape.scv, changed.buffer) == (4, 9, 3)
    assert list(changed.parameters)[-3:] == ["service_scv", "repair_scv", "idle_failure_rate"]
    assert repr(changed).endswith("idle_failure_rate=1, on_failure='drop', buffer=3)")


@pytest.mark.parametrize("scv", [1, 1.5, 400])
def test_a_hyperexponential_is_the_mixture_with_balanced_means(scv):
    law, tilt = mf.Hyperexponential(scv).law(), np.sqrt((scv - 1) / (scv + 1))
    chances = np.array([1 + tilt, 1 - tilt]) / 2
    for t in 0.1, 3, 40:
        tail = law.initial @ linalg.expm(law.generator * t).sum(1)
        close(tail, chances @ np.exp(-2 * chances * t), 1e-12)


def test_any_shape_is_scaled_to_a_mean_of_one():
    class Coxian(mf.Shape):
        goes_on: float

        def phases(self):
            return [1, 0], [[-3, 3 * self.goes_on], [0, -0.5]]

    for shape in mf.PhaseType([1, 0], [[-3, 1], [0, -0.5]]), Coxian(1 / 3):
        close(shape.law().generator, [[-3, 1], [0, -0.5]], 1e-15)
    close(
        mf.PhaseType([1, 0], [[-30, 30], [0, -30]]).law().generator,
        mf.Erlang(2).law().generator,
        1e-15,
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mf.Hyperexponential(0.25), "scv=0.25 is not valid.*Erlang shape of 4 stages"),
        (lambda: REAL.replace(service_scv=0.5), "service_scv=0.5 is not valid"),
        (lambda: mf.Hyperexponential(np.nan), "scv=nan"),
        (lambda: mf.Erlang(2.5), "stages=2.5"),
        (lambda: mf.Erlang(33), "stages=33.*32 phases at most"),
        (lambda: mf.PhaseType([0.5, 0.4], -np.eye(2)), r"initial=\[0.5, 0.4\].*sum of 1"),
        (lambda: mf.PhaseType([1, 0], -np.eye(3)), "generator=.*2 rows of 2"),
        (lambda: mf.PhaseType([1, 0], [[-1, -1], [0, -1]]), "generator=.*only the diagonal"),
        (lambda: mf.PhaseType([1, 0], [[-1, 2], [0, -1]]), "generator=.*row 0 sums to more"),
        (lambda: mf.PhaseType([1, 0], [[-1, 1], [1, -1]]), "generator=.*never ends"),
        (lambda: mf.PhaseType([1, 0], [[-1, 0.5], [0, 0]]), "generator=.*phase 1 the time never"),
        (lambda: mf.PhaseType([1], [["a"]]), "generator=.*not valid"),
        (
            lambda: REAL.replace(service_shape=mf.Erlang(32), repair_shape=mf.Erlang(4)),
            "128 at most",
        ),
        (lambda: MODEL.replace(service_shape=4), "service_shape=4 is not valid: pass a shape"),
        (lambda: MODEL.replace(service_scv=4), "service_shape=mf.Hyperexponential"),
        (lambda: MODEL.replace(buffer=0), "buffer=0 is not valid.*counts the job in service"),
        (lambda: MODEL.replace(buffer=2.5), "buffer=2.5"),
        (lambda: MODEL.replace(buffer=[2]), r"buffer=\[2\]"),
        (lambda: MODEL.replace(on_failure="dorp"), "on_failure 'dorp'. Did you mean 'drop'"),
        (lambda: MODEL.replace(on_failure=None), "on_failure None"),
        (lambda: MODEL.replace(idle_failure_rate=-1), "idle_failure_rate=-1"),
        (lambda: two_classes(idle_failure_rate=[1, 2, 3]), "idle_failure_rate has shape"),
        (lambda: mf.Technicians(0), "crew_share=0"),
        (lambda: REAL.replace(repair=mf.SuperRepairman()), "repair_shape=.*no meaning with Super"),
        (lambda: REAL.replace(repair=mf.RepairCrew()), "repair_shape=.*no meaning with RepairCrew"),
        (lambda: mf.paper_model(as_printed=True, buffer=5), "buffer has no meaning in Printed"),
        (lambda: MODEL.replace(service_speed=lambda k: k), "subclass of mf.ServiceSpeed"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(mf.InputError) as error:
        make()
    assert re.search(words, str(error.value))


def test_policies_that_read_lengths_are_checked():
    class Slowing(mf.ServiceSpeed):
        def factor(self, length):
            return 5 - length

    class Leaky(Threshold):
        def intensities(self, level):
            return level.length < 3, level.length < 3

    class Traced(Threshold):
        limit: float = 2

        def intensities(self, level):
            return level.at(self.limit).working, 1

    for changes, words in [
        ({"service_speed": Slowing()}, "service_speed=.*above 0 for every length"),
        ({"routing": Leaky()}, "loses or invents jobs"),
        ({"routing": Traced()}, "Annotate the field that holds it as `int`"),
    ]:
        with pytest.raises(mf.InputError, match=words):
            MODEL.replace(**changes)


def test_a_level_still_unpacks_to_its_five_shares():
    working, _, _, _, down = level = mf.Level.of(np.array([0.9, 0.5]), np.array([0.1, 0.05]))
    close([working, level.length, level.longer], [[0.9, 0.5], [0, 1], [0.55, 0]], 1e-15)
    close([down, level.at(1).failed, level.at(9).working], [[0.1], [0.05], [0]], 0)


def test_a_subclass_keeps_a_field_that_is_named_as_an_option():
    with pytest.warns(UserWarning, match="field 'buffer' of its own"):

        class Watched(mf.Supermarket):
            buffer: int = 3

    assert Watched(5, 9, 2, 5).initial_state().levels == 128


@pytest.mark.parametrize(
    "model",
    [
        REAL.replace(routing=mf.HealthChecked(), repair=mf.Technicians(), buffer=1),
        pytest.param(
            two_classes(
                routing=Threshold(),
                repair=mf.RepairCrew(),
                service_shape=mf.Erlang(2),
                service_speed=Batching(),
                idle_failure_rate=[1, 0],
            ),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            mf.Fleet(5, np.arange(6, 16), 1, 5, share=[0.1] * 10, on_failure="drop"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_jacobian_solver_and_the_transitions_agree_with_the_field(model):
    random = np.random.default_rng(0)
    state = jax.tree.map(
        lambda x: np.sort(random.uniform(0, 0.08, x.shape))[..., ::-1], model.initial_state(7)
    )

    @jax.jit
    def both(model):
        field, jacobian = jax.linearize(lambda state: model.vector_field(state), state)
        solved, (jumps, rates) = model.jacobian_solver(state, 0.3)(state), model.transitions(state)
        back = jax.tree.map(lambda a, b: a - 0.3 * b, jacobian(solved), solved)
        return field, rates @ jumps, rates.min(), back

    field, drift, least_rate, back = both(model)
    close(drift, np.concat([np.ravel(x) for x in field]), 1e-12, 1e-14)
    assert least_rate >= 0
    for found, wanted in zip(back, state, strict=True):
        close(found, wanted, 1e-10)
