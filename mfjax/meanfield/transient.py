"""The compiled part of `trajectory`: one integration, at one depth, with one method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from mfjax.core.model import Model
from mfjax.core.result import Path, summary
from mfjax.core.runtime.closures import Closure
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.rare import only_where
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, exact_products, ones_if_invalid
from mfjax.core.status import Code, Status, first_failure, first_of
from mfjax.meanfield.discontinuity import is_at_a_jump
from mfjax.meanfield.flat import shifted_solver
from mfjax.meanfield.integrator import Integrator
from mfjax.meanfield.refined_path import Expanded, centre_of, equations_of, observed
from mfjax.meanfield.schedule import applied
from mfjax.meanfield.strategies import Method
from mfjax.numerics.ode.implicit import with_integrals
from mfjax.numerics.ode.progress import ReportingMeter
from mfjax.numerics.ode.solve import ODE, solve_ode
from mfjax.numerics.ode.solvers import BySegment

# Two integrals follow the flat state: what a cut-off has lost, and the time for which the
# schedule was not valid.
_LOST, _INVALID = -2, -1

_FIRST_STEP = 1e-8  # of the whole time

# Of an implicit step of a user's model, which may not forget its errors as a farm does.
_DENSE_TOLERANCE = 2e-11

# Of a step with `servers`. The series itself is further off than this, up to 10,000 servers.
_CORRECTED_TOLERANCE = 1e-8


@partial(program, static_argnums=(0, 6, 7, 8))
@exact_products
def integrate(
    method: Method,
    given: Model,
    times: Array,
    start: PyTree,
    changes: Closure | None,
    integrator: Integrator,
    stiff: bool,
    max_steps: int,
    shows_progress: bool,
    servers: Real | None = None,
) -> tuple[Path, Array]:
    """The path, and the time near which the schedule was not valid, or NaN.

    With `servers`, the start is `Expanded`.
    """
    valid = given.valid() & method.states.is_valid(centre_of(start))
    valid &= (jnp.diff(times, prepend=0) >= 0).all()
    model = ones_if_invalid(given, valid)
    start, stops = jax.tree.map(lambda x: jnp.where(valid, x, 0), (start, times))

    args, structure = jax.tree.flatten((model, changes))
    problem = _Problem(method, structure, stiff, max_steps, shows_progress)
    rest, adjoint = (start, stops, integrator), integrator.choices.adjoint
    at_stops, finished, end, at_end = solve_ode(problem, [*args, jnp.int32(0)], rest, adjoint)
    states, lost = jax.vmap(ravel_pytree(start)[1])(at_stops[:, :_LOST]), at_end[_LOST]
    invalid_at = jnp.where(abs(at_end[_INVALID]) > 0, end, jnp.nan)

    def model_at(t: Array) -> tuple[Model, Array]:
        scheduled, is_valid = applied(model, changes, t)
        return method.clock.at(scheduled, t), is_valid

    last_state = centre_of(ravel_pytree(start)[1](at_end[:_LOST]))
    scale = abs(ravel_pytree(centre_of(start))[0]).max()
    stalled = lax.stop_gradient((model_at(end.astype(times.dtype))[0], last_state, scale))
    models, valid_at_times = lax.map(model_at, times)
    centres, deviations, last, trust = centre_of(states), None, None, first_of()
    if servers is None:
        values = jax.vmap(lambda now, x: summary(now, now.moments(x)))(models, states)
    else:
        servers = jnp.asarray(servers, times.dtype)
        values, states, deviations, last, trust = observed(method, models, states, servers)

    cut_off = jax.vmap(model.cut_off_loss)(centres)
    cut_short = cut_off is not None and lost > 10 * _tolerance(times) * cut_off[1].max()
    hold = jnp.all(
        jax.vmap(lambda now, x: method.measures.hold(method.dynamics(now), x))(models, centres)
    )
    code = first_of(
        (~(valid & valid_at_times.all() & jnp.isnan(invalid_at)), Code.INVALID),
        (_overflows(method, start, lost), Code.TOO_FEW_LEVELS),
        (only_where(~finished, is_at_a_jump, *stalled), Code.DISCONTINUOUS),
        (~finished, Code.OUT_OF_STEPS),
        (cut_short, Code.TOO_FEW_LEVELS),
        (~hold, Code.INHERITED_MEASURES),
    )
    code = first_failure(code, trust)
    values, states, deviations = Status(code, given).mask((values, states, deviations))
    path = Path(values, states, given, code, times, _deviations=deviations, _fluctuations=last)
    return path, invalid_at


@dataclasses.dataclass(frozen=True)
class _Problem:
    """`args` are the leaves of a model and its schedule, and then the number of a segment."""

    method: Method
    structure: Any
    stiff: bool
    max_steps: int
    shows_progress: bool

    def _stretch(self, args: list) -> Real:
        """1, with the derivatives of a change in the period. Segments then begin at fixed times."""
        if (segments := self.method.clock.segments(self.structure.unflatten(args[:-1])[0])) is None:
            return 1
        period = lax.stop_gradient(segments[0])
        return 1 + (segments[0] - period) / period

    def __call__(self, args: list, rest: tuple) -> ODE:
        start, times, choices = (
            rest[0],
            rest[1] / self._stretch(args),
            lax.stop_gradient(rest[2]).choices,
        )
        (flat, unravel), stops = ravel_pytree(start), lax.stop_gradient(times)
        model, _ = self.structure.unflatten(lax.stop_gradient(args[:-1]))
        segments = self.method.clock.segments(model)
        equations = partial(equations_of, self.method, state=start)

        def model_at(last: Array, t: Real, args: list) -> tuple[Model, Array]:
            # Some stages lie beyond their step, and a schedule need not reach past the last time.
            t = jnp.where(t > last, last, t).astype(flat.dtype)
            now: Any
            given, schedule = self.structure.unflatten(args[:-1])
            now, valid = applied(given, schedule, t * self._stretch(args))
            return now if segments is None else now.in_segment(args[-1]), valid

        @jax.jit  # diffrax traces a step several times
        @exact_products
        def field(last: Array, t: Real, y: Array, args: list) -> Array:
            (now, valid), state = model_at(last, t, args), unravel(y[:_LOST])
            lost, _ = now.cut_off_loss(centre_of(state)) or (0, 0)
            rates, _ = ravel_pytree(equations(now).vector_field(state))
            return self._stretch(args) * jnp.hstack([rates, lost, ~valid], dtype=y.dtype)

        def solver_at(t: Real, y: Array, args: list, shift: Real) -> Callable[[Array], Array]:
            solve = shifted_solver(
                equations(model_at(stops[-1], t, args)[0]), unravel(y[:_LOST]), shift
            )
            return with_integrals(solve, len(flat), shift)

        def has_failed(t: Real, y: Array, args: list, **_: Any) -> Array:
            return (y[_INVALID] != 0) | _overflows(self.method, start, y[_LOST])

        is_dense = self.stiff and not self.method.clock.at(model, 0).has_jacobian_solver(
            centre_of(start)
        )
        rtol = max(_DENSE_TOLERANCE, 10 * epsilon(times)) if is_dense else _tolerance(times)
        rtol = max(rtol, _CORRECTED_TOLERANCE * isinstance(start, Expanded))
        atol = lax.stop_gradient(rtol * self.method.states.negligible(centre_of(start)))
        default = diffrax.Kvaerno5() if self.stiff else diffrax.Tsit5()
        solver = choices.method(default, solver_at, *choices.tolerances(rtol, atol))
        controller = diffrax.PIDController(rtol, atol, norm=_error_norm)
        return ODE(
            diffrax.ODETerm(Partial(field, stops[-1])),
            solver if segments is None else BySegment(solver, Partial(_segment_of_step, *segments)),
            choices.controller(controller, _FIRST_STEP * stops[-1], stops, *(segments or ())),
            diffrax.Event(has_failed),
            ReportingMeter() if self.shows_progress else diffrax.NoProgressMeter(),
            self.max_steps,
            y0=jnp.pad(flat, (0, 2)),
            ts=times,
            size=len(flat),
        )


def _segment_of_step(period: Real, edges: np.ndarray, t0: Real, t1: Real) -> Array:
    """On the way back, diffrax has minus the time."""
    return jnp.sum(abs(t0 + t1) / 2 / period % 1 >= edges[1:-1], dtype=jnp.int32)


def _overflows(method: Method, start: PyTree, lost: Array) -> Real:
    """Whether the cut-off has lost too much, whatever follows."""
    most = method.cut_off.most_held(centre_of(start))
    return most is not None and lost > 10 * _tolerance(lost) * most


def _error_norm(error: PyTree) -> Array:
    """A step that met an invalid value is accepted, so that the integration ends there."""
    if not isinstance(error, jax.Array):  # on the way back, with the adjoint beside the state
        return jnp.sqrt(jnp.mean(ravel_pytree(error)[0] ** 2))
    size = jnp.sqrt(jnp.mean(error[:_LOST] ** 2))
    return jnp.where((error[_INVALID] != 0) & jnp.isfinite(error).all(), 0, size)


def _tolerance(times: Array) -> float:
    """Relative, for each step. It leaves about seven digits along a path."""
    return max(1e-9, 10 * epsilon(times))
