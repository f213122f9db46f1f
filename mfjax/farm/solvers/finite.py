"""What the series in 1/N must know of a farm: which levels count, and where it fails."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mfjax.core.errors import InputError, spelt
from mfjax.core.fluctuations import Fluctuations
from mfjax.core.runtime.tracing import Real, epsilon
from mfjax.core.runtime.undefined import zero_without_derivative
from mfjax.core.status import Code, first_of
from mfjax.core.tails import PhaseTails, State, masses, with_each_tail
from mfjax.farm.model import Farm
from mfjax.farm.solvers import depth
from mfjax.meanfield.checks import Checks
from mfjax.meanfield.refined import MAX_SECOND_SIZE, Window, check_second_size
from mfjax.meanfield.strategies import Series

_SMOOTH_D1 = {1: 1.5, 2: 1.9}  # between 1 and this, so many terms converge slowly in the depth
_FAINT = 1e-4  # a share of the servers that the 1/N² term may leave out
_RISE = 1e-3  # in a corrected tail, or fall below 0, from which it tells against the series
_LARGEST_LOSS_TERM = 0.3  # over the loss of the mean field
_NEVER = 1e-16  # a loss that nobody could observe
_FEWEST_LEVELS = 6  # that it can do with, at the lightest loads


def occupied(tail: Real, faint: Real = 0) -> Array:
    """A weight that fades out the levels which no server reaches, or a share below `faint`.

    There s^d bends without bound if d < 2, which the series must not see.
    """
    return abs(tail) / (abs(tail) + epsilon(tail) ** 1.25 + faint)


def second_levels(model: Farm) -> int:
    """The most levels that the 1/N² term takes."""
    return MAX_SECOND_SIZE // depth.level_size(model)


def check_levels(model: Farm, tail: np.ndarray | None = None) -> None:
    """Refuse a farm whose levels that matter do not fit the window. `tail` is from k = 1."""
    levels = _FEWEST_LEVELS if tail is None else int((tail > _FAINT).sum()) + 1
    levels = min(levels, model.server_options.buffer or levels)
    size = depth.level_size(model)
    remedy = (
        f"That is {size} in each of {levels} levels. Use {spelt('terms', 1)}, or "
        f"{spelt('simulate')}."
    )
    check_second_size(size * levels, remedy)


def converges_slowly(d1: Real, terms: int) -> Real:
    return (d1 > 1) & (d1 < _SMOOTH_D1[terms])


class FarmSeries(Series[Farm]):
    def weights(self, model: Farm, state: State, term: int, noise: float = 0) -> Array:
        """`occupied`, for each entry of the state.

        A level adds about (d - 1)(d - 2) s^(d-2) to the second term. So for 1 < d < 2 its sum has
        no limit, and is cut the sooner the further d is from 2. It would also follow the sign of
        any `noise`.
        """
        d1 = model.routing.d1
        faint = 0 if term == 1 else noise + jnp.where((d1 > 1) & (d1 < 2), (2 - d1) ** 6 / 10, 0)
        by_level = occupied(jnp.add(*state.from_zero())[..., 1:], faint)
        by_phase = PhaseTails(by_level[..., None, :], by_level[..., None, None, :], 1)
        spread = jax.tree.map(lambda x, like: x + jnp.zeros_like(like), by_phase, state.by_phase())
        return ravel_pytree(state.from_phases(spread))[0]

    def without_singular_derivatives(self, model: Any) -> Any:
        """Mark the derivative in d1 at d1 = 1, where the correction is singular.

        Every level adds about as much to that derivative, so its sum depends on the depth alone.
        """
        if (d1 := model.parameters.get("d1")) is None or not isinstance(d1, jax.core.Tracer):
            return model
        return model.assign({"d1": d1 + zero_without_derivative(d1, where=d1 == 1)})

    def window(self, model: Farm, state: State) -> tuple[Window, Real]:
        """At d1 = 1 the 1/N² term is held constant in d1, which keeps a search's slopes finite."""
        levels, d1 = second_levels(model), model.routing.d1
        is_beyond = (
            state.levels > levels and (jnp.add(*state.from_zero())[..., levels] > _FAINT).any()
        )
        return Window(
            model.assign({"d1": jnp.where(d1 == 1, lax.stop_gradient(d1), d1)}),
            with_each_tail(lambda tail: tail[..., :levels], state),
        ), is_beyond

    def status(self, model: Farm, centre: State, mean: State, terms: int) -> Array:
        # Each term reaches a level further than the mean field does.
        last = abs(jnp.add(*centre.from_zero())[..., -terms])
        is_cut = (last > epsilon(last) ** 0.5).any() & (not model.holds_all(centre.levels))
        rises = terms == 2 and (masses(jnp.add(*mean.from_zero())) < -_RISE).any()
        return first_of(
            (is_cut, Code.TOO_FEW_LEVELS),
            (rises, Code.SERIES_DIVERGES),
            (converges_slowly(model.routing.d1, terms), Code.ROUGH),
        )

    def misses_losses(self, model: Farm, fluctuations: Fluctuations, servers: Real) -> Real:
        """Whether a rare event may lose far more jobs than the series tells.

        Chance fills a buffer that the mean field hardly reaches, and takes all servers down.
        """
        state, buffer = fluctuations.centre, model.server_options.buffer
        working, failed = state.from_zero()
        misses: Real = False
        if buffer is not None:
            # At d1 = 1 the servers are independent. Even then, few queues outgrow a geometric law.
            batches = buffer / model.server_options.batch_size
            may_fill = (model.routing.d1 > 1) & (
                (working + failed)[..., 1].max() ** batches > _NEVER
            )
            usual = mean = 0
            if model.holds_all(state.levels):
                usual, mean = model.turned_away(state), fluctuations.mean(model.turned_away)
            is_reached = (working + failed)[..., -1].max() > epsilon(state)
            misses = may_fill & ~(is_reached & (abs(mean - usual) < _LARGEST_LOSS_TERM * usual))
        if model.routing.samples_working_only:
            loss = model.measures(state).get("loss_probability", 0)
            misses |= model.pool(failed[..., 0]) ** servers > _LARGEST_LOSS_TERM * loss + _NEVER
        return misses


class FarmChecks(Checks[Farm]):
    def shapes(self, model: Farm) -> None:
        model.check_shapes()

    def finite(self, model: Farm, feature: str) -> None:
        if not model.is_described:
            raise InputError(
                f"{feature} does not apply to {type(model).__name__}: {spelt('as_printed')} or "
                "overridden equations describe no system of N servers. Use the described system."
            )

    def second_term(self, model: Farm) -> None:
        check_levels(model)

    def has_settings(self, model: Farm) -> bool:
        return not model.is_plain
