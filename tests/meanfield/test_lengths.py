"""A simulation is `ok` only if it saw what matters."""

import re

import jax
import pytest
from support import Machines, slow, two_classes, within

import mfjax as mf


class OnlyJobs(Machines):
    def measures(self, x):
        return {"jobs": x[1]}


def untrusted(model, cause, **options):
    with pytest.warns(mf.AccuracyWarning, match=cause):
        run = mf.simulate(model, **{"servers": 100} | options)
    assert (run.ok, run.status.name) == (False, "too_short")
    return run


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (mf.paper_model("I", failure_rate=1e-6, repair_rate=1e-4), r"a failure is.*1e\+04"),
        (mf.paper_model("I", failure_rate=1e-9), "a failure is expected"),
        (two_classes(failure_rate=[1, 1e-9]), "a failure in class 1"),
        (Machines(1e-7, 1e-5), r"transition 0.*9.9e\+04"),
        (Machines(1e-10, 1), "transition 0"),
        (Machines(3e-6, 1), "transition 0"),  # within max_events, but many minutes
        (Machines(1e-9, 0), "to relax"),
    ],
)
@pytest.mark.slow
def test_what_is_too_rare_or_slow_is_said_at_once(model, cause):
    run = untrusted(model, f"{cause}.*warmup=.*horizon=.*equilibrium")
    assert run.events < 2e7
    assert run.half_width["up" if isinstance(model, Machines) else "availability"] > 0


def test_a_short_horizon_does_not_wait_for_a_warm_up_that_cannot_end():
    model = mf.paper_model("I", failure_rate=1e-7, repair_rate=1e-5)
    assert untrusted(model, r"1e\+05 to relax", horizon=100).warmup < 100


def test_a_start_that_is_repaired_slowly_is_not_taken_for_the_steady_state():
    model = mf.paper_model("I", arrival_rate=1, failure_rate=0, repair_rate=1e-7)
    untrusted(model, r"1e\+07 to relax", initial=([0.9], [0.1, 0.1]))
    untrusted(Machines(0, 1e-7), r"1e\+07 to relax", initial=[0.9, 0, 0.1])


@pytest.mark.parametrize(
    ("model", "measure", "wanted"),
    [
        (mf.paper_model("I", failure_rate=1e-3, repair_rate=0.05), "availability", 1 - 1 / 90),
        (Machines(1e-3, 0.02), "up", 20 / 21),
    ],
)
def test_the_run_grows_to_the_length_that_it_advises(model, measure, wanted):
    status = str(untrusted(model, "too short", servers=10, horizon=20).status)
    lengths = {name: float(x) for name, x in re.findall(r"`(\w+)=(.*?)`", status)}
    for options in lengths, {"precision": 0.5}:
        run = mf.simulate(model, servers=10, **options)
        assert run.ok
        within(run, measure, wanted)


@pytest.mark.parametrize("x64", [True, slow(False)])
def test_what_no_measure_sees_does_not_matter(x64):
    with jax.enable_x64(x64):
        for model in OnlyJobs(1e-7, 1e-5), Machines(0, 1e-5):
            run = mf.simulate(model, servers=20)
            assert run.ok
            within(run, "jobs", 5)


def test_a_path_that_missed_a_kind_of_event_says_so():
    untrusted(mf.paper_model("I", failure_rate=1e-6), "replications=", times=[0, 1])
    untrusted(Machines(1e-7, 1), "transition 0", times=[0, 1])
    assert mf.simulate(Machines(1e-7, 1), servers=10, times=[0, 1], replications=1).ok


def test_the_precision_is_that_of_the_measure_listed_first():
    class Reordered(Machines):
        def measures(self, x):
            return {"up": x[0], "all": x[0] + x[2]}

    run = mf.simulate(Reordered(1, 1, 0), servers=10, precision=0.003)
    assert run.half_width["up"] <= 0.003 * run.up
