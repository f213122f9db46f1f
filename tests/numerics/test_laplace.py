"""Inverting transforms whose tails are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats
from support import close, slow

from mfjax.numerics.special import laplace


def erlang(stages, rate):
    def at(rate, s):
        s = jnp.where(s == 0, 1e-7, s)
        return (1 - (rate / (rate + s)) ** stages) / s, (rate + s).real > 0

    return laplace.Transform(Partial(at, rate), stages, 1 / rate)


@pytest.mark.parametrize("stages", [1, slow(7), 900])
def test_erlang_tails_and_quantiles_are_right_far_out(stages):
    law, chances = stats.gamma(stages, scale=1 / 3), np.array([0.999, 0.5, 1e-2, 1e-6, 1e-11])
    tails = jax.jit(jax.vmap(jax.value_and_grad(lambda t: laplace.tail(erlang(stages, 3.0), t))))
    values, slopes = tails(law.isf(chances))
    close(values, chances, 1e-7)
    close(slopes, -law.pdf(law.isf(chances)), 1e-6)

    def quantile(rate, chance):
        return laplace.quantile(erlang(stages, rate), chance, 1e-3 / rate)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(quantile), (None, 0)))(3.0, chances)
    close(values, law.isf(chances), 1e-7)
    close(slopes, -values / 3, 1e-6)


@pytest.mark.parametrize("stages", [1, 30, 900])
def test_quantiles_do_not_depend_on_the_guess(stages):
    random = np.random.default_rng(stages)
    chances, guesses = 1 / (1 + 10 ** random.uniform(-3, 8, 300)), 10 ** random.uniform(-3, 4, 300)
    values = jax.vmap(lambda *x: laplace.quantile(erlang(stages, 3.0), *x))(chances, guesses)
    close(values, stats.gamma(stages, scale=1 / 3).isf(chances), 1e-7)


def test_a_mixture_of_times_nine_orders_apart():
    shares, rates = np.array([1 - 1e-5, 1e-5]), np.array([1e3, 1e-6])

    def at(s):
        return (shares / (rates + s[:, None])).sum(1), s.real > -rates.min()

    transform = laplace.Transform(Partial(at), 1, 1e-3)
    times = np.array([0, 1e-12, 1e-3, 5e-3, 1e6, 1e7])
    wanted = np.exp(-times[:, None] * rates) @ shares
    close(jax.jit(jax.vmap(lambda t: laplace.tail(transform, t)))(times), wanted, 1e-7)
    close(
        jax.jit(laplace.quantile, static_argnums=0)(transform, 1e-6, 1e-3), 1e6 * np.log(10), 1e-7
    )
