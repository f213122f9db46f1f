"""One design for several scenarios or for a share of them; lead times; and the page."""

import itertools
import json
import math
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import ROOT, close, within

import mfjax as mf
from examples.logs.make import outages

pytestmark = pytest.mark.filterwarnings("ignore::mfjax.AccuracyWarning")

SPARES = mf.Cluster(40, mtbf=100, mttr=2, technicians=3, lead_time=6)


def law(cluster):
    """Of the number down, by its product form."""
    counts = np.arange(int(cluster.servers) + 1)
    crew = np.append(0, np.log(np.minimum(counts[1:], cluster.technicians)).cumsum())
    ready = counts * np.log(cluster.mttr / cluster.mtbf) - crew
    away = counts * np.log(cluster.lead_time / cluster.mtbf) - special.gammaln(counts + 1)
    logs = [special.logsumexp(ready[: n + 1] + away[n::-1]) for n in counts]
    return special.softmax(logs - special.gammaln(counts[::-1] + 1))


def servers_up_p1(cluster):
    return cluster.servers - law(cluster).cumsum().searchsorted(0.99)


@pytest.mark.slow
def test_lead_times():
    eq = mf.equilibrium(cluster := mf.Cluster(1000, 2400, 4, 2, lead_time=72))
    close(eq.availability, 0.9665015770, 1e-10)
    assert (eq.servers_down_quantile(0.99), eq.servers_up_quantile(0.01)) == (52, 948)
    within(mf.simulate(cluster), "availability", eq.availability)
    for servers, *times, lead in (
        (5, 10, 3, 0.5, 2),
        (4096, 5520, 2, 1, 120),
        (6000, 500, 0.2, 3.5, 120),
    ):
        eq = mf.equilibrium(cluster := mf.Cluster(servers, *times, lead_time=lead))
        close(eq.mean_servers_down, law(cluster) @ np.arange(servers + 1), 1e-10)
        assert eq.servers_up_quantile(0.01) == servers_up_p1(cluster)
    assert "moves in whole steps" in str(mf.sensitivities(SPARES, measures=["servers_up_p1"]))


def cheapest(**more):
    return mf.optimize(
        SPARES,
        minimize=cost,
        vary={"servers": (30, 70), "technicians": (1, 8)},
        integer=["servers", "technicians"],
        subject_to=[mf.at_least("servers_up_p1", 30)],
        **more,
    )


def cost(model, _):
    return model.servers + 1.3 * model.technicians


def by_brute_force(scenarios, needed):
    designs = sorted(itertools.product(range(30, 56), range(1, 7)), key=lambda x: x @ np.r_[1, 1.3])
    for servers, technicians in designs:
        design = SPARES.assign({"servers": servers, "technicians": technicians})
        if sum(servers_up_p1(design.assign(x)) >= 30 for x in scenarios) >= needed:
            return {"servers": servers, "technicians": technicians}


@pytest.mark.slow
def test_designs_are_those_of_brute_force():
    random = np.random.default_rng(0)
    many = [{"mttr": 2 * x, "lead_time": 6 * y} for x, y in random.lognormal(0, 0.4, (20, 2))]
    best = cheapest(scenarios=many)
    assert best.parameters == by_brute_force(many, 20)
    attained = [servers_up_p1(best.model.assign(x)) for x in many]
    assert best.scenarios.attained[0].tolist() == attained
    assert attained[best.scenarios.names.index(best.scenarios.binding[0])] == min(attained)

    best = cheapest(scenarios=many, confidence="90%")
    assert best.parameters == by_brute_force(many, 18)
    assert best.plain.parameters == by_brute_force([{}], 1)
    assert (best.plain.attained, best.plain.binding) == ((30,), (True,))
    assert f"margin costs {best.objective - best.plain.objective:.5g}" in " ".join(
        str(best).split()
    )
    hopeless = cheapest(scenarios=[*many, {"lead_time": 900, "mttr": 2}])
    assert "No design meets the scenario 'lead_time=900, mttr=2'" in hopeless.status


