"""Work stealing: a server that runs dry takes a waiting job from another, picked at random."""

import jax
import jax.numpy as jnp

import mfjax as mf


class WorkStealing(mf.PopulationModel):
    """state[k] is the share of servers with more than k jobs. A job takes a mean time of 1."""

    arrival_rate: float = mf.parameter(minimum=0)  # at each server
    levels: int = 64

    def initial_state(self):
        return jnp.zeros(self.levels)

    def transitions(self, state):
        exactly = -jnp.diff(state, prepend=1, append=0)  # the shares with 0, 1, 2, ... jobs
        # A server with one job gets another at once if it finds a victim, which has two or more.
        ends_idle = exactly[1] * (1 - state[1])
        served_or_robbed = exactly[2:] * (1 + exactly[1])
        rates = jnp.hstack([self.arrival_rate * exactly[:-1], ends_idle, served_or_robbed])
        one = jnp.eye(self.levels)
        return jnp.vstack([one, -one]), rates

    def measures(self, state):
        return {"mean_queue": state.sum()}

    def cut_off_loss(self, state):
        return self.arrival_rate * state[-1], state.sum()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rate = 0.8
    # The flows across each level balance if the tail is geometric from two jobs on.
    two_or_more = (1 + rate - (1 + 2 * rate - 3 * rate**2) ** 0.5) / 2
    exact = rate + two_or_more / (1 - rate / (1 + rate - two_or_more))
    print(
        f"Mean queue {mf.equilibrium(WorkStealing(rate)).mean_queue:.6f}, closed form {exact:.6f}"
    )
    print(f"Without stealing it would be {rate / (1 - rate):.6f}.")
