"""Finding the parameters whose change would break a conservation law.

If a total is conserved only because the rate of a leak is 0, then the least leak drains it. The
equilibrium jumps, and has no derivative in that rate. The part of the model's motion that lies
along a conserved direction is 0. A leak is a parameter in which that part has a derivative that
is not 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime.tracing import PyTree, epsilon
from mfjax.meanfield.conserved import Conservation

_PROBES = 2  # random sums that stand for a matrix; one alone might be small by chance


class Dynamics(NamedTuple):
    """What the search for leaks differentiates in a model's parameters.

    Attributes:
        laws: What the model conserves.
        motions: Columns that span the ways in which its state moves.
        drift_at_rest: Its vector field at the equilibrium; zeros for a cycle, which has none.
    """

    laws: Conservation
    motions: Array
    drift_at_rest: Array


def find_leaks(model: PyTree, dynamics_of: Callable[[Any], Dynamics]) -> PyTree:
    """Tell for each entry of the model's parameters whether it is the rate of a leak."""
    model = lax.stop_gradient(model)
    laws, motions, _ = dynamics_of(model)
    random = np.random.default_rng(0)
    left, right = (random.normal(size=(n, _PROBES)).astype(motions.dtype) for n in motions.shape)

    def probes(model: PyTree) -> Array:
        """Reduce each matrix to a few sums, so that reverse mode can differentiate it.

        The axes are: the conserved part or the whole; anywhere or at rest; and the probe.
        """
        laws, motions, drift = dynamics_of(model)
        anywhere = jnp.where(jnp.isfinite(motions), motions, 0) @ right
        at_rest = jnp.broadcast_to(drift[:, None], anywhere.shape)
        # The projector works in coordinates that give every entry a like rate of change.
        whole = jnp.stack([anywhere, at_rest]) / laws.rates[:, None]
        return (jnp.stack([laws.projector @ whole, whole]) * left).sum(2)

    def is_leak(value: Array, slopes: Array) -> Array:
        (leaked, leaked_at_rest), (moved, moved_at_rest) = abs(slopes).sum(2)
        # Where rates are far apart, the laws themselves may have lost half of their digits, so
        # a leak must show in the first quarter. A slope at rest may also be mere rounding.
        tolerance, rounding = epsilon(value) ** 0.25, epsilon(value) ** 0.6 * moved
        # A leak from a state that is seldom occupied hardly shows, but for the drift at rest.
        breaks_at_rest = leaked_at_rest > tolerance * moved_at_rest + rounding
        breaks_law = (leaked > tolerance * moved) | breaks_at_rest
        # The entries of an array may keep a law together, as those of a generator matrix do. A
        # caller then differentiates along directions that keep it, in which the slopes are right.
        is_kept_together = value.size > 1 and (breaks_law & (value != 0)).any()
        return breaks_law & jnp.logical_not(is_kept_together)

    return lax.cond(
        laws.projector.any(),
        lambda: jax.tree.map(is_leak, model, jax.jacrev(probes)(model)),
        lambda: jax.tree.map(lambda value: jnp.zeros(value.shape, bool), model),
    )
