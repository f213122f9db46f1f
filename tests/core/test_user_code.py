"""A program is reused only while the user's code traces to the same thing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import Tank, close, lone_queue

import mfjax as mf
from mfjax.core.runtime.user_code import Fingerprinted

FACTOR = 1.0
TABLE = {"weights": np.ones(3)}


@pytest.fixture
def rebind(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "FACTOR", value)


class Scaled(mf.PopulationModel):
    inflow: float = 2

    def initial_state(self):
        return jnp.zeros(1)

    def transitions(self, state):
        return [[1], [-1]], jnp.array([FACTOR * self.inflow, state[0]])

    def measures(self, state):
        return {"level": state[0]}


def by_optimize(model):
    return mf.optimize(model, maximize="level", vary={"inflow": (1, 2)}).objective


VERBS = {
    "equilibrium": lambda model: mf.equilibrium(model).level,
    "trajectory": lambda model: mf.trajectory(model, [40]).level[0],
    "sweep": lambda model: mf.sweep(model, {"inflow": [2]})["level"].item(),
    "grad": lambda model: 2 * jax.grad(lambda x: mf.equilibrium(x).level)(model).inflow,
    "new jit": lambda model: jax.jit(lambda x: mf.equilibrium(x).level)(model),
    "sensitivities": lambda model: 2 * mf.sensitivities(model).gradient["level"]["inflow"],
    "cycle": lambda model: mf.equilibrium(mf.Periodic(model, 1, inflow=[1, 3])).level,
    "continuation": lambda model: mf.continuation(model, "inflow", (1, 2)).level[-1],
    "simulate": lambda model: mf.simulate(model, servers=200, precision=0.003).level,
    "optimize": by_optimize,
}


@pytest.mark.parametrize(
    "verb", [x if x == "equilibrium" else pytest.param(x, marks=pytest.mark.slow) for x in VERBS]
)
def test_every_verb_sees_a_global_that_is_rebound(verb, rebind):
    for factor in 1.0, 1.5:
        rebind(factor)
        close(VERBS[verb](Scaled()), 2 * factor, 0.01 if verb == "simulate" else 1e-6)


class Speed(mf.ServiceSpeed):
    def factor(self, length):
        return FACTOR + 0 * length


class Repairs(mf.Repair):
    def repairs(self, failed, down):
        return FACTOR * failed


class Routing(mf.Routing):
    def intensities(self, level):
        both = mf.best_of(level.working + level.failed, level.longer, FACTOR)
        return both, both


class Shape(mf.Shape):
    def phases(self):
        return mf.Erlang(int(FACTOR)).phases()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "same"),
    [
        ({"service_speed": Speed()}, {"service_rate": 18}),
        ({"repair": Repairs()}, {"repair_rate": 10}),
        ({"routing": Routing(1)}, {"d1": 2}),
        ({"service_shape": Shape()}, {"service_shape": mf.Erlang(2)}),
    ],
    ids=lambda x: next(iter(x)),
)
def test_each_part_of_a_farm_sees_it(part, same, rebind):
    model = mf.paper_model("I", arrival_rate=3, d1=1)
    close(mf.equilibrium(model.replace(**part)).mean_queue, lone_queue(3, 9, 2, 5), 1e-7)
    rebind(2.0)
    wanted = mf.equilibrium(model.replace(**same)).mean_queue
    close(mf.equilibrium(model.replace(**part)).mean_queue, wanted, 1e-7)


SPEEDUP = 1.0


class OtherSpeed(mf.ServiceSpeed):
    def factor(self, length):
        return SPEEDUP + 0 * length


@pytest.mark.slow
def test_two_parts_change_in_turn(rebind, monkeypatch):
    model = mf.paper_model("I", arrival_rate=3, d1=1, repair=Repairs(), service_speed=OtherSpeed())
    for speedup, factor in (1.0, 1.0), (2.0, 1.0), (2.0, 2.0):
        monkeypatch.setitem(globals(), "SPEEDUP", speedup)
        rebind(factor)
        close(mf.equilibrium(model).mean_queue, lone_queue(3, 9 * speedup, 2, 5 * factor), 1e-7)


@pytest.mark.slow
def test_a_limit_and_a_scenario_see_it(rebind):
    def busier(model):
        return model.replace(inflow=FACTOR * model.inflow)

    def weighted(model, eq):
        return FACTOR * eq.level

    for factor in 1.0, 2.0:
        rebind(factor)
        best = mf.optimize(
            Tank(),
            maximize="inflow",
            vary={"inflow": (0.1, 9)},
            subject_to=[mf.at_most(weighted, 2)],
            scenarios=[busier],
        )
        close(best.objective, 4 / factor**2, 1e-6)


def test_code_that_has_not_changed_compiles_nothing(compilations):
    mf.equilibrium(Scaled())
    with compilations() as compiled:
        mf.equilibrium(Scaled(3))
    assert compiled == []


def test_a_fingerprint_holds_arrays_names_and_last_digits(rebind):
    def function(x):
        inner = jax.lax.cond(x > 0, lambda: jax.nn.relu(x * TABLE["weights"]), lambda: jnp.ones(3))
        return {f"name {FACTOR > 2}": inner * FACTOR.real}

    def current():
        return Fingerprinted.on_examples(function, 1.0)

    seen = [current()]
    assert current() == seen[0]
    TABLE["weights"][1] = 2
    seen.append(current())
    rebind(1 + 2**-52)
    assert len({*seen, current()}) == 3
