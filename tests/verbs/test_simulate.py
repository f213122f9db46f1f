"""The simulator, against Markov chains, closed forms and the mean field."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import Machines, close, lone_queue, two_classes, within

import mfjax as mf
from examples.epidemic import Epidemic
from examples.own_policy import SometimesProbe

MODEL = mf.paper_model("IV")


@pytest.mark.parametrize(
    "model",
    [
        MODEL.replace(routing=mf.AvoidFailed(2), repair=mf.RepairCrew(3, 0.05)),
        MODEL.replace(routing=SometimesProbe(3, 0.8)),
        two_classes(routing=mf.PreferWorking(2), repair=mf.SuperRepairman(2)),
        Epidemic(3, 1, 0.5),
    ],
    ids=["avoid and crew", "own policy", "fleet", "epidemic"],
)
@pytest.mark.slow
def test_rules_and_formulas_agree(model):
    run, eq = mf.simulate(model, servers=400, precision=0.002), mf.equilibrium(model, servers=400)
    for name, value in eq.values.items():
        within(run, name, value)
    if hasattr(eq, "failed"):
        close(run.failed[:5], eq.failed[:5], 0, atol=2 * run.half_width["failed"].max())


def test_two_servers_agree_with_their_markov_chain():
    """Model IV at λ = 3, from its description. A server is (jobs, failed)."""
    server = [(0, 0), *itertools.product(range(1, 26), (0, 1))]
    states = {state: i for i, state in enumerate(itertools.product(server, repeat=2))}
    rates = sparse.lil_array((len(states),) * 2)
    for state, source in states.items():
        moves = []
        for pair in itertools.product((0, 1), repeat=2):
            moves.append((min(pair, key=state.__getitem__), 1, 0, 2 * 3 / 4))
            if failed := [i for i in pair if state[i][1]]:
                moves.append((max(failed, key=state.__getitem__), 0, -1, 2 * 5 / 4))
        for i, (jobs, failed) in enumerate(state):
            moves += [(i, -1, 0, 9), (i, 0, 1, 2)] if jobs and not failed else []
        for i, jobs, failed, rate in moves:
            target = (*state[:i], (state[i][0] + jobs, state[i][1] + failed), *state[i + 1 :])
            rates[source, states.get(target, source)] += rate
    rates -= sparse.diags_array(rates.sum(1))
    balance = sparse.vstack([np.ones((1, len(states))), rates.T.tocsr()[1:]]).tocsr()
    chances = spsolve(balance, np.eye(len(states), 1))
    jobs, failed = np.array([state[0] for state in states]).T

    run = mf.simulate(MODEL.replace(arrival_rate=3), servers=2, precision=0.003)
    within(run, "mean_queue", chances @ jobs)
    within(run, "availability", 1 - chances @ failed)
    within(run, "queue_variance", chances @ jobs**2 - (chances @ jobs) ** 2)


@pytest.mark.slow
def test_intervals_cover_a_closed_form():
    model, truth = mf.paper_model("I", d1=1, arrival_rate=3), lone_queue(3, 9, 2, 5)
    runs = [
        mf.simulate(model, servers=10, key=k, horizon=150, warmup=60, replications=8)
        for k in range(200)
    ]
    covered = np.mean([abs(run.mean_queue - truth) <= run.half_width["mean_queue"] for run in runs])
    assert 0.91 <= covered <= 0.985


def test_the_same_key_gives_the_same_run():
    first, again, other = (
        mf.simulate(MODEL, servers=20, key=jax.random.key(k), horizon=30) for k in (1, 1, 2)
    )
    assert first.measures == again.measures != other.measures


@pytest.mark.slow
def test_a_path_of_many_servers_follows_the_trajectory():
    times, outage = np.linspace(0, 1, 6), ([0.5], [0.5, 0.5, 0.25])
    run = mf.simulate(MODEL, servers=100_000, times=times, initial=outage, replications=4)
    path = mf.trajectory(MODEL, times, outage)
    close(run.mean_queue, path.mean_queue, 0.01)
    close(run.availability, path.availability, 0.005)


def test_a_short_run_says_so():
    with pytest.warns(mf.AccuracyWarning, match="too short"):
        assert not mf.simulate(MODEL.replace(arrival_rate=7.3), servers=20, horizon=1).ok


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL.replace(d1=2.5), {}, "d1=2.5 cannot be simulated"),
        (MODEL.replace(d2=1.5), {}, "d2=1.5 cannot be simulated"),
        (mf.paper_model("IV", as_printed=True), {}, "as_printed"),
        (MODEL.replace(arrival_rate=8), {}, "unstable"),
        (MODEL, {"horizon": -1}, "horizon=-1"),
        (MODEL, {"replications": 1}, "replications=1"),
        (MODEL, {"servers": 0}, "servers=0"),
        (two_classes(), {"servers": 7}, "whole servers"),
    ],
)
def test_what_cannot_be_simulated(model, options, message):
    with pytest.raises((mf.InputError, mf.SolveError), match=message):
        mf.simulate(model, **{"servers": 20} | options)


def test_a_repair_rule_sees_the_share_that_is_down_exactly():
    class Late(mf.OwnRepairman):
        level: float = 0.7

        def choose(self, jobs, failed, down, coins):
            return jnp.where(down >= self.level, 0, -1)

    model = mf.paper_model("I", arrival_rate=0, failure_rate=0).replace(repair=Late())
    run = mf.simulate(model, servers=10, times=[9], initial=([0.3], [0.7, 0.7]), replications=1)
    close(run.availability, 0.4, 1e-12)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (mf.paper_model(), {"servers": 10**10}, "servers=10000000000 .* 100,000,000 at most"),
        (mf.paper_model(), {"servers": 10**8, "replications": 100}, "10,000,000 at most"),
        (mf.paper_model(), {"replications": 10**10}, "replications=10000000000"),
        (mf.paper_model(d1=10**6), {}, r"d1=1e\+06 .* 1,000 at most"),
        (mf.paper_model(), {"servers": 10**8, "times": None}, "warm-up alone.*max_events"),
        (mf.paper_model(d2=1001), {}, "d2=1001"),
        (Machines(1, 1), {"servers": 10**10}, "1,000,000,000 at most"),
    ],
)
def test_limits(model, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.simulate(model, **{"servers": 10, "times": [1]} | options)


@pytest.mark.slow
def test_queues_may_outgrow_the_room_of_a_compiled_call():
    """An overloaded queue gains λ - μ jobs in a unit of time, with variance λ + μ."""
    model = mf.paper_model("I", arrival_rate=3, service_rate=1, failure_rate=0)
    with jax.enable_x64(False):
        path = mf.simulate(model, servers=2, times=[400, 2000], replications=8)
    assert path.mean_queue.dtype == np.float32
    assert (abs(path.mean_queue - [800, 4000]) < 4 * np.sqrt(4 * path.times / 16)).all()


def test_a_setting_that_hides_the_cpu_is_named(monkeypatch):
    def no_such_backend(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_such_backend)
    with pytest.raises(mf.InputError, match=r"JAX_PLATFORMS=.* `simulate` runs\. Set .*,cpu"):
        mf.simulate(mf.paper_model(), servers=10)
