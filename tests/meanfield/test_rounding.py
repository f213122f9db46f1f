"""Starts in whole objects."""

import numpy as np
import pytest
from support import Machines, close, within

import mfjax as mf
from mfjax.meanfield.simulation.rounding import starting_counts


def test_a_start_keeps_its_servers():
    run = mf.simulate(Machines(0.16, 0.84, 0.33), servers=10, initial=[0.84, 0.33, 0.16])
    close(run.total, 1, 1e-12)
    within(run, "up", 0.84)
    with pytest.raises(mf.InputError, match=r"servers=10 .* totals"):
        mf.simulate(Machines(1, 1), servers=10, initial=[0.5, 0, 0.25])


@pytest.mark.parametrize("seed", range(20))
def test_rounding_keeps_weighted_totals(seed):
    """Two conserved totals, a free entry, a constant one, and a transition that is switched off."""
    random = np.random.default_rng(seed)
    jumps = np.zeros((4, 7))
    jumps[0, [0, 3]], jumps[1, [1, 4]], jumps[2, 2], jumps[3, 0] = (-1, 1), (-3, 1), 1, 1
    size = random.integers(5, 1000)
    counts = random.integers(2, size, 7) + random.random(4) * [1, 1, 1, 0] @ jumps
    counts[5] += 0.25
    found = starting_counts(counts / size, size, jumps, np.array([True, True, True, False]))
    totals = np.array([[1, 0, 0, 1, 0, 0, 0], [0, 1, 0, 0, 3, 0, 0], [0, 0, 0, 0, 0, 1, 0]])
    close(totals @ found, totals @ counts, 1e-12)
    assert (found[:5] == found[:5].round()).all()
    assert (found >= 0).all()
    assert abs(found - counts).max() < 3
