"""Batches whose lanes differ in length."""

import jax
import numpy as np
from support import close, lone_queue, queue

import mfjax as mf

MODEL = mf.paper_model("IV")


def test_deep_points_in_a_batch_are_finished():
    """A few deep lanes are solved alone, and a block full of them together."""
    rates = np.concat([np.linspace(6, 6.4, 130), np.full(170, 1.0), [6.42]])
    model = MODEL.replace(d1=1, d2=1)
    found = jax.jit(jax.vmap(lambda x: queue(model.replace(arrival_rate=x))))(rates)
    close(found, lone_queue(rates, 9, 2, 5), 1e-9)
