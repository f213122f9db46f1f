"""An epidemic with waning immunity. Transitions give every verb, and S + I + R is conserved."""

import jax
import jax.numpy as jnp

import mfjax as mf


class Epidemic(mf.PopulationModel):
    """The state is the share that is susceptible, infected and recovered."""

    contact: float = mf.parameter(minimum=0)
    recovery: float = mf.parameter(positive=True)
    waning: float = mf.parameter(positive=True)
    imported: float = mf.parameter(minimum=0, default=0.01)  # so that it never dies out

    def initial_state(self):
        return jnp.array([0.99, 0.01, 0])

    def transitions(self, state):
        susceptible, infected, recovered = state
        jumps = jnp.array([[-1, 1, 0], [0, -1, 1], [1, 0, -1]])
        infections = (self.contact * infected + self.imported) * susceptible
        return jumps, jnp.array([infections, self.recovery * infected, self.waning * recovered])

    def measures(self, state):
        return {"infected": state[1], "susceptible": state[0]}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = Epidemic(contact=3, recovery=1, waning=0.5)
    print(mf.sensitivities(model), end="\n\n")

    run = mf.simulate(model, servers=100, precision=0.003)
    print(f"Infected among 100, corrected: {mf.equilibrium(model, servers=100).infected:.4f}")
    print(f"Simulated: {run.infected:.4f} +/- {run.half_width['infected']:.4f}")
