"""Estimates and 95% intervals from independent replications, and the test of a warm-up."""

from collections import OrderedDict
from collections.abc import Sequence

import jax
import numpy as np
from scipy import stats

from mfjax.models.base import Model
from mfjax.models.farm import Farm
from mfjax.numerics.tracing import PyTree, as_floats, exact_products, float_type
from mfjax.solvers.result import summary
from mfjax.solvers.simulation.process import Sample

_summaries = jax.jit(jax.vmap(exact_products(summary), in_axes=(None, 0)))


def estimate(model: Model, sample: Sample) -> tuple[OrderedDict, PyTree, dict[str, np.ndarray]]:
    """The measures, the mean state, and the half widths of the measures and of any tails.

    Some measures are ratios of averages, so their errors come from the jackknife.
    """
    count = len(jax.tree.leaves(sample)[0])

    def leave_one_out(x: np.ndarray) -> np.ndarray:
        mean = x.mean(0)
        return np.concat([mean[None], mean + (mean - x) / max(count - 1, 1)])

    def half_width(rows: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # a response time is infinite in a total outage
            return stats.t.ppf(0.975, count - 1) * np.sqrt(count - 1) * rows[1:].std(0, dtype=float)

    state, moments = jax.tree.map(leave_one_out, (sample.state, sample.moments))
    values = jax.device_get(_summaries(model, as_floats(moments, float_type(model))))
    spread = dict(values)
    if isinstance(model, Farm):
        tails = jax.device_get(model.pool_tails(state).from_zero())
        spread |= dict(zip(("working", "failed"), tails, strict=True))
    values, state = jax.tree.map(lambda rows: rows[0], (values, state))
    return values, state, {name: half_width(rows) for name, rows in spread.items()}


def has_settled(segments: Sequence[Sample], strict: bool) -> bool:
    """Whether consecutive stretches of a run neither drift nor remember each other."""
    series = np.stack([flattened(segment.moments) for segment in segments])
    half, count = len(series) // 2, series.shape[1]
    rounding = 1e-6 * abs(series).mean((0, 1))
    change = series[half:].mean(0) - series[:half].mean(0)
    chance = (0.02 if strict else 0.001) / series.shape[2]
    error = stats.t.isf(chance / 2, count - 1) * change.std(0, ddof=1) / np.sqrt(count)
    drifts = abs(change.mean(0)) > error + rounding

    noise = series - series.mean(1, keepdims=True)
    memory = (noise[1:] * noise[:-1]).mean((0, 1))
    remembers = memory > (0.5 if strict else 0.9) * (noise**2).mean((0, 1)) + rounding**2
    return not (drifts | remembers).any()


def flattened(tree: PyTree) -> np.ndarray:
    """A row for each replication."""
    return np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(tree)])


def mean_of(samples: Sequence[Sample]) -> Sample:
    return jax.tree.map(lambda *parts: np.mean(parts, axis=0), *aligned(samples))


def aligned(trees: Sequence[PyTree]) -> list[PyTree]:
    """Pad the last axes to those of the last tree, since histograms widen as queues grow."""

    def widen(x: np.ndarray, last: np.ndarray) -> np.ndarray:
        if x.shape == last.shape:
            return x
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, last.shape[-1] - x.shape[-1])])

    return [jax.tree.map(widen, tree, trees[-1]) for tree in trees]
