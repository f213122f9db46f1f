"""A healthy service that collapses after a brief surge, and stays down; and its cheapest cure."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import mfjax as mf

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", mf.AccuracyWarning)  # they tell of the collapse that is shown here

pods = mf.Cluster(8, slots=8, traffic="1150/s", service_time="50ms", timeout="250ms", retries=2)
eq = mf.equilibrium(pods)
print(f"It is healthy, with {eq.attempts:.3f} attempts a request.")
print(f"It tips at {eq.tipping_traffic:.0f}/s.\n{eq.status}")
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")

# Above the dashed part of the branch, queues grow without bound.
mf.plot.branch(mf.continuation(pods, "traffic", ("400/s", "1400/s")), "mean_queue", ax=left)
left.set(title="The equilibria", ylim=(0, 100))
left.lines[-1].remove()  # the mark at the branch's end, which is far above
mf.plot.legend(left)

# Two seconds with a third more traffic, in a minute.
traffic = np.where(np.arange(30) == 5, 1530, 1150)
for retries in 2, 0:
    surge = mf.Periodic(pods.replace(retries=retries), "1min", traffic=traffic)
    path = mf.simulate(surge, times=np.linspace(0, 20, 81), replications=8)
    mf.plot.trajectory(path, label=f"{retries} retries", ax=right)
    print(
        f"With {retries} retries, a server holds {path.mean_queue[-1]:.0f} jobs 8 s after a surge."
    )
right.set(title="A surge from 10 s to 12 s", yscale="log")
mf.plot.save(left, "retry_storm.png", overwrite=True)

# A server costs as much as 100 ms more of the clients' patience.
best = mf.optimize(
    pods,
    minimize=lambda model, eq: model.servers + model.timeout / 0.1,
    vary={"servers": (8, 16), "timeout": ("250ms", "2s")},
    integer=["servers"],
    subject_to=[mf.at_least("time_to_collapse", "1y")],
    throw=True,
)
print(
    f"The cheapest way to last a year is {best.model.servers:g} servers and a timeout of "
    f"{1000 * best.model.timeout:.0f} ms."
)
