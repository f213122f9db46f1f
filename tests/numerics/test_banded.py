"""Small blocks, and banded systems of them, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow

from mfjax.core.markov import occupation_times
from mfjax.numerics.linear import blocks
from mfjax.numerics.linear.banded import Bordered, inverse_of_banded


@pytest.mark.parametrize(("size", "reach"), [(2, 1), slow(3, 2), slow(9, 2)])
def test_a_batch_of_banded_systems_and_their_transposes(size, reach):
    heads, levels, random = 3, 7, np.random.default_rng(size)
    level = np.append(np.full(heads, -1), np.tile(np.arange(levels), size))
    offset = level - level[:, None]
    pattern = (level == -1) | (offset >= -1) & (offset <= reach)
    matrices = random.normal(size=(4, *pattern.shape)) * pattern + 9 * np.diag(level >= 0)
    rights = random.normal(size=(4, len(level)))

    def bordered(x):
        return Bordered(x[:heads], x[heads:].reshape(size, levels))

    def both(matrix, right):
        def flat(x):
            return jnp.append(x.head, x.body)

        solve = inverse_of_banded(lambda x: bordered(matrix @ flat(x)), bordered(right), reach)
        (back,) = jax.linear_transpose(solve, bordered(right))(bordered(right))
        return flat(solve(bordered(right))), flat(back)

    forth, back = jax.jit(jax.vmap(both))(matrices, rights)
    close(np.einsum("bij,bj->bi", matrices, forth), rights, 0, 1e-11)
    close(np.einsum("bji,bj->bi", matrices, back), rights, 0, 1e-11)


def test_a_vanishing_diagonal_is_pivoted():
    matrix = np.array([[0, 2, 1], [1e-9, 0, 0], [3, 1, 0]])
    close(jax.jit(blocks.pivoted_inverse)(matrix) @ matrix, np.eye(3), 0, 1e-6)


def test_occupation_times_keep_their_digits_beside_fast_rates():
    fast, leaving = 1e12, 1e-3
    times = jax.jit(occupation_times)(np.array([[0, fast], [fast, 0]]), np.array([leaving, 0]))
    close(times, [[1 / leaving, 1 / leaving], [1 / leaving, 1 / leaving + 1 / fast]], 1e-15)
