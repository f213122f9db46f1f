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

from mfjax.models.base import Model
from mfjax.numerics.ode.explicit import step_with_error
from mfjax.numerics.ode.implicit import StructuredESDIRK, with_integrals
from mfjax.numerics.ode.sensitivity_control import Integration, solve_ode
from mfjax.numerics.ode.stepping import Course
from mfjax.runtime.closures import Closure
from mfjax.runtime.first_call import quick_to_compile
from mfjax.runtime.progress import tell_progress
from mfjax.runtime.tracing import PyTree, Real, epsilon, exact_products, ones_if_invalid
from mfjax.solvers.general.method import Method
from mfjax.solvers.general.newton import shifted_solver
from mfjax.solvers.general.refined_path import Expanded, centre_of, equations_of, observed
from mfjax.solvers.general.schedule import applied
from mfjax.solvers.result import Path, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of

# Two integrals follow the flat state: what a cut-off has lost, and the time for which the
# schedule was not valid.
_LOST, _INVALID = -2, -1

_ORDER = 5  # of Tsit5 and of Kvaerno5

# Of an implicit step of a user's model, which may not forget its errors as a farm does.
_DENSE_TOLERANCE = 2e-11

# Of a step with `servers`. The series itself is further off than this, up to 10,000 servers.
_CORRECTED_TOLERANCE = 1e-8


@partial(quick_to_compile, static_argnums=(0, 5, 6, 7))
@exact_products
def integrate(
    method: Method,
    given: Model,
    times: Array,
    start: PyTree,
    changes: Closure | None,
    stiff: bool,
    max_steps: int,
    shows_progress: bool,
    servers: Real | None = None,
) -> tuple[Path, Array]:
    """The path, and the time near which the schedule was not valid, or NaN.

    With `servers`, the start is `Expanded`.
    """
    valid = given.valid() & method.is_valid_state(centre_of(start))
    valid &= (jnp.diff(times, prepend=0) >= 0).all()
    model = ones_if_invalid(given, valid)
    start, stops = jax.tree.map(lambda x: jnp.where(valid, x, 0), (start, times))

    args, structure = jax.tree.flatten((model, changes))
    integrator = _Integrator(method, structure, stiff, max_steps, shows_progress)
    at_stops, finished, end, at_end = solve_ode(integrator, args, (start, stops))
    states, lost = jax.vmap(ravel_pytree(start)[1])(at_stops[:, :_LOST]), at_end[_LOST]
    end = lax.stop_gradient(end * integrator.unit(args)).astype(times.dtype)
    invalid_at = jnp.where(abs(at_end[_INVALID]) > 0, end, jnp.nan)

    def model_at(t: Array) -> tuple[Model, Array]:
        scheduled, is_valid = applied(model, changes, t)
        return method.at(scheduled, t), is_valid

    models, valid_at_times = lax.map(model_at, times)
    centres, deviations, last, trust = centre_of(states), None, None, first_of()
    if servers is None:
        values = jax.vmap(lambda now, x: summary(now, now.moments(x)))(models, states)
    else:
        servers = jnp.asarray(servers, times.dtype)
        values, states, deviations, last, trust = observed(method, models, states, servers)

    cut_off = jax.vmap(model.cut_off_loss)(centres)
    cut_short = cut_off is not None and lost > 10 * _tolerance(times) * cut_off[1].max()
    hold = jnp.all(jax.vmap(method.measures_hold)(models, centres))
    code = first_of(
        (~(valid & valid_at_times.all() & jnp.isnan(invalid_at)), Code.INVALID),
        (_overflows(method, start, lost), Code.TOO_FEW_LEVELS),
        (~finished, Code.OUT_OF_STEPS),
        (cut_short, Code.TOO_FEW_LEVELS),
        (~hold, Code.INHERITED_MEASURES),
    )
    code = first_failure(code, trust)
    values, states, deviations = Status(code, given).mask((values, states, deviations))
    path = Path(values, states, given, code, times, _deviations=deviations, _fluctuations=last)
    return path, invalid_at


