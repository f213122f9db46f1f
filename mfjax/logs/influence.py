"""Whether the rows that were left out, or a handful that were kept, move an estimate."""

from collections.abc import Callable, Iterator

import numpy as np

from mfjax.core import units
from mfjax.core.declarations import PARAMETERS

_NOTABLE, _HANDFUL = 0.1, 5
_BEYOND_CHANCE = 2.2  # times the size that so rare a value has under an exponential law
_APART = 10  # times the third longest gap


def change(
    without: dict[str, float], within: dict[str, float], rows: str, outcome: str
) -> list[str]:
    """A note, if the estimates differ. `within` are those with these `rows`."""

    def shown(name: str, value: float) -> str:
        return units.written(value, PARAMETERS[name].dimension, 4)

    moved = [
        f"{name} is {shown(name, within[name])} with them and {shown(name, x)} without"
        for name, x in without.items()
        if abs(within[name] - x) > _NOTABLE * abs(x)
    ]
    return [f"Much depends on {rows}: {'; '.join(moved)}. {outcome}"] if moved else []


def named(rows: np.ndarray) -> str:
    rows = np.unique(rows)
    return ", ".join(f"row {row}" for row in rows[:_HANDFUL]) + ", ..." * (len(rows) > _HANDFUL)


def of_gap(rows: np.ndarray, arrivals: np.ndarray) -> list[str]:
    """A log may be several recordings, with a time between them that was not watched."""
    if len(gaps := np.diff(arrivals)) < 4 * _HANDFUL:
        return []
    at, span = gaps.argmax(), gaps.sum()
    rest = span - gaps[at]
    usual = max(np.partition(gaps, -3)[-3], rest / len(gaps) * np.log(len(gaps)))
    if not (_HANDFUL <= at < len(gaps) - _HANDFUL and gaps[at] > _APART * usual > 0):
        return []
    what = f"the {units.written_time(gaps[at])} with no jobs (after row {rows[at]})"
    outcome = "They are kept. If nothing was logged then, fit one part."
    return change({"traffic": len(gaps) / rest}, {"traffic": len(gaps) / span}, what, outcome)


def of_kept(
    estimates: Callable[..., dict[str, float]],
    rows: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
) -> list[str]:
    """`estimates` takes which to keep, or nothing for all."""
    notes, seen = [], np.zeros(len(rows), bool)
    for which, what in _outliers(starts, lengths):
        if len(which) and not seen[which].all():
            kept = np.ones(len(rows), bool)
            kept[which] = False
            outcome = "They are kept. Check that they are real."
            notes += (
                found := change(
                    estimates(kept), estimates(), f"{what} ({named(rows[which])})", outcome
                )
            )
            seen[which] = bool(found)
    return notes


def _outliers(starts: np.ndarray, lengths: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    if (count := len(starts)) < 2 * _HANDFUL:
        return
    ranks = np.arange(1, _HANDFUL + 1)
    chance = _BEYOND_CHANCE * (1 + np.log(count / ranks))

    def largest(values: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        top = np.argpartition(values, -_HANDFUL - 1)[-_HANDFUL - 1 :]
        return top[np.argsort(-values[top])]

    def handful(top: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
        return top[: (ranks * is_outlier).max()]

    top, known = largest(lengths), np.count_nonzero(~np.isnan(lengths))
    rest = (np.nansum(lengths) - lengths[top[:-1]].cumsum()) / np.maximum(known - ranks, 1)
    yield handful(top, lengths[top[:-1]] > chance * rest), "the longest"
    lasts, firsts = largest(starts), largest(-starts)
    distinct = len(np.unique(sample := starts[:: 1 + count // 10_000])) / len(sample)
    gap = (starts[lasts[-1]] - starts[firsts[-1]]) / (count * distinct)
    for top, what in (firsts, "the earliest"), (lasts, "the latest"):
        yield handful(top, abs(np.diff(starts[top])) > 2 * chance[0] * gap), what
