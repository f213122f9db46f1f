"""Clusters, units and model files on the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import WEB, close

import mfjax as mf

FLAGS = "--servers 200 --traffic 720000/min --service-time 12ms --mtbf 30d --mttr '4 h'"


@pytest.fixture(autouse=True)
def _files(cli):
    mf.save(WEB, "web.toml")
    mf.save(mf.Cluster(400, "50h", "1h"), "up.toml")
    mf.save(mf.paper_model("II", d1=3), "farm.toml")


@pytest.mark.slow
def test_solve(cli):
    code, out, err = cli(f"solve {FLAGS} --measures p99 --plot tornado.png")
    assert (code, err) == (0, "")
    assert out.startswith("99% of the jobs finish within 81.0")
    assert max(map(len, out.splitlines())) <= 80
    document = json.loads(cli("solve web.toml --servers 166 --measures p99 --json")[1])
    close(document["measures"]["p99"], 0.1004, 1e-3)
    assert document["parameters"]["mttr"] == 14_400


@pytest.mark.slow
def test_a_cluster_with_slots_opens_with_its_p99_and_its_waits(cli):
    line = "solve --servers 1 --slots 2 --balancer shared-queue --traffic 10/s --service-time 0.1s"
    opening = " ".join(cli(line)[1].split("\n\n")[0].split())
    assert opening.startswith("A job takes 133.3 ms on average, and 99% of the jobs finish within")
    assert "33.3% of the jobs wait for a slot" in opening
    assert f"99% start within {100 * np.log(100 / 3):.4g} ms" in opening


def test_the_answer_in_words_and_the_model_fit_a_terminal():
    from mfjax.cli.printing import in_words, model_lines

    measures = {"p50": 0.01, "p99": np.inf, "availability": 0.9999943, "loss_probability": 1e-9}
    assert in_words(WEB, measures | {"overload_probability": 0.02}) == (
        "Overload makes p99 infinite. On average 99.99943% of the servers work, and too few work "
        "for 2% of the time."
    )
    assert in_words(WEB, {"P(Q>=5)": 0.25}) == "The value of P(Q>=5) is 0.25."
    day = mf.Periodic(WEB, "1d", traffic=np.linspace(6001.5, 14000, 24), technicians=[0, 3, 1])
    assert model_lines(day).split() == repr(day).split()
    fitted = WEB.replace(service_shape=mf.PhaseType(*mf.Erlang(16).phases()))
    for lines in map(str.splitlines, map(model_lines, (day, fitted))):
        assert len(lines) < 6
        assert all(len(line) <= 80 and line.endswith((",", ")")) for line in lines)


def test_flags_override_a_file(cli):
    code, out, err = cli("solve up.toml --technicians 3 --mttr 90min")
    assert code == 0
    assert "6.25 d" in out
    assert "note: The crew cannot keep up" in err
    document = json.loads(cli("solve farm.toml --routing prefer-working --d2 4 --json")[1])
    assert document["parameters"] == mf.paper_model("IV", d1=3, d2=4).parameters


@pytest.mark.slow
def test_ranges_scenarios_bounds_and_requirements_take_units(cli):
    rows = json.loads(cli("sweep up.toml --mttr 30min:2.5h:3 --technicians 13,17 --json")[1])
    close([row["availability"] for row in rows[2:4]], [0.9617995909, 0.9703980104], 1e-9)
    Path("plans.csv").write_text("Plan;MTTR;Technicians\na;1,5 h;13\nb;90 min;17\n")
    rows = json.loads(cli("sweep up.toml --scenarios plans.csv --json")[1])
    close([row["availability"] for row in rows], [0.9617995909, 0.9703980104], 1e-9)

    line = "optimize up.toml --maximize mttr --vary mttr=1min:1d --require 'mean_downtime<=2h'"
    close(json.loads(cli(f"{line} --json")[1])["objective"], 7200, 1e-6)
    line = "optimize --servers 400 --mtbf 50 --mttr 1.5 --minimize cost --price technicians=2"
    line += " --vary technicians=1:60 --integer technicians --require 'availability>=0.97' --json"
    assert json.loads(cli(line)[1])["objective"] == 34
    run = json.loads(cli("simulate up.toml --horizon 10d --json")[1])
    close(run["measures"]["availability"], 50 / 51, 0, 2 * run["half_width"]["availability"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve --mtbf 30d --mttr 4h", "Add --servers"),
        ("solve --servers 9 --mtbf 30d --mttr 4", "mttr=4 (--mttr) has no unit"),
        ("solve --servers 9 --mtbf 30d", "needs mttr too"),
        ("solve --technicians 2", "--technicians needs a cluster"),
        ("solve --balancer leastconn", "--balancer needs a cluster"),
        ("solve web.toml --balancer fastest", "(--balancer) is not valid"),
        ("solve web.toml --slots 8 --buffer 4", "is less than slots=8"),
        ("solve web.toml --balancer roundrobin --d1 3", "draws no servers"),
        ("solve farm.toml --measures wait_p99", "Only a Cluster"),
        ("solve web.toml --mtbf 1000", "has no unit"),
        ("solve web.toml --lambda 3", "--arrival-rate does not apply to a cluster"),
        ("solve web.toml --traffic 12,000/s", "without commas"),
        ("solve farm.toml --mtbf 3", "farm.toml holds none"),
        ("solve farm.toml --model I", "Leave out --model"),
        ("solve missing.toml", "Cannot read missing.toml"),
        ("solve up.toml --percentiles", "no jobs"),
        ("sweep web.toml --mttr 1h,2", "has no unit"),
        ("sweep web.toml --traffic 12,000/s", "a comma makes a list"),
        ("simulate web.toml --failure-scv 1", "cannot be followed over time"),
        ("simulate", "--servers 100"),
        ("optimize --minimize beta --vary beta=1:9 --require 'p99<=1s'", "has a unit"),
        ("optimize web.toml --minimize servers --vary servers=1h:2h", "a plain number"),
    ],
)
def test_errors(cli, line, message):
    code, out, err = cli(line)
    assert (code, out) == (2, "")
    assert message in err


def test_flags_make_and_change_a_cycle(tmp_path):
    from mfjax.cli.models import subject
    from mfjax.cli.options import ModelFlags

    day = mf.Periodic(WEB, "1d", traffic=[6000, 15000], technicians=[0, 3, 1])
    steady = {"servers": "200", "mtbf": "30d", "mttr": "4h", "service_time": "12ms"}
    lists = ["traffic=6k/s,15k/s", "technicians=0,3,1"]
    assert subject(None, ModelFlags(**steady, period="1d", cycle=lists)).model == day
    mf.save(day, file := tmp_path / "day.toml")
    changed = subject(file, ModelFlags(technicians="2", cycle=["d1=2,3"], period="12h")).model
    assert changed == day.replace(technicians=2, d1=[2, 3], period="12h")
    for flags, message in [
        ({"period": "24"}, "period=24 has no unit"),
        ({"cycle": ["traffic=1/s,2"]}, "traffic=2 has no unit"),
        ({"cycle": ["d1"]}, "--cycle 'd1' is not valid"),
        ({"cycle": ["d1="]}, r"d1=\[\] is not valid"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            subject(file, ModelFlags(**flags))
    with pytest.raises(mf.InputError, match="--period and --cycle together"):
        subject(None, ModelFlags(period="24"))
