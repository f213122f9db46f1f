"""Powers that are quick, and whose derivatives stay finite at zero.

Their derivatives are written out because XLA repeats cheap operations in every loop that
uses their result: a short formula that ends in a division is computed once.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.numerics import xla
from mfjax.numerics.tracing import Real

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SERIES_REACH = 0.1  # below this, nine terms of exp(y) - 1 are exact to rounding


def floor_of(x: Real) -> float:
    """The smallest number that four derivatives can divide by, in the precision of `x`."""
    return float(np.finfo(jnp.result_type(x, float)).tiny) ** 0.2


@jax.jit
def power(x: Real, exponent: Real) -> Array:
    """`x ** exponent`, constant below `floor_of(x)`.

    Write `x ** d` as `x * power(x, d - 1)`: it is then right at zero, with slope 1 if
    d = 1, and harmless where an integrator has overshot to -1e-20.
    """
    return jnp.exp(exponent * _log(_at_least_floor(x)))


@jax.jit
def ratio(numerator: Real, denominator: Real) -> Array:
    """`numerator / denominator`, or 1 where the denominator is zero for all purposes."""
    vanishes = denominator < floor_of(denominator)
    return jnp.where(vanishes, 1, numerator) / jnp.where(vanishes, 1, denominator)


def geometric_sum(q: Real, d: Real) -> Array:
    """1 + q + ... + q^(d-1) = (q^d - 1) / (q - 1), for real d and without cancellation."""
    return _geometric_sum(q * 1.0, d * 1.0)  # an int has no tangent for the rule to use


@jax.custom_jvp
def _geometric_sum(q: Real, d: Real) -> Array:
    return _geometric_parts(q, d)[0]


@_geometric_sum.defjvp
@jax.jit
def _geometric_jvp(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Array, Array]:
    d = primals[1]
    total = _geometric_sum(*primals)
    _, q, last_term, log = _geometric_parts(*primals)
    u = q - 1
    # There the error of three terms of a series equals that of the cancellation.
    near = abs(d * u) < np.finfo(q.dtype).eps ** 0.25
    gap = jnp.where(near, 1, u)
    series = d * (d - 1) * (1 / 2 + (d - 2) * u * (1 / 3 + (d - 3) * u * (1 / 8)))
    by_q = jnp.where(near, series, d * last_term - total) / gap
    by_d = q * last_term * jnp.where(near, 1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4))), log) / gap
    return total, by_q * tangents[0] + by_d * tangents[1]


@jax.jit
def _geometric_parts(q: Real, d: Real) -> tuple[Array, Array, Array, Array]:
    # Only rounding noise between two vanishing tails takes q far above 1.
    q = _at_least_floor(jnp.where(q > 2, 2, q))
    log = _log(q)
    last_term = jnp.exp((d - 1) * log)
    y = d * log
    series = y * _polynomial(y, [1 / math.factorial(n) for n in range(1, 10)])
    rise = jnp.where(abs(y) < _SERIES_REACH, series, q * last_term - 1)
    total = jnp.where(q == 1, d, rise) / jnp.where(q == 1, 1, q - 1)
    return total, q, last_term, log


def _at_least_floor(x: Real) -> Array:
    return jnp.where(x < floor_of(x), floor_of(x), x)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    """The logarithm of a normal, positive number, to two units in the last place.

    XLA's float64 `log` calls the C library once for each element, which also stops the
    loop around it from being vectorised. This one is plain arithmetic: x = 2^e m with
    m near 1, and log m = 2 artanh((m - 1) / (m + 1)) by its series.
    """
    if x.dtype != jnp.float64 or not xla.TUNING:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    e = (bits - _ROOT_HALF_BITS) >> 52
    m = lax.bitcast_convert_type(bits - (e << 52), jnp.float64)
    z = (m - 1) / (m + 1)
    series = z * _polynomial(z * z, [2 / n for n in range(1, 20, 2)])
    log = e.astype(jnp.int32).astype(x.dtype) * math.log(2) + series
    return xla.computed_once(log, x)  # which also carries a NaN through


_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


def _polynomial(x: Array, coefficients: list[Real]) -> Real:
    """Estrin's scheme, whose short chains keep a processor busier than Horner's."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _polynomial(x * x, pairs + coefficients[2 * len(pairs) :])
