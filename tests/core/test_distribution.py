"""Tails and quantiles of a queue's length."""

import jax
import numpy as np
import pytest
from support import close

import mfjax as mf

MODEL = mf.paper_model("IV")


def test_tail_probabilities_and_quantiles():
    model = MODEL.replace(failure_rate=0, d1=1)
    eq = mf.equilibrium(model)
    close([eq.tail(0), eq.tail(7), eq.tail(10**6)], [1, (5 / 9) ** 7, 0], 1e-12)
    close(eq.quantile(np.array([0.4, 0.5, 0.99])), [0, 1, 7], 0)
    close(jax.grad(lambda m: mf.equilibrium(m).tail(7))(model).arrival_rate, 7 * 5**6 / 9**7, 1e-10)
    with pytest.raises(mf.InputError, match="levels=500"):
        jax.eval_shape(lambda m: mf.equilibrium(m).tail(500), model)


def test_a_float32_tail_beyond_the_kept_levels_is_not_taken_for_zero():
    with jax.enable_x64(False), pytest.raises(mf.InputError, match="levels=4"):
        mf.equilibrium(MODEL, levels=3).tail(4)
