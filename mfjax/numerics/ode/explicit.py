"""Steps of diffrax's Tsit5, which one CPU routine can hold.

On a small state diffrax's own step spends two thirds of its time between operations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, Real
from mfjax.core.runtime.xla import batchable_kernel
from mfjax.numerics.ode.implicit import tableau_matrix

Field = Callable[[PyTree, Array], Array]
"""From `args` and the values to their rates."""

STABLE_STEP = 3.0
"""Times the fastest rate. The method is stable up to 3.5."""

_TABLEAU, _ORDER = diffrax.Tsit5.tableau, 5


def explicit_step(field: Field, args: PyTree, y0: Array, length: Real) -> Array:
    """One step of a known length. It is differentiable."""
    # Finding the field again is quicker than storing its many parts.
    field = jax.checkpoint(field, prevent_cse=False)
    return _stages(partial(field, args), y0, length, len(_TABLEAU.c))[1]


def _stages(rates: Callable, y0: Array, length: Real, count: int) -> tuple[Array, Array]:
    """The first slopes, and the values at which the next would be taken."""

    def stage(last: tuple, row: tuple) -> tuple[tuple, None]:
        number, weights = row
        # Under `vmap`, writing to one row would be a scatter.
        slopes = jnp.where(np.arange(count)[:, None] == number, rates(last[1]), last[0])
        return (slopes, y0 + length * _combined(weights, slopes)), None

    # The last stage is at the end of the step, so its row serves twice.
    rows = tableau_matrix((*_TABLEAU.a_lower, _TABLEAU.a_lower[-1])[:count], count, y0.dtype)
    first = jnp.zeros((count, len(y0)), y0.dtype), y0
    return lax.scan(stage, first, (np.arange(count, dtype=np.int32), rows))[0]


def _combined(weights: Real, slopes: Array) -> Array:
    """Not a product of matrices, which one routine cannot hold."""
    first, *others = (weights[i] * slopes[i] for i in range(len(slopes)))
    return sum(others, first)


class StableExplicit(diffrax.AbstractAdaptiveSolver):
    """Its steps are also stable in every mode of the first `size` entries.

    An error estimate does not see a fast mode that is at rest, along which derivatives would blow
    up. So a probe follows the fastest mode, by one power iteration a step.
    """

    field: Field = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: Real
    size: int = eqx.field(static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return _ORDER

    def func(self, terms: Any, t0: Real, y0: Array, args: PyTree) -> Array:
        return self.field(args, y0)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> Array:
        probe = np.cos(2 * np.arange(len(y0))) * (np.arange(len(y0)) < self.size)
        return jnp.asarray(probe / np.linalg.norm(probe), y0.dtype)

    def step(
        self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree, probe: Array, jumped: Real
    ) -> tuple:
        kernel = batchable_kernel(partial(_checked_step, self.field, self.rtol, self.size))
        y1, error, probe = kernel((args, y0, jnp.asarray(t1 - t0, y0.dtype), probe, self.atol))
        return y1, error, {"y0": y0, "y1": y1}, probe, diffrax.RESULTS.successful


def _checked_step(field: Field, rtol: float, size: int, inputs: tuple) -> tuple[Array, ...]:
    args, y0, length, probe, atol = inputs
    slopes, y1 = _stages(partial(field, args), y0, length, len(_TABLEAU.b_error))
    error = length * _combined(_TABLEAU.b_error.astype(y0.dtype), slopes)
    image = jax.jvp(partial(field, args), (y0,), (probe,))[1]
    image = jnp.where(np.arange(len(y0)) < size, image, 0)
    rate = jnp.sqrt((image**2).sum())
    is_known = (rate > 0) & (rate < jnp.inf)
    excess = jnp.where(is_known, length * rate / STABLE_STEP, 0) ** _ORDER
    error = jnp.maximum(abs(error), excess * (atol + rtol * jnp.maximum(abs(y0), abs(y1))))
    return y1, error, jnp.where(is_known, image / rate, probe)
