"""Recovery after a mass outage: every busy server fails at once."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import mfjax as mf

jax.config.update("jax_enable_x64", True)
times = np.linspace(0, 6, 61)
figure, (queue, available) = plt.subplots(2, sharex=True, layout="constrained")

for name in "III", "IV":
    model = mf.paper_model(name)
    before = mf.equilibrium(model)
    outage = mf.Tails(0 * before.state.working, before.state.working + before.state.failed)
    path = mf.trajectory(model, times, initial=outage)
    run = mf.simulate(model, servers=1000, times=times, initial=outage, replications=1)

    for ax, measure in (queue, "mean_queue"), (available, "availability"):
        (line,) = ax.plot(times, path.measures[measure], label=f"Model {name}")
        ax.plot(times, run.measures[measure], ".", color=line.get_color(), markersize=3)
    peak, end = path.mean_queue.max(), times[path.mean_queue > 1.05 * before.mean_queue].max()
    print(f"Model {name}: queues peak at {peak:.2f}, and are 5% too long until t = {end:.1f}.")

queue.set(title="Lines are the mean field, and dots one run of 1,000 servers")
queue.set_ylabel("mean queue\n(jobs per server)")
available.set_ylabel("availability\n(share of the servers)")
available.set_xlabel("time since the outage (units of time)")
mf.plot.legend(available)
mf.plot.save(figure, "outage.png", overwrite=True)
