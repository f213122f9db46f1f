import contextlib
import functools
import gc
import os

# With a worker on each core, OpenBLAS's waiting threads would slow all of them severalfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers share any GPU, so none may take its memory in advance.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import matplotlib
import pytest

import mfjax as mf

UNOPTIMISED = "jax_disable_most_optimizations"

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # programs are lowered sooner
matplotlib.use("agg")
gc.set_threshold(200_000)  # traces make many objects that last, and searching them is slow


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share programs, and so a worker. Pages and scripts even out the end."""
    for item in items:
        if item.originalname not in ("test_page", "test_script"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture(autouse=True, scope="session")
def _kept_programs(pytestconfig):
    """Keep compiled code between runs in an ignored folder, and not in the home folder.

    Workers share it, and so do the commands that tests start.
    """
    folder = pytestconfig.rootpath / ".jax_cache"
    folder.mkdir(mode=0o700, exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
        jax.config.update("jax_compilation_cache_dir", str(folder))
        yield


@pytest.fixture(autouse=True)
def _quick_compiling(request, monkeypatch):
    """A test is nearly all compiling, most of which goes into optimising the machine code.

    Only simulations need that code, and the tests that are marked `optimised`.
    """
    is_quick = not request.node.get_closest_marker("optimised")
    simulate = mf.simulate

    def optimised_simulation(*args, **options):
        jax.config.update(UNOPTIMISED, False)
        try:
            return simulate(*args, **options)
        finally:
            jax.config.update(UNOPTIMISED, is_quick)

    jax.config.update(UNOPTIMISED, is_quick)
    monkeypatch.setattr(mf, "simulate", functools.wraps(simulate)(optimised_simulation))


@pytest.fixture(autouse=True, scope="module")
def _bounded_code():
    """Each compiled kernel takes memory mappings, of which a process has only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def compilations():
    """A context that collects the programs compiled within it."""
    watching = []

    def listen(event, duration, **details):
        if watching and event.endswith("jaxpr_to_mlir_module_duration"):
            watching[-1].append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)  # JAX 0.8 cannot remove one

    @contextlib.contextmanager
    def watch():
        watching.append([])
        try:
            yield watching[-1]
        finally:
            watching.pop()

    return watch


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in a scratch folder: its exit code, output and errors."""
    import shlex

    from mfjax.cli.main import main

    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())
