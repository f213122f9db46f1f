"""The package as a new user gets it, and the direction of its imports."""

import ast
import os
import shutil
import subprocess
import sys
import venv
import zipfile

from support import ROOT

LAYERS = [
    *("errors", "display", "numerics", "models", "solvers", "files"),
    *("analysis", "design", "report", "cli", "__main__"),
]


def test_imports_point_one_way():
    for path in (ROOT / "mfjax").rglob("*.py"):
        layer = path.relative_to(ROOT / "mfjax").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("mfjax."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


def test_install_from_a_wheel_and_from_git_with_no_extras(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PYTHON")}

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
