"""The parameters that may vary: one flat vector, scaled to a unit box."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.errors import InputError, check_count, check_length, check_names
from mfjax.core.model import Model
from mfjax.core.parameters import checked_range
from mfjax.core.runtime.tracing import Real

_MOST_STARTS, _MOST_VARIED = 10_000, 10_000  # a descent holds matrices of all that vary
_PROBES = 32  # scattered points; each costs a solve
_LINEAR_SHARE = 1 / 20  # of the way from a bound to the model's value: steps are linear within it


class Layout(NamedTuple):
    """Where each parameter lies in the flat vector. The entries of `shares` must sum to 1."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    shares: tuple[str, ...]

    def pack(self, values: Mapping[str, Any]) -> np.ndarray:
        parts = (
            np.broadcast_to(values[n], shape)
            for n, shape in zip(self.names, self.shapes, strict=True)
        )
        return np.concat([part.ravel() for part in parts])

    def design(self, x: Real) -> dict[str, Real]:
        """As `unpack`, with the `shares` over their sum."""
        values = self.unpack(x)
        return values | {
            name: values[name] / values[name].sum(-1, keepdims=True) for name in self.shares
        }

    def unpack(self, x: Real) -> dict[str, Real]:
        """The parameters by name. Leading axes of x are kept."""
        values, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            stop = start + math.prod(shape)
            values[name], start = x[..., start:stop].reshape((*x.shape[:-1], *shape)), stop
        return values


class Box(NamedTuple):
    """Bounds, and coordinates from 0 to 1 between them that no unit of time changes.

    The coordinates are logarithmic, since rates and their bounds may span many decades:
    x = lower + offset (exp(u width) - 1).
    """

    lower: Real
    upper: Real
    offset: Real

    def position(self, u: Array) -> tuple[Array, Array]:
        """x, which is exactly a bound at 0 and 1; and dx/du."""
        width = self._width()
        slope = self.offset * width * jnp.exp(u * width)
        x = self.lower + self.offset * jnp.expm1(u * width)
        exact = jnp.where(u >= 1, self.upper, jnp.minimum(x, self.upper))
        return lax.stop_gradient(exact) + (u - lax.stop_gradient(u)) * slope, slope

    def coordinates(self, x: Array) -> Array:
        reach = jnp.log1p((jnp.clip(x, self.lower, self.upper) - self.lower) / self.offset)
        return reach / jnp.where(self.upper > self.lower, self._width(), 1)

    def _width(self) -> Array:
        return jnp.log1p((self.upper - self.lower) / self.offset)


def make_box(model: Model, vary: Mapping[str, Any]) -> tuple[Layout, Box]:
    """Check `vary` and flatten it."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError.of(
            "vary",
            repr(vary),
            "leaves nothing to optimise: give each parameter its bounds, as {'repair_rate': (1, "
            "40)}.",
        )
    values = model.parameters
    bounds = {name: checked_range(model, name, pair) for name, pair in vary.items()}
    shares = tuple(name for name in vary if model.domains[name].sums_to_one)
    for name in shares:
        if not bounds[name][0].sum() <= 1 <= bounds[name][1].sum():
            raise InputError(f"The bounds of {name} hold no shares that sum to 1. Widen them.")
    layout = Layout(tuple(vary), tuple(np.shape(values[name]) for name in vary), shares)
    check_length("vary", range(sum(map(math.prod, layout.shapes))), _MOST_VARIED)
    lower, upper = (layout.pack({name: pair[i] for name, pair in bounds.items()}) for i in (0, 1))
    # From a positive bound that is log x. From others, the model's own value sets the scale.
    above = (layout.pack(values) - lower) * _LINEAR_SHARE
    span = np.where(upper > lower, upper - lower, 1)
    offset = np.where(lower > 0, lower, np.where(above > 0, above, span))
    return layout, Box(lower, upper, offset)


def start_points(model: Model, layout: Layout, box: Box, starts: Any) -> np.ndarray:
    """One row for each start: the model's own values and scattered ones, or those given."""
    values = model.parameters
    if isinstance(starts, list | tuple) and starts and all(isinstance(s, Mapping) for s in starts):
        check_length("starts", starts, _MOST_STARTS)
        for start in starts:
            check_names(start, layout.names, "varied parameter")
        return np.stack([layout.pack(model.replace(**start).parameters) for start in starts])
    count = check_count("starts", starts, 1, _MOST_STARTS)
    return np.vstack([layout.pack(values), *(scatter(box, count - 1) if count > 1 else [])])


def scatter(box: Box, count: int) -> np.ndarray:
    """Points that fill the box evenly."""
    from scipy.stats import qmc

    return np.asarray(box.position(qmc.Halton(len(box.lower), seed=0).random(count))[0])


def probes(box: Box) -> np.ndarray:
    """Where to look without a slope to follow: the middle, two corners, and then all over."""
    return np.vstack([(box.lower + box.upper) / 2, box.lower, box.upper, scatter(box, _PROBES)])
