"""The solver, the controller and the adjoint that a caller chose from diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from mfjax.core.errors import InputError
from mfjax.core.runtime.tracing import Real

_EXAMPLES = {
    "solver": ("AbstractSolver", "diffrax.Bosh3()"),
    "stepsize_controller": ("AbstractStepSizeController", "diffrax.PIDController(1e-6, 1e-9)"),
    "adjoint": ("AbstractAdjoint", "diffrax.RecursiveCheckpointAdjoint()"),
}


class Choices(NamedTuple):
    """None stands for the default. The names are those of `diffrax.diffeqsolve`."""

    solver: Any = None
    stepsize_controller: Any = None
    adjoint: Any = None
    dt0: Real = None

    def given(self) -> list[str]:
        return [name for name, value in self._asdict().items() if value is not None]

    def method(self, default: Any, solver_at: Callable, rtol: Real, atol: Real) -> Any:
        """The solver. Those of Kvaerno solve their stages by `solver_at`, to these tolerances."""
        import diffrax

        from mfjax.numerics.ode.implicit import StructuredESDIRK

        solver = default if self.solver is None else self.solver
        is_plain = type(solver) in (diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5)
        is_flat = not isinstance(self.adjoint, diffrax.BacksolveAdjoint)
        if is_plain and is_flat and eqx.tree_equal(solver, type(solver)()):
            return StructuredESDIRK(solver, solver_at, rtol, atol)
        # diffrax fills these in only if neither the solver nor the controller is wrapped.
        unset, controller = diffrax.Kvaerno3().root_finder.rtol, diffrax.PIDController(rtol, atol)

        def filled(path: tuple, value: Any) -> Any:
            return getattr(controller, path[-1].name) if value is unset else value

        return jax.tree.map_with_path(filled, solver)

    def tolerances(self, rtol: Real, atol: Real) -> tuple[Real, Real]:
        """Those of the controller, if it has any."""
        chosen = self.stepsize_controller
        return getattr(chosen, "rtol", rtol), getattr(chosen, "atol", atol)

    def controller(self, default: Any, first_step: Real, *stops: Any) -> Any:
        """If it is adaptive, its steps end on `stops`, which are as for `StopAt`."""
        import diffrax

        from mfjax.numerics.ode.controllers import FixedSteps, StopAt

        chosen = self.stepsize_controller
        if not isinstance(chosen, diffrax.AbstractAdaptiveStepSizeController | None):
            return FixedSteps(chosen, self.dt0)
        return StopAt(chosen or default, first_step if self.dt0 is None else self.dt0, *stops)


class Integrator(eqx.Module):
    """`Choices` as an argument of a compiled program: all but their arrays are static."""

    arrays: Choices
    settings: tuple = eqx.field(static=True)

    def __init__(self, choices: Choices) -> None:
        if choices.given():
            _check(choices)
        self.arrays, others = eqx.partition(choices, eqx.is_array)
        leaves, structure = jax.tree.flatten(others)
        self.settings = structure, tuple(leaves)

    @property
    def choices(self) -> Choices:
        return eqx.combine(self.arrays, jax.tree.unflatten(*self.settings))

    def refuse(self, subject: str) -> None:
        for name in self.choices.given()[:1]:
            raise InputError.of(
                name,
                "",
                f"does not apply to the equilibrium of {subject}. Leave it out, or use "
                "`trajectory`.",
            )


def _check(choices: Choices) -> None:
    import diffrax

    for name, (kind, example) in _EXAMPLES.items():
        value = getattr(choices, name)
        is_of_kind = value is None or isinstance(value, getattr(diffrax, kind))
        if not is_of_kind or isinstance(value, diffrax.ImplicitAdjoint):
            raise InputError.of(name, repr(value), f"is not valid: pass one as {example}.")
    solver, controller = choices[:2]
    is_fixed = not isinstance(controller, diffrax.AbstractAdaptiveStepSizeController | None)
    if getattr(solver, "term_structure", None) not in (None, diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError.of(
            "solver", repr(solver), "takes several terms. Pass one as diffrax.Bosh3()."
        )
    if not (is_fixed or isinstance(solver, diffrax.AbstractAdaptiveSolver | None)):
        raise InputError.of(
            "solver",
            repr(solver),
            "has no error estimate. Pass diffrax.HalfSolver of it, or "
            "`stepsize_controller=diffrax.ConstantStepSize()` and `dt0`.",
        )
    if isinstance(controller, diffrax.ConstantStepSize) and choices.dt0 is None:
        raise InputError.of(
            "stepsize_controller", repr(controller), "needs a step. Pass `dt0=0.01`, say."
        )


DEFAULT = Integrator(Choices())
