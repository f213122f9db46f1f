"""A random history is written in every form that is known, and must come back."""

import json

import numpy as np
import pandas as pd
import pytest
from support import close

import mfjax as mf
from mfjax.io import text
from mfjax.logs.history import Options, read_history

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

FIRST, MINUTE = pd.Timestamp("2026-02-02"), pd.Timedelta("1min")
SEEDS = range(3)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 2**12)

    def read(log, content, servers=8, **options):
        if not isinstance(content, pd.DataFrame):
            (tmp_path / "log").write_text(content)
            content = tmp_path / "log"
        return read_history({log: content}, servers, True, Options(**options))

    return read


def outages(seed, hosts=8):
    """In whole tens of minutes."""
    random = np.random.default_rng(seed)
    times = 10 * (1 + random.geometric([1 / 150, 1 / 12] * 6, (hosts, 12))).cumsum(1)
    log = pd.DataFrame(FIRST + MINUTE * times.reshape(-1, 2), columns=["start", "end"])
    return log.assign(host=[f"n{i:02}" for i in range(hosts) for _ in range(6)])


def polls(log):
    ticks = pd.date_range(FIRST, log["end"].max(), freq="10min")
    return pd.concat(
        pd.DataFrame(
            {
                "host": host,
                "time": ticks,
                "up": 1
                - (
                    own["start"].searchsorted(ticks, "right")
                    - own["end"].searchsorted(ticks, "right")
                ),
            }
        )
        for host, own in log.groupby("host")
    )


def alerts(log):
    rows = [(host, FIRST, "resolved") for host in log["host"].unique()]
    for start, end, host in log.itertuples(index=False):
        rows += [(host, t, "firing") for t in pd.date_range(start, end - MINUTE, freq="30min")]
        rows += [(host, end + i * MINUTE, "resolved") for i in range(2)]
    return pd.DataFrame(rows, columns=["instance", "timestamp", "status"])


