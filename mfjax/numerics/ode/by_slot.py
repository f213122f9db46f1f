"""diffrax's steps, for a field that jumps at set times."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
from jax import Array

from mfjax.runtime.tracing import PyTree, Real


class BySlot(diffrax.AbstractAdaptiveSolver):
    """A solver whose steps end on those times. Stages may lie on them, or beyond.

    `args` is a list. Its last entry is replaced by `slot_at` the start of a step: the number of
    the stretch between two jumps in which that lies.
    """

    solver: Any
    slot_at: Callable[[Real], Array] = eqx.field(static=True)

    @property
    def term_structure(self) -> Any:
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: Any) -> int | None:
        return self.solver.order(terms)

    def func(self, terms: Any, t0: Real, y0: Array, args: PyTree) -> Array:
        return self.solver.func(terms, t0, y0, [*args[:-1], self.slot_at(t0)])

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> tuple:
        slot = self.slot_at(t0)
        return self.solver.init(terms, t0, t1, y0, [*args[:-1], slot]), slot

    def step(
        self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree, state: tuple, jumped: Real
    ) -> tuple:
        (inner, last_slot), slot = state, self.slot_at(t0)
        *outputs, inner, result = self.solver.step(
            terms, t0, t1, y0, [*args[:-1], slot], inner, jumped | (slot != last_slot)
        )
        return *outputs, (inner, slot), result
