"""Rates and shapes from simulated logs, their intervals, and what is said of them."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, close, slow

import mfjax as mf
from examples.logs.make import outages
from mfjax.fitting.arrivals import fit_arrivals
from mfjax.fitting.failures import fit_failures
from mfjax.fitting.sizes import Sizes, fit_sizes
from mfjax.logs.incidents import Outages

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

LOGS = ROOT / "examples" / "logs"


@pytest.mark.parametrize("scv", [0, slow(0.5)])
def test_intervals_cover_the_rates_also_in_waves(scv):
    random, fits = np.random.default_rng(0), []
    for _ in range(200):
        log = outages(random, 50, 100, 2, 1000, random.gamma(1 / scv, scv, 40) if scv else [1])
        ends = log["end"].fillna(np.inf).to_numpy()
        fits.append(fit_failures(Outages(log["start"].to_numpy(), ends, (0, 1000), 50), 50, False))
    for name, wanted in {"mtbf": 100, "mttr": 2}.items():
        values, widths = np.array([fit.estimates[name] for fit in fits]).T
        close(np.mean(1 / values), 1 / wanted, 0.025)
        assert 0.91 <= np.mean(abs(values - wanted) <= widths) <= 0.99
    found = np.array([fit.estimates["failure_scv"].value for fit in fits])
    close(np.mean(found > 0), bool(scv), 0, 0.15 if scv else 0.02)


def test_slow_waves_give_the_variance_of_their_factor():
    random = np.random.default_rng(0)
    factors = random.gamma(2, 1 / 2, 50)
    log = outages(random, 2000, 1000, 2, 10_000, factors)
    model = mf.fit(servers=2000, incidents=log, time_unit="h", failure_bursts=False).model
    close(model.failure_scv, factors.var() / factors.mean() ** 2, 0.1)


@pytest.mark.slow
def test_waves_of_a_day_are_not_taken_for_brief_high_ones():
    """Their rates are as correlated as in exponential spells of half a day.

    A year holds only some 18 waves, so one year's fit may be far off. Over 24 years, the median
    must be near the truth, and four years in five within a factor of two.
    """
    fits = []
    for random in map(np.random.default_rng, range(24)):
        log = outages(random, 120, 80, 0.5, 365, np.where(random.random(365) < 0.05, 8, 1))
        ends = log["end"].fillna(np.inf).to_numpy()
        history = Outages(log["start"].to_numpy(), ends, (0, 365), 120)
        waves = fit_failures(history, 120, True).bursts
        fits.append([waves.spell, waves.factor, waves.share])
    truth = np.array([0.5, 8, 0.05])
    close(np.median(fits, axis=0), truth, 0.2)
    assert ((abs(np.log2(fits / truth)) < 1).mean(axis=0) > 0.8).all()


def log_with_long_outages_in_waves(seed):
    """Outages vary widely, and those of a wave last longest, which the model cannot express."""
    random = np.random.default_rng(seed)
    days = np.flatnonzero(random.random(365) < 0.04)
    in_waves = np.repeat(days, 12) + random.random(12 * len(days))
    starts = np.append(random.uniform(0, 365, 300), in_waves)
    lengths = random.lognormal(0, 1.3, len(starts)) * np.repeat([1, 3], [300, len(in_waves)])
    return pd.DataFrame({"server": np.arange(len(starts)), "start": starts, "duration": lengths})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_waves_reach_the_logs_tail_and_their_draws_are_plausible(seed):
    log = log_with_long_outages_in_waves(seed)
    found = mf.fit(servers=900, incidents=log, time_unit="d", duration_unit="d", replay=False)
    logged = np.searchsorted(found.failures.observed.shares.cumsum(), 0.99)
    assert mf.equilibrium(found.model).servers_down_quantile(0.99) >= logged
    for name, factors in found.stored(2000).factors.items():
        assert "burst" not in name or abs(np.log(factors)).max() < 2
    for draw in found.scenarios(20):
        draw(found.model).check()
    assert "In waves they also change how many servers are down" in " ".join(found.notes)


def test_poisson_arrivals_are_covered_and_not_flagged():
    random = np.random.default_rng(0)
    fits = [fit_arrivals(random.exponential(scale, 3000).cumsum()) for scale in [0.01, 100] * 150]
    assert not any(fit.notes for fit in fits)
    values, widths = np.array([fit.traffic for fit in fits]).T
    assert 0.92 <= np.mean(abs(values - [100, 0.01] * 150) <= widths) <= 0.98


def test_bursts_and_a_daily_cycle_are_told_apart():
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 3 * 86_400, 30_000))
    kept = random.random(len(times)) < 0.6 + 0.4 * np.sin(2 * np.pi * times / 86_400)
    (note,) = fit_arrivals(times[kept]).notes
    assert re.search("daily cycle: the busiest hour of the day has 1.[678] times", note)
    assert fit_arrivals(times[kept], 86_400).bursts is None
    (note,) = fit_arrivals(np.repeat(times[::20], 20), has_bursts=False).notes
    assert "far from Poisson" in note


def bursty(random, factor, share, spell, spells):
    """Arrivals at a calm rate of 1."""
    lengths = random.exponential([spell / share - spell, spell] * spells)
    expected = np.append(0, np.cumsum(lengths * ([1, factor] * spells)))
    counts = np.sort(random.uniform(0, expected[-1], random.poisson(expected[-1])))
    return np.interp(counts, expected, np.append(0, lengths.cumsum()))


@pytest.mark.parametrize("has_cycle", [False, slow(True)])
def test_bursts_are_recovered_also_within_a_cycle(has_cycle):
    random = np.random.default_rng(0)
    times = bursty(random, 4, 0.1, 20, 1300)
    times += has_cycle * 7000 * np.sin(2 * np.pi * times / 86_400)
    found = fit_arrivals(times)
    close(found.bursts.parameters, {"factor": 4, "share": 0.1, "spell": 20}, 0.25)
    assert ["daily cycle" in note for note in found.notes] == [False, *[True] * has_cycle]


def test_times_that_are_rounded_make_no_bursts():
    assert (
        fit_arrivals(np.random.default_rng(0).exponential(0.1, 5000).cumsum() // 1).bursts is None
    )


@pytest.mark.slow
def test_the_report_sets_a_replay_beside_the_model():
    random = np.random.default_rng(0)
    times = bursty(random, 6, 0.1, 10, 300)
    log = pd.DataFrame({"time_s": times, "duration_s": random.exponential(2, len(times))})
    found = mf.fit(servers=2, slots=4, jobs=log)
    close(found.replayed["wait_p99"].model, found.replayed["wait_p99"].replay, 0.2)
    assert re.search(r"bursts: state(.|\n)*measure +replay +model(.|\n)*spells", repr(found))
    with pytest.warns(mf.AccuracyWarning, match="disagrees with a replay of the log: .*wait_p99"):
        assert mf.fit(servers=2, slots=4, jobs=log, bursts=False).model.bursts is None


@pytest.mark.slow
def test_waves_of_failures_size_a_small_crew_as_their_replay_does():
    starts = 3600 * bursty(np.random.default_rng(0), 10, 0.05, 3, 40)
    log = pd.DataFrame({"server": np.arange(len(starts)), "start_s": starts, "duration_s": 600})
    found = mf.fit(servers=10_000, incidents=log, technicians=1, mttr="15min")
    replay, model, _ = found.replayed["servers_down_p99"]
    close(model, replay, 0.25)
    assert (
        mf.equilibrium(found.model.replace(failure_scv=0)).servers_down_quantile(0.99) < replay / 3
    )


def waits(sizes, random):
    """The mean and the p99 of the response time at a lone server, by Lindley's recursion."""
    walk = np.cumsum(sizes[:-1] - random.exponential(sizes.mean() / 0.5, len(sizes) - 1))
    times = walk - np.minimum(np.minimum.accumulate(walk), 0) + sizes[1:]
    return np.array([times.mean(), np.percentile(times, 99)]) / sizes.mean()


