"""`diffrax.diffeqsolve` at given times, with steps that suit the derivatives, if any are taken.

Before a solution is differentiated, a first pass finds its steps `WithSensitivities`. A second
takes those again, under an adjoint that has both modes and any order.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mfjax.core.runtime.tracing import PyTree, Real, exact_products
from mfjax.numerics.ode.controllers import Replay, StopAt
from mfjax.numerics.ode.implicit import StructuredESDIRK
from mfjax.numerics.ode.solvers import WithSensitivities, replaced


class ODE(NamedTuple):
    """A problem on a flat state from time 0, and its method. The names are those of diffrax.

    Attributes:
        size: Of the state, after which the values may hold integrals.
    """

    terms: diffrax.ODETerm
    solver: Any
    stepsize_controller: Any
    event: diffrax.Event | None
    progress_meter: diffrax.AbstractProgressMeter
    max_steps: int
    y0: Array
    ts: Array
    size: int

    def solve(self, args: list, saveat: diffrax.SaveAt, adjoint: Any, **changes: Any) -> Any:
        given = self._asdict() | {"t0": 0 * self.ts[0], "t1": self.ts[-1], "dt0": None} | changes
        del given["ts"], given["size"]
        return diffrax.diffeqsolve(**given, args=args, saveat=saveat, adjoint=adjoint, throw=False)

    def with_sensitivities(self, varied: tuple[int, ...] = ()) -> Any:
        """The solver, if a controller reads its errors."""
        solver, controller = _differentiable(self.solver), self.stepsize_controller
        if not isinstance(controller, StopAt):
            return solver
        inner = controller.controller
        return WithSensitivities(solver, inner.rtol, inner.atol, self.size, varied)


class Solution(NamedTuple):
    """The values at the times, which are differentiable; and where the integration ended."""

    ys: Array
    finished: Real
    end: Array
    at_end: Array

    @classmethod
    def of(cls, found: diffrax.Solution, count: int) -> "Solution":
        """`found` has `count` times, and perhaps its end after those that it reached."""
        ts, ys = jnp.asarray(found.ts), jnp.asarray(found.ys)
        last, finished = jnp.isfinite(ts).sum() - 1, found.result == diffrax.RESULTS.successful
        ends = lax.stop_gradient((ts[last], jnp.where(last >= 0, ys[last], 0)))
        return cls(jnp.where(finished, ys[:count], 0), finished, *ends)


def solve_ode(
    problem: Callable[[list[Array], PyTree], ODE],
    args: list[Array],
    rest: PyTree,
    adjoint: Any = None,
) -> Solution:
    """`rest` is all else that `problem` needs and that is traced.

    A given `adjoint` has one pass, whose steps resolve the sensitivity to the start.
    """
    if adjoint is not None:
        ode = problem(args, rest)
        if isinstance(adjoint, diffrax.BacksolveAdjoint):  # which chooses its own steps back
            found = ode.solve(args, diffrax.SaveAt(ts=ode.ts), adjoint, event=None)
        else:
            saveat = diffrax.SaveAt(ts=ode.ts, t1=True)
            found = ode.solve(args, saveat, adjoint, solver=ode.with_sensitivities())
        return Solution.of(found, len(ode.ts))

    @jax.custom_jvp
    def solve(args: list[Array], rest: PyTree) -> Solution:
        ode = problem(args, rest)
        saveat, solver = diffrax.SaveAt(ts=ode.ts, t1=True), with_stage_loop(ode.solver, "lax")
        return Solution.of(
            ode.solve(args, saveat, _Loops(ode.ts, "lax"), solver=solver), len(ode.ts)
        )

    @exact_products
    def rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
        values, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents, is_leaf=lambda x: isinstance(x, SymbolicZero))
        varied = [i for i, change in enumerate(changes) if _is_nonzero(change)]
        args, rest = lax.stop_gradient(primals)
        ends, first = _steps(problem(args, rest), args, tuple(i for i in varied if i < len(args)))

        def of_varied(*chosen: Array) -> Solution:
            args, rest = jax.tree.unflatten(structure, replaced(values, varied, chosen))
            ode = problem(args, rest)
            found = ode.solve(
                args,
                diffrax.SaveAt(ts=ode.ts),
                _Loops(ode.ts, "bounded"),
                t1=jnp.where(first.finished, ode.ts[-1], 0),
                solver=_differentiable(ode.solver),
                stepsize_controller=Replay(ends, ode.ts),
                event=None,
                progress_meter=diffrax.NoProgressMeter(),
            )
            return first._replace(ys=found.ys)

        return jax.jvp(of_varied, [values[i] for i in varied], [changes[i] for i in varied])

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(args, rest)


def _steps(ode: ODE, args: list[Array], varied: tuple[int, ...]) -> tuple[Array, Solution]:
    """The time at the end of each step, padded with infinity; and how the integration ended."""
    subs = diffrax.SubSaveAt(steps=True, fn=lambda *_: None), diffrax.SubSaveAt(t1=True)
    solver = with_stage_loop(ode.with_sensitivities(varied), "lax")
    found = ode.solve(args, diffrax.SaveAt(subs=subs), diffrax.ForwardMode(), solver=solver)
    (ends, (end,)), (_, (at_end,)) = found.ts, found.ys
    return ends, Solution(at_end, found.result == diffrax.RESULTS.successful, end, at_end)


class _Loops(diffrax.AbstractAdjoint):
    """diffrax's loop, as a plain one, or "bounded" as in its `DirectAdjoint`.

    That nests four loops of 16, each of which computes its steps again. Here there are two. And
    the times are taken from before diffrax checks them, so that no call to the host remains.
    """

    ts: Array
    kind: str = eqx.field(static=True)

    def loop(
        self,
        *,
        saveat: Any,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **rest: Any,
    ) -> Any:  # type: ignore[override]
        def while_loop(goes_on: Any, step: Any, first: Any, max_steps: int, **given: Any) -> Any:
            options: Any = {"kind": self.kind, "base": math.isqrt(max_steps) + 1}
            # Otherwise the steps that are skipped would store as many parts as the others.
            step = eqx.filter_checkpoint(step, prevent_cse=False) if self.kind != "lax" else step
            options |= {"max_steps": max_steps, "buffers": given["buffers"]}
            return eqxi.while_loop(goes_on, step, first, **options)

        saveat = eqx.tree_at(lambda x: x.subs.ts, saveat, self.ts)
        return self._loop(
            saveat=saveat, inner_while_loop=while_loop, outer_while_loop=while_loop, **rest
        )


def with_stage_loop(solver: Any, kind: str) -> Any:
    """With that `scan_kind`. diffrax's adjoints set it only in a solver that is not wrapped."""
    return _with_field(diffrax.AbstractRungeKutta, "scan_kind", kind, solver)


def _differentiable(solver: Any) -> Any:
    return _with_field(StructuredESDIRK, "differentiable", True, with_stage_loop(solver, "bounded"))


def _with_field(kind: type, name: str, value: Any, solver: Any) -> Any:
    def changed(part: Any) -> Any:
        setter = partial(eqx.tree_at, lambda x: getattr(x, name), is_leaf=lambda x: x is None)
        return setter(part, value) if isinstance(part, kind) else part

    return jax.tree.map(changed, solver, is_leaf=lambda x: isinstance(x, kind))


def _is_nonzero(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
