"""Policies that read the length of a queue: threshold routing, and service in batches."""

import jax
import jax.numpy as jnp

import mfjax as mf


class Threshold(mf.Routing):
    """Probe up to d1 servers, and join the first with fewer than `threshold` jobs; else any."""

    threshold: int = 2

    def intensities(self, level):
        full = level.at(self.threshold)
        long = full.working + full.failed  # the share of servers that are passed over
        if_short, if_long = mf.best_of(1, long, self.d1), mf.best_of(long, 0, self.d1)
        both = jnp.where(level.length < self.threshold, if_short, if_long)
        return both, both

    def choose(self, jobs, failed, coin):
        return jnp.argmin(jobs >= self.threshold)


class Batching(mf.ServiceSpeed):
    """A long queue is served up to 1 + `gain` times as fast as a lone job."""

    gain: float = mf.parameter(minimum=0, default=0.5)

    def factor(self, length):
        return 1 + self.gain * (1 - 1 / length)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = mf.paper_model("I", routing=Threshold(d1=2, threshold=2), service_speed=Batching())
    eq, run = mf.equilibrium(model), mf.simulate(model, servers=500)
    print(f"Mean queue {eq.mean_queue:.3f}, p99 {eq.response_time_quantile(0.99):.3f}")
    print(
        f"Simulated with 500 servers: {run.mean_queue:.3f} +/- {run.half_width['mean_queue']:.3f}, "
        f"and {run.response_time_quantile(0.99):.3f} +/- {run.half_width['p99']:.3f}"
    )
