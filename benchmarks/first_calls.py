"""A script for `releases`: do one job with whichever mfjax is found, and print its seconds."""

import sys
import time

import diffrax  # noqa: F401  (no job is to wait for it)
import jax
import numpy as np

import mfjax as mf

MODEL, TIMES = mf.paper_model("IV"), np.linspace(0, 5, 50)


def queue(model):
    return mf.trajectory(model, TIMES).mean_queue.mean()


def simulation(model, servers, horizon):
    return lambda: mf.simulate(model, servers=servers, horizon=horizon, progress=False).events


FIRST = {
    "Model IV by the ODE": lambda: mf.equilibrium(MODEL, method="ode").mean_queue,
    "its trajectory": lambda: queue(MODEL),
    "the gradient of that": lambda: jax.grad(queue)(MODEL).repair_rate,
}
NO_FAILURES = mf.paper_model("I", arrival_rate=0.9, service_rate=1, failure_rate=0)
SIMULATIONS = {
    "no failures, 100 servers": simulation(NO_FAILURES, 100, 10_000),
    "Model IV, 1,000 servers": simulation(MODEL, 1000, 200),
}

if __name__ == "__main__":
    job = (FIRST | SIMULATIONS)[sys.argv[1]]
    if sys.argv[1] in SIMULATIONS:
        job()
    start = time.perf_counter()
    print(float(job()), time.perf_counter() - start)
