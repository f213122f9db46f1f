"""Powers that are quick, and whose derivatives stay finite at zero.

Their derivatives are written out because XLA repeats cheap operations in every loop that
uses their result: a short formula that ends in a division is computed once.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mfjax.core.runtime import xla
from mfjax.core.runtime.tracing import Real

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_ONE_BITS = 1023 << 52
_WHOLE = 2.0**52  # added to this, a small whole number fills the lowest bits
_UNDERFLOW, _OVERFLOW = -709.0, 710.0  # at which the bits of 2^n are those of zero and infinity
_LEAST_NORMAL = math.log(np.finfo(np.float64).tiny)
_VAST = 1e300
_SERIES_REACH = 0.34  # just under log(2) / 2, up to which 13 terms of exp(y) - 1 are exact


def floor_of(x: Real) -> float:
    """The smallest number that four derivatives can divide by, in the precision of `x`."""
    return float(np.finfo(jnp.result_type(x, float)).tiny) ** 0.2


@jax.jit
def power(x: Real, exponent: Real) -> Array:
    """`x ** exponent`, constant below `floor_of(x)`.

    Write `x ** d` as `x * power(x, d - 1)`: it is then right at zero, with slope 1 if
    d = 1, and harmless where an integrator has overshot to -1e-20.
    """
    return _exp(exponent * _log(_at_least_floor(x)), 0)


@jax.jit
def log(x: Array) -> Array:
    """Constant below `floor_of(x)`."""
    return _log(_at_least_floor(x))


@jax.jit
def log1p(x: Array) -> Array:
    """For x from 0 to 1."""
    series = x * _polynomial(-x, [1 / n for n in range(1, 7)])
    return jnp.where(x < 2e-3, series, _log(1 + x))


@jax.jit
def expm1(x: Array) -> Array:
    return _exp(x, _SERIES_REACH) - (abs(x) >= _SERIES_REACH)


@jax.jit
def vectorised_log(x: Array) -> Array:
    """Compute `jnp.log` of any float64 by plain arithmetic, which a CPU does for a vector at once.

    It has no derivatives.
    """
    return _log_by_series(x, at_zero=-np.inf, at_infinity=np.inf)


@jax.jit
def vectorised_exp(y: Array) -> Array:
    """Compute `jnp.exp` of any float64. XLA's own takes ten times as long where it underflows."""
    underflows = y < _LEAST_NORMAL
    return jnp.where(underflows, 0, jnp.exp(jnp.where(underflows, 0, y)))


@jax.jit
def vectorised_power(x: Array, exponent: Array) -> Array:
    """Compute `x ** exponent` by way of `vectorised_log`, three times as fast as XLA does.

    The relative error is about one rounding, times the size of the result's logarithm.
    """
    # With finite stand-ins for infinite factors, their product is right where the other is 0.
    log = _log_by_series(abs(x), at_zero=-_VAST, at_infinity=_VAST)
    size = vectorised_exp(jnp.clip(exponent, -_VAST, _VAST) * log)
    # A negative number has only whole powers.
    is_whole, is_even = jnp.floor(exponent) == exponent, 2 * jnp.floor(exponent / 2) == exponent
    sign = jnp.where(is_even, 1, jnp.where(is_whole, -1, np.nan))
    return size * jnp.where(x < 0, sign, 1)


@jax.jit
def ratio(numerator: Real, denominator: Real) -> Array:
    """`numerator / denominator`, or 1 where the denominator is zero for all purposes."""
    vanishes = denominator < floor_of(denominator)
    return jnp.where(vanishes, 1, numerator) / jnp.where(vanishes, 1, denominator)


def geometric_sum(q: Real, d: Real) -> Array:
    """1 + q + ... + q^(d-1) = (q^d - 1) / (q - 1), for real d and without cancellation."""
    return _geometric_sum(q * 1.0, d * 1.0)  # an int has no tangent for the rule to use


@jax.custom_jvp
@jax.jit
def _geometric_sum(q: Real, d: Real) -> Array:
    q = _as_ratio(q)
    return jnp.where(q == 1, d, _rise_and_power(q, d)[0]) / jnp.where(q == 1, 1, q - 1)


