"""One model of every kind, for the tests that each verb and each device must pass."""

from support import Exchange, two_classes

import mfjax as mf
from examples.epidemic import Epidemic
from examples.own_policy import SometimesProbe

SERVING = mf.Cluster(500, traffic=300, service_time=1)

# A model, a measure that is monotone in a parameter, and its value as known from elsewhere.
KINDS = {
    "policies": (
        mf.paper_model().replace(routing=mf.AvoidFailed(2), repair=mf.RepairCrew(2, 0.1)),
        "mean_queue",
        "arrival_rate",
        1.317549419696,
    ),
    "own policy": (
        mf.paper_model("II").replace(routing=SometimesProbe(2, 1)),
        "mean_queue",
        "arrival_rate",
        1.088224,
    ),
    "printed": (
        mf.paper_model("IV", as_printed=True),
        "mean_queue",
        "arrival_rate",
        1.106930233018,
    ),
    "fleet": (two_classes(), "mean_queue", "arrival_rate", 1.553720101889),
    "options": (
        mf.paper_model("I", on_failure="drop", routing=mf.AvoidFailed(), repair_shape=mf.Erlang(2)),
        "mean_queue",
        "arrival_rate",
        0.619508910533,
    ),
    "model": (Exchange(), "x", "total", 5 / 7),
    "population": (Epidemic(3, 1, 0.5, 0), "infected", "contact", 2 / 9),
    "cluster": (mf.Cluster(500, mtbf=5, mttr=1), "availability", "mtbf", 5 / 6),
    "cluster with traffic": (SERVING, "utilisation", "traffic", 0.6),
    "periodic": (
        mf.Periodic(Epidemic(3, 1, 0.5, 0), 2, waning=[0.5, 0.5]),
        "infected",
        "contact",
        2 / 9,
    ),
    "periodic farm": (
        mf.Periodic(mf.paper_model("IV"), 2, repair_rate=[5, 5]),
        "mean_queue",
        "arrival_rate",
        1.073707315529,
    ),
    "periodic cluster": (
        mf.Periodic(mf.Cluster(500, mtbf=5, mttr=1), 2, mttr=[1, 1]),
        "availability",
        "mtbf",
        5 / 6,
    ),
    "periodic cluster with traffic": (
        mf.Periodic(SERVING, 2, traffic=[300, 300]),
        "utilisation",
        "service_time",
        0.6,
    ),
}
