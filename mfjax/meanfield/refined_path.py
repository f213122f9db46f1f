"""The refined mean field in time: a model's equations, with those of its cumulants beside them."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError
from mfjax.core.fluctuations import Cumulants, Fluctuations, SecondTerm, in_layout
from mfjax.core.result import summary
from mfjax.core.runtime.tracing import PyTree, Real, epsilon, taken
from mfjax.core.status import Code, first_failure, first_of
from mfjax.meanfield import kinks
from mfjax.meanfield.expansion import Expansion
from mfjax.meanfield.flat import flat_field
from mfjax.meanfield.refined import mean_state
from mfjax.meanfield.strategies import Method
from mfjax.numerics.linear.dense import inverse_of, shifted
from mfjax.numerics.linear.lyapunov import solve_on_every_axis, symmetric

MAX_PATH_SIZE = {1: 512, 2: 64}
"""The most entries in the state of a path that is corrected by so many terms."""

# The cumulants do not depend on N. Held as for this many, they suit the state's tolerances.
_NOMINAL_SIZE = 100
_MOST_SAVED = 2**26  # numbers, at all times together
_KINK_SEARCHES = 64  # times at which kinks are looked for


class Expanded(NamedTuple):
    """A state of the mean field, and the cumulants about it."""

    centre: PyTree
    cumulants: Cumulants


class Observed(NamedTuple):
    """At each time. `last` are the fluctuations at the last one."""

    values: OrderedDict[str, Array]
    states: PyTree
    deviations: OrderedDict[str, Array]
    last: Fluctuations
    code: Array


def centre_of(state: PyTree) -> PyTree:
    return state.centre if isinstance(state, Expanded) else state


def equations_of(method: Method, model: Any, state: PyTree) -> Any:
    """What moves this state: the model, or the model and its cumulants."""
    return _Equations(method, method.dynamics(model)) if isinstance(state, Expanded) else model


def expanded(
    start: PyTree, earlier: Fluctuations | None, servers: Real, terms: int, times: int
) -> Expanded:
    """A start that is fixed, or that has the `earlier` fluctuations of order 1/N."""
    flat = ravel_pytree(start)[0]
    _check_size(len(flat), terms, times)
    cumulants = Cumulants.zeros(flat, terms)
    if earlier is None:
        return Expanded(start, cumulants)
    known = Cumulants(earlier.covariance, earlier.shift)
    known = jax.tree.map(lambda x: in_layout(x.astype(flat.dtype), earlier.centre, start), known)
    if earlier.second is not None and terms == 2:
        window, second = earlier.second
        cumulants = jax.tree.map(lambda x: in_layout(x.astype(flat.dtype), window, start), second)
    cumulants = cumulants._replace(covariance=known.covariance, shift=known.shift)
    return Expanded(start, cumulants.scaled(servers / _NOMINAL_SIZE))


def _check_size(size: int, terms: int, times: int) -> None:
    if size > MAX_PATH_SIZE[terms]:
        raise InputError(
            f"A path with servers= and terms={terms} takes a state of {MAX_PATH_SIZE[terms]} "
            f"numbers at most, and this one has {size:,}. For a farm, lower `levels`; or use "
            "`simulate`."
        )
    if times > (most := _MOST_SAVED // size ** (1 + terms)):
        raise InputError(
            f"times has {times:,} entries, and with servers= a state of {size} numbers can be "
            f"kept at {most:,}. Pass fewer."
        )


@dataclasses.dataclass
class _Equations:
    """The part of a model's interface that an integrator uses."""

    method: Method
    model: Any

    def vector_field(self, state: Expanded) -> Expanded:
        expansion = _expansion(self.method, self.model, state.centre)
        rates = expansion.rates_of_change(state.cumulants.scaled(_NOMINAL_SIZE))
        return Expanded(self.model.vector_field(state.centre), rates.scaled(1 / _NOMINAL_SIZE))

    def has_jacobian_solver(self, state: Expanded) -> bool:
        return True

    def jacobian_solver(self, state: Expanded, shift: Real) -> Callable[[Expanded], Expanded]:
        """With the diagonal blocks alone. Each correction that follows makes one more exact."""
        x, unravel = ravel_pytree(state.centre)
        jacobian = jax.jacfwd(flat_field(self.model, state.centre))(x)
        of_vector = inverse_of(shifted(jacobian, shift))

        def block(right: Array) -> Array:
            if right.ndim == 1:
                return of_vector(right)
            matrix = shifted(jacobian, shift / right.ndim)
            return solve_on_every_axis(matrix, -right) + (symmetric(right) - right) / shift

        return lambda right: Expanded(
            unravel(block(ravel_pytree(right.centre)[0])), jax.tree.map(block, right.cumulants)
        )


def observed(method: Method, models: Any, states: Expanded, servers: Real) -> Observed:
    """The corrected means and the standard deviations, of models and states at several times."""
    terms = 1 if states.cumulants.third is None else 2
    # A path may begin or end empty, so corrections are judged against its largest state.
    scale = jax.vmap(lambda x: abs(ravel_pytree(x)[0]).sum())(states.centre).max()

    def fluctuations_in(model: Any, state: Expanded) -> Fluctuations:
        expansion = _expansion(method, method.dynamics(model), state.centre)
        cumulants = state.cumulants.scaled(_NOMINAL_SIZE / servers)
        covariance, shift, *_ = expansion.counted(cumulants, 1)
        second = SecondTerm(state.centre, expansion.counted(cumulants, 2)) if terms == 2 else None
        return Fluctuations(state.centre, shift, covariance, second)

    def at_one_time(pair: tuple[Any, Expanded]) -> tuple:
        model, fluctuations = pair[0], fluctuations_in(*pair)
        mean, trust = mean_state(fluctuations, scale)
        by_kind = method.series.status(method.dynamics(model), fluctuations.centre, mean, terms)
        deviations = fluctuations.deviation(lambda x: summary(model, model.moments(x)))
        return summary(model, fluctuations.mean(model.moments)), mean, deviations, trust, by_kind

    values, means, deviations, trust, by_kind = lax.map(at_one_time, (models, states))

    def meets_kink(indices: Array) -> Array:
        before, (model, state) = (taken(lax.stop_gradient((models, states)), i) for i in indices)
        source, covariance = method.dynamics(model), fluctuations_in(model, state).covariance
        is_near = kinks.distance(source, state.centre, covariance) < kinks.NEAR
        return is_near | kinks.lies_between(source, before[1].centre, state.centre)

    searched = np.unique(np.linspace(0, len(trust) - 1, _KINK_SEARCHES).round().astype(int))
    pairs = np.column_stack([np.append(0, searched[:-1]), searched])
    near_kink = lax.map(meets_kink, pairs).any()
    misses_losses = False
    if "loss_probability" in values:  # which are judged where they are greatest
        model, state = taken(
            lax.stop_gradient((models, states)), values["loss_probability"].argmax()
        )
        fluctuations = fluctuations_in(model, state)
        misses_losses = method.series.misses_losses(method.dynamics(model), fluctuations, servers)
    code = first_failure(
        first_of((~(servers >= 1), Code.INVALID), (near_kink, Code.NEAR_KINK)),
        by_kind.max(),
        trust.max(),
        first_of((misses_losses, Code.ROUGH)),
    )
    return Observed(values, means, deviations, fluctuations_in(*taken((models, states), -1)), code)


def _expansion(method: Method, model: Any, centre: PyTree) -> Expansion:
    noise = epsilon(centre) ** 0.6  # well above what an integrator leaves
    return Expansion(model, centre, partial(method.series.weights, model, noise=noise))
