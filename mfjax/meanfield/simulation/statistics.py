"""Estimates and 95% intervals from independent replications, and the test of a warm-up."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from mfjax.core.model import Model
from mfjax.core.result import summary
from mfjax.core.runtime.tracing import PyTree, as_floats, exact_products, float_type
from mfjax.meanfield.simulation.process import Sample
from mfjax.numerics.probability.jackknife import half_width


class _Strictness(NamedTuple):
    false_alarms: float  # the chance of seeing a drift that is not there
    correlation: float  # the most between neighbouring segments


_STRICT = _Strictness(0.02, 0.5)  # when a false alarm only doubles the warm-up
_LENIENT = _Strictness(0.001, 0.9)  # when it would condemn the warm-up that the caller chose
_ROUNDING = 1e-6  # of a moment that does not vary, summed in float32

_measures = jax.jit(lambda model, state: summary(model, model.moments(state)))
_summaries = jax.jit(jax.vmap(exact_products(summary), in_axes=(None, 0)))


def estimate(model: Model, sample: Sample) -> tuple[OrderedDict, PyTree, dict[str, np.ndarray]]:
    """The measures, the mean state, and the half widths of the measures and of any tails.

    Some measures are ratios of averages, so their errors come from the jackknife.
    """
    count = len(jax.tree.leaves(sample)[0])

    def leave_one_out(x: np.ndarray) -> np.ndarray:
        mean = x.mean(0)
        return np.concat([mean[None], mean + (mean - x) / max(count - 1, 1)])

    state, moments = jax.tree.map(leave_one_out, (sample.state, sample.moments))
    values = jax.device_get(_summaries(model, as_floats(moments, float_type(model))))
    spread = dict(values)
    if (distribution := model.state_distribution(state)) is not None:
        spread |= jax.device_get(distribution.arrays())
    values, state = jax.tree.map(lambda rows: rows[0], (values, state))
    return values, state, {name: half_width(rows[1:]) for name, rows in spread.items()}


def first_measure(model: Model, sample: Sample) -> str:
    """The one that the model lists first. Averaged moments have lost the order of their dict."""
    state = as_floats(jax.tree.map(lambda x: x[0], sample.state), float_type(model))
    return next(iter(_measures.eval_shape(model, state)))


def has_settled(segments: Sequence[Sample], strict: bool) -> bool:
    """Whether consecutive stretches of a run neither drift nor remember each other."""
    series = np.stack([flattened(segment.moments) for segment in segments])
    half, count = len(series) // 2, series.shape[1]
    rounding = _ROUNDING * abs(series).mean((0, 1))
    change = series[half:].mean(0) - series[:half].mean(0)
    strictness = _STRICT if strict else _LENIENT
    chance = strictness.false_alarms / series.shape[2]
    error = stats.t.isf(chance / 2, count - 1) * change.std(0, ddof=1) / np.sqrt(count)
    drifts = abs(change.mean(0)) > error + rounding

    noise = series - series.mean(1, keepdims=True)
    memory = (noise[1:] * noise[:-1]).mean((0, 1))
    remembers = memory > strictness.correlation * (noise**2).mean((0, 1)) + rounding**2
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
