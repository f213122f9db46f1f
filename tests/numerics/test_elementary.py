"""Powers and geometric sums, against NumPy and their polynomials."""

import jax
import numpy as np
import pytest
from support import close

import mfjax as mf
from mfjax.core.runtime.xla import large_batch
from mfjax.numerics.special.elementary import geometric_sum, power


@pytest.fixture(autouse=True, params=[False, True], ids=["XLA's", "ours"])
def _exp_and_log(request):
    with large_batch(request.param):
        yield


def test_powers_match_the_library():
    random = np.random.default_rng(0)
    x, d = np.exp(random.uniform(-100, 1, 2000)), random.uniform(1, 3, 2000)
    close(power(x, d), x**d, 2e-13)
    share = np.exp(random.uniform(-40, 0, 2000))
    close(mf.any_of(share, d), -np.expm1(d * np.log1p(-share)), 1e-14)


@pytest.mark.parametrize("q", [0.0, 1e-9, 0.5, 1 - 1e-3, 1 - 1e-5, 1 - 1e-12, 1.0, 1.001])
def test_geometric_sum_has_the_derivatives_of_its_polynomial(q):
    first = jax.grad(geometric_sum)
    found = geometric_sum(q, 4.0), first(q, 4.0), jax.grad(first)(q + 1e-30, 4.0)
    close(found, [1 + q + q**2 + q**3, 1 + 2 * q + 3 * q**2, 2 + 6 * q], 1e-8)


def test_powers_leave_the_range_of_floats_as_the_library_does():
    assert [power(0.5, 2000.0), power(2.0, 2000.0), power(0.3, 0.0)] == [0, np.inf, 1]
    assert np.isnan([power(np.nan, 2.0), power(0.5, np.nan)]).all()


def test_a_geometric_sum_of_less_than_one_term_keeps_its_digits():
    random = np.random.default_rng(1)
    q, d = random.uniform(0, 1, 2000), np.exp(random.uniform(-15, 0, 2000))
    close(geometric_sum(q, d), np.expm1(d * np.log(q)) / (q - 1), 3e-15)
