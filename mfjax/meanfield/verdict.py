"""Judging whether a root of the vector field is where the state comes to rest.

A root must be near the state that the integration reached, regular, stable, and true to the model's
own field. `quick_verdict` uses only solves with the Jacobian, so its time is linear in the size of
a banded state. It decides the clear cases. `dense_verdict` is for those that it doubts.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.status import Code, first_of
from mfjax.meanfield.approach import Accuracy, Arrival
from mfjax.meanfield.flat import shifted_solver
from mfjax.meanfield.newton import Polished, System
from mfjax.meanfield.totals import declares_no_laws
from mfjax.numerics.linear.lyapunov import is_stable
from mfjax.numerics.linear.stability import Decay, decay_of, random_vector, spectral_radius


class Verdict(NamedTuple):
    """A status, which stands unless it is doubted and the dense methods can be used.

    Attributes:
        damping: That of `stability.Decay`; 1 if the stability needed no test.
    """

    code: Array
    is_doubted: Array
    damping: Array


def is_near(system: System, root: Array, arrival: Arrival, accuracy: Accuracy) -> Array:
    """Tell whether Newton's method only finished what the integration had nearly done."""
    sizes = abs(root) + system.floor(root)
    return (abs(root - arrival.state) <= 10 * accuracy.near(sizes)).all()


def flows_at(system: System, root: Array) -> Array:
    """Estimate the flows that cancel in each entry of the field, from two random directions."""
    sizes = (abs(root) + system.floor(root)) * math.sqrt(root.size)
    directions = jnp.stack([sizes * random_vector(root, seed) for seed in (1, 2)])
    first, second = jax.vmap(lambda x: jax.jvp(system.own, (root,), (x,))[1])(directions)
    return jnp.nan_to_num(abs(first) + abs(second), posinf=0)


def vanishes(system: System, root: Array, flows: Array) -> Array:
    """Tell whether the model's own field is zero, and not only that which holds its totals."""
    return (abs(system.own(root)) <= epsilon(root) ** 0.45 * flows).all()


def decay_at(system: System, x: Array, slowest: Array, should_test: Real) -> Decay:
    """Test the stability of a system that holds only constant totals, or none."""
    laws = system.laws
    return decay_of(
        solver_with=lambda shift: shifted_solver(system.model, system.unravel(x), shift),
        within_subspace=lambda change: change if laws is None else change - laws.excess(change),
        like=x,
        slowest=slowest,
        fastest=spectral_radius(system.jacobian(x), x),
        should_test=should_test,
    )


def slowest_rate(system: System, x: Array) -> Array:
    """Estimate the rate of the slowest mode at x. It is 0 or NaN if the Jacobian is singular."""
    return 1 / spectral_radius(system.inverse(x), x)


def quick_verdict(
    system: System, polished: Polished, arrival: Arrival, accuracy: Accuracy
) -> Verdict:
    """Judge a root of a system that holds only constant totals, or none."""
    converged, eps = polished.converged, epsilon(polished.root)
    root = jnp.where(converged, polished.root, arrival.state)

    # Beside a line of equilibria the Jacobian is regular, and collapses as the line is reached.
    before, slowest = lax.map(lambda x: slowest_rate(system, x), jnp.stack([arrival.state, root]))
    has_collapsed = ~(slowest > eps**0.25 * before)
    # A law that is not held leaves a mode whose rate is only rounding.
    may_be_singular = ~(slowest > eps**0.75 * system.typical_rate(root))

    flows = flows_at(system, root)
    breaks_a_law = _has_leaked(system, arrival, flows) | converged & ~vanishes(system, root, flows)
    has_arrived = converged & is_near(system, root, arrival, accuracy)
    if system.model.has_one_attractor():
        decay = Decay(jnp.array(True), jnp.array(False), jnp.ones((), root.dtype))
    else:
        decay = decay_at(system, root, slowest, has_arrived & ~has_collapsed)

    may_hide_a_law = may_be_singular & (not declares_no_laws(system.model, system.unravel(root)))
    code = first_of(
        (~converged | has_collapsed | may_hide_a_law, Code.DEGENERATE),
        (~has_arrived | breaks_a_law, Code.NOT_SETTLED),
        (decay.has_grown, Code.UNSTABLE_POINT),
    )
    is_doubted = may_be_singular | has_collapsed | breaks_a_law | has_arrived & ~decay.has_decayed
    return Verdict(code, is_doubted, decay.damping)


def dense_verdict(
    system: System, polished: Polished, arrival: Arrival, accuracy: Accuracy
) -> Array:
    """Judge a root of a system that holds its inferred laws, from whole Jacobians."""
    root, laws, eps = polished.root, system.laws, epsilon(polished.root)
    has_arrived = is_near(system, root, arrival, accuracy)
    if system.model.has_one_attractor():
        is_root = polished.converged & vanishes(system, root, flows_at(system, root))
        return first_of((~(is_root & has_arrived), Code.NOT_SETTLED))

    # The integration may have come to within rounding, so a point above that is looked at too.
    above_rounding = root + eps**0.6 * jnp.maximum(abs(root).max(), abs(system.start).max())
    jacobians = lax.map(jax.jacfwd(system.field), jnp.stack([arrival.state, above_rounding, root]))
    determinants = lax.map(lambda jacobian: jnp.linalg.slogdet(jacobian)[1], jacobians)
    # The Jacobian has collapsed if its determinant lost a quarter of the digits.
    is_regular = determinants[2] > jnp.fmax(*determinants[:2]) + math.log(eps) / 4

    own = jacobians[2] if laws is None else jacobians[2] - jax.jacfwd(laws.correction)(root)
    flows = jnp.where(jnp.isfinite(own), abs(own), 0) @ (abs(root) + system.floor(root))
    return first_of(
        (_has_leaked(system, arrival, flows), Code.NOT_CONSERVED),
        (~(polished.converged & is_regular), Code.DEGENERATE),
        (~(vanishes(system, root, flows) & has_arrived), Code.NOT_SETTLED),
        (~is_stable(jacobians[2]), Code.UNSTABLE_POINT),
    )


def _has_leaked(system: System, arrival: Arrival, flows: Array) -> Array:
    """Tell whether a total changed on the way. A true law loses only the rounding of the flows."""
    if system.laws is None:
        return jnp.array(False)
    start, state, eps = system.start, arrival.state, epsilon(flows)
    rounding = eps**0.6 * (abs(start) + abs(state)) + 10 * eps * arrival.elapsed * flows
    return (abs(system.laws.excess(state - start)) > system.laws.bound(rounding)).any()
