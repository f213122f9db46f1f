"""Train a small network inside a routing policy with optax, through `equilibrium`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import mfjax as mf

PRICE = 1.5  # of probing for every job, in units of the mean queue


class LearnedProbing(mf.Routing):
    """From the share of servers that are down, a network tells how many jobs should probe."""

    network: eqx.Module = eqx.field(kw_only=True)

    def probing(self, down):
        return jnp.vectorize(lambda x: jax.nn.sigmoid(self.network(10 * x - 1)))(down)

    def intensities(self, level):
        best = mf.best_of(level.working + level.failed, level.longer, self.d1)
        both = 1 + self.probing(level.down) * (best - 1)
        return both, both


def cost(policy, arrival_rate):
    model = mf.paper_model("I", routing=policy, arrival_rate=arrival_rate)
    eq = mf.equilibrium(model, levels=256, throw=False)
    return eq.mean_queue + PRICE * policy.probing(1 - eq.availability)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rates = jnp.linspace(1, 5, 9)
    network = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    policy, optimizer = LearnedProbing(network=network), optax.adam(0.05)

    @jax.jit
    def step(policy, state):
        def mean_cost(policy):
            return jax.vmap(cost, (None, 0))(policy.replace(d1=2), rates).mean()

        value, slopes = jax.value_and_grad(mean_cost)(policy)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(policy, updates), state, value

    state = optimizer.init(policy)
    for number in range(301):
        policy, state, value = step(policy, state)
        if number % 100 == 0:
            print(f"Step {number}: mean cost {value:.3f}")
    for rate in 1, 3, 4, 5:
        print(f"At an arrival rate of {rate}, {policy.probing(rate * 2 / 45):.0%} of jobs probe.")
