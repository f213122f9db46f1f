"""The divided difference of a power, H = (a^d - b^d) / (a - b), and its derivatives.

Automatic derivatives of its formula are the quickest to run. But from the third on they take
minutes to compile, and cancel. So within `many_derivatives` they come from an integral instead,
with y = b + t (a - b) and m = i + j:

    ∂^m H / ∂a^i ∂b^j = d (d - 1) ... (d - m) ∫ t^i (1 - t)^j y^(d - 1 - m) dt,  from 0 to 1
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from mfjax.core.runtime.tracing import Real, epsilon, many_derivatives
from mfjax.numerics.special.elementary import floor_of, geometric_sum, power, ratio

_NODES = 64  # in log y, over which the integrand varies by up to exp(46 d)


def divided_power(a: Real, b: Real, d: Real) -> Array:
    """For 0 ≤ b ≤ a. It is smooth where the two meet."""
    if not many_derivatives.value:
        return _formula(a, b, d)
    dtype = jnp.result_type(a, b, d, float)
    return _partials(0, *jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in (a, b, d))))[0]


def _formula(a: Real, b: Real, d: Real) -> Array:
    return power(a, d - 1) * geometric_sum(ratio(b, a), d)


@functools.partial(jax.jit, static_argnums=0)
def _integrals(order: int, a: Array, b: Array, d: Array) -> Array:
    """All derivatives of this order in a and b, along a first axis for i."""
    floor = max(epsilon(a) ** 1.25, 10 * floor_of(a))
    a, b = (jnp.where(x < floor, floor, x)[..., None] for x in (a, b))
    nodes, weights = (x.astype(a.dtype) / 2 for x in np.polynomial.legendre.leggauss(_NODES))
    span = jnp.log(b / a)
    span = jnp.where(span == 0, span - epsilon(a), span)
    logs = span * (nodes + 0.5)  # of y / a
    rest = jnp.expm1(logs) / jnp.expm1(span)  # 1 - t
    dt = weights * span / jnp.expm1(span)  # over y / a
    powers = jnp.exp((d[..., None] - order) * (jnp.log(a) + logs)) / a
    kernels = jnp.stack([(1 - rest) ** i * rest ** (order - i) for i in range(order + 1)])
    return math.prod(d - k for k in range(order + 1)) * (kernels * (powers * dt)).sum(-1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _partials(order: int, a: Array, b: Array, d: Array) -> Array:
    return _integrals(order, a, b, d) if order else _formula(a, b, d)[None]


@functools.partial(_partials.defjvp, symbolic_zeros=True)
def _partials_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, b, d), (da, db, dd) = primals, tangents
    higher, changes = _partials(order + 1, a, b, d), []
    if not isinstance(da, SymbolicZero):
        changes.append(higher[1:] * da)
    if not isinstance(db, SymbolicZero):
        changes.append(higher[:-1] * db)
    if not isinstance(dd, SymbolicZero):
        _, by_d = jax.jvp(lambda d: _integrals(order, a, b, d), (d,), (jnp.ones_like(d),))
        changes.append(by_d * dd)
    return _partials(order, a, b, d), sum(changes[1:], changes[0])
