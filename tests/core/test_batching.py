"""Batches whose lanes differ in length."""

import jax
import jax.numpy as jnp
import numpy as np
from support import close, lone_queue, queue

import mfjax as mf
from mfjax.core.runtime.batching import in_order_of

MODEL = mf.paper_model("IV")


def test_deep_points_in_a_batch_are_finished():
    """A few deep lanes are solved alone, and a block full of them together."""
    rates = np.concat([np.linspace(6, 6.4, 130), np.full(170, 1.0), [6.42]])
    model = MODEL.replace(d1=1, d2=1)
    found = jax.jit(jax.vmap(lambda x: queue(model.replace(arrival_rate=x))))(rates)
    close(found, lone_queue(rates, 9, 2, 5), 1e-9)


def test_rows_are_taken_by_effort_and_come_back_in_their_order():
    effort = np.random.default_rng(0).integers(0, 256, 5000).astype(np.uint8)
    rows = jnp.arange(5000), jnp.asarray(effort)
    *same, place = in_order_of(effort, lambda rows: (*rows, jnp.arange(5000)), rows)
    assert np.array_equal(same, rows)
    assert np.array_equal(effort[np.argsort(place)], np.sort(effort))
