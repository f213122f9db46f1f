"""A simulation is `ok` only if it saw what matters, and simulates the model that was written."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow, two_classes, within

import mfjax as mf
from mfjax.solvers.simulation.rounding import starting_counts


class Machines(mf.PopulationModel):
    """Up, jobs, down. The jobs are an infinite-server queue, which keeps the run busy."""

    fail: float
    repair: float
    arrivals: float = 5

    def initial_state(self):
        return jnp.array([1.0, 0, 0])

    def transitions(self, x):
        jumps = [[-1, 0, 1], [1, 0, -1], [0, 1, 0], [0, -1, 0]]
        return jumps, jnp.array([self.fail * x[0], self.repair * x[2], self.arrivals, x[1]])

    def measures(self, x):
        return {"jobs": x[1], "up": x[0], "total": x[0] + x[2]}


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
        (Machines(1e-9, 0), "to relax"),
    ],
)
def test_what_is_too_rare_or_slow_is_said_at_once(model, cause):
    run = untrusted(model, f"{cause}.*warmup=.*horizon=.*equilibrium")
    assert run.events < 2e7
    assert run.half_width["up" if isinstance(model, Machines) else "availability"] > 0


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


class Loss(mf.PopulationModel):
    """Erlang's loss system with two kinds of job, and several ways to write its threshold."""

    cap: float
    form: int

    def initial_state(self):
        return jnp.zeros(2)

    def transitions(self, x):
        free = [
            x[0] + x[1] < self.cap,
            self.cap - x[0] - x[1] > 0,
            jnp.floor(x.sum() / self.cap) == 0,
        ][self.form]
        arrivals = jnp.where(free, 1.0, 0)
        return [[1, 0], [0, 1], [-1, 0], [0, -1]], jnp.array([arrivals, arrivals, *x])

    def measures(self, x):
        return {"busy": x.sum(), "full": x.sum() >= self.cap}


@pytest.mark.parametrize(("form", "x64"), [(0, True), (1, True), slow(2, True), slow(0, False)])
def test_a_share_that_equals_a_threshold_is_not_below_it(form, x64):
    for servers, places in (49, 49), (98, 49), (6, 5), (12, 7), (10, 8):
        chances = np.cumprod([1.0, *(2 * servers / np.arange(1, places + 1))])
        chances /= chances.sum()
        with jax.enable_x64(x64):
            run = mf.simulate(Loss(places / servers, form), servers=servers, horizon=60, warmup=20)
        within(run, "busy", chances @ np.arange(places + 1) / servers)
        within(run, "full", chances[-1])


def test_a_repair_rule_sees_the_share_that_is_down_exactly():
    class Late(mf.OwnRepairman):
        level: float = 0.7

        def choose(self, jobs, failed, down, coins):
            return jnp.where(down >= self.level, 0, -1)

    model = mf.paper_model("I", arrival_rate=0, failure_rate=0).replace(repair=Late())
    run = mf.simulate(model, servers=10, times=[9], initial=([0.3], [0.7, 0.7]), replications=1)
    close(run.availability, 0.4, 1e-12)


def test_a_start_keeps_its_servers():
    run = mf.simulate(Machines(0.16, 0.84, 0.33), servers=10, initial=[0.84, 0.33, 0.16])
    close(run.total, 1, 1e-12)
    within(run, "up", 0.84)
    with pytest.raises(mf.InputError, match=r"servers=10 .* totals"):
        mf.simulate(Machines(1, 1), servers=10, initial=[0.5, 0, 0.25])


@pytest.mark.parametrize("seed", range(20))
def test_rounding_keeps_weighted_totals(seed):
    """Two conserved totals, a free entry, a constant one, and a transition that is switched off."""
    random = np.random.default_rng(seed)
    jumps = np.zeros((4, 7))
    jumps[0, [0, 3]], jumps[1, [1, 4]], jumps[2, 2], jumps[3, 0] = (-1, 1), (-3, 1), 1, 1
    size = random.integers(5, 1000)
    counts = random.integers(2, size, 7) + random.random(4) * [1, 1, 1, 0] @ jumps
    counts[5] += 0.25
    found = starting_counts(counts / size, size, jumps, np.array([True, True, True, False]))
    totals = np.array([[1, 0, 0, 1, 0, 0, 0], [0, 1, 0, 0, 3, 0, 0], [0, 0, 0, 0, 0, 1, 0]])
    close(totals @ found, totals @ counts, 1e-12)
    assert (found[:5] == found[:5].round()).all()
    assert (found >= 0).all()
    assert abs(found - counts).max() < 3


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mf.paper_model(), {"servers": 10**10}, "servers=10000000000 .* 100,000,000 at most"),
        (mf.paper_model(), {"servers": 10**8, "replications": 100}, "10,000,000 at most"),
        (mf.paper_model(), {"replications": 10**10}, "replications=10000000000"),
        (mf.paper_model(d1=10**6), {}, r"d1=1e\+06 .* 1,000 at most"),
        (mf.paper_model(d2=1001), {}, "d2=1001"),
        (Machines(1, 1), {"servers": 10**10}, "1,000,000,000 at most"),
    ],
)
def test_limits(model, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(model, **{"servers": 10} | options)
