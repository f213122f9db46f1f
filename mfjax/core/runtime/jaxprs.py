"""Walking through traced programs: to look at their equations, or to run them with other rules."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from mfjax.core.runtime.tracing import PyTree, Real

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"}

ELEMENTWISE = frozenset(
    """
    abs add add_any and atan atan2 bitcast_convert_type ceil clamp complex conj convert_element_type
    copy cos cosh div eq erf exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p
    logistic lt max min mul ne neg not or pow real rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh
    xor
    """.split()  # noqa: SIM905
)
"""The common primitives that work entry by entry, on operands that broadcast to one shape."""


def equations(jaxpr: Any, skip: Callable[[Any], bool] = lambda _: False) -> Iterator[Any]:
    """Every equation of a traced program, those within its calls and loops too."""
    for equation in jaxpr.eqns:
        if not skip(equation):
            yield equation
            for inner in _programs_in(equation):
                yield from equations(inner, skip)


def _programs_in(equation: Any) -> list[Any]:
    return [x for x in jax.tree.leaves(equation.params) if hasattr(x, "eqns")]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    apply: Callable[[Any, list[Any]], Sequence[Any]],
    from_constant: Callable[[Any], Any] = lambda constant: constant,
) -> list[Any]:
    """Run a traced program with one's own rule for each equation, and return its outputs.

    Calls of other functions are followed, so custom rules for derivatives are lost. Of code that
    depends on the platform, the default is followed. A loop or a condition is one equation.

    Args:
        program: A jaxpr, with or without constants.
        inputs: One value for each input. Values may be of any kind that `apply` understands.
        apply: From an equation and the values of its operands to those of its results.
        from_constant: Makes such a value of a literal or a constant.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip(jaxpr.constvars, map(from_constant, constants), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [from_constant(v.val) if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        platforms = equation.params.get("branches_platforms") or ()
        if equation.primitive.name in _CALLS:
            results: Any = interpret(_programs_in(equation)[0], operands, apply, from_constant)
        elif None in platforms:
            branch = equation.params["branches"][platforms.index(None)]
            results = interpret(branch, operands[1:], apply, from_constant)
        else:
            results = apply(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def evaluate(equation: Any, operands: Sequence[Any]) -> list[Array]:
    """Apply the primitive of an equation as JAX would, and return a list of its results."""
    results = equation.primitive.bind(*operands, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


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

    def apply(equation: Any, operands: list[Array]) -> list[Array]:
        return evaluate(equation, _snapped(equation, operands, tolerance))

    def tied(argument: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
        outputs = interpret(traced, jax.tree.leaves(argument), apply)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, outputs))

    return tied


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
