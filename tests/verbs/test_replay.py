"""Logs, replayed through clusters."""

import heapq
import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close

import mfjax as mf

POOL = mf.Cluster(2, slots=2, balancer="shared_queue", traffic="1/s", service_time="1s")
FLEET = mf.Cluster(50, "1d", "1h", 1)


def jobs(count, load, seed=0):
    random = np.random.default_rng(seed)
    times = random.lognormal(0, 1.5, count).cumsum()
    sizes = random.uniform(0, 8 * load * times[-1] / count, count)
    return pd.DataFrame({"arrival_s": times, "duration_s": sizes})


def waits(log, slots=4):
    """First come, first served."""
    free, found = [0.0] * slots, []
    for time, size in log.to_numpy():
        found.append(max(free[0] - time, 0))
        heapq.heapreplace(free, time + found[-1] + size)
    return np.array(found)


@pytest.mark.parametrize(("count", "load"), [(50_000, 0.7), (300, 3)])
def test_a_shared_queue_gives_each_job_its_wait(count, load, recwarn):
    log = jobs(count, load)
    run, wanted = mf.simulate(POOL, jobs=log, replications=2), waits(log)
    close([run.mean_wait, run.wait_probability], [wanted.mean(), np.mean(wanted > 0)], 1e-7)
    close(run.mean_response_time, (wanted + log["duration_s"]).mean(), 1e-7)
    close(run.wait_quantile(0.9), np.quantile(wanted, 0.9), 0.015)
    close(run.utilisation, min(load, 1), 0.01)
    assert (run.status.name, len(recwarn)) == (("ok", 0) if load < 1 else ("overload", 1))


def outages(starts):
    return pd.DataFrame(
        {"server": np.arange(len(starts)) % 50, "start_s": starts, "duration_s": 0.1}
    )


EVERY_HOUR = outages(3600 * np.arange(2000) + np.random.default_rng(0).uniform(0, 3600, 2000))


@pytest.mark.slow
def test_a_log_is_scaled_to_another_number_of_servers():
    """Each server keeps the availability that it has in the log: down for 1 hour in 50."""
    for servers in 20, 50, 275:
        fleet = mf.Cluster(servers, "49h", "1h")
        run = mf.simulate(fleet, incidents=EVERY_HOUR, logged_servers=50, replications=4)
        close(run.mean_servers_down, servers / 50, 0.05)
    assert mf.simulate(fleet.replace(servers=50), incidents=EVERY_HOUR, replications=4).ok


@pytest.mark.slow
def test_failures_come_when_they_did_and_wait_for_the_crew():
    """Ten at once are down for 1, 2, ... 10 repairs; or for 8 hours more, if the crew is off."""
    log = outages((86_400 * 5 * np.arange(40)[:, None] + 7 * np.arange(10) / 10).ravel())
    window = {"incidents": log, "window": (0, 200 * 86_400), "logged_servers": 50}
    run = mf.simulate(FLEET, **window)
    close(run.mean_downtime, 5.5 * 3600, 0.03)
    close(run.servers_down_tail([1, 10, 11]), np.array([10, 1, 0]) / 120, 0.08)
    roster = mf.Periodic(FLEET, "1d", technicians=[0, 1, 1])
    close(mf.simulate(roster, **window, replications=8).mean_downtime, 13.5 * 3600, 0.04)


@pytest.mark.slow
def test_the_command_takes_the_means_from_the_logs(cli):
    logs = ROOT / "examples" / "logs"
    line = f"simulate --servers 120 --jobs {logs / 'synthetic_requests.csv'}"
    code, out, _ = cli(f"{line} --incidents {logs / 'synthetic_incidents.csv'} --slots 4 --json")
    found, sizes = json.loads(out), pd.read_csv(logs / "synthetic_requests.csv")["duration_ms"]
    close(found["measures"]["mean_response_time"], sizes.mean() / 1000, 1e-3)
    assert (code, found["servers_down"]["p99"]) == (0, 0)
    assert "--horizon 5s" in cli(f"{line} --horizon 5s")[2]


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (mf.paper_model("I"), {"jobs": jobs(9, 1)}, "Only a Cluster"),
        (POOL, {"jobs": jobs(9, 1), "warmup": 3}, "warmup=3 does not apply to a replay"),
        (POOL, {"jobs": jobs(1, 1)}, "two times at least"),
        (POOL, {"time_unit": "s"}, "does not apply to a run without"),
        (POOL, {"jobs": jobs(9, 1), "colums": {}}, "Did you mean 'columns'"),
        (POOL, {"jobs": jobs(9, 1), "incidents": outages([1e5, 2e5])}, "outside the time"),
        (POOL, {"incidents": outages([0, 1e8]), "replications": 32}, "Leave out `traffic`"),
        (mf.Cluster(50, 30, 0.1), {"incidents": outages([1e5, 2e5])}, "mttr=0.1 has no unit"),
        (
            FLEET,
            {"incidents": EVERY_HOUR},
            r"mtbf 2.08\d* d, where the model has 24 h.*logged_serv",
        ),
        (mf.Cluster(20, "20h", "1h"), {"incidents": EVERY_HOUR}, "servers=20 .* it names 50"),
        (FLEET, {"incidents": EVERY_HOUR, "logged_servers": 9}, "=9 is fewer than the 50"),
        (FLEET, {"incidents": EVERY_HOUR, "logged_servers": 0}, "logged_servers=0 is not valid"),
        (FLEET, {"logged_servers": 50}, "does not apply to a run without `incidents`"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.simulate(model, **options)