def prometheus(table, name=None):
    """Of columns for a series, a time and a value."""
    result = [
        {
            "metric": {"instance": series} | ({"__name__": name} if name else {}),
            "values": [[t.timestamp(), str(x)] for _, t, x in own.itertuples(index=False)],
        }
        for series, own in table.groupby(table.columns[0])
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def tickets(log):
    lengths = log["end"] - log["start"]
    spans = [f"{x.days}.{x.seconds // 3600:02}:{x.seconds // 60 % 60:02}:00" for x in lengths]
    return pd.DataFrame(
        {"Time": log["start"], "Host": log["host"], "Status": "OK", "Duration": spans}
    )


INCIDENTS = {
    "a poll": lambda log: polls(log).to_csv(index=False),
    "a poll ": lambda log: prometheus(polls(log), "up"),
    "a poll  ": lambda log: polls(log).astype({"up": float}).to_csv(index=False),
    "an alert": alerts,
    "an outage": tickets,
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("row", INCIDENTS)
def test_outages(read, row, seed):
    found = read("incidents", INCIDENTS[row](log := outages(seed)))
    assert found.accounts["incidents"].row.startswith(row.strip())
    for got, name in zip(found.outages, ("start", "end"), strict=False):
        close(np.sort(got), sorted(x.timestamp() for x in log[name]), 0)


LISTS = "n[08-10,12]", "a1, a2;a3,b", "r[1-2]n[1-2]", "db1 db2 db3 db4", "n{1..3} and m", "n1-n4"


@pytest.mark.parametrize("hosts", [*LISTS, "n1/n2|a+b", '["a", "b", "c", "d"]', [*"abcd"]])
def test_lists_of_hosts_and_a_single_system(read, hosts):
    log = outages(0, 1)
    found = read("incidents", log.assign(host=[hosts] * 6)).outages
    assert (found.servers, len(found.starts)) == (4, 24)
    assert len(read("incidents", log.drop(columns="host"), servers=1).outages.starts) == 6
    for name in "web server 1", "rack1/node3", "r1-n2":
        assert read("incidents", log.assign(host=name)).outages.servers == 1


def jobs(seed):
    random = np.random.default_rng(seed)
    arrivals = FIRST + pd.to_timedelta(random.geometric(1 / 4000, 200).cumsum(), "s")
    waits, sizes = random.geometric(0.1, (2, 200))
    return pd.DataFrame({"arrival": arrivals, "wait": waits, "size": sizes})


def lines(form):
    """`form` gets the arrival, the start and the end, and the seconds of the wait and in all."""

    def written(log):
        return "".join(
            form(i, t, t + pd.Timedelta(seconds=w), t + pd.Timedelta(seconds=w + s), w, w + s)
            + "\n"
            for i, t, w, s in log.itertuples()
        )

    return written


def haproxy(i, t, start, end, wait, total):
    return (
        f"Feb  2 00:00:00 lb haproxy[9]: ::1:80 [{t:%d/%b/%Y:%H:%M:%S}.000] in~ app/s1 "
        f'7/{1000 * wait}/0/1/{1000 * total + 7} 200 5 - - ---- 1/1/1/1/0 0/0 "GET /\xe9 HTTP/1.1"'
    )


def envoy(i, t, start, end, wait, total):
    return f'[{t:%Y-%m-%dT%H:%M:%S}.000Z] "GET /1 2 HTTP/2" 200 - 0 15 {1000 * total} 3 "-" "curl"'


def nginx(more):
    return lambda i, t, start, end, wait, total: (
        f'::1 - - [{end:%d/%b/%Y:%H:%M:%S} +0000] "GET / HTTP/1.1" 200 5 "-" "Safari 537.360" '
        + more.format(total, total - 1)
    )


def sacct(row, header):
    def form(i, t, start, end, wait, total):
        steps = (f"{i}_1", t), (f"{i}_1.batch", start), (f"{i}_1.0", start)
        return "\n".join(
            row.format(name, *(x.isoformat() for x in (first, start, end))) for name, first in steps
        )

    return lambda log: row.format("JobID", "Submit", "Start", "End") + header + lines(form)(log)


OWN_FORMAT = "log_format timed '$remote_addr|$msec|'\n  '\"$request\"|$request_time';"
JOBS = {
    "HAProxy": (lines(haproxy), {}),
    "Envoy": (lines(envoy), {}),
    "NGINX": (lines(nginx("{0}.000 0.001 .")), {}),
    "NGINX's": (lines(nginx('rt={0}.000 uct="0.001" urt="1.000, {1}.000"')), {}),
    "NGINX's access": (
        lines(lambda i, t, s, end, w, total: f'a|{end.timestamp():.3f}|"GET /a|b"|{total}.000'),
        {"log_format": OWN_FORMAT},
    ),
    "Slurm": (sacct("{}|{}|{}|{}|", "\n"), {}),
    "Slurm's": (
        sacct("{:<12} {:>19} {:>19} {:>19} ", f"\n{'-' * 12} {('-' * 19 + ' ') * 3}\n"),
        {},
    ),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("form", JOBS)
def test_jobs(read, form, seed):
    (write, options), log = JOBS[form], jobs(seed)
    found = read("jobs", write(log).replace("\n", ("\n", "\r\n", "\r")[seed]), **options)
    assert found.accounts["jobs"].form.startswith(form)
    close(found.jobs.arrivals, [x.timestamp() for x in log["arrival"]], 0, "NGINX" in form)
    is_whole = "Slurm" not in form
    close(found.jobs.durations, log["size"] + is_whole * log["wait"], 1e-12)
    assert (found.jobs.waits is not None) == is_whole
    if form == "HAProxy":
        close(found.jobs.waits, log["wait"], 1e-12)


def counts(seed):
    times = pd.date_range(FIRST, periods=576, freq="5min")
    means = 30_000 * (1 + (times.hour == 9))
    return pd.DataFrame({"Time": times, "requests": np.random.default_rng(seed).poisson(means)})


def halves(log, values):
    return pd.concat(
        pd.DataFrame({"series": x, "time": log["Time"], "x": values / 2}) for x in "ab"
    )


def counter(log):
    totals = log["requests"].cumsum().shift(fill_value=0)
    return prometheus(halves(log, totals - totals[99] * (log.index > 99)), "http_requests_total")


RATES = {
    "a count over 5 min": lambda log: log,
    "a count": lambda log: log.drop(index=range(20, 30)).assign(latency_ms=4.5).to_csv(index=False),
    "a rate over 5 min, in one of 2": lambda log: prometheus(halves(log, log["requests"] / 300)),
    "a reading of a counter": counter,
    "a rate": lambda log: (
        "sep=;\n"
        + log.assign(
            requests=[f"{x / 3e5:.5f}K req/s".replace(".", ",") for x in log["requests"]]
        ).to_csv(index=False, sep=";")
    ),
    "a rate over": lambda log: pd.DataFrame(
        {"Time": log["Time"].map(pd.Timestamp.timestamp) * 1000, "rpm": log["requests"] / 5}
    ).to_csv(index=False),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("row", RATES)
def test_rates(tmp_path, row, seed):
    if isinstance(content := RATES[row](counts(seed)), str):
        (tmp_path / "log").write_text(content)
        content = tmp_path / "log"
    found = mf.fit(servers=9, rates=content, service_time="1ms", period="1d")
    assert found.accounts["rates"].row.startswith(row)
    close(found.model.traffic, 100 * (1 + (np.arange(24) == 9)), 0.006)


@pytest.mark.parametrize(
    ("log", "content", "words"),
    [
        ("jobs", counts(0).assign(latency_ms=4), "evenly spaced.*`rates`"),
        ("jobs", pd.concat([counts(0), counts(1)[::3]]).assign(latency_ms=4), "evenly spaced"),
        ("rates", pd.concat([counts(0)[:99:3], counts(0)[99:]]), "some are over 15 min"),
        ("jobs", lines(nginx(""))(jobs(0)), "log_format"),
        ("rates", counts(0).rename(columns={"requests": "A"}), "counts, or jobs a second"),
        ("rates", counts(0).assign(hits=4), "To add all"),
        ("incidents", polls(outages(0)).sample(frac=0.1, random_state=0), "rows='polls'"),
    ],
    ids=range(7),
)
def test_what_is_in_doubt_names_the_option(read, log, content, words):
    with pytest.raises(mf.InputError, match=words):
        read(log, content)


def test_rows_that_move_an_estimate_are_named(read):
    log = outages(0)
    assert not read("incidents", log).notes
    stray = log.astype({"end": object})
    stray.loc[5, "end"], stray.loc[9, "start"] = "#N/A", pd.Timestamp(0)
    left_out, *_ = read("incidents", stray).notes
    assert "left out (row 11): mtbf is" in left_out
    log.loc[47, "end"] += 20_000 * MINUTE
    (note,) = read("incidents", log).notes
    mean = (log["end"] - log["start"])[:47].mean() / pd.Timedelta("1h")
    assert "the longest (row 49)" in note
    assert f"and {mean:.4g} h without" in note


def test_rows_that_may_be_no_single_jobs_are_named(read):
    log = jobs(0).rename(columns={"size": "duration_s"})
    steps = pd.concat([log, log.assign(duration_s=1)]).reset_index(names="request_id")
    apart = log.assign(arrival=log["arrival"] + (log.index > 99) * 50_000 * MINUTE)
    assert not read("jobs", log).notes
    for table, words in [
        (pd.concat([log, log]), "200 duplicates (row"),
        (steps, "200 duplicates (row"),
        (log.assign(count=3), "'count' may count"),
        (apart, "no jobs (after row 101)"),
    ]:
        assert words in read("jobs", table).notes[0]
    assert not read("jobs", steps, rows="jobs").notes


def test_a_mass_outage_leaves_the_others_in(read):
    cut = outages(0, 100)[::6].assign(start=FIRST, end=FIRST + np.arange(1, 101) * MINUTE / 9)
    assert len(read("incidents", pd.concat([cut, outages(1, 1)]), 100).outages.starts) == 106
