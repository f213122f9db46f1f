"""Of several equilibria, every verb gives the one that the start reaches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import Exchange, close

import mfjax as mf
from mfjax.farm.solvers import recursion


class Thrashing(mf.ServiceSpeed):
    def factor(self, length):
        return 1 / (1 + 0.1 * (length - 1))


pytestmark = pytest.mark.filterwarnings("ignore:This farm (has a second|can also collapse)")

FARM = mf.Supermarket(0.7, 1, 0, 1, service_speed=Thrashing(), buffer=20)
HEALTHY = {0.7: 1.42435946, 0.3: 0.33338791}  # by integrating from empty queues
FULL = np.ones(21), [0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "ode"])
def test_a_speed_that_falls_with_the_queue(method):
    for rate, wanted in HEALTHY.items():
        close(
            mf.equilibrium(FARM.replace(arrival_rate=rate), method=method).mean_queue, wanted, 1e-7
        )
    collapsed = mf.equilibrium(FARM, method=method, initial=FULL)
    assert 19 < collapsed.mean_queue < 20
    assert "start empty: a mean queue of 1.424" in collapsed.status
    assert "second stable equilibrium" in mf.equilibrium(FARM, method=method).status
    assert not mf.equilibrium(FARM.replace(arrival_rate=0.3), method=method).status.remarks()
    close(mf.equilibrium(FARM, initial=collapsed).mean_queue, collapsed.mean_queue, 1e-10)
    close(FARM.vector_field(collapsed.state).working, 0, 0, 1e-12)


@pytest.mark.slow
def test_sweeps_searches_gradients_and_cycles_keep_to_that_branch():
    close(mf.sweep(FARM, {"arrival_rate": [*HEALTHY]})["mean_queue"], [*HEALTHY.values()], 1e-7)
    limit = mf.at_most("mean_queue", HEALTHY[0.7])
    vary = {"arrival_rate": (0.3, 0.75)}
    best = mf.optimize(
        FARM.replace(arrival_rate=0.4), maximize="arrival_rate", vary=vary, subject_to=[limit]
    )
    close(best.objective, 0.7, 1e-6)
    ends = [mf.equilibrium(FARM.replace(arrival_rate=x), initial=FULL) for x in (0.6999, 0.7001)]
    slope = mf.sensitivities(FARM, initial=FULL).gradient["mean_queue"]["arrival_rate"]
    close(slope, (ends[1].mean_queue - ends[0].mean_queue) / 0.0002, 1e-5)
    cycle = mf.Periodic(FARM, 5, arrival_rate=[0.7, 0.7])
    close(mf.equilibrium(cycle).mean_queue, HEALTHY[0.7], 1e-6)
    assert mf.equilibrium(cycle, initial=FULL).mean_queue > 19


@pytest.mark.slow
@pytest.mark.parametrize("levels", [32, 260])
def test_endless_queues_that_would_not_drain_are_not_reached(levels):
    farm = FARM.replace(buffer=None)
    assert farm.load() > 1 > farm.least_load()
    close(mf.equilibrium(farm, levels=levels).mean_queue, HEALTHY[0.7], 1e-7)
    overloaded = mf.equilibrium(farm.replace(arrival_rate=0.95), levels=32, throw=False)
    assert overloaded.status.name == "unstable"


class Crowded(mf.Repair):
    """Repairmen get in each other's way, until a fifth of the servers are down."""

    def repairs(self, failed, down):
        return failed * (0.1 + 0.9 / (1 + (down / 0.1) ** 6))


@pytest.mark.slow
def test_repairs_that_slow_down_as_more_servers_fail():
    farm = mf.Supermarket(0.3, 1, 0.2, 1, repair=Crowded())
    roots = [
        optimize.brentq(lambda r: Crowded().repairs(r, r) - 0.06, *ends, xtol=1e-14)
        for ends in ((0, 0.08), (0.3, 0.7))
    ]
    close(1 - (healthy := mf.equilibrium(farm)).availability, roots[0], 1e-9)
    assert f"{1 - roots[1]:.1%} of the servers up" in healthy.status
    close(1 - mf.equilibrium(farm, initial=([0.3], [0.7, 0.7])).availability, roots[1], 1e-9)


class Herding(mf.Routing):
    """Failed servers draw more jobs if their queues are among the longest or the shortest."""

    def intensities(self, level):
        down = jnp.maximum(level.down, 1e-9)
        at, longer = level.failed / down, level.failed_longer / down
        # The slope of 0.15 sin(2 pi x) between the two.
        wave = 0.3 * jnp.pi * jnp.cos(jnp.pi * (at + longer)) * jnp.sinc(at - longer)
        return jnp.ones_like(wave), 1 + self.d1 * wave


def test_which_farms_keep_the_level_recursion():
    class Plain(mf.Repair):
        def repairs(self, failed, down):
            return 2 * failed

    class Promised(mf.Supermarket):
        def has_one_attractor(self):
            return True

    assert recursion.applies(mf.paper_model(repair=Plain()))
    assert not recursion.applies(mf.paper_model(repair=Crowded()))
    assert recursion.applies(Promised(5, 9, 2, 5, repair=Crowded()))
    assert Herding(1).has_one_balance()
    model = mf.paper_model(routing=Herding(2))
    assert jax.jit(lambda m: mf.equilibrium(m, throw=False).code)(model) == mf.Code.NOT_UNIQUE


def test_the_start_sets_conserved_totals_and_is_checked():
    close(mf.equilibrium(Exchange(), initial={"x": 1, "y": 2}).x, 1, 1e-9)
    model = mf.paper_model()
    assert mf.equilibrium(model, initial=FULL).mean_queue == mf.equilibrium(model).mean_queue
    with pytest.raises(mf.InputError, match="tails that fall"):
        mf.equilibrium(model, initial=([1, 0.2, 0.5], [0]))
    with pytest.raises(mf.InputError, match="initial has shape"):
        jax.eval_shape(lambda: mf.equilibrium(Exchange(), initial=[1, 2, 3]))