@pytest.mark.slow
def test_functions_other_structures_and_the_page(tmp_path):
    scenarios = {
        "<script>$a$": lambda m: m.replace(servers=m.servers - 4),
        "enough technicians": {"technicians": None, "mttr": 4},
    }
    best = cheapest(scenarios=scenarios)
    wanted = by_brute_force([{}], 1)
    assert best.parameters == wanted | {"servers": wanted["servers"] + 4}
    assert best.scenarios.binding == ("<script>$a$",)
    mf.save(best, path := tmp_path / "plan.html", check=mf.simulate(best.model))
    page = path.read_text(encoding="utf-8")
    assert f"Use {best.model.servers:g} servers and {best.model.technicians:g} technicians." in page
    assert all(x in page for x in ("&lt;script&gt;$a$", "One more", "simulated", "data:image"))
    assert not any(x in page for x in ("<script", "http://", "https://"))
    assert repr(pickle.loads(pickle.dumps(best))) == repr(best)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scenarios": [{}, {"mtr": 3}]}, "scenario 'mtr=3'.*mttr"),
        ({"scenarios": [lambda m: 3]}, r"scenario 'scenarios\[0\]'"),
        ({"scenarios": []}, "pass a list"),
        ({"confidence": 0.9}, "needs scenarios"),
        ({"scenarios": [{}], "confidence": 95}, "confidence=95"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(mf.InputError, match=words):
        cheapest(**options)


def test_draws_cover_the_rate_of_failures_in_waves():
    random, covered = np.random.default_rng(0), []
    for _ in range(100):
        log = outages(random, 50, 100, 2, 1000, random.gamma(2, 0.5, 40))
        log = log.rename(columns={"start": "start_s", "end": "end_s"})
        found = mf.fit(servers=50, incidents=log, replay=False, failure_bursts=False)
        draws = found.model.mtbf * found.stored().factors["mtbf"]
        covered.append(np.quantile(draws, 0.05) < 100)
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.slow
def test_from_a_log_to_a_page_by_two_commands(cli):
    log = pd.read_csv(ROOT / "examples" / "logs" / "synthetic_incidents.csv")
    log.assign(cause=np.where(log.index % 4, "disk", "<b>fan")).to_csv("log.csv", index=False)
    out = cli("fit --servers 120 --incidents log.csv --no-replay --no-bursts --json -o fit.toml")[1]
    close(json.loads(out)["kinds"]["<b>fan"]["outages"], 0.25, 0.01)
    line = "optimize fit.toml --minimize servers --vary servers=100:200 --integer servers"
    line += " --require 'servers_up_p1>=100'"
    code, out, _ = cli(f"{line} --confidence 95% --json -o plan.html")
    best = json.loads(out)
    assert code == 0
    assert np.mean(best["scenarios"]["met"]) >= 0.95
    assert best["objective"] > best["plain"]["objective"]
    page = Path("plan.html").read_text(encoding="utf-8")
    assert all(x in page for x in ("&lt;b&gt;fan", "mfjax optimize fit.toml", "come in waves"))
    Path("cases.csv").write_text("case,mttr\nslow parts,3d\n")
    found = json.loads(cli(f"{line} --scenarios cases.csv --survive 1/3 --json")[1])["scenarios"]
    assert found["names"] == ["as given", "slow parts", "loss of 1/3 of the servers"]
    assert found["binding"] == found["names"][2:]
    assert "relaxed design servers_up_p1 >= 100 binds, with a shadow price of 1." in cli(line)[1]
    assert cli(f"{line} --survive 3")[0] == 2


@pytest.mark.parametrize("share", ["1/3", 1 / 3, "20%", 0.1, "2/7", 0.5])
def test_a_loss_takes_whole_servers_rounded_up(share):
    exact = Fraction(1, 5) if share == "20%" else Fraction(share).limit_denominator(99)
    for servers in *range(2, 200), 9_999_990:
        left = mf.survive(share)(mf.Cluster(servers, 9, 1)).servers
        assert left == servers - math.ceil(exact * servers)


@pytest.mark.parametrize("share", [0, 1, "3", "a third", "1/0", None, np.nan])
def test_a_share_to_survive_is_refused_unless_it_is_one(share):
    with pytest.raises(mf.InputError, match=r"survive=.*as 1/3"):
        mf.survive(share)


@pytest.mark.slow
@pytest.mark.parametrize("vary", [{}, {"technicians": (1, 3)}], ids=["bisection", "branching"])
def test_designs_for_a_lost_zone_equal_enumeration(vary):
    fleet = mf.Cluster(30, mtbf=60, mttr=2, technicians=2)

    def cost(model, eq):
        return model.servers + 0.7 * model.technicians

    def servers_up(servers, technicians):
        left = fleet.replace(servers=servers * 2 // 3, technicians=technicians)
        return mf.equilibrium(left, throw=False).servers_up_quantile(0.01)

    crews = [1, 2, 3] if vary else [2]
    table = {(n, j): servers_up(n, j) for n in range(3, 41) for j in crews}
    for needed in range(2, 16):
        best = mf.optimize(
            fleet,
            minimize=cost if vary else "servers",
            vary={"servers": (3, 40)} | vary,
            integer=[*vary],
            subject_to=[mf.at_least("servers_up_p1", needed)],
            scenarios=[{}, mf.survive("1/3")],
        )
        wanted = min((n + 0.7 * j, n, j) for (n, j), up in table.items() if up >= needed)
        assert (best.model.servers, best.model.technicians) == wanted[1:]
        assert best.ok
