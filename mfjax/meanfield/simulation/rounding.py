"""Rounding a start to whole objects, so that what the model conserves keeps its value."""

import numpy as np
from scipy import linalg, optimize

from mfjax.core.errors import InputError
from mfjax.core.shapes import Law
from mfjax.core.tails import State

_TYPED_SHARES = 0.05  # of an object: 0.333 stands for a third
_SECONDS = 10  # for one integer program; those of real models take milliseconds


def whole_counts(shares: np.ndarray, total: int) -> np.ndarray:
    """The whole numbers nearest to `shares * total` that keep its sum."""
    return np.diff(np.round(np.cumsum(shares * total)), prepend=0).astype(np.int32)


def starting_counts(
    shares: np.ndarray, size: int, jumps: np.ndarray, possible: np.ndarray
) -> np.ndarray:
    """The counts nearest to `shares * size` that keep every total which the jumps conserve.

    Args:
        shares: The state.
        size: N.
        jumps: A row for each transition.
        possible: Which of them were seen to have a rate. If a parameter switches the others
            off, more is conserved.
    """
    units = _units(jumps)
    wanted = shares.astype(float) * size / units
    moves = jumps.any(0)
    rounding = 8 * np.finfo(shares.dtype).eps * abs(wanted).sum() + 1e-9 * size
    nearest = np.where(moves, wanted.round(), wanted)
    if (abs(nearest - wanted) <= min(rounding, _TYPED_SHARES)).all():
        return nearest * units

    # A state may leave out a last share, which is one less the others: so try to keep the sum.
    for allowed, keep_sum in (jumps[possible], True), (jumps[possible], False), (jumps, False):
        conserved = _conserved(allowed[:, moves] / units[moves])
        for slack in rounding, rounding + _TYPED_SHARES:
            counts = _nearest(wanted[moves], conserved, slack, keep_sum)
            if counts is not None:
                nearest[moves] = counts
                return nearest * units
    raise InputError.of(
        "servers",
        str(size),
        f"gives a start of {np.round(wanted * units, 3).tolist()} objects, and no whole numbers "
        "keep the totals that the model conserves. Choose a number of servers that makes each of "
        "those totals whole.",
    )


def _units(jumps: np.ndarray) -> np.ndarray:
    """What one object adds to each entry: 1, unless the entry's jumps are fractions."""
    smallest = np.where(jumps != 0, abs(jumps), np.inf).min(0)
    whole = np.isclose(jumps, jumps.round(), rtol=1e-6, atol=0).all(0)
    return np.where(whole, 1, smallest)


def _conserved(jumps: np.ndarray) -> np.ndarray:
    """A row of weights for each total that no jump changes. Its largest weight is 1."""
    weights = linalg.null_space(np.vstack([jumps, np.zeros(jumps.shape[1])]), rcond=1e-7).T
    return weights / abs(weights).max(1, keepdims=True)


def _nearest(
    wanted: np.ndarray, conserved: np.ndarray, slack: float, keep_sum: bool
) -> np.ndarray | None:
    """Solve for the steps from `floor(wanted)`, and their distances from `wanted`."""
    base = np.floor(wanted)
    fraction, count = wanted - base, len(wanted)
    one, totals = np.eye(count), conserved @ fraction
    constraints = [
        (np.hstack([-one, one]), -fraction, np.inf),
        (np.hstack([one, one]), fraction, np.inf),
        (np.hstack([conserved, 0 * conserved]), totals - slack, totals + slack),
    ]
    if keep_sum:
        limits = np.floor(fraction.sum() + slack), np.ceil(fraction.sum() - slack)
        constraints.append((np.repeat([[1.0, 0.0]], count, axis=1), min(limits), max(limits)))
    # Of equal entries the earlier is rounded up first, so that tails still fall.
    costs = np.concat([1e-4 * np.arange(count) / count, np.ones(count)])
    lowest = np.concat([np.where(wanted > -slack, -base, -np.inf), np.zeros(count)])
    found = optimize.milp(
        costs,
        constraints=constraints,
        integrality=np.repeat([1, 0], count),
        bounds=optimize.Bounds(lowest, np.inf),
        options={"time_limit": _SECONDS, "mip_rel_gap": 0},
    )
    return None if found.x is None else base + found.x[:count].round()


def placed(start: State, sizes: np.ndarray, service: Law) -> np.ndarray:
    """The code of each server, for a farm as near to `start` as whole servers come."""
    working, failed, empty_failed = (np.asarray(x, float) for x in start.by_phase())
    tails = np.concat([working[..., None, :, :], failed], axis=-3)
    idle = 1 - tails[..., 0].sum((-2, -1)) - empty_failed.sum(-1)
    empty = np.concat([idle[..., None], empty_failed], axis=-1)[..., None] * service.initial
    shares = np.maximum(np.concat([empty[..., None], -np.diff(tails, append=0)], axis=-1), 0)
    shares = shares.swapaxes(-1, -3).reshape(len(sizes), -1)
    codes = np.arange(shares.shape[1], dtype=np.int32)
    counts = (whole_counts(row / row.sum(), size) for row, size in zip(shares, sizes, strict=True))
    return np.concat([np.repeat(codes, count) for count in counts])
