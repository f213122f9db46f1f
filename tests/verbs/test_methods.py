"""Every verb on every kind of model: it works, or it refuses with the reason."""

import itertools
import pickle

import jax
import numpy as np
import pytest
from kinds import KINDS
from support import close, slow

import mfjax as mf


def equilibrium(model, measure, name):
    result = mf.equilibrium(model)
    return result, result.measures[measure]


def levels(model, measure, name):
    result = mf.equilibrium(model, method="levels")
    return result, result.measures[measure]


def servers(model, measure, name):
    result = mf.equilibrium(model, servers=10**8)
    return result, result.measures[measure]


def trajectory(model, measure, name):
    result = mf.trajectory(model, [0, 100])
    return result, result.measures[measure][-1]


def sensitivities(model, measure, name):
    result = mf.sensitivities(model)
    assert result.gradient[measure][name] > 0
    return result, result.measures[measure]


def sweep(model, measure, name):
    result = mf.sweep(model, {name: [model.parameters[name], np.nan]}, measures=[measure])
    assert result["ok"].values.tolist() == [True, False]
    return result, result[measure][0]


def optimize(model, measure, name):
    value = model.parameters[name]
    result = mf.optimize(
        model.replace(**{name: 0.9 * value}),
        maximize=measure,
        vary={name: (value / 2, value)},
        throw=True,
    )
    return result, result.objective


def simulate(model, measure, name):
    result = mf.simulate(model, servers=500, precision=0.005, replications=8)
    return result, result.measures[measure]


PERIODIC = [kind for kind in KINDS if kind.startswith("periodic")]
REFUSALS = {
    ("printed", levels): "not made of a routing and a repair policy",
    ("model", levels): "not made of a routing and a repair policy",
    ("population", levels): "not made of a routing and a repair policy",
    ("printed", servers): "describe no system of N servers",
    ("printed", simulate): "describe no system of N servers",
    **{(kind, levels): "integrated over its period" for kind in PERIODIC},
    **{(kind, servers): "does not apply to the cycle" for kind in PERIODIC},
    **{(kind, servers): "corrected for its own number" for kind in KINDS if kind[:7] == "cluster"},
    ("model", servers): "needs transitions",
    ("model", simulate): "needs transitions",
}


VERBS = equilibrium, levels, servers, trajectory, sensitivities, sweep, optimize, simulate
QUICK = {
    *REFUSALS,
    ("model", equilibrium),
    ("policies", equilibrium),
    ("policies", simulate),
}
# The tests of clusters and of cycles, and the studies, take these kinds through these verbs.
ELSEWHERE = {
    *((kind, optimize) for kind in KINDS if "cluster" in kind),
    ("periodic cluster", sensitivities),
    ("periodic cluster with traffic", sweep),
    ("periodic farm", optimize),
    ("periodic farm", sensitivities),
    ("cluster with traffic", sensitivities),
}


@pytest.mark.parametrize(
    ("kind", "verb"),
    [x if x in QUICK else slow(*x) for x in itertools.product(KINDS, VERBS) if x not in ELSEWHERE],
)
def test_table(kind, verb):
    *arguments, wanted = KINDS[kind]
    if reason := REFUSALS.get((kind, verb)):
        with pytest.raises(mf.InputError, match=reason):
            verb(*arguments)
        return
    result, value = verb(*arguments)
    close(value, wanted, 0.02 if verb is simulate else 1e-6)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "<t" in result._repr_html_() or verb is sweep


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "periodic cluster" not in kind])
def test_a_batch_lowers_for_cuda(kind):
    """It needs no GPU, and shows that every operation of the solve has a form for one.

    A periodic cluster holds one of diffrax's checks, a callback that lowers only on the real card.
    """
    model, measure, name, _ = KINDS[kind]

    def solve(value):
        return mf.equilibrium(model.assign({name: value}), throw=False).measures[measure]

    batch = np.full(4, model.parameters[name], float)
    text = jax.jit(jax.vmap(solve)).trace(batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "lapack_" not in text
    assert "xla_cpu" not in text
