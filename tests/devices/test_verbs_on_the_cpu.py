"""The verbs that are one long scalar loop run on the CPU, when an accelerator is the default."""

import jax
import pytest
from hardware import ACCELERATOR, needs_accelerator
from support import ROOT, Machines, Tank, close, lone_queue, within

import mfjax as mf

pytestmark = needs_accelerator


def programs_on_the_accelerator():
    return sum(ACCELERATOR in x.local_devices() for x in ACCELERATOR.client.live_executables())


@pytest.fixture(autouse=True)
def _accelerator_stays_idle():
    """Make it the default of every thread, as a GPU is, and check that it gets no program."""
    jax.clear_caches()
    before = programs_on_the_accelerator()
    jax.config.update("jax_default_device", ACCELERATOR)
    yield
    jax.config.update("jax_default_device", None)
    assert programs_on_the_accelerator() <= before


def test_simulating_a_farm_whose_arrays_are_on_the_accelerator():
    farm = jax.device_put(mf.paper_model("I", d1=1, arrival_rate=3), ACCELERATOR)
    within(mf.simulate(farm, servers=20), "mean_queue", lone_queue(3, 9, 2, 5))


def test_simulating_a_cluster():
    run = mf.simulate(mf.Cluster(10, traffic=6, service_time=1))
    within(run, "utilisation", 0.6)


def test_simulating_a_users_model():
    within(mf.simulate(Machines(1, 3), servers=20), "up", 0.75)


@pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")
def test_fitting_with_its_replay():
    fit = mf.fit(servers=400, incidents=ROOT / "examples" / "logs" / "synthetic_incidents.csv")
    assert fit.replayed["servers_down_p99"].replay > 0


def test_continuation():
    branch = jax.device_get(mf.continuation(Tank(), "inflow", (1, 4)))
    close(branch.level, branch.values / 2, 1e-9)
