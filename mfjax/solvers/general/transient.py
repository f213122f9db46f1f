"""The compiled part of `trajectory`: one integration, at one depth, with one method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.models.base import Model
from mfjax.numerics.closures import Closure
from mfjax.numerics.progress import Meter
from mfjax.numerics.sensitivity_control import Wrap, with_controlled_derivatives
from mfjax.numerics.stiff import Stiff
from mfjax.numerics.structured import StructuredESDIRK
from mfjax.numerics.tracing import PyTree, Real, epsilon, exact_products
from mfjax.numerics.wrapped_solvers import BySlot
from mfjax.solvers.general.method import Method
from mfjax.solvers.general.newton import flat_solver
from mfjax.solvers.general.refined_path import Expanded, centre_of, equations_of, observed
from mfjax.solvers.general.schedule import applied
from mfjax.solvers.result import Path, summary
from mfjax.solvers.status import Code, Status, first_failure, first_of

# Two integrals follow the flat state: what a cut-off has lost, and the time for which the
# schedule was not valid.
_LOST, _INVALID = -2, -1

# Steps that were found beforehand meet the tolerance. Checking them against a looser one keeps
# rounding from splitting them, and still rejects one whose implicit stages do not converge.
_LOOSER = 1000

# Of a step with `servers`. The series itself is further off than this, up to 10,000 servers.
_CORRECTED_TOLERANCE = 1e-8


class _Steps(NamedTuple):
    ends: Array  # padded with infinity
    finished: Array


class _Solution(NamedTuple):
    states: PyTree
    lost: Array
    finished: Array
    invalid_at: Array  # the end of the step in which the schedule was not valid, or NaN


@partial(jax.jit, static_argnames=("method", "stiff", "max_steps", "shows_progress"))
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
    # An invalid point takes no steps, and gets harmless values: an implicit step of its batch
    # would raise on a NaN.
    model = jax.tree.map(lambda x: jnp.where(valid, x, 1), given)
    start, stops = jax.tree.map(lambda x: jnp.where(valid, x, 0), (start, times))

    args, structure = jax.tree.flatten((model, changes))
    integrator = _Integrator(method, structure, stiff, max_steps, shows_progress)
    solve = with_controlled_derivatives(integrator.solve, integrator.find_steps)
    states, lost, finished, invalid_at = solve(args, (start, stops))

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

    def solve(self, args: list, rest: tuple, steps: _Steps | None) -> _Solution:
        start, times = rest[0], rest[1] / self._unit(args)
        saveat = diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)])
        solution = self._run(args, start, times, saveat, steps=steps)
        saved, (last,) = solution.ys
        end = lax.stop_gradient(solution.ts[1][0] * self._unit(args)).astype(times.dtype)
        return _Solution(
            states=jax.vmap(ravel_pytree(start)[1])(saved[:, :_LOST]),
            lost=last[_LOST],
            finished=_finished(solution) & (steps is None or steps.finished),
            invalid_at=jnp.where(abs(last[_INVALID]) > 0, end, jnp.nan),
        )

    def find_steps(self, args: list, rest: tuple, wrap: Wrap) -> _Steps:
        start, times = rest[0], rest[1] / self._unit(args)
        saveat = diffrax.SaveAt(steps=True, fn=lambda *_: None)
        solution = self._run(args, start, times, saveat, wrap=wrap)
        return _Steps(solution.ts, _finished(solution))

    def _unit(self, args: list) -> Real:
        """Of time. It is the period, if there is one, so that slots begin at constant times."""
        slots = self.method.slots(self.structure.unflatten(args)[0])
        return 1 if slots is None else slots[0]

    @exact_products
    def _run(
        self,
        args: list,
        start: PyTree,
        times: Array,
        saveat: diffrax.SaveAt,
        steps: _Steps | None = None,
        wrap: Wrap | None = None,
    ) -> Any:
        flat, unravel = ravel_pytree(start)
        stops, (model, changes) = lax.stop_gradient(times), self.structure.unflatten(args)

        slots = self.method.slots(model)
        equations = partial(equations_of, self.method, state=start)

        def model_at(t: Real, args: list) -> tuple[Model, Array]:
            """The last of `args` is the slot."""
            # Some stages lie beyond their step, and a schedule need not reach past the last time.
            t = jnp.where(t > stops[-1], stops[-1], t).astype(flat.dtype)
            now: Any
            given, schedule = self.structure.unflatten(args[:-1])
            now, valid = applied(given, schedule, t * self._unit(args[:-1]))
            return now if slots is None else now.in_slot(args[-1]), valid

        def field(t: Real, y: Array, args: list) -> Array:
            (now, valid), state = model_at(t, args), unravel(y[:_LOST])
            lost, _ = now.cut_off_loss(centre_of(state)) or (0, 0)
            rates, _ = ravel_pytree(equations(now).vector_field(state))
            return self._unit(args[:-1]) * jnp.hstack([rates, lost, ~valid], dtype=y.dtype)

        def solver_at(t: Real, y: Array, args: list, shift: Real) -> Callable[[Array], Array]:
            """Nothing depends on the two integrals, so corrections make up for their rows."""
            unit = self._unit(args[:-1])
            solve: Any = flat_solver(
                equations(model_at(t, args)[0]), unravel(y[:_LOST]), shift / unit
            )
            return lambda right: jnp.concat([solve(right[:_LOST] / unit), right[_LOST:] / -shift])

        def ends(t: Real, y: Array, *_: Any, **__: Any) -> Array:
            return (y[_INVALID] != 0) | _overflows(self.method, start, y[_LOST])

        rtol = _tolerance(times)
        if isinstance(start, Expanded):
            rtol = max(rtol, _CORRECTED_TOLERANCE)
        atol = rtol * self.method.negligible(centre_of(start))
        differentiable = steps is not None
        loops: Any = "bounded" if differentiable else "lax"  # the latter has no reverse mode
        solver: Any = Stiff(rtol, atol, loops) if self.stiff else diffrax.Tsit5(scan_kind=loops)
        if self.stiff and equations(self.method.at(model, 0)).has_jacobian_solver(start):
            has_tangents = differentiable or wrap is not None
            solver = StructuredESDIRK(diffrax.Kvaerno5(), solver_at, rtol, atol, has_tangents)
        step_ends = stops if steps is None else steps.ends
        if slots is not None:
            solver = BySlot(solver, partial(_slot_of_step, slots[1]))
            step_ends = (
                jnp.concat([stops, _slot_ends(slots[1], self.max_steps, stops)])
                if steps is None
                else step_ends
            )
        looser = _LOOSER if differentiable else 1
        controller = diffrax.PIDController(looser * rtol, looser * atol, norm=_error_norm)
        may_end = changes is not None or self.method.most_held(centre_of(start)) is not None
        is_watched = self.shows_progress and not differentiable
        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver if wrap is None else wrap(solver, controller, len(flat)),
            t0=0.0,
            t1=times[-1],
            dt0=None,
            y0=jnp.pad(flat, (0, 2)),
            args=[*args, jnp.int32(0)],
            saveat=saveat,
            stepsize_controller=diffrax.ClipStepSizeController(controller, step_ends),
            event=diffrax.Event(ends) if may_end else None,
            progress_meter=Meter() if is_watched else diffrax.NoProgressMeter(),
            adjoint=diffrax.DirectAdjoint() if differentiable else diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )


def _slot_of_step(edges: np.ndarray, t0: Real, t1: Real) -> Array:
    return jnp.sum((t0 + t1) / 2 % 1 >= edges[1:-1], dtype=jnp.int32)


def _slot_ends(edges: np.ndarray, count: int, like: Array) -> Array:
    """The first `count`, in periods."""
    periods, slots = jnp.divmod(jnp.arange(count), len(edges) - 1)
    return (periods + jnp.asarray(edges[1:])[slots]).astype(like.dtype)


def _overflows(method: Method, start: PyTree, lost: Array) -> Real:
    """Whether the cut-off has lost too much, whatever follows."""
    most = method.most_held(centre_of(start))
    return most is not None and lost > 10 * _tolerance(lost) * most


def _error_norm(error: Array) -> Array:
    """A step that met an invalid value is accepted, so that the event sees it."""
    size = jnp.sqrt(jnp.mean(error[:_LOST] ** 2))
    return jnp.where((error[_INVALID] != 0) & jnp.isfinite(error).all(), 0, size)


def _finished(solution: Any) -> Array:
    return solution.result == diffrax.RESULTS.successful


def _tolerance(times: Array) -> float:
    """Relative, for each step. It leaves about seven digits along a path."""
    return max(1e-9, 10 * epsilon(times))
