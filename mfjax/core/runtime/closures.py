"""Passing a user's function to compiled code without compiling it each time, or going stale."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from mfjax.core.runtime.jaxprs import equations
from mfjax.core.runtime.tracing import PyTree
from mfjax.core.runtime.user_code import digest_of_program


class _Program:
    """A function that equals any other with the same trace, and the same calls to the host."""

    def __init__(self, function: Callable[..., PyTree], *args: PyTree) -> None:
        self.function = function
        traced, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
        callbacks = (equation.params.get("callback") for equation in equations(traced))
        self.identity = (
            digest_of_program(traced),
            jax.tree.structure(outputs),
            tuple(filter(None, callbacks)),
        )

    def __hash__(self) -> int:
        return hash(self.identity[0])

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Program) and self.identity == other.identity


class Closure(eqx.Module):
    """A function of one argument as a pytree, with the tracers that it closes over as leaves."""

    program: _Program = eqx.field(static=True)
    captured: list[jax.Array]

    def __init__(self, function: Callable[[PyTree], PyTree], example: PyTree) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

        def pure(captured: list[jax.Array], argument: PyTree) -> PyTree:
            outputs = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(argument))
            return jax.tree.unflatten(structure, outputs)

        self.captured = list(traced.consts)
        self.program = _Program(pure, self.captured, example)

    def __call__(self, argument: PyTree) -> PyTree:
        return self.program.function(self.captured, argument)
