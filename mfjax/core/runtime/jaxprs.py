"""Walking through traced programs: to look at their equations, or to run them with other rules."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from mfjax.core.runtime.tracing import PyTree, Real

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call"}


def equations(jaxpr: Any, skip: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Every equation of a traced program, those within its calls and loops too."""
    for equation in jaxpr.eqns:
        if not skip(equation):
            yield equation
            for inner in _programs_in(equation):
                yield from equations(inner, skip)


def _programs_in(equation: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]


def reads_argument(function: Callable[[Array], PyTree]) -> bool:
    """Whether a function of a scalar makes any use of it."""
    traced = jax.make_jaxpr(function)(1.0).jaxpr
    used = [*traced.outvars, *(x for equation in equations(traced) for x in equation.invars)]
    return any(x is traced.invars[0] for x in used)


def with_ties(function: Callable[[PyTree], PyTree], tolerance: Real) -> Callable[[PyTree], PyTree]:
    """`function`, in which floats within a relative `tolerance` of each other are equal.

    Shares of N objects are fractions that floats cannot hold. So 49 * (1 / 49) is below 1, and
    a share that equals a threshold would read as just below it.

    That goes for comparisons, for differences, and for rounding to whole numbers. It does not
    reach into the bodies of `lax.cond` and of loops, and the result is not for differentiating.
    """

    def tied(argument: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
        outputs = _evaluate(traced, jax.tree.leaves(argument), tolerance)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs))

    return tied


def _evaluate(traced: Any, inputs: Sequence[Array], tolerance: Real) -> list[Array]:
    program = traced.jaxpr
    values = dict(zip(program.constvars, traced.consts, strict=True))
    values.update(zip(program.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Array]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in program.eqns:
        primitive, operands = equation.primitive, read(equation.invars)
        if primitive.name in _CALLS:
            results = _evaluate(_programs_in(equation)[0], operands, tolerance)
        else:
            result = primitive.bind(*_snapped(equation, operands, tolerance), **equation.params)
            results = result if primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _snapped(equation: Any, operands: list[Array], tolerance: Real) -> list[Array]:
    """The operands, with the first moved onto a tie if it is within rounding of one."""
    name = equation.primitive.name
    if not operands or not _is_float(equation.invars[0]):
        return operands
    first, *others = operands
    if name in _COMPARISONS or name == "sub":
        tie = others[0]
    elif name == "add":
        tie = -others[0]
    elif name in ("floor", "ceil") or (name == "convert_element_type" and _truncates(equation)):
        tie = jnp.round(first)
    else:
        return operands
    near = abs(first - tie) < tolerance * abs(tie)
    return [jnp.where(near, tie, first).astype(equation.invars[0].aval.dtype), *others]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _truncates(equation: Any) -> bool:
    return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
