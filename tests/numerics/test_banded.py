"""The structure that is found in Jacobians, and solves with it, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow

from mfjax.core.markov import occupation_times
from mfjax.numerics.linear.dense import checked_solution, general_inverse
from mfjax.numerics.linear.jacobian import inverse_of_jacobian, structure_of

SIZE = 60
SHUFFLE = np.random.default_rng(0).permutation(SIZE)


def queue(rate, x):
    return -rate * jnp.diff(x**2, prepend=1) + 3 * jnp.diff(x, append=0)


def two_kinds(rate, x):
    working, failed = x.reshape(2, -1)
    exchange = working - (2 + failed[0]) * failed
    return jnp.concat([queue(rate, working) - exchange, queue(rate, failed) + exchange])


def reads_the_mean(rate, x):
    return queue(rate * x.mean(), x) - x * (jnp.arange(SIZE) @ x) / SIZE**2


def masses(rate, x):
    tails = jnp.cumsum(x[::-1])[::-1] / SIZE
    return -jnp.diff(queue(rate, tails), append=0) * SIZE - 4 * x


def generator(rate, x):
    moves = jnp.diag(rate * jnp.ones(SIZE - 1), 1) + 2 * jnp.eye(SIZE, k=-1)
    return x @ moves - 5 * x


def scattered(rate, x):
    flow = rate * x[:-1] ** 2
    return (-3 * x).at[1:].add(flow).at[np.arange(SIZE - 1)].add(-flow).at[0].set(-x[0])


def batches(rate, x):
    return rate * jnp.convolve(x, jnp.array([0, 0.5, 0.3, 0.2]))[:SIZE] - 4 * x


def threshold(rate, x):
    return jnp.where(rate > 100, jnp.roll(x, 1), jnp.maximum(jnp.roll(x, -1), 0.5)) - 3 * x


def shuffled(rate, x):
    return queue(rate, x[SHUFFLE])[np.argsort(SHUFFLE)]


def springs(rate, x):
    place, speed = x.reshape(2, -1)
    return jnp.concat([speed, jnp.diff(place, 2, prepend=0, append=0) - place - rate * speed])


def all_to_all(rate, x):
    return jnp.tanh(np.cos(np.outer(SHUFFLE, SHUFFLE)) @ x) - 9 * rate * x


def with_a_loop(rate, x):
    total = jax.lax.while_loop(lambda total: total > 1, lambda total: total / 2, x.sum())
    return queue(rate * total, x)


@pytest.mark.parametrize(
    ("function", "most_colours"),
    [
        (queue, 3),
        (two_kinds, 7),
        (reads_the_mean, 5),
        (masses, 9),
        (generator, 3),
        slow(scattered, 3),
        slow(batches, 9),
        slow(threshold, 6),
        slow(shuffled, 3),
        (springs, 6),
        slow(all_to_all, None),
        slow(with_a_loop, None),
    ],
)
def test_the_structure_is_found_and_solves_a_batch(function, most_colours):
    random = np.random.default_rng(1)
    rates, (states, rights) = random.uniform(1, 2, 3), random.uniform(0.1, 0.9, (2, 3, SIZE))
    structure = structure_of(function, rates[0], states[0])
    assert structure is None if most_colours is None else structure.layout.colours <= most_colours

    def residuals(rate, x, right):
        solve = inverse_of_jacobian(function, rate, x, shift=0.1)
        (transposed,) = jax.linear_transpose(solve, right)(right)
        matrix = jax.jacfwd(function, 1)(rate, x) - 0.1 * np.eye(SIZE)
        return matrix @ solve(right) - right, transposed @ matrix - right

    close(jax.jit(jax.vmap(residuals))(rates, states, rights), 0, 0, 1e-11)


def test_a_banded_solve_that_meets_a_zero_pivot_is_done_again_densely():
    def chain(last, x):
        return jnp.diff(x, 2, prepend=0, append=0).at[-1].add(last * x[-1])

    right = np.random.default_rng(2).normal(size=SIZE)

    def both(last):
        banded = inverse_of_jacobian(chain, last, right)(right)
        return banded, checked_solution(lambda x: chain(last, x), right, banded)

    lasts = np.array([0, 2, 2 + 1e-14])  # at 2 the first pivot vanishes, but the matrix is regular
    banded, checked = jax.jit(jax.vmap(both))(lasts)
    assert not np.isfinite(banded[1]).all()
    close(jax.vmap(chain)(lasts, checked), [right] * 3, 0, 1e-10)


def test_a_vanishing_diagonal_does_no_harm():
    matrix = np.array([[0, 2, 1], [1e-9, 0, 0], [3, 1, 0]])
    close(jax.jit(general_inverse)(matrix) @ matrix, np.eye(3), 0, 1e-6)


def test_occupation_times_keep_their_digits_beside_fast_rates():
    fast, leaving = 1e12, 1e-3
    times = jax.jit(occupation_times)(np.array([[0, fast], [fast, 0]]), np.array([leaving, 0]))
    close(times, [[1 / leaving, 1 / leaving], [1 / leaving, 1 / leaving + 1 / fast]], 1e-15)
