"""A model of your own with three equilibria: endlessly many servers, whose clients retry."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc

import mfjax as mf

BUFFER = 20


class Retrying(mf.Model):
    """A job joins the shorter of two queues. The state holds the shares with k jobs or more."""

    arrival_rate: float = mf.parameter(minimum=0)
    timeout: float = mf.parameter(positive=True)
    retries: float = mf.parameter(minimum=0)

    def initial_state(self):
        return jnp.zeros(BUFFER)

    def vector_field(self, tails):
        joins = -jnp.diff(jnp.append(1, tails) ** 2)  # as the k-th
        late = 1 - joins @ (1 - gammaincc(jnp.arange(1.0, BUFFER + 1), self.timeout))
        attempts = (1 - late ** (self.retries + 1)) / (1 - late)
        return self.arrival_rate * attempts * joins + jnp.diff(tails, append=0)

    def measures(self, tails):
        return {"mean_queue": tails.sum()}


def tipping_load(model):
    return mf.continuation(model, "arrival_rate", (0.1, 1.2)).folds[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = Retrying(0.8, timeout=10, retries=2)
    branch = mf.continuation(model, "arrival_rate", (0.1, 1.2))
    print(branch)
    mf.plot.save(mf.plot.branch(branch), "tipping_point.png", overwrite=True)
    print(f"A unit of timeout moves the first fold by {jax.grad(tipping_load)(model).timeout:.5f}.")
