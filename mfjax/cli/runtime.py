"""Running a command: setting JAX up, printing JSON, and turning errors into exit codes."""

import atexit
import contextlib
import gc
import io
import json
import math
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from typing import Any, NoReturn

from cyclopts import App, CycloptsError

from mfjax.cli import cache
from mfjax.cli.studies import with_plots_checked
from mfjax.core.errors import InputError, SolveError, Spelling, spelling

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_UNOPTIMISED = "jax_disable_most_optimizations"
_LARGE_OPTIONS = "period", "bursts", "failure_bursts", "service_shape", "repair_shape"

command_line: ContextVar[str] = ContextVar("command_line")
"""The arguments of the command that runs, as they would be typed."""


def run_script(function: Callable[..., None]) -> NoReturn:
    """Run a function as a script: its arguments are flags, in float64, with plain errors."""
    app = App(
        default_command=with_plots_checked(function), version_flags=(), result_action="return_value"
    )
    _set_up_jax()  # a script might patch the package, so its programs are not kept by name
    sys.exit(exit_code(app, None, Spelling()))


def exit_code(app: App, arguments: Sequence[str] | None, words: Spelling) -> int:
    """Run a command. Bad input gives 2, a question with no answer 1, and neither a traceback."""

    def note(message: Warning | str, *_: Any, **__: Any) -> None:
        # The cache only saves time, so one that cannot be used is not worth a word.
        if "persistent compilation cache" in str(message):
            cache.remove_damaged(str(message))
        else:
            print(f"mfjax: note: {message}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        sys.stdout.reconfigure(encoding="utf-8")  # names from a file may be in any script
    with warnings.catch_warnings():
        warnings.showwarning = note
        warnings.filterwarnings("always", message=".*persistent compilation cache.*")
        try:
            (context := copy_context()).run(spelling.set, words)
            context.run(
                command_line.set, shlex.join(sys.argv[1:] if arguments is None else arguments)
            )
            context.run(app, arguments, exit_on_error=False, print_error=False)
        except BrokenPipeError:  # the reader, such as `head`, has had enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (CycloptsError, InputError, ImportError, OSError, SolveError, MemoryError) as error:
            message = words.error(error) if isinstance(error, InputError) else error
            print(f"mfjax: {message}", file=sys.stderr)
            return 1 if isinstance(error, SolveError) else 2
        except KeyboardInterrupt:
            return 130
    return 0


def start_jax() -> None:
    """Turn on float64, and keep compiled code between runs."""
    _set_up_jax()
    cache.keep_programs()


@contextlib.contextmanager
def unoptimised_if_small(model: Any, solves_are_few: bool) -> Iterator[None]:
    """Compile in half the time, for code that is a third as quick, if it has little to do."""
    import jax
    import numpy as np

    is_large = any(getattr(model, name, None) is not None for name in _LARGE_OPTIONS)
    is_small = not is_large and not any(np.shape(x) for x in jax.tree.leaves(model))
    usual = jax.config.values[_UNOPTIMISED]
    jax.config.update(_UNOPTIMISED, usual or (is_small and solves_are_few))
    try:
        yield
    finally:
        jax.config.update(_UNOPTIMISED, usual)


def collect_garbage_rarely() -> None:
    """For a process of our own. Imports and traces make objects that last, and searching them
    for cycles, once more at exit, takes a quarter of a short command's time.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def _set_up_jax() -> None:
    # Our matrices are many and small. OpenBLAS's threads only spin, and badly on a busy machine.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # programs are lowered sooner
    cache.keep_compiled_code()


def print_json(document: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(document), indent=2))


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