@pytest.mark.parametrize(
    "draw",
    [
        lambda random, n: random.lognormal(0, 1.2, n).round(1),
        lambda random, n: random.lognormal(0, 0.4, n),
        lambda random, n: 1 + random.pareto(2.5, n),
        lambda random, n: random.gamma(3, np.where(random.random(n) < 0.9, 1, 20)),
    ],
)
def test_a_fitted_shape_queues_as_the_sizes_do(draw):
    random = np.random.default_rng(0)
    sizes = draw(random, 20_000)
    law = fit_sizes(Sizes.of(sizes))
    initial, generator = law.shape().phases()
    times = np.linalg.inv(-generator)
    close(
        [initial @ times.sum(1), 2 * initial @ times @ times.sum(1)], [1, law.second_moment], 1e-6
    )
    branches = random.choice(len(law.weights), 2 * 10**6, p=law.weights)
    fitted = waits(random.gamma(law.stages[branches]) / law.rates[branches], random)
    errors = abs(fitted / waits(random.choice(sizes, 2 * 10**6), random) - 1)
    assert (errors < [0.03, 0.1]).all()


def test_jobs_alone_and_values_by_hand():
    random = np.random.default_rng(0)
    arrivals = 1.7e9 + random.exponential(0.1, 5000).cumsum()
    starts = arrivals + random.exponential(9, 5000)
    log = pd.DataFrame(
        {"Submit": arrivals, "Start": starts, "End": starts + random.exponential(2, 5000)}
    )
    log.loc[7, "End"] = np.nan
    found = mf.fit(servers=30, jobs=log.sample(frac=1, random_state=0), d1=3)
    for name, wanted in {"traffic": 10, "service_time": 2}.items():
        close(found.model.parameters[name], wanted, 0, 1.5 * found.half_width[name])
    assert (found.model.mtbf, found.model.service_shape, found.model.d1) == (None, None, 3)
    assert found.accounts["jobs"].counts == {"kept as an arrival only: no duration": 1}
    assert "nothing fails" in str(found)

    by_hand = mf.fit(servers=30, jobs=log[["Submit"]], service_time="1s", mtbf="9d", mttr="1h")
    assert (by_hand.model.mttr, [*by_hand.half_width]) == (3600, ["traffic"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"servers": None}, "never failed"),
        ({"jobs": None}, "nothing to fit"),
        ({"jobs": "missing.csv"}, "Cannot read missing.csv"),
        ({"jobs": [1, 2]}, "a path or a DataFrame"),
        ({"jobs": pd.DataFrame({"time": [1.7e9, 1.8e9], "took_s": 1})}, "too few jobs"),
        ({"columns": {"length": "x"}}, "Unknown role"),
        ({"columns": {"duration": "took"}}, r"no column 'took'.*\['timestamp', 'duration_ms'\]"),
        ({"duration_unit": "s"}, "disagree"),
        ({"time_unit": "fortnight"}, "time_unit='fortnight'"),
        ({"mtrr": "1h"}, "Did you mean 'mttr'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(mf.InputError, match=words):
        mf.fit(**{"servers": 9, "jobs": LOGS / "synthetic_requests.csv"} | options)


@pytest.mark.slow
def test_the_command(cli):
    line = f"fit --servers 120 --incidents {LOGS / 'synthetic_incidents.csv'}"
    line += f" --jobs {LOGS / 'synthetic_requests.csv'} --no-replay"
    code, out, err = cli(f"{line} --output cluster.toml --plot fit.png")
    assert (code, err) == (0, "")
    assert all(x in out for x in ("waves", "technicians are left unlimited", "constant rate"))
    assert Path("fit.png").stat().st_size > 5000
    document = json.loads(cli(f"{line} --json")[1])
    assert mf.load("cluster.toml").parameters == document["parameters"]
    for name, wanted in {"mtbf": 60 * 86_400, "mttr": 43_200, "service_time": 0.7}.items():
        close(document["parameters"][name], wanted, 0, 1.5 * document["half_width"][name])
    assert cli(f"{line} --output cluster.toml")[0] == cli(f"{line} --mttr 4")[0] == 2

    Path("odd.csv").write_text("\x1b[2J[bold]box,start,end\na,1,2\n")
    code, _, err = cli("fit --servers 9 --incidents odd.csv")
    assert "--columns server=NAME" in err
    assert "\x1b" not in err


@pytest.mark.slow
def test_a_period_takes_the_traffic_of_each_hour(cli):
    random, hourly = np.random.default_rng(0), 0.06 + 0.04 * np.sin(np.arange(24) / 24 * 2 * np.pi)
    times = np.sort(random.uniform(5.5 * 3600, 6 * 86_400, 50_000))  # from 05:30 on a Tuesday
    rate = len(times) / np.ptp(times)
    times = times[random.random(len(times)) < hourly[(times // 3600 % 24).astype(int)] / 0.1]
    jobs = pd.DataFrame({"arrival": pd.Timestamp("2026-03-03") + pd.to_timedelta(times, "s")})
    given = {"servers": 10, "jobs": jobs, "service_time": "1min", "replay": False}

    found = mf.fit(**given, period="1d", technicians=[0, 2])
    errors = (found.model.traffic - hourly / 0.1 * rate) / found.half_width["traffic"]
    assert abs(errors).max() < 2
    assert 0.3 < errors.std() < 0.6
    assert (found.model.period, found.model.changing) == (86_400, ("technicians", "traffic"))
    assert not found.notes
    assert "traffic[23]" in repr(found)
    assert len(mf.plot.fit(found).axes) == 1
    for options, message in [
        ({"period": "1 week"}, "misses 30 of the 168 segments"),
        ({"period": "-1d"}, "period=-86400"),
        ({"technicians": [0, 2]}, "needs a period"),
        ({"period": "1d", "traffic": 3}, "with `jobs` to take the traffic from"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            mf.fit(**given, **options)

    jobs.to_csv("jobs.csv", index=False)
    code, out, _ = cli(
        "fit --servers 10 --jobs jobs.csv --service-time 1min --period 1d -o day.toml --json"
    )
    assert code == 0
    close(
        [json.loads(out)["parameters"]["traffic"], mf.load("day.toml").traffic],
        [found.model.traffic] * 2,
        1e-12,
    )
