"""Programs that are run in lanes, or only where they are needed, against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

from mfjax.core.runtime.rare import only_where
from mfjax.numerics.lanes import in_lanes
from mfjax.numerics.special.elementary import vectorised_exp, vectorised_log, vectorised_power

MATRIX = np.arange(25.0).reshape(5, 5) % 7


def loops(x):
    def halved(state):
        count, y = state
        return count + 1, lax.cond(y[0] > y[1], lambda: y / 2, lambda: y[::-1] / 3)

    count, y = lax.while_loop(lambda state: state[1].sum() > 0.1, halved, (0, x))
    return lax.scan(lambda total, z: (total * z + count, total), 1.0, y, reverse=True)


def batched_loops(x):
    def halved(start, limit):
        return lax.while_loop(lambda y: y[0] > limit, lambda y: y / 2 * x[0] ** 0, start * x[:2])

    def counted(limit):  # whose test is the same in all lanes
        return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] * x), (0, x))

    return jax.vmap(halved)(x, x[::-1] / 9), jax.vmap(counted)(np.arange(3))


def indexing(x):
    place = jnp.argmax(x)
    moved = x.at[place].set(0).at[np.array([1, 1, 3])].add(x[:3]).at[1:3].multiply(2)
    return (
        moved[np.array([4, 0])],
        x[place],
        jnp.sort(x),
        jnp.cumsum(x),
        jnp.stack([x, 0 * x + 1], 1),
    )


def algebra(x):
    matrix = MATRIX + jnp.outer(x, x) + jnp.diag(x)
    products = (
        jnp.einsum("ij,kj,i->ki", matrix, matrix, x),
        x @ MATRIX,
        (x > 0.2).all(),
        (x > 1).any(),
    )
    return products, jnp.linalg.solve(matrix, x), x ** x[0], jnp.log(x), jnp.exp(-x)


def derivatives(x):
    return jax.jacrev(lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), jax.nn.relu(x - 1)))(x)


@pytest.mark.parametrize("function", [loops, batched_loops, indexing, algebra, derivatives])
def test_lanes_give_what_vmap_gives(function):
    rows = np.random.default_rng(0).uniform(0.1, 2, (2, 11, 5))
    quick = in_lanes(function, size=512)  # in blocks of four, of which the last is not full
    for batched in jax.vmap, lambda f: jax.vmap(jax.vmap(f)):
        given = rows[0] if batched is jax.vmap else rows
        found, wanted = (jax.tree.leaves(jax.jit(batched(f))(given)) for f in (quick, function))
        for one, other in zip(found, wanted, strict=True):
            close(one.astype(float), other.astype(float), 1e-11, 1e-13)


def test_a_lane_that_has_left_a_loop_keeps_no_inner_loop_running():
    def countdown(steps):
        def step(left):
            # For a lane that has reached 0 this loop would never end.
            return lax.while_loop(lambda x: (x == left) | (left == 0), lambda x: x - 1, left)

        return lax.while_loop(lambda left: left > 0, step, steps)

    assert not jax.jit(jax.vmap(in_lanes(countdown, 1)))(np.array([1, 5, 3])).any()


def test_vectorised_functions_agree_with_the_usual_ones_at_every_edge():
    x = np.array([0, 1e-300, 1e-9, 0.3, 1, 1 + 1e-12, 7, 1e200, np.inf, -1, -0.5, -3, np.nan])
    exponents = np.array([-3, -0.5, 0, 0.5, 1, 2, 3, 2.5, 40])[:, None]
    with np.errstate(all="ignore"):
        powers = np.where(np.isnan(x), np.nan, x**exponents)
        np.testing.assert_allclose(vectorised_power(x, exponents), powers, 1e-12, 1e-307)
        np.testing.assert_allclose(vectorised_log(x), np.log(x), 1e-15)
        np.testing.assert_allclose(vectorised_exp(-200 * x), np.exp(-200 * x), 1e-15)


def test_rare_work_has_derivatives_of_any_order_and_takes_the_memory_of_one_point():
    def rare(x):
        return only_where(
            x > 0, lambda: jnp.linalg.det(jnp.eye(200) + x * jnp.ones((200, 200))) ** 3
        )

    xs = np.array([-1, 0.01, -2, 0.02])
    for order, function in enumerate([rare, jax.grad(rare), jax.jacfwd(jax.grad(rare))]):
        wanted = [(1 + 200 * xs) ** 3, 600 * (1 + 200 * xs) ** 2, 240_000 * (1 + 200 * xs)][order]
        close(jax.jit(jax.vmap(function))(xs), np.where(xs > 0, wanted, 0), 1e-9)
    program = jax.jit(jax.vmap(jax.grad(rare))).lower(np.zeros(1000)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 50 * 200**2 * 8
