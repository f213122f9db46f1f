"""The refined mean field at rest: the terms in 1/N and 1/N² of the averages of a finite system.

N. Gast and B. Van Houdt, A Refined Mean Field Approximation, 2017. See `expansion` for the
equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError
from mfjax.core.fluctuations import Cumulants, Fluctuations, SecondTerm, in_layout
from mfjax.core.model import PopulationModel
from mfjax.core.runtime.tracing import PyTree, Real, many_derivatives
from mfjax.core.status import Code, first_failure, first_of
from mfjax.meanfield import kinks
from mfjax.meanfield.expansion import FIRST_TERM, SECOND_TERM, Expansion, Weights
from mfjax.meanfield.newton import System

MAX_SECOND_SIZE = 128
"""The most entries of a state that the 1/N² term takes. Its time is quartic in them."""

_ROUGH, _TOO_LARGE = 0.25, 0.5  # corrections, over the size of the state
_SMALL_SECOND = 0.5  # of the first term; beyond that, it often made simulated cases worse
_SLIGHT = 1e-3  # of the state; a second term below this does not tell against the series


class Window(NamedTuple):
    """What the 1/N² term is worked out on: a model, and as much of its state as matters."""

    model: PopulationModel
    state: PyTree


def refine(
    model: PopulationModel,
    start: PyTree,
    state: PyTree,
    servers: Real,
    weights: Weights,
    window: Window | None = None,
) -> tuple[PyTree, Fluctuations, Array]:
    """The mean state of N servers, its fluctuations, and how far they can be trusted.

    Args:
        model: The model.
        start: Where it began, which sets any conserved totals.
        state: Its equilibrium.
        servers: N.
        weights: How far the fluctuations of each entry count.
        window: To add the 1/N² term.
    """
    servers = jnp.asarray(servers, ravel_pytree(state)[0].dtype)
    fluctuations = fluctuations_of(model, start, state, servers, weights, window)
    mean, by_size = mean_state(fluctuations, abs(ravel_pytree(state)[0]).sum())
    distance = kinks.distance(*lax.stop_gradient((model, state, fluctuations.covariance)))
    by_kinks = first_of((distance < kinks.AT, Code.KINK), (distance < kinks.NEAR, Code.NEAR_KINK))
    trust = first_failure(first_of((~(servers >= 1), Code.INVALID)), by_kinks, by_size)
    return mean, fluctuations, trust


def fluctuations_of(
    model: PopulationModel,
    start: PyTree,
    state: PyTree,
    servers: Array,
    weights: Weights,
    window: Window | None = None,
) -> Fluctuations:
    """The arguments are those of `refine`."""
    whole = Expansion(model, state, weights)
    with many_derivatives(window is not None):  # so that both terms share their derivatives
        jacobian = jax.jacfwd(System.with_inferred_laws(model, start, whole.x).field)(whole.x)
        first = whole.at_rest(jacobian, Cumulants.zeros(whole.x, 1), FIRST_TERM)
    second = None
    if window is not None:
        part = Expansion(*window, weights)
        jacobian, known = jax.tree.map(lambda x: in_layout(x, state, part.state), (jacobian, first))
        cumulants = part.counted(part.at_rest(jacobian, known, SECOND_TERM), 2)
        second = SecondTerm(part.state, cumulants.scaled(1 / servers))
    covariance, shift, *_ = whole.counted(first, 1).scaled(1 / servers)
    return Fluctuations(state, shift, covariance, second, servers)


def mean_state(fluctuations: Fluctuations, scale: Array) -> tuple[PyTree, Array]:
    """The mean, and the status that the terms call for beside a state of size `scale`."""
    state, first, term = fluctuations.centre, fluctuations.shift, fluctuations.second
    centre, unravel = ravel_pytree(state)
    second = jnp.zeros_like(first)
    if term is not None:
        second = in_layout(term.cumulants.second_shift, term.window, state)

    def size(shift: Array) -> Array:
        return abs(shift).sum() / jnp.maximum(scale, 1e-30)

    trust = first_of(
        (~(size(first + second) <= _TOO_LARGE), Code.LARGE_CORRECTION),
        (size(second) > jnp.maximum(_SMALL_SECOND * size(first), _SLIGHT), Code.SERIES_DIVERGES),
        (size(first + second) > _ROUGH, Code.ROUGH),
    )
    return unravel(centre + first + second), trust


def check_second_size(size: int, remedy: str) -> None:
    if size > MAX_SECOND_SIZE:
        raise InputError.of(
            "terms",
            "2",
            f"takes a state of {MAX_SECOND_SIZE} numbers at most, and this one needs {size:,}. "
            f"{remedy}",
        )
