"""The equilibrium of any model: integrate until it is near, then polish it by Newton's method.

What Newton's method finds is only a candidate. If the state would not stay there, or if the
model's own field does not vanish there, the integration goes on.

Each candidate is first treated by the structure of the Jacobian, with only the totals that the
model always conserves. If that leaves a doubt, it is treated again by dense matrices, with every
law that can be inferred at these parameters.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.model import Model, known_load
from mfjax.core.runtime.programs import program
from mfjax.core.runtime.rare import only_where
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, exact_products, is_concrete, select
from mfjax.core.runtime.undefined import without_derivatives
from mfjax.core.status import Code, first_failure, first_of
from mfjax.meanfield import verdict
from mfjax.meanfield.approach import (
    ROUGH,
    Accuracy,
    Arrival,
    Rejection,
    approach,
    approach_explicitly,
    faithful,
    not_yet_left,
    of_shares,
)
from mfjax.meanfield.conserved import motions_between
from mfjax.meanfield.discontinuity import is_at_a_jump
from mfjax.meanfield.integrator import Integrator
from mfjax.meanfield.leaks import Dynamics, find_leaks
from mfjax.meanfield.newton import System, polish
from mfjax.meanfield.totals import constant_weights, declares_no_laws
from mfjax.numerics.derivatives import implicit_root
from mfjax.numerics.lanes import in_lanes
from mfjax.numerics.linear.dense import MOST_DENSE
from mfjax.numerics.linear.stability import random_vector

_MOST_DENSE_WITHOUT_LAWS = 512  # entries; dense matrices then serve only the test of stability
_MOST_DENSE_WITH_DECLARED_LAWS = 8192
_MOST_CANDIDATES = 8  # each is an unstable point, a slow mode, or a law that did not hold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RestProblem:
    """A model whose equilibrium is the state that it reaches from a start.

    Attributes:
        is_farm: Whether the model is a farm. No tiny entry of a farm's start decides where it ends,
            so its steps can be looser. And a farm with a `load` above 1 may still rest at short
            queues, unless it has one attractor.
    """

    model: Model
    start: PyTree
    integrator: Integrator
    is_farm: bool = dataclasses.field(default=False, metadata={"static": True})

    def is_overloaded(self) -> Array:
        """Tell whether the model's `load` shows that it has no equilibrium."""
        load_decides = self.model.has_one_attractor() or not self.is_farm
        load = known_load(self.model) if load_decides else None
        return ~jnp.asarray(True if load is None else load < 1)

    def can_be_dense(self) -> bool:
        """Tell whether the dense methods could settle a doubt, in a bearable time."""
        size = sum(leaf.size for leaf in jax.tree.leaves(self.start))
        if declares_no_laws(self.model, self.start):
            return size <= _MOST_DENSE_WITHOUT_LAWS and not self.model.has_one_attractor()
        is_declared = self.model.conserved_directions(self.start) is not None
        return size <= (_MOST_DENSE_WITH_DECLARED_LAWS if is_declared else MOST_DENSE)


class Root(NamedTuple):
    """A flat state at rest, without derivatives.

    Attributes:
        is_doubted: Whether it is left to the dense methods, which then also give its derivatives.
            None stands for False while tracing, so that those methods are not compiled.
        damping: That of its least damped mode, as `stability.Decay` measures it.
    """

    state: Real
    code: Real
    is_doubted: Real = None
    damping: Real = None


def rest_point(problem: RestProblem, root: Root | None = None) -> tuple[PyTree, Array]:
    """Return where the state comes to rest, and a status. A known `root` saves the search."""
    model, start = problem.model, problem.start
    if root is None:
        root = _root_of(lax.stop_gradient(problem))
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((model, start))):
        return _unravelled(start, root.state), root.code
    return _with_derivatives(problem, root.state, root.is_doubted), root.code


def _root_of(problem: RestProblem) -> Root:
    """Search for the root. If values can be seen, dense methods are compiled only when needed."""
    if is_concrete(problem):
        root = search(problem, False)
        if not root.is_doubted:
            return Root(root.state, root.code)
    return search(problem, True)


@program
def _unravelled(like: PyTree, flat: Array) -> PyTree:
    return ravel_pytree(like)[1](flat)


# The search.


