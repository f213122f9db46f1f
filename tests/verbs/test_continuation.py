"""Branches of equilibria, their folds, and searches that meet those."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import mfjax as mf
from examples.tipping_point import Retrying

FOLD = 2 / 27**0.5


class Cubic(mf.Model):
    push: float
    width: float = 1.0

    def initial_state(self):
        return -2 * jnp.ones(1)

    def vector_field(self, x):
        return self.push + self.width * x - x**3

    def measures(self, x):
        return {"level": x[0]}

    def conserved_directions(self, x):
        return []


def test_the_branch_of_a_cubic():
    branch = mf.continuation(Cubic(0), "push", (-1, 1))
    close(branch.folds, [FOLD, -FOLD], 1e-12)
    close(branch.values, branch.level**3 - branch.level, 0, 1e-12)
    assert (branch.stable == (3 * branch.level**2 > 1)).all()
    assert (branch.values[0], branch.values[-1], len(branch.bifurcations)) == (-1, 1, 0)
    assert [line.split()[-1] for line in str(branch).splitlines()[1:3]] == ["stable", "unstable"]
    styles = [line.get_linestyle() for line in mf.plot.branch(branch).lines]
    assert styles[:3] == ["-", "--", "-"]
    close(mf.continuation(Cubic(0, 0.01), "push", (-1, 1)).folds[0], FOLD / 1000, 1e-9)
    assert not len(mf.continuation(Cubic(0, -1), "push", (-1, 1)).folds)
    with pytest.raises(mf.InputError, match="two different ends"):
        mf.continuation(Cubic(0), "push", (1, 1))
    with pytest.raises(mf.InputError, match="no branch"):
        mf.continuation(mf.Periodic(Cubic(0), 1, width=[1, 2]), "push", (0, 1))


@pytest.mark.slow
def test_its_folds_have_derivatives_and_nothing_else_seems_to():
    def found(width):
        branch = mf.continuation(Cubic(0, width), "push", (-1, 1))
        return jnp.stack([branch.folds[0], branch.level[3]])

    def with_slopes(width):
        return jax.jvp(found, (width,), (1.0,))[1]

    first, second = jax.jit(lambda x: jax.jvp(with_slopes, (x,), (1.0,)))(1.0)
    close([first[0], second[0]], [1.5 * FOLD, 0.75 * FOLD], 1e-8)
    assert np.isnan(first[1])


@pytest.mark.slow
def test_the_reference_with_retries():
    model = Retrying(0.8, 10, 2)
    branch = mf.continuation(model, "arrival_rate", (0.1, 1.2))
    close(branch.folds, [0.948808813, 0.348561764], 1e-8)
    slopes = jax.grad(lambda x: mf.continuation(x, "arrival_rate", (0.1, 1.2)).folds[0])(model)
    close([slopes.timeout, slopes.retries], [0.01399117, -4.90395e-5], 1e-6)
    queues = mf.continuation(model, "arrival_rate", (0.8, 1.2)).mean_queue
    close([queues[0], queues[-1]], [1.563585358, 7.444045276], 1e-8)
    close(mf.continuation(model, "arrival_rate", (0.1, 0.8)).mean_queue[-1], 1.563585358, 1e-8)
    close(mf.equilibrium(model, initial=np.full(20, 0.9)).mean_queue, 19.699025994, 1e-8)


class Brusselator(mf.Model):
    """Beside two entries that share a total, and a queue that the `work` may swamp."""

    feed: float
    total: float = 1.0
    work: float = 0.5

    def initial_state(self):
        return jnp.array([1, 1, self.total, 0, 0])

    def vector_field(self, state):
        x, y, here, there, queue = state
        turned, moved = self.feed * x - x * x * y, here - 3 * there
        return jnp.stack([1 - x - turned, turned, -moved, moved, self.work - queue / (1 + queue)])

    def measures(self, state):
        return {"there": state[3]}


@pytest.mark.slow
def test_a_cycle_that_begins_a_conserved_total_and_a_lost_branch():
    branch = mf.continuation(Brusselator(1), "feed", (1, 3))
    close(branch.bifurcations, [2], 1e-5)
    assert not len(branch.folds)
    branch = mf.continuation(Brusselator(1), "total", (0.001, 1000))
    close(branch.there, branch.values / 4, 1e-9)
    with pytest.warns(mf.AccuracyWarning, match="lost at work=1. .*without bound"):
        assert not mf.continuation(Brusselator(1), "work", (0, 2)).ok


@pytest.mark.slow
def test_a_search_stops_at_a_fold_or_tells_of_its_jump():
    best = mf.optimize(Cubic(0), maximize="push", vary={"push": (-1, 1)})
    assert best.outcome == "edge_of_stability"
    assert "fold at push=0.3849" in best.status
    close(best.objective, 0.999 * FOLD, 1e-4)
    assert mf.optimize(Cubic(0), maximize="push", vary={"push": (-1, 0.38)}).ok
    with pytest.warns(mf.AccuracyWarning, match="jumps at a fold.*push=0.3849"):
        assert mf.optimize(Cubic(0.8), minimize="push", vary={"push": (-1, 1)}).objective == -1


@pytest.mark.slow
def test_the_command(cli):
    line = "continuation --model I --vary lambda=1:9 --measures availability --plot branch.png"
    code, out, err = cli(f"{line} --json")
    document = json.loads(out)
    close(document["measures"]["availability"], 1 - np.array(document["values"]) * 2 / 45, 1e-8)
    assert (code, document["folds"], all(document["stable"])) == (0, [], True)
    assert "lost at arrival_rate=6.42" in err
    assert Path("branch.png").exists()
    assert cli("continuation")[0] == 2
