"""The equilibrium of any model: integrate until it is near, then polish it by Newton.

What Newton's method finds is only a candidate. If the state would not stay there, or if it was
sought under a conservation law that has turned out false, the integration goes on.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model, known_load
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, exact_products
from mfjax.core.runtime.undefined import without_derivatives
from mfjax.core.status import Code, first_failure, first_of
from mfjax.meanfield.approach import ROUGH, Accuracy, Departure, approach, faithful, of_shares
from mfjax.meanfield.conserved import Conservation, laws_from, motions_between
from mfjax.meanfield.integrator import Choices, Integrator
from mfjax.meanfield.leaks import Dynamics, find_leaks
from mfjax.meanfield.newton import System, polish
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.linear.lyapunov import is_stable

_MOST_DENSE = 512  # entries of a state whose Jacobian is judged whole, if it has a solver
_INVERSE_ITERATIONS = 30
_MOST_CANDIDATES = 8  # each is an unstable point on the way, or a law that did not hold


class _Candidate(NamedTuple):
    """The outcome of one integration and one polish."""

    state: Array  # where the integration stopped
    elapsed: Array  # in all integrations so far
    laws: Conservation | None
    root: Array
    code: Array
    goes_on: Array
    number: Array


def rest_point(
    model: Model, start: PyTree, integrator: Integrator, is_farm: bool = False
) -> tuple[PyTree, Array]:
    """Where the state comes to rest from `start`, and a status.

    The state of a farm has no seeds, and its `load` tells only whether long queues drain.
    """
    # Compiled apart, so that values and derivatives share the costly part.
    root, code = _search(*lax.stop_gradient((model, start, integrator)), is_farm)
    is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model, start)))
    return (_with_derivatives if is_traced else _unravelled)(model, start, root), code


def is_cut_short(model: Model, start: PyTree, state: PyTree) -> Real:
    """Whether the model's cut-off loses a share that matters, in the time it takes to relax."""
    if (cut_off := model.cut_off_loss(state)) is None:
        return False
    (loss, held), root = cut_off, ravel_pytree(state)[0]
    relaxation = abs(System.at(model, start, root).inverse(root)(root)).sum() / abs(root).sum()
    return loss * relaxation > epsilon(root) ** 0.5 * held


@program
def _unravelled(model: Model, start: PyTree, root: Array) -> PyTree:
    return ravel_pytree(start)[1](root)


@program
@exact_products
def _with_derivatives(model: Model, start: PyTree, root: Array) -> PyTree:
    system = System.at(model, start, root)
    frozen_model, frozen_start, laws = lax.stop_gradient((model, start, system.laws))
    inverse = System(frozen_model, frozen_start, laws).inverse(root)
    state = system.unravel(implicit_root(system.field, root, inverse))
    if laws is None:
        return state

    def dynamics_of(model: Model) -> Dynamics:
        varied: Any = System.at(model, frozen_start, root)
        return Dynamics(varied.laws, motions_between(model, frozen_start, root), varied.own(root))

    return without_derivatives(state, model, where=find_leaks(model, dynamics_of))


@partial(program, static_argnums=3)
@exact_products
def _search(
    model: Model, start: PyTree, integrator: Integrator, is_farm: bool
) -> tuple[Array, Array]:
    flat, choices, is_unique = ravel_pytree(start)[0], integrator.choices, model.has_one_attractor()
    load = known_load(model) if is_unique or not is_farm else None
    stable = jnp.asarray(True if load is None else load < 1)
    accuracy = ROUGH if is_unique else (of_shares if is_farm else faithful)(flat)
    search = _only_root if is_unique else _first_stable_root
    root, code = search(
        model, start, accuracy.with_choices(choices, flat), choices, stable & model.valid()
    )
    return root, first_failure(first_of((~stable, Code.UNSTABLE)), code)


def _only_root(
    model: Model, start: PyTree, accuracy: Accuracy, choices: Choices, should_solve: Array
) -> tuple[Array, Array]:
    system = System(model, start, laws_from(model, start)(None))
    departure = Departure(system.start, jnp.array(False), False, system.start)
    state, _, code = approach(system, departure, accuracy, choices, should_solve)
    root, converged = polish(system, state)
    return root, first_of(((code != Code.OK) | ~converged, Code.NOT_SETTLED))


