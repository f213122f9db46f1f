"""The cycle that a periodic model settles into, and the result that holds it."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.display import Table, show
from mfjax.core.model import Model
from mfjax.core.public import public
from mfjax.core.result import Equilibrium, Path, measure_tables, with_unit
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, Signature, epsilon, ones_if_invalid, taken
from mfjax.core.runtime.undefined import without_derivatives
from mfjax.core.status import Code, Status, first_of
from mfjax.meanfield.conserved import Conservation, common_laws, motions_of_all
from mfjax.meanfield.flat import shifted_solver
from mfjax.meanfield.leaks import Dynamics, find_leaks
from mfjax.meanfield.newton import System
from mfjax.meanfield.strategies import Method
from mfjax.numerics.linear.dense import inverse_of, shifted
from mfjax.numerics.linear.lyapunov import is_stable
from mfjax.numerics.ode.period_map import tolerance
from mfjax.numerics.ode.periodic_orbit import PeriodicSystem, find_orbit, monodromy, values_on

_PATH_INTERVALS = 120  # in a period, and at least one in each segment


class Grid(NamedTuple):
    """The points of a cycle's path. A segment has both its ends, since measures can jump there.

    Attributes:
        stops: The distinct times, as shares of the period.
        edges: The positions among those at which a segment begins or ends.
        rows: For each point, the position of its time.
        segments: For each point, its segment.
    """

    stops: np.ndarray
    edges: np.ndarray
    rows: np.ndarray
    segments: np.ndarray

    @classmethod
    def of(cls, model: Any) -> "Grid":
        bounds = model.segments.edges
        counts = np.ceil(np.diff(bounds) * _PATH_INTERVALS - 1e-9).astype(int)
        edges = np.append(0, counts.cumsum())
        segments = np.repeat(np.arange(len(counts)), counts + 1)
        stops = np.interp(np.arange(edges[-1] + 1), edges, bounds)
        return cls(stops, edges, np.arange(len(segments)) - segments, segments)

    def times(self, period: Array) -> Array:
        """A segment ends a few roundings before the next begins."""
        is_end = np.append(np.diff(self.segments) > 0, False)
        shares = self.stops[self.rows] * (1 - 8 * epsilon(period) * is_end)
        return period * shares.astype(period.dtype)

    @property
    def cases(self) -> np.ndarray:
        """The segment of each point of the path, and then each segment once, for its average."""
        return np.append(self.segments, np.arange(len(self.edges) - 1))

    def split(self, by_case: PyTree) -> tuple[PyTree, PyTree]:
        """Into the points and the segments."""
        count = len(self.segments)
        return taken(by_case, slice(count)), taken(by_case, slice(count, None))


class Cycle(NamedTuple):
    """For each of the grid's `cases`, the state and its moments; and a status."""

    states: PyTree
    moments: PyTree
    code: Array


@public
class PeriodicEquilibrium(Equilibrium):
    """The cycle of a `Periodic`. Its measures, its state and its tails are averages over a period.

    Attributes:
        path: The cycle itself, from time 0 to the period, at about 120 times. Each segment has a
            time at both of its ends, since a measure can jump there.
    """

    path: Path = None  # type: ignore[assignment]
    _by_slot: OrderedDict[str, Array] = None  # type: ignore[assignment]
    _load: Array | None = None

    @property
    def by_slot(self) -> dict[str, Array]:
        """Each measure, averaged over each stretch of the period in which no parameter changes."""
        return dict(self._by_slot)

    def with_cycle(self, grid: Grid, states: PyTree, values: OrderedDict[str, Array]) -> Self:
        """With the states and the measures of the grid's `cases`."""
        model: Any = self.model
        on_path, (_, by_segment) = grid.split(Status(self.code, model).mask((states, values)))
        path = Path(on_path[1], on_path[0], model, self.code, grid.times(model.period))
        return dataclasses.replace(self, path=path, _by_slot=by_segment)

    def enforced(self) -> Self:
        parts = self.values, self.state, self.path.values, self._by_slot
        values, state, on_path, by_segment = self.status.enforce(parts)
        path = dataclasses.replace(self.path, values=on_path)
        return dataclasses.replace(self, values=values, state=state, path=path, _by_slot=by_segment)

    def blocks(self) -> list[str | Table]:
        def cells(name: str) -> list:
            along = np.asarray(self.path.values[name])
            parts = self.values[name], along.min(-1), along.max(-1)
            return [with_unit(self.model, name, part, like=parts[0]) for part in parts]

        period = show(with_unit(self.model, "period", self.model.period))
        rows = [[name, *cells(name)] for name in self.measures]
        _, *by_class = measure_tables(self.measures, self.by_class, self.model)
        table = Table([f"over a period of {period}", "mean", "least", "most"], rows)
        return [*self.status.remarks(), table, *by_class]


class _Segment(NamedTuple):
    """All that one segment's equations need."""

    model: Model
    period: Array
    laws: Conservation | None
    start: PyTree  # which sets the conserved totals; None if there are none


