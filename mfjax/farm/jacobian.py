"""Solving with the Jacobian of a farm, in a time that is linear in its depth.

A level touches the next ones and the first few. Classes meet only through the tails that routing
sees, so with very many it is quicker to solve class by class.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.tracing import Real
from mfjax.core.tails import PhaseTails, State, masses
from mfjax.numerics.linear.banded import Bordered, inverse_of_banded
from mfjax.numerics.linear.dense import inverse_of_update

Solver = Callable[[Any], Any]

_BLOCK_SPEEDUP = 16  # of one product of large blocks, over as many operations on small ones


class Structure(NamedTuple):
    """Where the Jacobian of a farm has entries.

    Attributes:
        head_levels: The first levels, on which all may depend.
        is_cumulative: Whether a tail changes by a sum over all longer queues. That is so if
            speeds depend on the length and there are phases. The masses' equations have no sums.
    """

    head_levels: int
    is_cumulative: bool


def solver(
    field: Callable, pool: Callable, state: State, shift: Real, structure: Structure
) -> Solver:
    """Solve (J - shift) y = b, for the Jacobian J of `field(state, pool(state))`."""
    if not is_quicker_by_class(*_classes_and_phases(state), state.levels):
        jacobian = jax.linearize(lambda state: field(state), state)[1]
        return _banded(jacobian, state, shift, structure, by_class=False)
    pooled, pooling = jax.linearize(pool, state)
    flat, unravel = ravel_pytree(pooled)
    apart = jax.linearize(lambda state: field(state, pooled), state)[1]
    coupling = jax.linearize(lambda flat: field(state, unravel(flat)), flat)[1]
    solve = _banded(apart, state, shift, structure, by_class=True)
    return inverse_of_update(solve, coupling, lambda x: ravel_pytree(pooling(x))[0], flat)


def is_quicker_by_class(classes: int, phases: int, levels: int) -> bool:
    """Level by level the time is cubic in the classes; class by class, square in the depth."""
    return classes > 1 and classes**2 * phases > _BLOCK_SPEEDUP * levels


def entries(classes: int, phases: int, levels: int) -> int:
    """About the size of the largest array in a solve."""
    columns = 2 * levels if is_quicker_by_class(classes, phases, levels) else classes * phases
    return classes * phases * levels * columns


def _classes_and_phases(state: State) -> tuple[int, int]:
    classes = int(np.prod(state.working.shape[: -1 - isinstance(state, PhaseTails)]))
    return classes, (state.working.size + state.failed.size) // (classes * state.levels)


def _banded(
    jacobian: Callable, like: State, shift: Real, structure: Structure, by_class: bool
) -> Solver:
    reach = 1 + structure.is_cumulative
    layout = _Layout(jax.eval_shape(lambda: like), structure.head_levels, reach, by_class)

    def rows(rates: State) -> Bordered:
        if structure.is_cumulative:
            rates = rates._replace(working=masses(rates.working), failed=masses(rates.failed))
        return layout.packed(rates)

    def shifted(vector: Bordered) -> Bordered:
        change = layout.unpacked(vector)
        return rows(jax.tree.map(lambda a, b: a - shift * b, jacobian(change), change))

    padded = layout.with_identity(shifted)
    solve = inverse_of_banded(padded, layout.packed(like), reach)
    return lambda right: layout.unpacked(solve(rows(right)))


class _Layout:
    """A state as a head and a body. A body that would be too short is padded."""

    def __init__(self, like: State, head_levels: int, reach: int, by_class: bool) -> None:
        self._like, self._head_levels = like, min(head_levels, like.levels)
        self._padding = max(self._head_levels + reach - like.levels, 0)
        self._shapes = jax.eval_shape(type(like).by_phase, like)
        self._classes, _ = _classes_and_phases(like)
        self._systems = (self._classes,) if by_class else ()

    def packed(self, state: State) -> Bordered:
        # The failed come first, so that they are eliminated before what they are repaired into.
        tails = [x.reshape(self._classes, -1, state.levels) for x in (state.failed, state.working)]
        head, body = jnp.split(jnp.concat(tails, axis=1), [self._head_levels], axis=2)
        head = jnp.hstack([x.reshape(self._classes, -1) for x in (*state[2:], head)])
        body = jnp.pad(body, ((0, 0), (0, 0), (0, self._padding)))
        return Bordered(
            head.reshape(*self._systems, -1), body.reshape(*self._systems, -1, body.shape[-1])
        )

    def unpacked(self, vector: Bordered) -> State:
        like, (repairs, services) = self._like, self._shapes.failed.shape[-3:-1]
        head = vector.head.reshape(self._classes, -1)
        empty_failed, head = jnp.split(head, [repairs * isinstance(like, PhaseTails)], axis=1)
        parts = head, vector.body
        tails = jnp.concat(
            [x.reshape(self._classes, (1 + repairs) * services, -1) for x in parts], axis=-1
        )
        failed, working = jnp.split(tails[..., : like.levels], [repairs * services], axis=1)
        leaves = zip((working, failed, empty_failed), like, strict=False)
        return type(like)(*(x.reshape(leaf.shape) for x, leaf in leaves))

    def with_identity(self, apply: Callable[[Bordered], Bordered]) -> Callable:
        """The map, with rows for the padding that leave it as it is."""
        if not self._padding:
            return apply

        def padded(vector: Bordered) -> Bordered:
            levels, (head, body) = vector.body.shape[-1], apply(vector)
            is_padding: Array = jnp.arange(levels) >= levels - self._padding
            return Bordered(head, jnp.where(is_padding, vector.body, body))

        return padded
