"""A balancer's durations include the wait. A queue of the test's own logs them."""

import numpy as np
import pandas as pd
import pytest
from support import close, slow

import mfjax as mf

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")


def logged(sizes, servers, slots, load):
    """Round robin, with a mean size of 1 s."""
    arrivals = np.random.default_rng(1).exponential(1 / (load * servers * slots), len(sizes))
    arrivals, free, starts = arrivals.cumsum(), np.zeros((servers, slots)), []
    for job, (arrival, size) in enumerate(zip(arrivals, sizes, strict=True)):
        own = free[job % servers]
        starts.append(max(arrival, own.min()))
        own[own.argmin()] = starts[-1] + size
    waits = starts - arrivals
    return pd.DataFrame({"time_s": arrivals, "latency_s": waits + sizes, "wait_s": waits})


@pytest.mark.parametrize("scv", [slow(1), slow(0.25)])
def test_the_wait_is_taken_off_by_solving_for_the_sizes(scv):
    sizes = np.random.default_rng(0).gamma(1 / scv, scv, 40_000)
    log = logged(sizes, 3, 2, 0.8).drop(columns="wait_s")
    found = mf.fit(servers=3, slots=2, balancer="round_robin", jobs=log)
    assert log["latency_s"].mean() > 1.3
    close(found.model.service_time, sizes.mean(), 0.03)
    close(found.service.law.second_moment - 1, scv, 0.2)
    close(found.logged["p99"].replay, log["latency_s"].quantile(0.99), 1e-12)
    close(found.logged["p99"].model, found.logged["p99"].replay, 0.1)
    assert not found.notes


def test_a_timer_tells_the_wait_and_without_one_it_takes_slots():
    sizes = np.random.default_rng(0).exponential(1, 3000)
    log, given = logged(sizes, 1, 4, 0.8), {"servers": 4, "replay": False}
    found = mf.fit(jobs=log, balancer="shared_queue", **given)
    close(found.model.service_time, sizes.mean(), 1e-9)
    assert not found.notes

    found = mf.fit(jobs=(log := log.drop(columns="wait_s")), **given)
    close(found.model.service_time, log["latency_s"].mean(), 1e-9)
    assert "`slots`" in found.notes[0]
    plain = mf.fit(jobs=log.rename(columns={"latency_s": "duration_s"}), slots=4, **given)
    assert (plain.model.service_time, plain.notes) == (found.model.service_time, [])
