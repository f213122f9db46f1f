"""The cycle of a modulated birth-death chain whose rates are constant within each segment.

Its equations are linear, so a step is a rational function of its generator: a Padé approximant of
the exponential, of degrees 2 and 4, which is of order 6 and L-stable (B. L. Ehle, 1973). In partial
fractions that takes two of the chain's own solves. A segment that settles takes one step.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.runtime.tracing import PyTree, Real, Signature, epsilon, taken
from mfjax.core.runtime.xla import one_kernel, read_at
from mfjax.numerics.ode.controllers import StopAt
from mfjax.numerics.ode.period_map import MOST_RECORDED, Linearisation, Record
from mfjax.numerics.ode.periodic_orbit import Linear, PeriodicSystem, find_orbit, values_on
from mfjax.numerics.ode.solvers import BySegment
from mfjax.numerics.probability.modulated import Rates

_SLOWEST = 1e-4  # of the rates, per period, that the preconditioner sees


def _partial_fractions(upper: int, lower: int) -> tuple[np.ndarray, np.ndarray]:
    """Poles p and weights w, with exp(z) about the real part of Σ w / (p - z)."""

    def polynomial(degree: int, sign: int) -> Any:
        terms = (math.comb(degree, k) / math.perm(upper + lower, k) for k in range(degree + 1))
        return np.polynomial.Polynomial([x * sign**k for k, x in enumerate(terms)])

    numerator, denominator = polynomial(upper, 1), polynomial(lower, -1)
    poles = np.array([pole for pole in denominator.roots() if pole.imag > 0])
    return poles, -2 * numerator(poles) / denominator.deriv()(poles)


# The last is of degrees 0 and 2, for the estimate of the error.
_POLES, _WEIGHTS = map(np.concat, zip(*map(_partial_fractions, (2, 0), (4, 2)), strict=True))


def _advanced(rates: Rates, y: Array, length: Array) -> tuple[Array, Array]:
    """The chances and their integrals after a step; and the error of the former."""
    law, integrals = y.reshape(2, *rates.up.shape)
    poles, weights = (x.astype(jnp.result_type(y, 1j)) for x in (_POLES, _WEIGHTS))
    times = rates.occupation(law, poles / length)
    ends, sums = (times * weights).real / length, (times * (weights / poles)).real
    end = ends[..., 0] + ends[..., 1]
    return jnp.stack([end, integrals + sums[..., 0] + sums[..., 1]]).ravel(), end - ends[..., 2]


class _Pade(diffrax.AbstractAdaptiveSolver):
    """`args` are the flat rates of all segments, and the number of one."""

    rates_of: Callable[[Array], Rates]

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 3  # of the estimate

    def func(self, terms: Any, t0: Real, y0: Array, args: PyTree) -> Array:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Real, t1: Real, y0: Array, args: PyTree) -> None:
        return None

    def step(self, terms: Any, t0: Real, t1: Real, y0: Array, args: list, *_: Any) -> tuple:  # type: ignore[override]
        y1, error = one_kernel(_advanced)(self.rates_of(read_at(*args)), y0, t1 - t0)
        error = jnp.pad(error.ravel(), (0, error.size))
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


@dataclasses.dataclass(frozen=True)
class _Chain(PeriodicSystem):
    """What is `negligible` is also the sum of a step's errors. `precision` is of the start."""

    like: Signature
    precision: float

    def rates(self, local: Array, x: Array) -> tuple[Array, Array]:
        rates = self.like.unravel(local)
        return rates.change(x.reshape(rates.up.shape)).ravel(), x

    def solver(self, local: Array, x: Array, shift: Real) -> Linear:
        rates, discount = self.like.unravel(local), jnp.full(1, shift + _SLOWEST, x.dtype)

        def solve(right: Array) -> Array:
            times = rates.occupation(right.reshape(rates.up.shape), discount).ravel()
            return x * times.sum() - times  # which is free of rounding in the total

        return jax.linearize(solve, x)[1]

    def mean_solver(self, args: Array, x: Array, shift: Real) -> Linear:
        shares = np.diff(np.take(self.stops, self.edges)).astype(x.dtype)
        return self.solver(shares @ args, x, shift)

    def admissible(self, x: Array) -> Array:
        return x / x.sum()

    def centred(self, x: Array, cotangent: Array) -> Array:
        return cotangent - x @ cotangent  # the chances x have a sum of 1

    def accuracy(self, like: Array) -> float:
        return max(self.precision, 1e3 * epsilon(like))

    def integrate(self, args: Array, x: Array, negligible: Array) -> Record:
        """Only the stops are kept, since most cycles are never differentiated."""
        return self._solved(
            args, x, negligible, diffrax.SaveAt(ts=jnp.asarray(self.stops, x.dtype))
        )

    def in_steps(self, period: Linearisation) -> Linearisation:
        start = jnp.split(period.record.values[0], 2)[0]
        saveat = diffrax.SaveAt(t0=True, steps=True)
        return period._replace(record=self._solved(period.args, start, period.negligible, saveat))

    def _solved(self, args: Array, x: Array, tolerance: Array, saveat: diffrax.SaveAt) -> Record:
        stops, y = np.array(self.stops, x.dtype), jnp.pad(x, (0, len(x)))
        begins = stops[list(self.edges[1:-1])]
        controller = diffrax.PIDController(0, tolerance, norm=lambda error: abs(error).sum())
        most_steps = 4096 + 64 * len(stops)
        solution = diffrax.diffeqsolve(
            self._term(len(x)),
            BySegment(
                _Pade(self.like.unravel), lambda t0, _: jnp.sum(t0 >= begins, dtype=jnp.int32)
            ),
            t0=jnp.zeros((), x.dtype),
            t1=jnp.ones((), x.dtype),
            dt0=None,
            y0=y,
            args=[args, jnp.int32(0)],
            saveat=saveat,
            stepsize_controller=StopAt(controller, stops[1], jnp.asarray(stops[1:])),
            adjoint=diffrax.ForwardMode(),
            max_steps=min(most_steps, max(MOST_RECORDED // 4 // len(y), most_steps // 16)),
            throw=False,
        )
        return Record.of(solution, stops)

    def _step(self, size: int, length: Array, negligible: Array, local: Array, y: Array) -> Array:
        return _advanced(self.like.unravel(local), y, length)[0]


def cycle(
    rates: Rates, stops: np.ndarray, edges: np.ndarray, tolerance: Real, precision: float
) -> tuple[Array, Array, Array]:
    """The law at each of the `stops`, its mean in each segment, and whether those were found.

    The rates are per period, with the segments on axis 0. `edges` are positions among the stops.
    """
    shares, shape = np.diff(stops[edges]).astype(rates.up.dtype), rates.up.shape[1:]
    like = Signature.of(taken(rates, 0))
    system = _Chain(tuple(stops.tolist()), tuple(edges.tolist()), False, like, precision)
    args = jax.vmap(lambda segment: ravel_pytree(segment)[0])(rates)

    # If the last segment settles, its law is the start, and one period shows that.
    frozen = lax.stop_gradient(args)
    stationary = partial(lax.map, lambda x: like.unravel(x).stationary())
    last, mean = stationary(jnp.stack([frozen[-1], shares @ frozen]))
    lag = abs(last.sum(0).cumsum() - mean.sum(0).cumsum()).sum()
    is_quick = lag < shares[-1] * lax.stop_gradient(rates.down[-1] * mean).sum() / 100
    start = jnp.where(is_quick & (last[:, -1].sum() <= mean[:, -1].sum() + precision), last, mean)

    negligible = jnp.maximum(tolerance, 1e3 * epsilon(args)).astype(args.dtype)
    orbit = find_orbit(system, frozen, start.ravel(), negligible, True, True)
    laws, integrals = values_on(system, args, orbit).reshape(-1, 2, *shape).swapaxes(0, 1)
    return laws, jnp.diff(integrals[edges], axis=0) / shares[:, None, None], orbit.converged
