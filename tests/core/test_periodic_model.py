"""What a Periodic holds, and what it refuses."""

import pickle

import numpy as np
import pytest
from support import DAY, WEB, Tank, close, two_classes

import mfjax as mf


def test_lists_split_the_period_evenly_whatever_their_lengths():
    random = np.random.default_rng(0)
    for lengths in random.integers(1, 30, (10, 2)):
        inflows, drains = (random.uniform(0, 5, n) for n in lengths)
        model = mf.Periodic(Tank(), 7, inflow=inflows, drain=drains)
        middles = (model.edges[1:] + model.edges[:-1]) / 2
        for t, segment in zip(middles, model.segment_models(), strict=True):
            assert segment.inflow == inflows[int(t / 7 * lengths[0])]
            assert segment.drain == drains[int(t / 7 * lengths[1])]
        close(model.model.inflow, inflows.mean(), 1e-14)


def test_a_time_on_an_edge_belongs_to_the_next_segment():
    assert [DAY.at(t).arrival_rate for t in (0, 0.999, 1, 5, 6, 61)] == [2, 2, 3.5, 3, 2, 3.5]


def test_replace_turns_lists_into_numbers_and_back():
    changed = DAY.replace(repair_rate=6, d1=[2, 3], period=12, routing=mf.AvoidFailed())
    assert (changed.changing, changed.period) == (("arrival_rate", "d1"), 12)
    assert (changed.repair_rate, changed.d1.tolist()) == (6, [2, 3])
    assert isinstance(changed.model.routing, mf.AvoidFailed)
    assert repr(pickle.loads(pickle.dumps(changed))) == repr(changed)


def test_a_fleet_takes_a_number_or_a_row_for_each_segment():
    fleet = mf.Periodic(two_classes(), 4, failure_rate=[1, 3], repair_rate=[[1, 2], [3, 4]])
    assert (fleet.at(3).failure_rate.tolist(), fleet.at(3).repair_rate.tolist()) == ([3, 3], [3, 4])
    assert fleet.replace(service_rate=[7, 8]).changing == fleet.changing


def test_a_cluster_keeps_its_units_and_gains_a_crew():
    day = mf.Periodic(WEB, "1d", traffic=["6k/s", "900000/min"], technicians=[0, 3, 1])
    assert (day.period, day.traffic.tolist()) == (86400, [6000, 15000])
    assert day.at("9h").technicians == 3
    assert "traffic=['6000/s', '15000/s']" in repr(day)


@pytest.mark.parametrize(
    ("model", "period", "values", "message"),
    [
        (DAY.model, 6, {"arrival_rate": []}, r"arrival_rate=\[\] is not valid"),
        (DAY.model, 0, {}, "period=0 is not valid"),
        (DAY.model, np.nan, {}, "period=nan"),
        (DAY.model, [1, 2], {}, "period has shape"),
        (DAY.model, "1d", {}, "period='1d' has a unit"),
        (DAY.model, 6, {"arival_rate": [1]}, "Did you mean 'arrival_rate'"),
        (DAY.model, 6, {"repair_rate": [1, -2]}, r"repair_rate\[1\]=-2"),
        (DAY.model, 6, {"d1": [[1, 2]]}, "one number for each segment"),
        (DAY.model, 6, {"d1": [[1, 2], [3]]}, "d1="),
        (DAY.model, 6, {"buffer": [1, 2]}, "It is a setting"),
        (DAY.model, 6, {"d1": np.ones(2017)}, "2,017 segments"),
        (DAY, 6, {}, "not periodic yet"),
        (two_classes(), 6, {"share": [[0.5, 0.5]]}, "share cannot change"),
        (two_classes(), 6, {"repair_rate": [[1, 2, 3]]}, r"an array of shape \(2,\)"),
        (WEB, "1d", {"mttr": ["1h", "0h"]}, r"mttr\[1\]=0"),
        (WEB, "1d", {"failure_scv": [0, 1]}, "failure_scv cannot change"),
    ],
)
def test_bad_input(model, period, values, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Periodic(model, period, **values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.equilibrium(DAY, servers=10), "servers= does not apply to the cycle"),
        (lambda: mf.equilibrium(DAY, method="levels"), "integrated over its period"),
        (lambda: mf.simulate(mf.Periodic(Tank(), 1), servers=5), "needs transitions"),
        (lambda: mf.trajectory(mf.Periodic(WEB, "1d", servers=[150, 200]), [1]), "servers cannot"),
    ],
)
def test_what_the_verbs_refuse(call, message):
    with pytest.raises(mf.InputError, match=message):
        call()