@dataclasses.dataclass(frozen=True)
class _Integrator:
    """`args` are the leaves of a model and its schedule, and `rest` is the start and the times."""

    method: Method
    structure: Any
    stiff: bool
    max_steps: int
    shows_progress: bool

    def unit(self, args: list) -> Real:
        """Of time. It is the period, if there is one, so that slots begin at constant times."""
        slots = self.method.slots(self.structure.unflatten(args)[0])
        return 1 if slots is None else slots[0]

    def __call__(self, args: list, rest: tuple) -> Integration:
        start, times = rest[0], rest[1] / self.unit(args)
        flat, unravel = ravel_pytree(start)
        stops, (model, _) = lax.stop_gradient(times), self.structure.unflatten(args)

        slots = self.method.slots(model)
        equations = partial(equations_of, self.method, state=start)

        def model_at(t: Real, args: list) -> tuple[Model, Array]:
            """The last of `args` is the slot."""
            # Some stages lie beyond their step, and a schedule need not reach past the last time.
            t = jnp.where(t > stops[-1], stops[-1], t).astype(flat.dtype)
            now: Any
            given, schedule = self.structure.unflatten(args[:-1])
            now, valid = applied(given, schedule, t * self.unit(args[:-1]))
            return now if slots is None else now.in_slot(args[-1]), valid

        def field(t: Real, y: Array, args: list) -> Array:
            (now, valid), state = model_at(t, args), unravel(y[:_LOST])
            lost, _ = now.cut_off_loss(centre_of(state)) or (0, 0)
            rates, _ = ravel_pytree(equations(now).vector_field(state))
            return self.unit(args[:-1]) * jnp.hstack([rates, lost, ~valid], dtype=y.dtype)

        def solver_at(t: Real, y: Array, args: list, shift: Real) -> Callable[[Array], Array]:
            unit = self.unit(args[:-1])
            solve = shifted_solver(
                equations(model_at(t, args)[0]), unravel(y[:_LOST]), shift / unit
            )
            return with_integrals(lambda right: solve(right / unit), len(flat), shift)

        is_dense = self.stiff and not self.method.at(model, 0).has_jacobian_solver(centre_of(start))
        rtol = max(_DENSE_TOLERANCE, 10 * epsilon(times)) if is_dense else _tolerance(times)
        rtol = max(rtol, _CORRECTED_TOLERANCE * isinstance(start, Expanded))
        atol = lax.stop_gradient(rtol * self.method.negligible(centre_of(start)))

        @exact_products
        def step(has_tangents: bool, args: list, t0: Array, t1: Array, y: Array) -> tuple:
            args = [*args, 0 if slots is None else _slot_of_step(slots[1], t0, t1)]
            if not self.stiff:
                return step_with_error(lambda t, y: field(t, y, args), t0, t1, y)
            solver = StructuredESDIRK(diffrax.Kvaerno5(), solver_at, rtol, atol, has_tangents)
            return solver.step_with_error(field, t0, t1, y, args)

        course = Course(
            start=jnp.pad(flat, (0, 2)),
            stops=times,
            next_break=lambda t: jnp.inf if slots is None else _end_of_slot(slots[1], t),
            is_over=lambda y: (y[_INVALID] != 0) | _overflows(self.method, start, y[_LOST]),
            max_steps=self.max_steps,
        )

        def watch(t0: Array, t1: Array) -> None:
            if self.shows_progress:
                tell_progress(t0 / stops[-1], t1 / stops[-1])

        return Integration(step, _ORDER, course, len(flat), rtol, atol, _error_norm, watch)


def _slot_of_step(edges: np.ndarray, t0: Real, t1: Real) -> Array:
    return jnp.sum((t0 + t1) / 2 % 1 >= edges[1:-1], dtype=jnp.int32)


def _end_of_slot(edges: np.ndarray, t: Array) -> Array:
    """In periods. The last is 1 after a whole number, and so always later than t."""
    ends = jnp.floor(t) + edges[1:].astype(t.dtype)
    return jnp.where(ends > t, ends, jnp.inf).min()


def _overflows(method: Method, start: PyTree, lost: Array) -> Real:
    """Whether the cut-off has lost too much, whatever follows."""
    most = method.most_held(centre_of(start))
    return most is not None and lost > 10 * _tolerance(lost) * most


def _error_norm(error: Array) -> Array:
    """A step that met an invalid value is accepted, so that the integration ends there."""
    size = jnp.sqrt(jnp.mean(error[:_LOST] ** 2))
    return jnp.where((error[_INVALID] != 0) & jnp.isfinite(error).all(), 0, size)


def _tolerance(times: Array) -> float:
    """Relative, for each step. It leaves about seven digits along a path."""
    return max(1e-9, 10 * epsilon(times))
