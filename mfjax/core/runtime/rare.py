"""Work that few points need, such as a dense solve after a banded one has failed.

Under `vmap`, `lax.cond` does the work for every point. Even a branch that a whole batch skips has
memory set aside for all of them. `only_where` is a condition whose points run one at a time, and
only if they need to. It is a primitive of JAX so that its derivatives, of any order and in either
mode, run in the same way.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mfjax.core.runtime.batching import largest_in_batch
from mfjax.core.runtime.tracing import PyTree

_only_where = Primitive("only_where")
_only_where.multiple_results = True


def only_where(is_needed: Array, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Return `function(*args)` if it is needed, and otherwise zeros. It may close over anything."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = [*program.consts, *jax.tree.leaves(args)]
    outputs = _only_where.bind(is_needed, *inputs, jaxpr=program.jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _run(jaxpr: Any, inputs: Sequence[Array]) -> list[Array]:
    constants = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, inputs[:constants], *inputs[constants:])


def _zeros(jaxpr: Any, *batch: int) -> list[Array]:
    return [jnp.zeros((*batch, *x.aval.shape), x.aval.dtype) for x in jaxpr.outvars]


def _for_one_point(is_needed: Array, *inputs: Array, jaxpr: Any) -> list[Array]:
    def run() -> list[Array]:
        return [jnp.asarray(output) for output in _run(jaxpr, inputs)]

    return lax.cond(is_needed, run, lambda: _zeros(jaxpr))


def _for_a_batch(operands: Sequence[Array], axes: Sequence[Any], *, jaxpr: Any) -> tuple:
    by_point = {i: jnp.moveaxis(operands[i], x, 0) for i, x in enumerate(axes) if x is not None}
    points = len(next(iter(by_point.values())))

    def for_point(own: dict[int, Array]) -> list[Array]:
        return _only_where.bind(*(own.get(i, x) for i, x in enumerate(operands)), jaxpr=jaxpr)

    # The round of the points is skipped too, if none of them needs anything.
    any_needs_it = largest_in_batch(operands[0].any().astype(jnp.int32)) > 0
    outputs = lax.cond(
        any_needs_it, lambda: lax.map(for_point, by_point), lambda: _zeros(jaxpr, points)
    )
    return outputs, [0] * len(outputs)


def _of_some(jaxpr: Any, inputs: Sequence[Any], places: list[int]) -> Callable:
    """Return the program as a function of the inputs in these places alone."""

    def function(*chosen: Array) -> list[Array]:
        given = dict(zip(places, chosen, strict=True))
        return _run(jaxpr, [given.get(i, x) for i, x in enumerate(inputs)])

    return function


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: Any) -> tuple:
    (is_needed, *inputs), changes = primals, tangents[1:]
    places = [i for i, change in enumerate(changes) if not isinstance(change, ad.Zero)]

    def output_changes() -> list[Array]:
        function = _of_some(jaxpr, inputs, places)
        return jax.jvp(function, [inputs[i] for i in places], [changes[i] for i in places])[1]

    # These are two calls, so that reverse mode can keep the first and transpose the second.
    return _only_where.bind(*primals, jaxpr=jaxpr), only_where(is_needed, output_changes)


def _transpose(cotangents: Sequence[Any], is_needed: Array, *inputs: Any, jaxpr: Any) -> list:
    places = [i for i, x in enumerate(inputs) if ad.is_undefined_primal(x)]

    def input_cotangents() -> tuple[Array, ...]:
        zeros = [jnp.zeros(inputs[i].aval.shape, inputs[i].aval.dtype) for i in places]
        _, transposed = jax.vjp(_of_some(jaxpr, inputs, places), *zeros)
        return transposed([ad.instantiate_zeros(x) for x in cotangents])

    found = dict(zip(places, only_where(is_needed, input_cotangents), strict=True))
    return [None, *(found.get(i) for i in range(len(inputs)))]


_only_where.def_impl(_for_one_point)
_only_where.def_abstract_eval(lambda *_, jaxpr: [x.aval for x in jaxpr.outvars])
mlir.register_lowering(_only_where, mlir.lower_fun(_for_one_point, multiple_results=True))
batching.primitive_batchers[_only_where] = _for_a_batch
ad.primitive_jvps[_only_where] = _jvp
ad.primitive_transposes[_only_where] = _transpose
