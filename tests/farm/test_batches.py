"""Jobs that arrive in batches, and services that take several."""

import json
import warnings

import jax
import numpy as np
import pytest
from support import REFERENCE, close, integral_of_tail

import mfjax as mf

ROWS = json.loads((REFERENCE / "batches.json").read_text())
slow = pytest.mark.slow


def within_interval(run, expected, name):
    """A 95% interval is missed once in twenty runs, so this allows half as much again."""
    assert abs(run.values[name] - expected.values[name]) < 1.5 * run.half_width[name], name


@pytest.mark.parametrize("row", [*(pytest.param(x, marks=slow) for x in ROWS[:2]), *ROWS[2:]])
def test_reference(row):
    model = mf.paper_model(row["model"], **row["given"])
    eq = mf.equilibrium(model)
    close(eq.mean_queue, row["mean_queue"], 1e-7)
    close(eq.availability, row["availability"], 1e-7)
    close(eq.throughput, model.arrival_rate, 1e-9)
    if "p99" in row:
        close(eq.response_time_quantile(0.99), row["p99"], 1e-7)


@slow
@pytest.mark.parametrize("row", ROWS)
def test_reference_gradient(row):
    model = mf.paper_model(row["model"], **row["given"])
    slope = jax.grad(lambda x: mf.equilibrium(model.replace(repair_rate=x)).mean_queue)(5.0)
    close(slope, row["d_mean_queue/d_repair_rate"], 1e-5)


@slow
@pytest.mark.parametrize("size", [2, 32])
def test_independent_queues_have_their_closed_forms(size):
    alone = mf.paper_model("I", d1=1, failure_rate=0)
    load = 5 / 9
    eq = mf.equilibrium(alone.replace(batch_size=size))
    close(eq.mean_queue, load / (1 - load) * (size + 1) / 2, 1e-9)

    # With bulk service the length is geometric, in the root of λ = μ (z + ... + z^b).
    roots = np.roots([*np.full(size, 9), -12])
    ratio = roots[(abs(roots.imag) < 1e-9) & (roots.real > 0)].real.item()
    eq = mf.equilibrium(alone.replace(service_batch=size, arrival_rate=12))
    close(eq.mean_queue, ratio / (1 - ratio), 1e-9)


def test_a_lone_batch_waits_for_its_own_jobs():
    empty = mf.paper_model("I", arrival_rate=0, failure_rate=0, batch_size=3, service_batch=2)
    close(mf.equilibrium(empty).mean_response_time, (1 + 1 + 2) / 3 / 9, 1e-12)


def test_capacity():
    model = mf.paper_model("III")
    close(model.replace(service_batch=3).capacity(), 3 * 9 * 5 / 7, 1e-12)
    close(model.replace(batch_size=3).capacity(), 9 * 5 / 7, 1e-12)
    overloaded = model.replace(service_batch=2, arrival_rate=13)
    assert mf.equilibrium(overloaded, throw=False).status.name == "unstable"


@pytest.mark.parametrize("name", ["batch_size", "service_batch"])
@pytest.mark.parametrize("size", [0, -1, 2.5, 33, 10**12, True, "3", None, np.nan, [2]])
def test_a_bad_size_is_refused(name, size):
    with pytest.raises(mf.InputError, match=name):
        mf.paper_model("I", **{name: size})


def test_a_size_of_one_is_no_option():
    assert mf.paper_model("I", batch_size=1.0, service_batch=np.int64(1)).is_plain


def test_a_policys_own_batch_size_does_not_switch_batches_on():
    class Batching(mf.ServiceSpeed):
        batch_size: float

        def factor(self, length):
            return jax.numpy.minimum(length, self.batch_size)

    model = mf.paper_model("I", service_speed=Batching(2)).replace(batch_size=3)
    assert model.parameters["batch_size"] == 3 and model.server_options.batch_size == 1


def test_flags_and_files(cli, tmp_path):
    row = ROWS[3]
    model = mf.paper_model(row["model"], **row["given"])
    mf.save(model, tmp_path / "farm.toml")
    assert repr(mf.load(tmp_path / "farm.toml")) == repr(model)
    assert "batch_size=4, service_batch=3" in repr(model)
    assert cli("solve --batch-size 2.5")[0] == 2
    assert "batch-size" in cli("solve --servers 9 --mtbf 9d --mttr 1h --batch-size 2")[2]


@slow
def test_solving_by_flags(cli):
    code, output, _ = cli("solve --model II --batch-size 4 --service-batch 3 --lambda 12 --json")
    assert code == 0
    close(json.loads(output)["measures"]["mean_queue"], ROWS[3]["mean_queue"], 1e-7)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 3},
        {"service_batch": 2, "arrival_rate": 9},
        {"batch_size": 3, "service_batch": 2, "buffer": 7, "on_failure": "drop"}
        | {"service_shape": mf.Erlang(2)},
    ],
)
def test_fifty_servers_agree_with_simulation(options):
    model = mf.paper_model("IV", **options)
    with warnings.catch_warnings(action="ignore", category=mf.AccuracyWarning):  # of rare losses
        eq = mf.equilibrium(model, servers=50)
    run = mf.simulate(model, servers=50, precision=0.004)
    for name in {*eq.measures} - {"flow_gap"}:
        within_interval(run, eq, name)
    close(run.response_time_quantile(0.99), eq.response_time_quantile(0.99), 0.02)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_littles_law_holds_with_options_combined(seed):
    random = np.random.default_rng(seed)
    options = [
        {"routing": mf.AvoidFailed(2), "repair": mf.RepairCrew(2, 0.1), "idle_failure_rate": 0.5},
        {"routing": mf.HealthChecked(2), "repair": mf.Technicians(0.3), "on_failure": "drop"},
        {"service_shape": mf.Hyperexponential(3), "buffer": 5},
        {"repair": mf.OwnRepairman(), "repair_shape": mf.Erlang(2), "d1": 1.5},
    ][seed]
    sizes = dict(zip(["batch_size", "service_batch"], random.permutation([2, 3]), strict=True))
    model = mf.paper_model("IV", **options, **sizes, arrival_rate=random.uniform(3, 7))
    eq = mf.equilibrium(model)
    close(integral_of_tail(eq, 1e-7, 40), eq.mean_response_time, 1e-6)
    close(eq.throughput, model.arrival_rate * (1 - eq.values.get("loss_probability", 0)), 1e-9)


@slow
def test_other_verbs_and_a_fleet_give_the_reference():
    row = ROWS[1]
    model = mf.paper_model(row["model"], **row["given"])
    swept = mf.sweep(model, {"repair_rate": np.linspace(4, 6, 41)}, gradients=["repair_rate"])
    close(swept["mean_queue"][20], row["mean_queue"], 1e-7)
    close(swept["d_mean_queue"][20], row["d_mean_queue/d_repair_rate"], 1e-5)
    close(mf.trajectory(model, [80]).mean_queue, row["mean_queue"], 1e-6)
    cycle = mf.Periodic(model, 1, arrival_rate=[5, 5])
    close(mf.equilibrium(cycle).mean_queue, row["mean_queue"], 1e-6)
    fleet = mf.Fleet(5, 9, 2, 5, model.routing, model.repair, share=[0.3, 0.7], batch_size=2)
    close(mf.equilibrium(fleet).class_mean_queue, row["mean_queue"], 1e-7)
