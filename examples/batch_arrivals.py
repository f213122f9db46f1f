"""Jobs that come in batches. A whole batch joins the shortest of d queues."""

import jax
import jax.numpy as jnp

import mfjax as mf


class Batches(mf.Model):
    """state[k] is the share of servers with more than k jobs. A job takes a mean time of 1."""

    job_rate: float = mf.parameter(minimum=0)  # for one server
    d: float = mf.parameter(minimum=1, default=2)
    size: int = 3
    levels: int = 160

    def initial_state(self):
        return jnp.zeros(self.levels)

    def vector_field(self, state):
        chosen = mf.all_of(state, self.d)  # the chance that a batch finds more than k jobs
        near_enough = jnp.append(jnp.ones(self.size), chosen[: -self.size])
        return self.job_rate / self.size * (near_enough - chosen) + jnp.diff(state, append=0)

    def measures(self, state):
        return {"mean_queue": state.sum()}

    def cut_off_loss(self, state):
        """The rate of the jobs that land beyond the last level, and the jobs that are held."""
        return self.job_rate / self.size * mf.all_of(state[-self.size :], self.d).sum(), state.sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = Batches(job_rate=0.6)
    exact = model.job_rate * (model.size + 1) / (2 * (1 - model.job_rate))  # M^X/M/1
    print(f"d = 1: {mf.equilibrium(model.replace(d=1)).mean_queue:.6f}, closed form {exact:.6f}")
    print(f"d = 2: {mf.equilibrium(model).mean_queue:.6f}")
    print(mf.equilibrium(model.replace(d=1, job_rate=0.95), throw=False).status)