class _Candidate(NamedTuple):
    """The outcome of one integration and one polish."""

    arrival: Arrival
    root: Root
    goes_on: Array
    number: Array


@partial(program, static_argnums=1)
@exact_products
def search(problem: RestProblem, settles_doubts: bool) -> Root:
    """Find the root that the start leads to.

    If not `settles_doubts`, the program holds no dense methods. A candidate that would need them
    ends the search, and is returned as `is_doubted` for the caller to solve again.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(problem.start))
    return in_lanes(partial(_search, settles_doubts=settles_doubts), size)(problem)


def _search(problem: RestProblem, settles_doubts: bool) -> Root:
    model, choices = problem.model, problem.integrator.choices
    system, is_unique = System(model, problem.start, None), model.has_one_attractor()
    accuracy = ROUGH if is_unique else (of_shares if problem.is_farm else faithful)(system.start)
    accuracy = accuracy.with_choices(choices, system.start)
    should_solve = ~problem.is_overloaded() & model.valid()

    def next_candidate(last: _Candidate) -> _Candidate:
        rejection = Rejection(
            last.number > 0, last.root.code == Code.UNSTABLE_POINT, last.root.state
        )
        arrival = approach(system, last.arrival, rejection, accuracy, choices, should_solve)
        root = _settled(problem, arrival, accuracy, settles_doubts)
        # More time cannot undo a total that has changed, nor move a state that is on its root.
        is_final = (root.code == Code.OK) | (root.code == Code.NOT_CONSERVED)
        is_final |= (root.state == arrival.state).all() | (arrival.code != Code.OK)
        if not settles_doubts:
            is_final |= root.is_doubted
        root = root._replace(code=first_failure(arrival.code, root.code))
        return _Candidate(arrival, root, ~is_final, last.number + 1)

    if is_unique or choices.given():  # rough implicit steps are few, so explicit ones save nothing
        arrival = not_yet_left(system)
    else:
        arrival = approach_explicitly(system, accuracy, should_solve)
    no_root = Root(
        system.start, jnp.int8(Code.OK), jnp.array(False), jnp.zeros_like(arrival.elapsed)
    )
    first = _Candidate(arrival, no_root, jnp.array(True), jnp.int32(0))
    last = lax.while_loop(
        lambda c: c.goes_on & (c.number < _MOST_CANDIDATES), next_candidate, first
    )
    has_stalled = (last.root.code == Code.NOT_SETTLED) | (last.root.code == Code.DEGENERATE)
    stalled = model, system.unravel(last.arrival.state), abs(system.start).max()
    code = first_of(
        (problem.is_overloaded(), Code.UNSTABLE),
        (only_where(has_stalled, is_at_a_jump, *stalled), Code.DISCONTINUOUS),
        # Rough steps are no evidence of why a model that should settle did not.
        (is_unique & (last.root.code != Code.OK), Code.NOT_SETTLED),
        (True, last.root.code),
    )
    return last.root._replace(code=code)


def _settled(
    problem: RestProblem, arrival: Arrival, accuracy: Accuracy, settles_doubts: bool
) -> Root:
    """Polish the state that an integration reached, and judge the root."""
    model, start = problem.model, problem.start
    system = System.with_constant_totals(model, start, arrival.state)
    polished = polish(system, arrival.state)
    if model.has_one_attractor() and declares_no_laws(model, start):  # there is nothing to doubt
        has_arrived = polished.converged & verdict.is_near(system, polished.root, arrival, accuracy)
        code, damping = first_of((~has_arrived, Code.NOT_SETTLED)), jnp.ones_like(arrival.elapsed)
        return Root(polished.root, code, jnp.array(False), damping)

    code, is_doubted, damping = verdict.quick_verdict(system, polished, arrival, accuracy)
    is_doubted &= problem.can_be_dense() & (arrival.code == Code.OK)
    if not (settles_doubts and problem.can_be_dense()):
        return Root(polished.root, code, is_doubted, damping)

    def densely() -> tuple[Array, Array]:
        system = System.with_inferred_laws(model, start, arrival.state)
        polished = polish(system, arrival.state)
        return polished.root, verdict.dense_verdict(system, polished, arrival, accuracy)

    root, code = select(is_doubted, only_where(is_doubted, densely), (polished.root, code))
    return Root(root, code, is_doubted, damping)


# Starting from a neighbour's root.


class Continued(NamedTuple):
    """A root that Newton's method found from a guess, with no integration.

    Attributes:
        is_regular: Whether the steps contracted towards it, and the model's own field vanishes.
        at_start: [2, entry]: the start, and the drift there. It has no rows if the model has one
            attractor, since the start then has no bearing on the root.
        responses: [2, entry]: the Jacobian at the root, and its inverse, applied to a fixed vector.
            They show a change in the fastest modes, and in the slowest.
    """

    state: Real
    is_regular: Real
    at_start: Real
    responses: Real


@exact_products
def continued_from(problem: RestProblem, guess: Array) -> Continued:
    """Look for a root beside a guess. Nothing here shows that the start leads to that root."""
    system = System.with_constant_totals(problem.model, problem.start, guess)
    probe: Real = random_vector(guess)
    if (weights := constant_weights(problem.model, problem.start)) is not None:
        # If it changed a total, the response would depend on where that total has its outlet.
        probe -= np.linalg.pinv(weights) @ weights @ probe
    root, converged, contracted, response = polish(system, guess, jnp.asarray(probe))
    is_root = converged & verdict.vanishes(system, root, verdict.flows_at(system, root))
    is_allowed = problem.model.valid() & ~problem.is_overloaded()
    assert response is not None
    at_start = jnp.stack([system.start, system.own(system.start)])
    return Continued(
        state=root,
        is_regular=is_root & contracted & is_allowed,
        at_start=at_start[:0] if problem.model.has_one_attractor() else at_start,
        responses=jnp.stack([system.jacobian(root)(probe), response]),
    )


# Derivatives.


@program
@exact_products
def _with_derivatives(problem: RestProblem, root: Array, is_doubted: Array | None) -> PyTree:
    model, start = problem.model, problem.start
    if is_doubted is None or declares_no_laws(model, start) or not problem.can_be_dense():
        return _by_structure(model, start, root)
    # At a doubted root the derivatives by structure may be NaN, which must not reach the inputs.
    shielded = select(is_doubted, lax.stop_gradient(problem), problem)
    by_structure = _by_structure(shielded.model, shielded.start, root)
    return select(is_doubted, only_where(is_doubted, _densely, model, start, root), by_structure)


def _by_structure(model: Model, start: PyTree, root: Array) -> PyTree:
    """Attach derivatives to a root. Constant totals hold at any parameters, so none is a leak."""
    system = System.with_constant_totals(model, start, root)
    inverse = System(*lax.stop_gradient((model, start, system.laws))).inverse(root)
    return system.unravel(implicit_root(system.field, root, inverse, is_checked=True))


def _densely(model: Model, start: PyTree, root: Array) -> PyTree:
    system = System.with_inferred_laws(model, start, root)
    frozen_model, frozen_start, laws = lax.stop_gradient((model, start, system.laws))
    inverse = System(frozen_model, frozen_start, laws).inverse(root)
    state = system.unravel(implicit_root(system.field, root, inverse))

    def dynamics_of(model: Model) -> Dynamics:
        varied: Any = System.with_inferred_laws(model, frozen_start, root)
        return Dynamics(varied.laws, motions_between(model, frozen_start, root), varied.own(root))

    return without_derivatives(state, model, where=find_leaks(model, dynamics_of))


def is_cut_short(model: Model, start: PyTree, state: PyTree) -> Real:
    """Tell whether the model's cut-off loses a share that matters, within its relaxation time."""
    if (cut_off := model.cut_off_loss(state)) is None:
        return False
    (loss, held), root = cut_off, ravel_pytree(state)[0]

    def relaxation_time(system: System) -> Array:
        return abs(system.checked_inverse(root)(root)).sum() / abs(root).sum()

    def with_inferred_laws() -> Array:
        return relaxation_time(System.with_inferred_laws(model, start, root))

    system = System.with_constant_totals(model, start, root)
    time = relaxation_time(system)
    if not declares_no_laws(model, start) and root.size <= MOST_DENSE:
        is_singular = (loss > 0) & ~(time * system.typical_rate(root) < epsilon(root) ** -0.75)
        time = jnp.where(is_singular, only_where(is_singular, with_inferred_laws), time)
    return (loss > 0) & ~(loss * time <= epsilon(root) ** 0.5 * held)
