"""The package as a new user gets it, and the direction of its imports."""

import ast
import graphlib
import os
import pickle
import re
import shutil
import subprocess
import sys
import venv
import zipfile

import pytest
from support import ROOT

import mfjax as mf

FOLDERS = [
    *("core", "numerics", "meanfield", "farm", "cluster", "io", "logs", "verbs", "fitting"),
    *("design", "report", "cli", "__main__"),
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


TREES = {name_of(p): ast.parse(p.read_text(encoding="utf-8")) for p in ROOT.glob("mfjax/**/*.py")}


def imported_by(module):
    """The package's modules that one imports: at its top, in a function, or only for types."""
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names & {*TREES} - {"mfjax", module}


def test_a_folder_imports_only_from_those_before_it_and_no_module_from_itself():
    graph = {module: imported_by(module) for module in TREES if module != "mfjax"}
    for module, others in graph.items():
        for other in others:
            own, used = (FOLDERS.index(name.split(".")[1]) for name in (module, other))
            assert used <= own, (module, other)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_clusters_import_farms_only_to_offer_their_own():
    borrowed = {
        (module, other)
        for module in TREES
        for other in imported_by(module)
        if module.startswith("mfjax.cluster") and other.startswith("mfjax.farm")
    }
    parts = "supermarket", "routing", "repair"
    assert borrowed == {("mfjax.cluster.model", f"mfjax.farm.{name}") for name in parts}


def test_public_classes_pickle_under_their_public_names():
    for name in mf.__all__:
        if isinstance(kind := getattr(mf, name), type):
            assert pickle.dumps(kind, 0).startswith(f"cmfjax\n{name}\n".encode())
    shape, bursts = mf.PhaseType([1], [[-1]]), mf.Bursts(2, 0.1, 5)
    cluster = mf.Cluster(9, traffic=4, service_time=1, service_shape=shape, bursts=bursts)
    for model in mf.paper_model("IV"), mf.Periodic(cluster, 9, traffic=[3, 5]):
        assert b"mfjax." not in pickle.dumps(model)
        assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


def test_only_the_table_asks_for_a_models_kind():
    kinds = {"Farm", "Fleet", "Supermarket", "PopulationModel"}
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not kinds & {*re.findall(r"\w+", ast.unparse(node.args[1]))}, module


@pytest.mark.slow
def test_install_from_a_wheel_and_from_git_with_no_extras(tmp_path):
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "JAX_ENABLE"))
    }

    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "site", "dist"))
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"mfjax"}
    assert {"mfjax/py.typed", "mfjax/__init__.pyi"} <= {*names}

    origins = [wheel]
    if shutil.which("git"):
        author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for arguments in ["init"], ["add", "--all"], ["commit", "--message", "Copy"]:
            run("git", *author, *arguments, cwd=source)
        origins.append(f"git+{source.as_uri()}")

    venv.create(tmp_path / "env", with_pip=True)
    python, command = (tmp_path / "env" / "bin" / name for name in ("python", "mfjax"))
    for origin in origins:
        run(python, "-m", "pip", "uninstall", "--yes", "mfjax")
        run(python, "-m", "pip", "install", "--no-compile", origin)
        assert "1.073707" in run(command, "solve", "--model", "IV")
        assert "6.285442" in run(python, source / "optimize" / "repair_capacity.py")
    untouched = "import jax, mfjax as mf; mf.sweep, mf.optimize; print(jax.config.jax_enable_x64)"
    assert run(python, "-c", untouched) == "False\n"


@pytest.mark.slow
@pytest.mark.parametrize("transformation", ["grad", "jit"])
def test_the_first_use_may_come_under_a_transformation(transformation):
    """Modules load on first use, and must not take the trace of that moment for the outermost."""
    script = f"""
import jax, mfjax as mf

def queue(arrival_rate):
    model = mf.paper_model("I", arrival_rate=arrival_rate, d1=1, failure_rate=0)
    return mf.equilibrium(model, throw=False).mean_queue

print(jax.{transformation}(queue)(6.0), queue(8.9991))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    transformed, direct = map(float, run.stdout.split())
    assert transformed == pytest.approx({"grad": 9 / 3**2, "jit": 6 / 3}[transformation], rel=1e-4)
    assert direct == pytest.approx(9999, rel=1e-6)  # which only float64 can give
