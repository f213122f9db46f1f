"""Power-of-d routing when job sizes vary widely: two-phase hyperexponential service."""

import jax
import jax.numpy as jnp

import mfjax as mf


class Hyperexponential(mf.Model):
    """state[j, k] is the share of servers with more than k jobs that serve a job of phase j."""

    arrival_rate: float = mf.parameter(minimum=0)
    variability: float = mf.parameter(minimum=1)  # the squared coefficient of variation
    d: float = mf.parameter(minimum=1, default=2)
    levels: int = 48

    def initial_state(self):
        return jnp.zeros((2, self.levels))

    def vector_field(self, state):
        # The mean is 1, and each phase holds half of it.
        tilt = jnp.sqrt((self.variability - 1) / (self.variability + 1))
        chance = jnp.array([[1 + tilt], [1 - tilt]]) / 2
        rate, tail = 2 * chance, state.sum(0)

        to_idle = chance * (1 - mf.all_of(tail[0], self.d))
        to_busy = -jnp.diff(state) * mf.best_of(tail[:-1], tail[1:], self.d)
        next_job = chance * jnp.append((rate * state).sum(0)[1:], 0)
        return self.arrival_rate * jnp.hstack([to_idle, to_busy]) - rate * state + next_job

    def measures(self, state):
        return {"response_time": state.sum() / self.arrival_rate, "at_the_cut": state[:, -1].sum()}

    def load(self):
        return self.arrival_rate


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for variability in 2, 10:
        for rate in 0.5, 0.9:
            eq = mf.equilibrium(Hyperexponential(rate, variability))
            print(f"SCV {variability:2}, load {rate}: response time {eq.response_time:.6f}")
