"""What users stored with releases 0.1.0 and 0.2.0 opens whole, and their stores resume."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest
import xarray as xr
from support import REFERENCE, close

import mfjax as mf

RELEASE = REFERENCE / "release-0.1.0"
PRINTED = json.loads((RELEASE / "printed.json").read_text())
PRINTED["unstable"] = PRINTED["unstable"].replace(  # whose advice has one more sentence
    "7.378235.",
    "7.378235. That rate is per server: divide the whole traffic by the number of servers, or use "
    "`Cluster`.",
)


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((RELEASE / "objects.pickle").read_bytes())


@pytest.mark.parametrize("name", PRINTED)
def test_a_pickle_prints_as_it_did_and_is_still_a_pytree(stored, name, monkeypatch):
    monkeypatch.setattr("mfjax.display.WIDTH", 1000)  # that release folded no line
    leaves, structure = jax.tree.flatten(stored[name])
    for value in (
        stored[name],
        structure.unflatten(leaves),
        pickle.loads(pickle.dumps(stored[name])),
    ):
        assert repr(value) == PRINTED[name]


@pytest.mark.slow
def test_pickles_go_on_into_the_verbs(stored):
    eq = stored["equilibrium"]
    close(mf.equilibrium(stored["model"]).measures, eq.measures, 1e-12)
    close(mf.trajectory(eq.model, [1], initial=eq).mean_queue, eq.mean_queue, 1e-8)
    close([eq.tail(3), eq.quantile(0.99)], [0.0745, 3], 1e-3)
    close(stored["sensitivities"].hessian["availability"]["d1"]["d1"], 0, 0, 1e-12)
    assert stored["fleet"].replace(d1=3).names == ("old", "new")
    assert stored["simulation"].status.name == "ok"
    assert stored["unstable"].status.name == "unstable"
    best = mf.optimize(
        stored["model"],
        minimize="repair_rate",
        vary={"repair_rate": (1, 40)},
        subject_to=[stored["constraint"]],
    )
    close(best.objective, stored["design"].objective, 1e-7)


SECOND = REFERENCE / "release-0.2.0"


@pytest.fixture(scope="module")
def second():
    return pickle.loads((SECOND / "objects.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "printed"),
    json.loads((SECOND / "printed.json").read_text()).items(),
    ids=lambda x: x[:20],
)
def test_a_pickle_of_the_second_release_prints_as_it_did(second, name, printed):
    leaves, structure = jax.tree.flatten(second[name])
    assert repr(structure.unflatten(leaves)) == printed
    assert repr(pickle.loads(pickle.dumps(second[name]))) == printed


@pytest.mark.slow
def test_pickles_of_the_second_release_go_on_into_the_verbs(second):
    close(mf.equilibrium(second["real"]).measures, second["real equilibrium"].measures, 1e-10)
    close(second["corrected"].response_time_quantile(0.99), 1.029, 0.01)
    close(
        second["design"].equilibrium.response_time_quantile(0.99), second["design"].attained, 1e-6
    )
    assert second["cluster cycle"].servers_down_quantile(0.99) > 1
    assert second["cluster simulation"].half_width["p90"] > 0
    earlier = second["corrected path"]
    later = mf.trajectory(earlier.model, [0], earlier, servers=20, levels=16)
    close(later.mean_queue[0], earlier.mean_queue[-1], 1e-10)
    assert len(mf.plot.fit(second["fit"]).axes) > 1


def half_finished(name, folder):
    shutil.unpack_archive(RELEASE / f"{name}.zip", folder / name)
    before = xr.load_dataset(folder / name, engine="zarr", consolidated=False)
    assert not before.attrs["complete"]
    assert (before["status"] == -1).mean() == 0.5
    return folder / name, before


def test_a_half_finished_store_resumes(tmp_path):
    store, _ = half_finished("levels.zarr", tmp_path)
    grid = {
        "arrival_rate": [1, 2, 3, 4],
        "d1": np.linspace(2, 4, 200),
        "repair_rate": np.linspace(5, 9, 200),
    }
    data = mf.sweep(mf.paper_model("I"), grid, measures=["throughput"], store=store)
    assert data.attrs["complete"]
    close(data["throughput"] / data["arrival_rate"], 1, 1e-12)


@pytest.mark.slow
def test_a_half_finished_store_with_awkward_names_resumes(tmp_path):
    store, before = half_finished("ode.zarr", tmp_path)
    labels = {
        "cost/h": ["low", "high"] * 20,
        "plan name": ["a", "b"] * 20,
        "Status": ["draft"] * 40,
    }
    points = {"arrival_rate": np.linspace(1, 5, 40)} | labels
    model, measures = mf.paper_model("I"), ["mean_queue", "P(Q>=5)"]
    data = mf.sweep(model, points=points, measures=measures, method="ode", store=store)
    wanted = mf.sweep(model, points=points, measures=measures)
    for name in measures:
        close(data[name], wanted[name], 1e-8, 1e-14)
        np.testing.assert_array_equal(data[name][:20], before[name][:20])
    assert data["cost_h"].values.tolist() == labels["cost/h"]
    assert data["plan name"].values.tolist() == labels["plan name"]
