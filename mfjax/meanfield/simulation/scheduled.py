"""A schedule as a list of short pieces of time, in each of which the model is constant.

Simulators run a model with constant parameters exactly, and can switch from one model to another.
So a schedule is sampled, at the recorded times and at some 4,000 even ones. Jumps between samples
are located by bisection, if they are of over 2% or between whole numbers. Neighbouring samples are
then merged into pieces that hold their mean.

A piece is within 2% of the schedule at any time. Just before each recorded time, where a fast
system would show the difference, it is within 0.2%. A pulse between two samples is missed.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mfjax.core.errors import InputError
from mfjax.core.model import Model
from mfjax.core.runtime.closures import Closure
from mfjax.core.runtime.tracing import float_type
from mfjax.meanfield import schedule
from mfjax.meanfield.strategies import Clock

_EVEN_SAMPLES = 4099  # a prime, which no period is likely to divide
_HALVINGS = 24  # of the distance between those, by which a jump is located to 1e-11 of the path
_MOST_SAMPLES, _MOST_PIECES = 2**22, 10**5

# The values in a piece may differ by so much of their size: in the last piece before a recorded
# time, and in any. From the one to the other the limit doubles with each piece.
_LAST_SPREAD, _ANY_SPREAD = 0.002, 0.02
_SMALL_VALUE = 0.01  # of its mean: a parameter that is smaller counts as having this size

Values = Callable[[np.ndarray], np.ndarray]
"""Takes times, and gives a row of the scheduled values for each."""
Sizes = Callable[[np.ndarray], np.ndarray]
"""Takes values, and gives the size beside which a change in each is judged."""


class Pieces(NamedTuple):
    """Piece i lasts from `edges[i]` to `edges[i + 1]`, and has the values in row i."""

    edges: np.ndarray
    values: np.ndarray


class Timeline(NamedTuple):
    """Constant models, each of which holds from one of the `edges` to the next.

    The `names` are those of the parameters that the schedule sets.
    """

    edges: np.ndarray
    models: list[Any]
    names: list[str]

    def at(self, t: float) -> Any:
        return self.models[np.searchsorted(self.edges, t, side="right") - 1]


def timeline_of(model: Model, clock: Clock, changes: Closure, times: np.ndarray) -> Timeline:
    """Follow a schedule, and any cycle that the model has itself, through these times."""
    shapes = {k: x.shape[1:] for k, x in schedule.values_at(model, changes, times[:1]).items()}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def values_at(times: np.ndarray) -> np.ndarray:
        values = schedule.values_at(model, changes, times)
        return np.hstack([values[name].reshape(len(times), -1) for name in shapes], dtype=float)

    def model_in(row: np.ndarray, t: float) -> Any:
        parts = zip(shapes.items(), np.split(row.astype(float_type(model)), ends[:-1]), strict=True)
        scheduled = model.assign({name: x.reshape(shape)[()] for (name, shape), x in parts})
        return jax.device_get(clock.at(scheduled, t)) if len(breaks) else scheduled

    breaks = np.zeros(0)
    if (segments := clock.segments(model)) is not None:
        period, shares = float(segments[0]), segments[1][:-1]
        periods = int(times[-1] / period) + 1
        if periods * len(shares) > _MOST_PIECES:
            raise _too_restless()
        breaks = period * (np.arange(periods)[:, None] + shares).ravel()

    edges, rows = pieces_of(values_at, times, breaks)
    middles = np.minimum(_middles(edges), times[-1])
    return Timeline(
        edges, [model_in(row, t) for row, t in zip(rows, middles, strict=True)], [*shapes]
    )


def pieces_of(values_at: Values, times: np.ndarray, breaks: np.ndarray) -> Pieces:
    """Cut a schedule into pieces, from time 0 to just beyond the last of `times`.

    Args:
        values_at: The schedule.
        times: When the state is recorded. A very short piece begins at each, and holds the values
            of that instant, from which the measures are formed.
        breaks: Other times at which a piece must end.
    """
    last = times[-1] or 1.0
    instant = last / _EVEN_SAMPLES / 2**_HALVINGS
    ends = np.unique(np.concat([[0], times, times + instant, breaks[breaks <= times[-1]]]))
    even = np.linspace(0, times[-1], _EVEN_SAMPLES)
    grid, sizes_of = _refined(values_at, np.union1d(ends, even))

    is_instant = np.isin(grid[:-1], times)
    values = values_at(
        np.where(is_instant & (np.diff(grid) < 2 * instant), grid[:-1], _middles(grid))
    )
    firsts = _merged(values, sizes_of, np.searchsorted(grid, ends))

    lengths = np.diff(grid)[:, None]
    means = np.add.reduceat(values * lengths, firsts) / np.add.reduceat(lengths, firsts)
    # A value that is constant must stay exactly so, as a whole number of samples does.
    means = np.clip(means, np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts))
    edges = grid[firsts]
    is_new = np.append(True, (means[1:] != means[:-1]).any(1)) | np.isin(edges, breaks)
    return Pieces(np.append(edges[is_new], 2 * last), means[is_new])


def _middles(grid: np.ndarray) -> np.ndarray:
    return (grid[:-1] + grid[1:]) / 2


def _refined(values_at: Values, grid: np.ndarray) -> tuple[np.ndarray, Sizes]:
    """Halve the intervals in which values change much. Also return how values are sized."""
    values = values_at(grid)
    floor, is_whole = _SMALL_VALUE * abs(values).mean(0), (values == values.round()).all(0)

    def sizes_of(values: np.ndarray) -> np.ndarray:
        # Counts, such as of servers, must never be averaged, so any change in them is too large.
        return np.where(is_whole, 0, np.maximum(abs(values), floor))

    for _ in range(_HALVINGS):
        size = np.minimum(sizes_of(values[1:]), sizes_of(values[:-1]))
        is_coarse = (abs(np.diff(values, axis=0)) > _LAST_SPREAD * size).any(1)
        if not is_coarse.any():
            break
        places, middles = np.flatnonzero(is_coarse) + 1, _middles(grid)[is_coarse]
        if len(grid) + len(middles) > _MOST_SAMPLES:
            raise _too_restless()
        grid = np.insert(grid, places, middles)
        values = np.insert(values, places, values_at(middles), axis=0)
    return np.unique(grid), sizes_of


def _merged(values: np.ndarray, sizes_of: Sizes, ends: np.ndarray) -> np.ndarray:
    """Return the first row of each piece. They are formed backwards from each of the `ends`."""
    firsts: list[int] = []
    for start, end in itertools.pairwise(ends):
        spread = _LAST_SPREAD
        while end > start:
            end -= _rows_within(values[start:end][::-1], spread, sizes_of)
            firsts.append(end)
            spread = min(2 * spread, _ANY_SPREAD)
            if len(firsts) > _MOST_PIECES + len(ends):
                raise _too_restless()
    return np.sort(firsts)


def _rows_within(rows: np.ndarray, spread: float, sizes_of: Sizes) -> int:
    """Count the leading rows that differ by no more than `spread` times their size."""
    allowed, count = spread * sizes_of(rows[0]), 16
    while True:
        leading = rows[:count]
        widths = np.maximum.accumulate(leading) - np.minimum.accumulate(leading)
        if (is_beyond := (widths > allowed).any(1)).any():
            return int(is_beyond.argmax())
        if count >= len(rows):
            return len(rows)
        count *= 4


def _too_restless() -> InputError:
    return InputError(
        f"The schedule changes too often to simulate: it would take more than {_MOST_PIECES:,} "
        "pieces of constant values. Use earlier `times`, or average out its fastest changes."
    )
