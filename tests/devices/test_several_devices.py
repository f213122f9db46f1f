"""A sweep of every kind of model runs on all of its devices, and gives the right answer on each."""

import jax
import numpy as np
import pytest
from kinds import KINDS
from support import Tank, close

import mfjax as mf
from mfjax.verbs.sweeps.job import Job

pytestmark = pytest.mark.skipif(
    jax.local_device_count() < 2,
    reason="There is one device. For two, set JAX_PLATFORMS=cpu JAX_NUM_CPU_DEVICES=2.",
)

CHUNK = 8
TWO_DEVICES = jax.local_devices()[:2]


@pytest.fixture
def devices_used(monkeypatch):
    """Make chunks and pieces small, and collect the device that each is solved on."""
    used, solve_on = set(), Job._for_each_on

    def recorded(job, device, *work):
        used.add(device)
        return solve_on(job, device, *work)

    monkeypatch.setattr(Job, "chunk", lambda *_: CHUNK)
    monkeypatch.setattr(Job, "rows_among_neighbours", lambda *_: CHUNK)
    monkeypatch.setattr(Job, "_for_each_on", recorded)
    return used


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model(kind, devices_used):
    model, measure, name, wanted = KINDS[kind]
    values = np.tile([model.parameters[name], np.nan], CHUNK + 1)
    data = mf.sweep(model, points={name: values}, measures=[measure], device=TWO_DEVICES)
    assert devices_used == {*TWO_DEVICES}
    close(data[measure][::2], wanted, 1e-6)
    assert not data["ok"][1::2].any()


class TankWithCallback(Tank):
    def measures(self, state):
        jax.debug.callback(lambda level: None, state[0])
        return super().measures(state)


def test_a_users_callback_to_the_host_and_the_order_of_the_rows(devices_used):
    inflows = np.linspace(1, 4, 5 * CHUNK * jax.local_device_count() + 1)
    data = mf.sweep(TankWithCallback(), {"inflow": inflows}, gradients=["drain"])
    assert devices_used == {*jax.local_devices()}
    close(data["level"], inflows / 2, 1e-9)
    close(data["d_level"].squeeze(), -inflows / 4, 1e-9)


def test_a_default_device_is_the_only_one_used(devices_used):
    with jax.default_device(TWO_DEVICES[1]):
        data = mf.sweep(Tank(), {"inflow": np.linspace(1, 4, 3 * CHUNK)})
    assert devices_used == {TWO_DEVICES[1]}
    assert data["ok"].all()
