"""The errors of a cluster's equilibrium, against `simulate`: the map in docs/accuracy.md."""

import numpy as np

import mfjax as mf
from mfjax.cluster.model import BALANCERS
from mfjax.core.display import Table

SIZES = (2, 1), (16, 1), (4, 4), (8, 16)  # servers and slots
SHAPES = {"exponential": None, "scv 1/4": mf.Erlang(4), "scv 4": mf.Hyperexponential(4)}
JOBS, REPLICATIONS = 8e6, 8


def loads(slots):
    """One at which some jobs wait, and one at which most do. More slots need more load for that."""
    return 1 - np.array([0.6, 0.2]) / np.sqrt(slots + 1)


def errors(balancer, shape, servers, slots, load):
    """In per cent: of the p99, the wait's p99 and the mean wait."""
    traffic = load * servers * slots
    cluster = mf.Cluster(
        servers,
        slots=slots,
        balancer=balancer,
        traffic=traffic,
        service_time=1,
        service_shape=shape,
    )
    horizon = JOBS / REPLICATIONS / traffic
    run = mf.simulate(cluster, horizon=horizon, warmup=horizon / 10, replications=REPLICATIONS)
    found, wanted = (
        np.array([x.response_time_quantile(0.99), x.wait_quantile(0.99), x.mean_wait])
        for x in (mf.equilibrium(cluster), run)
    )
    return 100 * (found / wanted - 1)


def worst(values):
    return f"{values.ravel()[abs(values).argmax()]:+.1f}"


def run():
    rows = []
    for balancer in BALANCERS:
        for name, shape in SHAPES.items():
            found = np.array(
                [[errors(balancer, shape, n, c, x) for x in loads(c)] for n, c in SIZES]
            )
            waits = map(worst, (found[..., 1], found[..., 2]))
            rows.append([balancer, name, *map(worst, found[..., 0]), *waits])
    headings = [f"{servers} x {slots}" for servers, slots in SIZES]
    yield Table(["worst error, %", "sizes", *headings, "wait p99", "mean wait"], rows)
