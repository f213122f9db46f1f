import csv
import json
import os
import re
import shlex
import subprocess
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from support import ROOT, close, slow

from mfjax.cli import cache
from mfjax.cli.cache import remove_damaged
from mfjax.cli.main import app
from mfjax.core.runtime import program_store

FLEET = "Class;Share;Mu;Alpha;Beta\nold;40%;6;3;5\nnew;0,6;12;1;5\n"


def test_help_needs_no_jax():
    script = """
import sys
from mfjax.cli.main import main
for command in [], ["solve"], ["optimize"], ["sweep"], ["simulate"], ["fit"], ["paper"]:
    main([*command, "--help"])
assert "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stderr, done.stdout.count("For example")) == ("", 7)


@pytest.mark.parametrize("command", ["", "solve", "optimize", "sweep", "simulate", "fit", "paper"])
def test_the_examples_in_the_help_can_be_pasted(cli, monkeypatch, command):
    def examples(text):
        return [
            shlex.split(x) for x in re.findall(r"^ +mfjax (.*)", text.replace("\\\n", ""), re.M)
        ]

    monkeypatch.setenv("COLUMNS", "80")
    shown = examples(cli(f"{command} --help")[1])
    assert shown == examples((app[command] if command else app).help) != []
    for words in shown:
        _, arguments, _ = app.parse_args(words, exit_on_error=False)
        inputs = (arguments.arguments.get(name) for name in ("file", "incidents", "jobs"))
        assert all((ROOT / path).exists() for path in filter(None, inputs))


def test_solve(cli):
    code, out, err = cli("solve --model iv --lambda 5 --d1 2 --json")
    document = json.loads(out)
    assert (code, err, list(document)) == (0, "", ["parameters", "measures", "gradients"])
    close(document["gradients"]["mean_queue"]["repair_rate"], -0.09262182703291, 1e-9)
    out = cli("solve --plot tornado.PNG")[1]
    assert " ".join(out.split()).startswith(
        "A job takes 0.2147 units of time on average. On average 88.2% of the servers work, and a "
        "server holds 1.07 jobs. Supermarket("
    )
    assert "1.073707" in out
    assert max(map(len, out.splitlines())) <= 80
    assert Path("tornado.PNG").stat().st_size > 5000


@pytest.mark.slow
def test_solve_a_fleet(cli):
    Path("fleet.csv").write_text(FLEET)
    close(
        json.loads(cli("solve --model I --fleet fleet.csv --json")[1])["measures"]["mean_queue"],
        1.553720101889,
        1e-9,
    )
    code, _, err = cli("solve --model I --fleet fleet.csv --lambda 9")
    assert code == 1
    assert "0 (old)" in err


@pytest.mark.slow
def test_compiled_code_is_kept_and_a_damaged_or_unwritable_cache_does_no_harm(tmp_path):
    def solve(cache, arrival_rate=5):
        """The mean queue, and whether anything was traced to find it."""
        settings = {"JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_LOG_COMPILES": "1"}
        line = f"-m mfjax solve --routing avoid-failed --repair crew --lambda {arrival_rate} --json"
        command, environment = [sys.executable, *line.split()], os.environ | settings
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert "Note" not in done.stderr
        return json.loads(done.stdout)["measures"]["mean_queue"], "tracing" in done.stderr

    cache, wanted = tmp_path / "cache", pytest.approx(1.317549, rel=1e-6)
    assert solve(cache, 4.9)[1]
    assert solve(cache) == (wanted, False)
    for position, file in enumerate(filter(Path.is_file, cache.rglob("*"))):
        os.truncate(file, 0 if position % 2 else file.stat().st_size // 2)
    assert solve(cache) == (wanted, True)
    (tmp_path / "file").touch()
    assert solve(tmp_path / "file" / "cache") == (wanted, True)


def test_a_damaged_entry_of_jax_is_removed_so_that_it_is_written_again():
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    folder.mkdir(exist_ok=True)
    whole, cut = (folder / f"jit_example-{name}-cache" for name in "ab")
    whole.write_bytes(zlib.compress(b"code"))
    cut.write_bytes(whole.read_bytes()[:-3])
    remove_damaged("Error reading persistent compilation cache entry for 'jit_example': error")
    assert (whole.exists(), cut.exists()) == (True, False)


def test_optimize(cli):
    split = "optimize --model III --minimize mean_queue --vary mu=1:40 beta=1:40"
    split += " --price mu=1 --price beta=0.5"
    code, out, _ = cli(f"{split} --budget 12 --json --plot search.png")
    document = json.loads(out)
    assert code == 0
    close(document["design"], {"service_rate": 9.130231, "repair_rate": 5.739538}, 1e-6)
    close(document["constraints"][0]["shadow_price"], -0.368913, 1e-5)
    assert Path("search.png").exists()


@pytest.mark.slow
def test_optimize_whole_numbers_and_infeasible_requirements(cli):
    probes = "optimize --minimize mean_queue --vary d1=1:8 d2=1:8 --price d1=0.04 d2=0.03"
    assert "0.9849229" in cli(f"{probes} --integer d1,d2")[1]
    code, out, err = cli("optimize --minimize beta --vary beta=1:6 --require 'P(Q>=2)<=0.01'")
    assert (code, out) == (1, "")
    assert "P(Q>=2) <= 0.01 cannot be met" in err


def test_sweep(cli):
    _, out, err = cli("sweep --lambda 5:8:2 --d1 2,3 --measures mean_queue --plot curves.png")
    rows = list(csv.DictReader(out.splitlines()))
    assert [row["status"] for row in rows] == ["ok", "ok", "unstable", "unstable"]
    assert "2 of 4 points" in err
    Path("in.csv").write_bytes("Plans\n\nName;λ;D1\nbase;5,0;2\n".encode("utf-16"))
    (row,) = json.loads(cli("sweep --scenarios in.csv --measures mean_queue --json")[1])
    assert (row["Name"], row["mean_queue"]) == ("base", float(rows[0]["mean_queue"]))
    for suffix in "csv", "nc":
        line = f"sweep --scenarios in.csv --measures mean_queue -o out.{suffix}"
        assert [cli(line)[0], cli(line)[0], cli(f"{line} --overwrite")[0]] == [0, 2, 0]


@pytest.mark.slow
def test_options_and_percentiles(cli):
    flags = "--model I --service-shape erlang:3 --repair-scv 5 --buffer 5"
    document = json.loads(cli(f"solve {flags} --percentiles --json --plot tail.png")[1])
    close(document["measures"], {"loss_probability": 0.00039078381144, "p99": 2.49621200603}, 1e-8)
    close(document["gradients"]["mean_queue"]["repair_scv"], 0.0186060837119, 1e-6)
    assert Path("tail.png").stat().st_size > 5000

    Path("in.csv").write_text("Service SCV,service cost\n4,12\n")
    line = "sweep --model I --scenarios in.csv --measures 'P(T>555.555555556e-3)' --json"
    (row,) = json.loads(cli(line)[1])
    close(row["P(T>555.555555556e-3)"], 0.266624561554, 1e-8)
    line = "optimize --model I --maximize lambda --vary lambda=1:7 --require 'p99<=1.59283684597'"
    close(json.loads(cli(f"{line} --json")[1])["objective"], 5, 1e-6)


def test_simulate(cli):
    document = json.loads(cli("simulate --servers 20 --json")[1])
    close(document["percentiles"]["p99"], 1.029, 0, 2 * document["half_width"]["p99"])
    close(document["measures"]["mean_queue"], 1.1322, 0, 2 * document["half_width"]["mean_queue"])
    assert cli("simulate --servers 20 --lambda 7.3 --horizon 1")[0] == 1
    code, _, err = cli("simulate --servers 100 --alpha 1e-6 --beta 1e-4")
    assert code == 1
    assert re.search(r"--warmup \S+ and --horizon \S+,.*`mfjax solve` with --servers", err)


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve --lambda 9", 1, "largest stable arrival rate"),
        ("solve --mu -3", 2, "service_rate=-3"),
        ("solve --mu nan", 2, "service_rate=nan"),
        ("solve --d1 two", 2, "d1='two'"),
        ("solve --lamda 3", 2, "--lambda"),
        ("solve --model V", 2, "Unknown model"),
        ("solve --routing fastest", 2, "Unknown routing"),
        ("solve --crew-share 0.2", 2, "--repair crew"),
        ("solve --service-scv 0.5", 2, "service_scv=0.5 (--service-scv) is not valid"),
        ("solve --repair-scv 4", 2, "--repair own or technicians"),
        ("solve --service-shape weibull", 2, "erlang:3"),
        ("solve --service-shape erlang:2 --service-scv 4", 2, "has no service_scv"),
        ("solve --service-shape hyperexponential", 2, "Add --service-scv"),
        ("solve --service-shape '[[1],[[1]]]'", 2, "generator=[[1.0]]"),
        ("solve --buffer 0", 2, "buffer=0 (--buffer)"),
        ("solve --on-failure lose", 2, "keep, drop"),
        ("solve --as-printed --buffer 5", 2, "--as-printed"),
        ("solve --measures p0", 2, "'p0' is not valid"),
        ("solve --as-printed --servers 20", 2, "--as-printed"),
        ("solve --fleet missing.csv", 2, "missing.csv"),
        ("solve --mu 0", 2, "(--service-rate)"),
        ("solve --levels 1", 2, "--levels 1 is not valid"),
        ("solve --as-printed --method levels", 2, "Use --method ode"),
        ("solve --lambda 9 --plot out.pgn", 2, "picture format 'pgn'"),
        slow(
            "solve --model I --d1 1 --lambda 6.4 --servers 200",
            1,
            "out --servers, or use `mfjax sim",
        ),
        ("optimize --minimize beta --vary beta=0.1:1 --plot out", 2, "picture format"),
        slow(
            "optimize --minimize mean_queue --vary beta=1:9 --max-steps 1", 1, "Raise --max-steps"
        ),
        ("sweep --lambda 1,2 --plot out.txt", 2, "picture format"),
        ("simulate --servers 10000000000", 2, "--servers 10000000000 is more than"),
        ("simulate --servers 10 --seed -1", 2, "--seed -1"),
        ("optimize --minimize mean_queue", 2, "nothing to optimise"),
        ("optimize --vary beta=1:9", 2, "one objective"),
        ("optimize --minimize mean_queue --vary beta=9:1", 2, "reversed"),
        ("optimize --minimize mean_queue --vary repair_rat=1:9", 2, "Did you mean"),
        ("optimize --minimize mean_queue --vary beta=1:9 --budget 3", 2, "needs prices"),
        ("optimize --minimize beta --vary beta=1:9 --require availability", 2, "in quotes"),
        ("optimize --minimize 'exit(3)' --vary beta=1:9", 2, "Unknown measure"),
        ("sweep", 2, "ranges and lists"),
        ("sweep --lambda 1:5", 2, "FIRST:LAST:COUNT"),
        ("sweep --lambda 1:5:1e12", 2, "Zarr"),
        ("sweep --lambda 1:5:1e6 --mu 6:9:1e6", 2, "--output sweep.zarr"),
        ("sweep --lambda 1,2 -o out.xlsx", 2, ".csv, .nc, .zarr"),
        ("sweep --lambda 1,2 -o nowhere/out.csv", 2, "Cannot write"),
        ("simulate --servers 10 --d1 1.5", 2, "d1=1.5"),
        ("simulate --servers 10 --as-printed", 2, "--as-printed"),
        ("simulate --servers 10 --lambda 9", 1, "unstable"),
    ],
)
def test_errors(cli, line, code, message):
    found, out, err = cli(line)
    assert found == code
    assert "best so far" in out if "--max-steps 1" in line else out == ""
    assert message in err
    assert not re.search(r"`(times|trajectory)`|\b(levels|servers|method|store)=", err)


@pytest.mark.parametrize("fault", ["mode", "owner", "programs"])
def test_a_cache_that_others_could_write_to_is_not_used(tmp_path, monkeypatch, capsys, fault):
    settings = dict(jax.config.values, jax_compilation_cache_dir=str(tmp_path))
    monkeypatch.setattr(
        jax, "config", SimpleNamespace(values=settings, update=settings.__setitem__)
    )
    (tmp_path / "mfjax-programs").mkdir(0o700)
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        (tmp_path if fault == "mode" else tmp_path / "mfjax-programs").chmod(0o770)
    for _ in range(2):
        cache.keep_compiled_code()
    assert not settings["jax_enable_compilation_cache"]
    assert capsys.readouterr().err.count("is not yours alone") == 1


def test_the_entries_of_jax_are_bounded(tmp_path, monkeypatch):
    settings = dict(jax.config.values, jax_compilation_cache_dir=str(tmp_path))
    monkeypatch.setattr(
        jax, "config", SimpleNamespace(values=settings, update=settings.__setitem__)
    )
    monkeypatch.setattr(program_store, "_MOST_BYTES", 1500)
    for age, name in enumerate(["new-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (9 - age, 9 - age))
    cache.keep_compiled_code()
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "notes.txt"}
