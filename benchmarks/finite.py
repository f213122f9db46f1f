"""Finite N beside rmftool, on the model without failures: ρ = 0.9, d = 2, N = 100, 12 levels."""

import jax
import numpy as np
import rmftool

import mfjax as mf
from benchmarks.measure import agree, timed
from mfjax.display import Table

LOAD, SERVERS, LEVELS = 0.9, 100, 12
MODEL = mf.paper_model("I", arrival_rate=LOAD, service_rate=1, failure_rate=0)


def peer_model():
    process = rmftool.DDPP()
    for k, jump in enumerate(np.eye(LEVELS)):
        process.add_transition(
            jump, lambda x, k=k: LOAD * ((x[k - 1] ** 2 if k else 1) - x[k] ** 2)
        )
        process.add_transition(-jump, lambda x, k=k: x[k] - (x[k + 1] if k + 1 < LEVELS else 0))
    process.set_initial_state(np.zeros(LEVELS))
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
    yield Table(
        ["finite N", "rmftool", "mfjax", "ratio"],
        [
            ["simulated events a second", *rates, rates[1] / rates[0]],
            ["refined solve, seconds", later, compiled, later / compiled],
            ["the same, against rmftool's first call", first, compiled, first / compiled],
        ],
        3,
    )
