"""What the series in 1/N rests on."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

from mfjax.core.runtime.tracing import many_derivatives
from mfjax.numerics.linear.lyapunov import solve_on_every_axis, symmetric
from mfjax.numerics.special.divided_power import divided_power


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_lyapunov_equations_against_kronecker_sums(rank):
    random = np.random.default_rng(rank)
    matrix = np.diag(-np.geomspace(1, 1e5, 4)) + random.uniform(0, 0.3, (4, 4))
    source = symmetric(random.normal(size=(4,) * rank))
    whole = sum(
        np.kron(np.kron(np.eye(4**k), matrix), np.eye(4 ** (rank - 1 - k))) for k in range(rank)
    )
    wanted = -np.linalg.solve(whole, source.ravel())
    close(solve_on_every_axis(matrix, source).ravel(), wanted, 1e-8)


def test_high_derivatives_of_a_divided_power():
    """For d = 6 it is Σ a^k b^(5-k), also where a and b meet, and where b vanishes."""
    a, b = jnp.array([0.9, 0.5, 0.5, 1e-3]), jnp.array([0.2, 0.5, 0.5 - 1e-5, 0])

    def slope(function, axis):
        return lambda *x: jax.grad(lambda *x: function(*x).sum(), axis)(*x)

    with many_derivatives(True):
        found = jax.jit(slope(slope(slope(slope(divided_power, 0), 0), 0), 1))(a, b, 6.0)
    wanted = sum(math.perm(k, 3) * (5 - k) * a ** (k - 3) * b ** (4 - k) for k in (3, 4))
    close(found, wanted, 1e-11)
