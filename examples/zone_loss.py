"""A zone is lost, the balancer notices late, and the zone is replaced.

Thirty pods in three zones serve 210 requests a second. After two minutes one zone fails. For 20
seconds the balancer still sends it requests, and prefers to, since its pods look idle. The twenty
pods that are left are slightly overloaded until the replacements come, three minutes later.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mfjax as mf

jax.config.update("jax_enable_x64", True)

LOST, REPLACED = 120, 300  # seconds

pods = mf.Cluster(
    30,
    slots=4,
    balancer="least_connections",
    traffic="210/s",
    service_time="400ms",
    detection_time="20s",
    timeout="5s",
)
incident = {"servers": lambda t: jnp.where((t >= LOST) & (t < REPLACED), 20, 30)}
minutes = np.arange(1, 13)

figure, (slowest, failing) = plt.subplots(2, sharex=True, layout="constrained")
for retries, label in (0, "no retries"), (2, "2 retries"):
    # Retries make the cluster collapse, which a warning says.
    path = mf.simulate(pods.replace(retries=retries), times=60 * minutes, schedule=incident)
    p99, failed = path.response_time_quantile(0.99), 100 * path.failure_probability

    # Each figure is of the requests that came during one minute, and stands at its middle.
    slowest.errorbar(minutes - 0.5, p99, path.half_width["p99"], marker=".", label=label)
    interval = 100 * path.half_width["failure_probability"]
    failing.errorbar(minutes - 0.5, failed, interval, marker=".", label=label)
    print(
        f"With {label}, {failed.mean():.0f}% of the requests fail. In the last minute "
        f"{failed[-1]:.0f}% do, and the p99 is {p99[-1]:.3g} s."
    )

for ax in slowest, failing:
    ax.axvspan(LOST / 60, REPLACED / 60, color="0.92", zorder=0)
slowest.set(title="A third of the pods are gone during the grey time", yscale="log")
slowest.set_ylabel("p99 of an attempt (s)")
failing.set(xlabel="time (minutes)", ylabel="requests that fail (%)")
mf.plot.legend(failing)
mf.plot.save(figure, "zone_loss.png", overwrite=True)
