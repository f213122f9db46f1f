"""Finite N beside rmftool, on the model without failures: ρ = 0.9, d = 2, N = 100, 12 levels."""

import contextlib
from functools import partial

import jax
import numpy as np
import rmftool
from rmftool import population_processes, refinedRefined_transientRegime

import mfjax as mf
from benchmarks.measure import NAMES, agree, fresh_process, timed
from mfjax.core.display import Table

# In rmftool 0.5, a function of the same name for other models hides this one.
population_processes.drift_r_vector = refinedRefined_transientRegime.drift_r_vector

LOAD, SERVERS, LEVELS = 0.9, 100, 12
MODEL = mf.paper_model("I", arrival_rate=LOAD, service_rate=1, failure_rate=0)
FAILING = MODEL.replace(arrival_rate=5 / 9, failure_rate=2 / 9, repair_rate=5 / 9)
FEW = 20  # servers, for two terms and for the path
START = [1, 1, 1, 0.8], [0, 0, 0, 0]
EVERY = 27  # of rmftool's 1,000 times, which it interpolates; mfjax steps on each of its own
TIMES = np.linspace(0, 80, 1000)[::EVERY]


def peer_model():
    process = rmftool.DDPP()
    for k, jump in enumerate(np.eye(LEVELS)):
        process.add_transition(
            jump, lambda x, k=k: LOAD * ((x[k - 1] ** 2 if k else 1) - x[k] ** 2)
        )
        process.add_transition(-jump, lambda x, k=k: x[k] - (x[k + 1] if k + 1 < LEVELS else 0))
    process.set_initial_state(np.zeros(LEVELS))
    return process


def failing_peer_model():
    """Model I at d1 = 2, on the working tails and then the failed ones."""
    process, axes = rmftool.DDPP(), np.eye(2 * LEVELS).reshape(2, LEVELS, -1)
    arrive, serve, fail, repair = (float(FAILING.parameters[name]) for name in NAMES[:4])

    def tail(x, failed, k):
        if k == 0:
            return x[LEVELS] if failed else 1 - x[LEVELS]
        return x[failed * LEVELS + k - 1] if k <= LEVELS else 0

    def mass(x, failed, k):
        return tail(x, failed, k) - tail(x, failed, k + 1)

    def arrivals(x, failed, k):
        chosen = sum(tail(x, kind, length) for kind in (0, 1) for length in (k - 1, k))
        return arrive * mass(x, failed, k - 1) * chosen

    for k in range(1, LEVELS + 1):
        failure = (axes[1, :k] - axes[0, :k]).sum(0)
        for failed in 0, 1:
            process.add_transition(axes[failed, k - 1], partial(arrivals, failed=failed, k=k))
        process.add_transition(-axes[0, k - 1], lambda x, k=k: serve * mass(x, 0, k))
        process.add_transition(failure, lambda x, k=k: fail * mass(x, 0, k))
        process.add_transition(-failure, lambda x, k=k: repair * mass(x, 1, k))
    return process


def run():
    peer = peer_model()
    (times, states), _, theirs = timed(lambda: peer.simulate(SERVERS, 1000), 3)
    ours, _, seconds = timed(
        lambda: mf.simulate(MODEL, servers=SERVERS, horizon=10_000, progress=False), 3
    )
    agree(
        "rmftool's simulation", [states[len(states) // 5 :].sum(1).mean()], [ours.mean_queue], 0.15
    )
    rates = len(times) / theirs, ours.events / seconds

    (centre, shift, _), first, later = timed(lambda: peer.meanFieldExpansionSteadyState(order=1))
    refined = jax.jit(
        lambda m: mf.equilibrium(m, servers=SERVERS, levels=LEVELS, throw=False).mean_queue
    )
    value, _, compiled = timed(lambda: refined(MODEL), 200)
    agree("rmftool's correction", [(centre + shift / SERVERS).sum()], [value], 1e-6)
    rows = [
        second_term(peer),
        transient("a corrected path", MODEL, peer_model(), LEVELS),
        transient("the same with failures", FAILING, failing_peer_model(), 2 * LEVELS),
    ]
    yield Table(
        ["finite N", "rmftool", "mfjax", "ratio"],
        [
            ["simulated events a second", *rates, rates[1] / rates[0]],
            ["refined solve, seconds", later, compiled, later / compiled],
            ["the same, against rmftool's first call", first, compiled, first / compiled],
            *([name, theirs, ours, theirs / ours] for name, theirs, ours in rows),
        ],
        3,
    )
    prefix = "from benchmarks.finite import *;"
    calls = {"two terms": "two_terms(MODEL)", "a corrected path": "corrected_path(MODEL)"}
    rows = [[name, *fresh_process("-c", prefix + call)[:2]] for name, call in calls.items()]
    yield Table(["in a new process", "seconds", "peak GB"], rows, 3)


@jax.jit
def two_terms(model):
    return mf.equilibrium(model, servers=FEW, terms=2, levels=LEVELS, throw=False).mean_queue


@jax.jit
def corrected_path(model):
    path = mf.trajectory(model, TIMES, START, servers=FEW, levels=LEVELS, throw=False)
    return path.mean_queue, path.standard_deviation["mean_queue"]


def second_term(peer):
    with contextlib.redirect_stdout(None):
        (centre, first, second, _), _, theirs = timed(
            lambda: peer.meanFieldExpansionSteadyState(order=2), 1
        )
    value, _, ours = timed(lambda: two_terms(MODEL), 50)
    agree("rmftool's two terms", [(centre + first / FEW + second / FEW**2).sum()], [value], 1e-6)
    return "two terms, seconds", theirs, ours


def transient(name, model, peer, size):
    """The peer's state has `size` entries."""
    peer.set_initial_state(np.pad(START[0][1:], (0, size - 3)))
    with contextlib.redirect_stdout(None):
        (_, centre, shift, whole), _, theirs = timed(
            lambda: peer.meanFieldExpansionTransient(order=1, time=TIMES[-1]), 3
        )
    found, _, ours = timed(lambda: corrected_path(model), 20)
    wanted = (centre + shift / FEW).sum(1), np.sqrt(whole[:, 2 * size :].sum(1) / FEW)
    agree("rmftool's path", [x[::EVERY] for x in wanted], found, 1e-5)
    return f"{name}, seconds", theirs, ours