@_geometric_sum.defjvp
@jax.jit
def _geometric_jvp(primals: tuple[Real, Real], tangents: tuple[Real, Real]) -> tuple[Array, Array]:
    q, d = _as_ratio(primals[0]), primals[1]
    total, last_term, log, u = _geometric_sum(*primals), _last_term(q, d), _log(q), q - 1
    # There the error of three terms of a series equals that of the cancellation.
    near = abs(d * u) < np.finfo(q.dtype).eps ** 0.25
    gap = jnp.where(near, 1, u)
    series = d * (d - 1) * (1 / 2 + (d - 2) * u * (1 / 3 + (d - 3) * u * (1 / 8)))
    by_q = jnp.where(near, series, d * last_term - total) / gap
    by_d = q * last_term * jnp.where(near, 1 - u * (1 / 2 - u * (1 / 3 - u * (1 / 4))), log) / gap
    return total, by_q * tangents[0] + by_d * tangents[1]


def _as_ratio(q: Real) -> Array:
    """Only rounding noise between two vanishing tails takes it far above 1."""
    return _at_least_floor(jnp.where(q > 2, 2, q))


@jax.jit
def _rise_and_power(q: Array, d: Real) -> tuple[Array, Array]:
    """q^d - 1 and q^d."""
    y = d * _log(q)
    either, is_small = _exp(y, _SERIES_REACH), abs(y) < _SERIES_REACH
    return jnp.where(is_small, either, either - 1), jnp.where(is_small, either + 1, either)


@jax.custom_jvp
def _last_term(q: Array, d: Real) -> Array:
    """q^(d-1), for the price of a division where q^d is known."""
    return _rise_and_power(q, d)[1] / q


@_last_term.defjvp
def _last_term_jvp(primals: tuple[Array, Real], tangents: tuple[Real, Real]) -> tuple[Array, Array]:
    (q, d), term = primals, _last_term(*primals)
    return term, term * ((d - 1) / q * tangents[0] + _log(q) * tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def _exp(y: Array, series_reach: float) -> Array:
    """exp(y); but exp(y) - 1 within `series_reach` of zero, so that one result serves for both.

    XLA's float64 `exp` takes twice as long as this: 2^n exp(r) with r near 0, by its series.
    """

    def series(r: Array) -> Array:
        return r * _polynomial(r, [1 / math.factorial(n) for n in range(1, 14)])

    is_small = abs(y) < series_reach if series_reach else False
    if not _by_series(y):
        return jnp.where(is_small, series(y), jnp.exp(y)) if series_reach else jnp.exp(y)
    y = jnp.where(y < _UNDERFLOW, _UNDERFLOW, jnp.where(y > _OVERFLOW, _OVERFLOW, y))
    n = jnp.floor(y * math.log2(math.e) + 0.5)
    scale = _from_bits(_bits(n + (_WHOLE + 1023)) << 52)
    value = scale * series(y - n * math.log(2)) + jnp.where(is_small, 0, scale)
    return xla.computed_once(value, n + 0.5)


@_exp.defjvp
def _exp_jvp(series_reach: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    value = _exp(*primals, series_reach)
    slope = value + (abs(*primals) < series_reach) if series_reach else value
    return value, slope * tangents[0]


def _at_least_floor(x: Real) -> Array:
    return jnp.where(x < floor_of(x), floor_of(x), x)


@jax.custom_jvp
@jax.jit
def _log(x: Array) -> Array:
    return _log_by_series(x) if _by_series(x) else jnp.log(x)


def _log_by_series(x: Array, at_zero: float | None = None, at_infinity: Real = None) -> Array:
    """The logarithm, to two units in the last place. Without those two, x must be positive.

    XLA's float64 `log` calls the C library once for each element, which also stops the
    loop around it from being vectorised. This one is plain arithmetic: x = 2^e m with
    m near 1, and log m = 2 artanh((m - 1) / (m + 1)) by its series.
    """
    biased = (_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52  # e + 1023
    m = _from_bits(_bits(x) - (biased << 52) + _ONE_BITS)
    z = (m - 1) / (m + 1)
    series = z * _polynomial(z * z, [2 / n for n in range(1, 20, 2)])
    e = _from_bits(biased | _bits(_WHOLE)) - (_WHOLE + 1023)
    log = e * math.log(2) + series
    if at_zero is None:
        return xla.computed_once(log, x)  # which also carries a NaN through
    log = jnp.where(x == np.inf, at_infinity, log)
    log = jnp.where(x > 0, log, jnp.where(x == 0, at_zero, np.nan))
    return xla.computed_once(log, m)


_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


def _by_series(x: Array) -> bool:
    return x.dtype == jnp.float64 and xla.TUNING and xla.large_batch.value


def _bits(x: Real) -> Array:
    return lax.bitcast_convert_type(x, jnp.uint64)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


def _polynomial(x: Array, coefficients: list[Real]) -> Real:
    """Estrin's scheme, whose short chains keep a processor busier than Horner's."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)]
    return _polynomial(x * x, pairs + coefficients[2 * len(pairs) :])
