"""Every study and example runs, and gives the answer that is known from elsewhere."""

import re
import runpy
from pathlib import Path

import pytest
from support import ROOT, close, slow

RUNS = [
    # The longest come first.
    (
        "examples/retry_storm.py",
        r"2 retries, a server holds \d{4} .*\n.*holds \d\d? .*\n.*8 servers",
    ),
    ("optimize/staffing.py --most-technicians 8", "175 servers and 7 technicians"),
    (
        "optimize/inference_fleet.py --balancer shared_queue",
        r"bursts need (\d+) replicas and the replay needs \1,",
    ),
    (
        "optimize/spares.py --needed 200 --most-technicians 4",
        r"(7 spares and a crew of 2|10 spares and a crew of 1), for 13\.\n"  # a tie
        "At 95%: 9 spares and a crew of 2",
    ),
    ("optimize/repair_capacity.py --repair-rate 1.1", "best repair rate is 6.285442"),
    ("optimize/service_level.py", "repair rate of 11.396011"),
    ("optimize/budget_split.py", "service rate of 9.130231 and a repair rate of 5.739538"),
    ("optimize/max_load.py", "arrival rate of 6.754930"),
    ("optimize/probes.py", "d1 = 4 and d2 = 4, for a total cost of 0.984923"),
    ("optimize/repair_organisation.py --response-time 0.2147414631", "repair rate must be 5.0000"),
    ("optimize/crew_budget.py --small-price 0.4", "Spend 100.0% of the budget on small"),
    (
        "optimize/shifts.py --period 6 --shifts 3 --load 2 3.5 6.5 7.5 5 3",
        r"rates of 2.672., 7.501., 4.825.\n.*1.176759.*\n.*1.101313",
    ),
    ("optimize/fleet_budget.py", "the gain is 11.0%"),
    (
        "optimize/calibrate.py --failure-rate 1 --observed.mean_queue 1.073707315529 "
        "--observed.failure_frequency 1.11111111",
        "failure_rate = 2, .*\nrepair_rate = 5, ",
    ),
    ("optimize/calibrate.py --observed.availability 0.9", "failure_rate cannot be determined"),
    (
        "optimize/calibrate.py --failure-rate 0 --fit service_rate "
        "--histogram 444444,384088,155135,16185,148",
        "service_rate = 9(.000.)?, ",
    ),
    ("examples/tipping_point.py", "moves the first fold by 0.01399"),
    ("examples/batch_arrivals.py", "d = 1: 3.000000, closed form 3.000000\n.*\nToo few levels"),
    ("examples/work_stealing.py", r"Mean queue (\S+), closed form \1\n"),
    ("examples/epidemic.py", "corrected: 0.219"),
    ("examples/own_policy.py", "69.1% of the jobs"),
    ("examples/learned_policy.py", r"Step 300: mean cost 1\.298\n.* 0% of(.*\n){3}.* 6\d% of"),
    ("examples/threshold.py", "Mean queue 1.276, p99 1.303"),
    ("examples/setup_times.py", r"50 servers: (\d\.\d)\d+, and \1\d+ in a"),
    ("examples/zone_loss.py", r"minute 0% do.*\nWith 2 retries.*minute 100% do"),
    ("examples/from_logs.py", "It takes 90 servers and 2 technicians"),
    ("examples/outage.py", "Model IV: queues peak at 1.40"),
    ("examples/daily_cycle.py", "peaks at 4.28"),
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(line):
        script, *flags = line.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [script, *flags])
        code = 0
        try:
            runpy.run_path(str(ROOT / script), run_name="__main__")
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


QUICK = ("repair_capacity",)


@pytest.mark.parametrize(
    ("line", "answer"),
    [run if any(name in run[0] for name in QUICK) else slow(*run) for run in RUNS],
    ids=[line.split()[0] for line, _ in RUNS],
)
def test_script(run, line, answer):
    code, out, _ = run(line)
    assert code == 0
    assert re.search(answer, out)
    assert line.startswith("examples") or Path(f"{Path(line.split()[0]).stem}.png").exists()


@pytest.mark.slow
def test_figures_of_hellemans(run):
    times = [
        float(line.split()[-1]) for line in run("examples/hyperexponential.py")[1].splitlines()
    ]
    close(times, [1.372707, 3.182347, 2.042721, 6.751274], 0, atol=1e-4)


def test_no_script_is_left_out():
    scripts = {
        str(p.relative_to(ROOT)) for d in ("optimize", "examples") for p in (ROOT / d).glob("*.py")
    }
    assert scripts == {line.split()[0] for line, _ in RUNS} | {"examples/hyperexponential.py"}


@pytest.mark.parametrize("script", sorted((ROOT / "optimize").glob("*.py")), ids=lambda p: p.name)
def test_a_study_checks_its_plot_before_it_solves(run, script):
    code, out, errors = run(f"optimize/{script.name} --plot out.pgn")
    assert (code, out) == (2, "")
    assert "picture format" in errors


@pytest.mark.parametrize("script", sorted((ROOT / "optimize").glob("*.py")), ids=lambda p: p.name)
def test_a_study_keeps_a_file_that_the_user_names(run, script, tmp_path):
    (tmp_path / "mine.png").write_text("mine")
    code, out, errors = run(f"optimize/{script.name} --plot mine.png")
    assert (code, out, (tmp_path / "mine.png").read_text()) == (2, "", "mine")
    assert "--overwrite" in errors


def test_a_plot_is_replaced_if_it_is_the_scripts_own_or_the_user_asks(run, tmp_path):
    (tmp_path / "study.py").write_text(
        "from pathlib import Path\nimport mfjax as mf\n"
        "def main(*, plot: mf.PlotFile = Path('own.png')): plot.write_text('new')\n"
        "mf.run_script(main)"
    )
    for name, flags in ("own.png", ""), ("mine.png", "--plot mine.png --overwrite"):
        (tmp_path / name).write_text("old")
        assert run(f"{tmp_path / 'study.py'} {flags}")[0] == 0
        assert (tmp_path / name).read_text() == "new"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("budget_split.py --budget 0", "--budget"),
        ("crew_budget.py --repair-rate 3", "--repair-rate does not apply"),
        ("fleet_budget.py --classes 0", "--classes"),
    ],
)
def test_a_study_refuses_a_flag_that_it_cannot_use(run, line, message):
    code, out, errors = run(f"optimize/{line}")
    assert (code, out) == (2, "")
    assert message in errors


def test_a_study_refuses_bad_input_plainly(run):
    assert run("optimize/max_load.py --service-rate -1") == (
        2,
        "",
        "mfjax: service_rate=-1 is not valid: pass a finite number above 0.\n",
    )
