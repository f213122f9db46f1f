"""From the state of a farm to the codes of its servers; and from counts of those, back."""

import jax
import numpy as np

from mfjax.core.moments import LightTraffic, Moments
from mfjax.core.tails import PhaseTails, State, resized
from mfjax.farm.model import Farm
from mfjax.farm.moves import MAX_BATCH
from mfjax.farm.simulation.attempts import laws_of, speed_factors
from mfjax.farm.simulation.steps import Shape

_empty_state = jax.jit(lambda model: model.initial_state(2))


@jax.jit
def _light_traffic(model: Farm) -> LightTraffic | None:
    return model.moments(model.initial_state(2 * MAX_BATCH)).light_traffic


class Census:
    """The state and the moments of each replication, from its servers by code and class."""

    def __init__(self, model: Farm, sizes: np.ndarray, shape: Shape) -> None:
        self._model, self._sizes, self._shape = model, sizes, shape
        self._exits = laws_of(model)[0].exits
        self._can_lose_jobs = model.can_lose_jobs
        self._empty = _empty_state.eval_shape(model)
        self._light_traffic = None if model.is_plain else jax.device_get(_light_traffic(model))

    def __call__(
        self, groups: list[np.ndarray], turned_away: np.ndarray | None
    ) -> tuple[State, Moments]:
        """`turned_away` is the share of arrivals, if those were counted."""
        model, shape = self._model, self._shape
        codes = max(counts.shape[1] for counts in groups)
        counts = np.concat([np.pad(x, [(0, 0), (0, codes - x.shape[1]), (0, 0)]) for x in groups])
        axes = *np.shape(model.service_rate), -1, shape.services, 1 + shape.repairs
        shares = np.swapaxes(counts / self._sizes, 1, 2).reshape(len(counts), *axes)
        shares = shares.swapaxes(-1, -3)[..., : 1 + (model.server_options.buffer or codes)]

        holding, lengths = shares[..., 1:], np.arange(1.0, shares.shape[-1])
        by_mode, by_length = shares.sum((-2, -1)), holding.sum((-3, -2))
        # The modes are working, those of repair, the farm's own down states, and its up states.
        own = model.own_states
        first_up, first_own = by_mode.shape[-1] - len(own.up), -len(own.up) - len(own.down)
        busy = holding.sum((-2, -1))
        moments = Moments(
            busy=busy[..., 0] + busy[..., first_up:].sum(-1),
            down=by_mode[..., 1:first_up].sum(-1),
            jobs=by_length @ lengths,
            jobs_squared=by_length @ lengths**2,
        )
        tails = np.cumsum(holding[..., ::-1], -1)[..., ::-1]
        state = self._empty.from_phases(
            PhaseTails(tails[..., 0, :, :], tails[..., 1:, :, :], shares[..., 1:, :, 0].sum(-1))
        )
        if self._can_lose_jobs:
            if turned_away is None:
                turned_away = self._would_be_turned_away(state, moments)
            moments = moments._replace(turned_away=turned_away)
        if model.is_plain:
            return state, moments
        if model.has_own_moves:
            shares_of = {x: by_mode[..., first_own + i] for i, x in enumerate(own.every_state[2:])}
            moments = moments._replace(in_own_states=shares_of)

        # These are the flows of the usual moves. The simulator of other moves measures its own.
        working, options = holding[..., 0, :, :], model.server_options
        taken = speed_factors(model, lengths) * np.minimum(lengths, options.service_batch)
        served = (self._exits @ working) @ taken
        dropped = options.drops * working.sum(-2) @ lengths
        return state, moments._replace(
            served=model.service_rate * served,
            dropped=model.failure_rate * dropped,
            light_traffic=jax.tree.map(lambda x: x + 0 * served, self._light_traffic),
        )

    def _would_be_turned_away(self, state: State, moments: Moments) -> np.ndarray:
        """At one instant no job comes, so this alone is found from the policy's formula."""
        model, down = self._model, moments.down.reshape(len(moments.down), -1)
        none_works = model.routing.samples_working_only & np.isclose(down, 1, 1e-12, 0).all(1)
        buffer, batch_size = model.server_options.buffer, model.server_options.batch_size
        if buffer is None or state.levels + batch_size <= buffer:
            return none_works.astype(float)
        return np.maximum(_turned_away(model, resized(state, buffer)), none_works)


_turned_away = jax.jit(jax.vmap(lambda model, state: model.turned_away(state), (None, 0)))