def _first_stable_root(
    model: Model, start: PyTree, accuracy: Accuracy, choices: Choices, should_solve: Array
) -> tuple[Array, Array]:
    laws_at, origin = laws_from(model, start), ravel_pytree(start)[0]

    def search(last: _Candidate) -> _Candidate:
        unstable = last.code == Code.UNSTABLE_POINT
        departure = Departure(last.state, last.number > 0, unstable, last.root)
        before = System(model, start, last.laws)
        state, time, code = approach(before, departure, accuracy, choices, should_solve)
        system = System(model, start, laws_at(state))
        root, converged = polish(system, state)
        verdict = _judge(system, state, root, converged, last.elapsed + time, accuracy)
        final = (verdict == Code.OK) | (verdict == Code.NOT_CONSERVED) | (root == state).all()
        return _Candidate(
            state=state,
            elapsed=last.elapsed + time,
            laws=system.laws,
            root=root,
            code=first_failure(code, verdict),
            goes_on=should_solve & (code == Code.OK) & ~final,
            number=last.number + 1,
        )

    first = _Candidate(
        state=origin,
        elapsed=jnp.zeros((), origin.dtype),
        laws=laws_at(None),
        root=origin,
        code=jnp.int8(Code.OK),
        goes_on=jnp.array(True),
        number=jnp.int32(0),
    )
    last = lax.while_loop(lambda c: c.goes_on & (c.number < _MOST_CANDIDATES), search, first)
    return last.root, last.code


def _judge(
    system: System, state: Array, root: Array, converged: Array, elapsed: Array, accuracy: Accuracy
) -> Array:
    """Whether `root` is where the model's own field leads from `state`, and rests."""
    start, laws, eps = system.start, system.laws, epsilon(root)
    sizes = abs(root) + system.floor(root)
    is_near = (abs(root - state) <= 10 * accuracy.near(sizes)).all()
    if (
        len(root) > _MOST_DENSE
        and laws is None
        and system.model.has_jacobian_solver(system.unravel(root))
    ):
        grows = _slowest_mode_grows(system.inverse(root), sizes)
        return first_of((~(converged & is_near), Code.NOT_SETTLED), (grows, Code.UNSTABLE_POINT))

    # Beside a line of equilibria the Jacobian is regular, and collapses as the line is reached.
    # The integration may have come to within rounding, so a point above that is looked at too.
    above_rounding = root + eps**0.6 * jnp.maximum(abs(root).max(), abs(start).max())
    jacobians = jax.vmap(jax.jacfwd(system.field))(jnp.stack([state, above_rounding, root]))
    determinants, is_attracting = _factored(jacobians)
    # It has collapsed if it lost a quarter of the digits.
    regular = determinants[2] > jnp.fmax(*determinants[:2]) + math.log(eps) / 4

    # The flows that cancel in each entry. Their rounding is all that a true law may lose.
    own = jacobians[2] if laws is None else jacobians[2] - jax.jacfwd(laws.correction)(root)
    flows = jnp.where(jnp.isfinite(own), abs(own), 0) @ sizes
    rounding = eps**0.6 * (abs(start) + abs(state)) + 10 * eps * elapsed * flows
    leaked = laws is not None and (abs(laws.excess(state - start)) > laws.bound(rounding)).any()
    vanishes = (abs(system.own(root)) <= eps**0.45 * flows).all()
    return first_of(
        (leaked, Code.NOT_CONSERVED),
        (~(converged & regular), Code.DEGENERATE),
        (~(vanishes & is_near), Code.NOT_SETTLED),
        (~is_attracting, Code.UNSTABLE_POINT),
    )


@jax.custom_batching.sequential_vmap
def _factored(jacobians: Array) -> tuple[list[Array], Array]:
    """The logarithms of their determinants, and whether the last is stable.

    One by one, even under `vmap`: jaxlib can hang on batches. See `xla.BATCHED_FACTORISATION`.
    """
    return [jnp.linalg.slogdet(jacobian)[1] for jacobian in jacobians], is_stable(jacobians[-1])


def _slowest_mode_grows(solve: Callable[[Array], Array], guess: Array) -> Array:
    """By inverse iteration, which needs no dense Jacobian. That mode is the one that folds."""

    def iterate(_: int, mode: Array) -> Array:
        return (image := solve(mode)) / jnp.linalg.norm(image)

    mode = lax.fori_loop(0, _INVERSE_ITERATIONS, iterate, guess)
    return mode @ iterate(0, mode) > 0.99
