"""A daily load cycle whose peak exceeds capacity, and what faster repairs would do for it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import mfjax as mf

jax.config.update("jax_enable_x64", True)
model, hours = mf.paper_model("IV"), jnp.linspace(0, 48, 193)


def load(t):
    return 5 - 2.6 * jnp.cos(2 * jnp.pi * t / 24)


def peak(repair_rate):
    path = mf.trajectory(
        model.replace(repair_rate=repair_rate), hours, schedule={"arrival_rate": load}
    )
    return path.mean_queue.max(), path


(worst, path), slope = jax.value_and_grad(peak, has_aux=True)(5.0)
print(f"The load peaks at {load(12):.1f}, and the capacity is {model.capacity():.2f}.")
print(f"The mean queue peaks at {worst:.2f}, at hour {hours[path.mean_queue.argmax()] % 24:.2f}.")
print(f"Each unit of repair rate changes that peak by {slope:.2f}.")

steady = mf.sweep(model, points={"arrival_rate": load(hours)}, measures=["mean_queue"])
figure, ax = plt.subplots(layout="constrained")
ax.plot(hours, path.mean_queue, label="trajectory")
ax.plot(hours, steady["mean_queue"], ":", label="equilibrium at that hour's load, if any")
ax.set(xlabel="time (h)", ylabel="mean queue (jobs per server)", ylim=(0, 1.5 * worst))
mf.plot.legend(ax)
mf.plot.save(figure, "daily_cycle.png", overwrite=True)
