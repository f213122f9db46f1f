"""A routing policy of one's own: probe only some of the time."""

import jax
import jax.numpy as jnp

import mfjax as mf


class SometimesProbe(mf.Routing):
    """A share of the jobs join the shortest of d1 queues. The rest join one at random."""

    probing: float = mf.parameter(minimum=0, maximum=1, default=0.5)

    def intensities(self, level):
        """The formula: arrivals at a working and at a failed server, relative to random."""
        best = mf.best_of(level.working + level.failed, level.longer, self.d1)
        both = self.probing * best + 1 - self.probing
        return both, both

    def choose(self, jobs, failed, coin):
        """The rule, which only `simulate` uses."""
        return jnp.where(coin < self.probing, jnp.argmin(jobs), 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = mf.paper_model("I").replace(routing=SometimesProbe(d1=2))
    run = mf.simulate(model, servers=200)
    print(f"Mean queue: {mf.equilibrium(model).mean_queue:.4f}")
    print(
        f"Simulated with 200 servers: {run.mean_queue:.4f} +/- {run.half_width['mean_queue']:.4f}"
    )

    best = mf.optimize(
        model,
        minimize="probing",
        vary={"probing": (0, 1)},
        subject_to=[mf.at_most("mean_queue", 2)],
    )
    print(f"For a mean queue of 2, {best.objective:.1%} of the jobs must probe.")