@dataclasses.dataclass(frozen=True)
class _System(PeriodicSystem):
    """The integrals are of the state, and of the moments unless those are linear in it."""

    method: Method
    segment: Signature
    state: Signature
    has_linear_moments: bool

    def rates(self, local: Array, x: Array) -> tuple[Array, Array]:
        segment, state = self.segment.unravel(local), self.state.unravel(x)
        start = state if segment.laws is None else segment.start
        rates = segment.period * System(segment.model, start, segment.laws).field(x)
        if self.has_linear_moments:
            return rates, x
        # On the way to the cycle, a measure may be 0/0.
        moments, _ = ravel_pytree(_moments(segment.model, state))
        return rates, jnp.concat([x, jnp.where(jnp.isfinite(moments), moments, 0)])

    def solver(self, local: Array, x: Array, shift: Real) -> Callable[[Array], Array]:
        return self._solver(local[None], np.ones(1), x, shift)

    def mean_solver(self, args: Array, x: Array, shift: Real) -> Callable[[Array], Array]:
        return self._solver(args, np.diff(np.take(self.stops, self.edges)), x, shift)

    def _solver(self, args: Array, shares: np.ndarray, x: Array, shift: Real) -> Callable:
        """A model's own solver is given the mean of the parameters."""
        shares = shares.astype(x.dtype)
        segment = self.segment.unravel(shares @ args)
        if segment.laws is None and segment.model.has_jacobian_solver(self.state.unravel(x)):
            solve = shifted_solver(segment.model, self.state.unravel(x), shift / segment.period)
            return lambda right: solve(right / segment.period)
        jacobian = jax.jacfwd(lambda x: shares @ jax.vmap(self.rates, (0, None))(args, x)[0])(x)
        return inverse_of(shifted(jacobian, shift))

    def admissible(self, x: Array) -> Array:
        return ravel_pytree(self.method.states.nearest_valid(self.state.unravel(x)))[0]


def cycle_of(
    method: Method, given: Any, start: PyTree, is_near: bool, is_stiff: bool, should_solve: Real
) -> Cycle:
    """`given` is a `Periodic`. The other arguments are as for `find_orbit`."""
    is_valid, grid = given.valid(), Grid.of(given)
    model = ones_if_invalid(given, is_valid)
    stacked, flat = model.stacked(), ravel_pytree(start)[0]
    laws = common_laws(model.model, stacked, start)
    shared = model.period, laws, None if laws is None else start
    args = jax.vmap(lambda segment: ravel_pytree(_Segment(segment, *shared))[0])(stacked)
    system = _System(
        tuple(grid.stops.tolist()),
        tuple(grid.edges.tolist()),
        is_stiff,
        method,
        Signature.of(_Segment(jax.eval_shape(lambda: model.model), *shared)),
        Signature.of(start),
        method.measures.are_linear(model.model),
    )
    negligible = jnp.asarray(method.states.negligible(start), flat.dtype)
    orbit = _find_orbit(
        system, *lax.stop_gradient((args, flat, negligible)), is_near, should_solve & is_valid
    )
    on_orbit = values_on(system, args, orbit)
    if laws is not None:
        leaks = find_leaks(model, partial(_dynamics, lax.stop_gradient(start)))
        on_orbit = without_derivatives(on_orbit, model, where=leaks)
    states, integrals = jnp.split(on_orbit, [len(flat)], axis=1)
    means = (
        jnp.diff(integrals[grid.edges], axis=0) / model.segments.shares.astype(flat.dtype)[:, None]
    )

    by_case = jax.vmap(system.state.unravel)(jnp.vstack([states[grid.rows], means[:, : len(flat)]]))
    moments = jax.vmap(_moments)(taken(stacked, grid.cases), by_case)
    if not system.has_linear_moments:
        on_path, of_means = grid.split(moments)
        like = Signature.of(taken(of_means, 0))
        of_segments = jax.vmap(like.unravel)(means[:, len(flat) :])
        # What is not finite on the cycle has no mean.
        moments = jax.tree.map(lambda x, y: jnp.concat([x, y + 0 * x.sum(0)]), on_path, of_segments)

    frozen: Any = lax.stop_gradient((states, laws, flat))
    code = first_of(
        (~is_valid, Code.INVALID),
        (~orbit.period.record.finished, Code.OUT_OF_STEPS),
        (~orbit.converged, Code.NOT_SETTLED),
        (laws is not None and _leaks(*frozen), Code.NOT_CONSERVED),
        (not model.model.has_one_attractor() and _repels(system, orbit), Code.UNSTABLE_POINT),
    )
    return Cycle(by_case, moments, code)


_find_orbit = program(find_orbit, static_argnums=(0, 4))


def _dynamics(start: PyTree, model: Any) -> Dynamics:
    """Collect the laws and the motions of all segments of a `Periodic`."""
    stacked = model.stacked()
    laws: Any = common_laws(model.model, stacked, start)
    return Dynamics(laws, motions_of_all(stacked, start), jnp.zeros_like(laws.rates))


def _moments(model: Model, state: PyTree) -> PyTree:
    dtype = jax.tree.leaves(state)[0].dtype
    moments = model.moments(state)
    moments = OrderedDict(moments) if isinstance(moments, dict) else moments  # JAX would sort it
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), moments)


def _leaks(states: Array, laws: Conservation, start: Array) -> Array:
    """Whether the cycle was held to a total that the model's own field does not conserve."""
    excess = jax.vmap(laws.excess)(states - start)
    return (
        abs(excess) > laws.bound(10 * tolerance(start) * (abs(states).max(0) + abs(start)))
    ).any()


def _repels(system: _System, orbit: Any) -> Array:
    """The Cayley transform takes the inside of the unit circle to the left half plane."""
    matrix = monodromy(system, orbit)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return ~is_stable(jnp.linalg.solve(matrix + identity, matrix - identity))
