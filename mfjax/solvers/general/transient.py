"""The compiled part of `trajectory`: one integration, at one depth, with one method."""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.models.base import Model
from mfjax.numerics.closures import Closure
from mfjax.numerics.sensitivity_control import Wrap, with_controlled_derivatives
from mfjax.numerics.stiff import Stiff
from mfjax.numerics.tracing import PyTree, Real, epsilon, exact_products
from mfjax.solvers.general.method import Method
from mfjax.solvers.general.schedule import applied
from mfjax.solvers.result import Path, summary
from mfjax.solvers.status import Code, Status, first_of

# Two integrals follow the flat state: what a cut-off has lost, and the time for which the
# schedule was not valid.
_LOST, _INVALID = -2, -1


class _Solution(NamedTuple):
    states: PyTree
    lost: Array
    finished: Array
    invalid_at: Array  # the end of the step in which the schedule was not valid, or NaN


@partial(jax.jit, static_argnames=("method", "stiff", "max_steps"))
@exact_products
def integrate(
    method: Method,
    given: Model,
    times: Array,
    start: PyTree,
    changes: Closure | None,
    stiff: bool,
    max_steps: int,
) -> tuple[Path, Array]:
    """The path, and the time near which the schedule was not valid, or NaN."""
    valid = given.valid() & method.is_valid_state(start) & (jnp.diff(times, prepend=0) >= 0).all()
    # An invalid point takes no steps, and gets harmless values: an implicit step of its batch
    # would raise on a NaN.
    model = jax.tree.map(lambda x: jnp.where(valid, x, 1), given)
    start, stops = jax.tree.map(lambda x: jnp.where(valid, x, 0), (start, times))

    args, structure = jax.tree.flatten((model, changes))
    solve = with_controlled_derivatives(partial(_solve, method, structure, stiff, max_steps))
    states, lost, finished, invalid_at = solve(args, (start, stops))
    models, valid_at_times = lax.map(lambda t: applied(model, changes, t), times)
    values = jax.vmap(lambda now, x: summary(now, now.moments(x)))(models, states)

    cut_off = jax.vmap(model.cut_off_loss)(states)
    cut_short = cut_off is not None and lost > 10 * _tolerance(times) * cut_off[1].max()
    hold = jnp.all(jax.vmap(method.measures_hold)(models, states))
    code = first_of(
        (~(valid & valid_at_times.all() & jnp.isnan(invalid_at)), Code.INVALID),
        (~finished, Code.OUT_OF_STEPS),
        (cut_short, Code.TOO_FEW_LEVELS),
        (~hold, Code.INHERITED_MEASURES),
    )
    values, states = Status(code, given).mask((values, states))
    return Path(values, states, given, code, times), invalid_at


@exact_products
def _solve(
    method: Method,
    structure: Any,
    stiff: bool,
    max_steps: int,
    args: list,
    rest: tuple,
    wrap: Wrap | None,
) -> _Solution:
    start, times = rest
    _, changes = structure.unflatten(args)
    flat, unravel = ravel_pytree(start)
    stops = lax.stop_gradient(times)

    def field(t: Real, y: Array, args: list) -> Array:
        # Some stages lie beyond their step, and a schedule need not reach past the last time.
        t = jnp.where(t > stops[-1], stops[-1], t).astype(y.dtype)
        given, schedule = structure.unflatten(args)
        now, valid = applied(given, schedule, t)
        state = unravel(y[:_LOST])
        lost, _ = now.cut_off_loss(state) or (0, 0)
        return jnp.hstack([ravel_pytree(now.vector_field(state))[0], lost, ~valid], dtype=y.dtype)

    def norm(error: Array) -> Array:
        """A step that met an invalid value is accepted, so that the event sees it."""
        size = jnp.sqrt(jnp.mean(error[:_LOST] ** 2))
        return jnp.where((error[_INVALID] != 0) & jnp.isfinite(error).all(), 0, size)

    rtol = _tolerance(times)
    tolerances = diffrax.PIDController(rtol, rtol * method.negligible(start), norm=norm)
    loops: Any = "lax" if wrap is None else "bounded"  # only the latter has a reverse mode
    solver = Stiff(rtol, tolerances.atol, loops) if stiff else diffrax.Tsit5(scan_kind=loops)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver if wrap is None else wrap(solver, tolerances, len(flat)),
        t0=0.0,
        t1=times[-1],
        dt0=None,
        y0=jnp.pad(flat, (0, 2)),
        args=args,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=times), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=diffrax.ClipStepSizeController(tolerances, stops),
        event=None if changes is None else diffrax.Event(lambda t, y, *_, **__: y[_INVALID] != 0),
        adjoint=diffrax.ForwardMode() if wrap is None else diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    saved, (last,) = solution.ys
    end = solution.ts[1][0].astype(times.dtype)
    return _Solution(
        states=jax.vmap(unravel)(saved[:, :_LOST]),
        lost=last[_LOST],
        finished=solution.result == diffrax.RESULTS.successful,
        invalid_at=jnp.where(abs(last[_INVALID]) > 0, lax.stop_gradient(end), jnp.nan),
    )


def _tolerance(times: Array) -> float:
    """Relative, for each step. It leaves about seven digits along a path."""
    return max(1e-9, 10 * epsilon(times))
