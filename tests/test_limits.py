"""A request that is too large is refused at once, with its limit."""

import numpy as np
import pytest
from support import two_classes

import mfjax as mf

MODEL = mf.paper_model()
SEARCH = {"minimize": "mean_queue", "vary": {"d1": (1, 4)}}
HUGE = range(10**11)


@pytest.mark.parametrize(
    ("name", "request_"),
    [
        ("levels", lambda: mf.equilibrium(MODEL, levels=10**9)),
        ("levels", lambda: mf.equilibrium(MODEL, levels=10**400)),
        (
            "levels",
            lambda: mf.equilibrium(MODEL.replace(service_shape=mf.Erlang(32)), levels=10**6),
        ),
        ("levels", lambda: mf.equilibrium(mf.Cluster(9, traffic=1, service_time=1), levels=10**9)),
        ("levels", lambda: mf.equilibrium(mf.Periodic(MODEL, 1, d1=[1, 2]), levels=10**6)),
        ("levels", lambda: mf.trajectory(two_classes(), [1], levels=10**9)),
        ("levels", lambda: mf.sweep(MODEL, {"d1": [2]}, levels=10**9)),
        ("servers", lambda: mf.equilibrium(MODEL, servers=10**400)),
        ("times", lambda: mf.trajectory(MODEL, HUGE)),
        ("times", lambda: mf.trajectory(MODEL, np.arange(10**4), levels=10**5)),
        ("max_steps", lambda: mf.trajectory(MODEL, [1], max_steps=10**12)),
        ("max_steps", lambda: mf.optimize(MODEL, **SEARCH, max_steps=10**9)),
        ("starts", lambda: mf.optimize(MODEL, **SEARCH, starts=10**9)),
        ("samples", lambda: mf.sobol(MODEL, {"d1": (2, 3)}, samples=2**40)),
        ("d1", lambda: mf.sweep(MODEL, {"d1": HUGE})),
        (
            "grid",
            lambda: mf.sweep(MODEL, dict.fromkeys(MODEL.parameters, range(1, 999)), store="x"),
        ),
        ("d1", lambda: mf.Periodic(MODEL, 1, d1=range(1, 10**7))),
        ("replications", lambda: mf.simulate(MODEL, servers=9, replications=10**9)),
        ("horizon", lambda: mf.simulate(MODEL, servers=9, horizon=1e15)),
        ("times", lambda: mf.simulate(MODEL, servers=9, times=[1e15])),
        ("servers", lambda: mf.fit(servers=10**12, incidents="unread.csv")),
    ],
)
def test_an_oversized_request(name, request_):
    with pytest.raises(mf.InputError, match=rf"^{name}\b.*: pass [\d,.e+]+ at most"):
        request_()
