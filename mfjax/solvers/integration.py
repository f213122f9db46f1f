"""The compiled part of `trajectory`: one integration, at one depth, with one method."""

from functools import partial
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.models.base import Model
from mfjax.models.farm import Farm
from mfjax.models.parameters import Domain
from mfjax.numerics.closures import Closure
from mfjax.numerics.tracing import PyTree, Real, epsilon
from mfjax.solvers.result import Path, summary
from mfjax.solvers.starts import valid_start
from mfjax.solvers.status import Code, Status, first_of

_SCOUT_SIZE = 1e-4  # small enough that only the absolute tolerance applies to it


class _Carried(NamedTuple):
    """What is integrated.

    Attributes:
        state: The model's.
        scout: Its derivative along one arbitrary change of all inputs. Steps are chosen for
            this too: a state at rest would allow steps at which derivatives blow up. An
            implicit method is stable without it, and resolves them by growing its steps slowly.
        lost: The arrivals that the cut of a farm has turned away.
    """

    state: PyTree
    scout: PyTree
    lost: Array


def scheduled_domain(model: Model, name: str) -> Domain:
    """A rate that must be positive at equilibrium may pause for a while."""
    return model.domains[name]._replace(positive=False)


@partial(jax.jit, static_argnames=("stiff", "max_steps"))
def integrate(
    given: Model, times: Array, start: PyTree, changes: Closure | None, stiff: bool, max_steps: int
) -> Path:
    valid = given.valid() & valid_start(given, start) & (jnp.diff(times, prepend=0) >= 0).all()
    for name, values in (jax.vmap(changes)(times) if changes else {}).items():
        valid &= scheduled_domain(given, name).contains(values).all()
    # An invalid point takes no steps, and gets harmless values: an implicit step of its batch
    # would raise on a NaN.
    model = jax.tree.map(lambda x: jnp.where(valid, x, 1), given)
    start, stops = jax.tree.map(lambda x: jnp.where(valid, x, 0), (start, times))
    inputs, fixed = eqx.partition((model, changes), eqx.is_inexact_array)

    def at(inputs: PyTree, t: Real) -> Model:
        model, changes = eqx.combine(inputs, fixed)
        return model if changes is None else model.assign(changes(t.astype(times.dtype)))

    def field(t: Real, carried: _Carried, _: None) -> _Carried:
        def rates(inputs: PyTree, state: PyTree) -> PyTree:
            flow = at(inputs, t).vector_field(state)
            return jax.tree.map(lambda rate: jnp.asarray(rate, times.dtype), flow)

        frozen, now = lax.stop_gradient((inputs, carried.state)), at(inputs, t)
        nudge = _arbitrary(jax.tree.map(lambda x: jnp.where(x == 0, 1, x), frozen[0]))
        scout = None if stiff else jax.jvp(rates, frozen, (nudge, carried.scout))[1]
        lost = now.arrival_rate * now.turned_away(carried.state) if isinstance(now, Farm) else 0
        return _Carried(rates(inputs, carried.state), scout, lost + 0 * carried.lost)

    tolerance = max(1e-9, 10 * epsilon(times))
    scout = None if stiff else _arbitrary(lax.stop_gradient(start))
    controller = diffrax.PIDController(
        rtol=tolerance, atol=tolerance * _smallness(model, start), factormax=1.3 if stiff else 10
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        t0=0.0,
        t1=stops[-1],
        dt0=None,
        y0=_Carried(start, scout, jnp.zeros((), times.dtype)),
        saveat=diffrax.SaveAt(ts=stops, fn=lambda t, y, _: (y.state, y.lost)),
        stepsize_controller=diffrax.ClipStepSizeController(controller, lax.stop_gradient(stops)),
        adjoint=diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )
    states, lost = solution.ys
    values = jax.vmap(lambda t, x: summary(at(inputs, t), at(inputs, t).moments(x)))(times, states)
    cut_short = isinstance(model, Farm) and lost[-1] > 10 * tolerance * values["mean_queue"].max()
    code = first_of(
        (~valid, Code.INVALID),
        (solution.result != diffrax.RESULTS.successful, Code.OUT_OF_STEPS),
        (cut_short, Code.TOO_FEW_LEVELS),
    )
    values, states = Status(code, given).mask((values, states))
    return Path(values, states, given, code, times)


def _arbitrary(tree: PyTree) -> PyTree:
    """A small change of every entry, in no special direction."""
    random = np.random.default_rng(0)
    return jax.tree.map(
        lambda x: x * np.asarray(_SCOUT_SIZE * random.normal(size=x.shape), x.dtype), tree
    )


def _smallness(model: Model, start: PyTree) -> Real:
    """The size below which an entry of the state is as good as zero."""
    if isinstance(model, Farm):
        return 1e-3
    sizes = lax.stop_gradient(abs(ravel_pytree(start)[0]))
    return 1e-3 * jnp.where(sizes > 0, sizes, 1).min().clip(epsilon(start) ** 2, 1)
