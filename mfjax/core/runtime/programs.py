"""Programs that are quick to compile, and that can outlive their process.

JAX's own cache saves compiling, but it knows a program by its text, so each run still traces it,
which takes seconds. Here a program is known by its function and the structure of its arguments.
That is sound only for the package's own code: a call that holds a class or a function from
elsewhere goes to `jax.jit` as usual.
"""

import contextlib
import functools
import io
import pickle
import types
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from mfjax.core.display import compiling
from mfjax.core.runtime import xla
from mfjax.core.runtime.executables import Executable, compile_anew
from mfjax.core.runtime.program_store import ProgramStore
from mfjax.core.runtime.tracing import Function, is_outermost
from mfjax.core.runtime.user_code import trace_cache

# The store tells entries apart by the source of the first, and by the versions of the others.
_KNOWN_PACKAGES = {"mfjax", "builtins", "collections", "equinox", "jax", "jaxlib", "numpy"}


class _Programs:
    """Those of one run. Loading takes about as long as the imports, so it goes on beside them."""

    def __init__(self, folder: Path, task: str) -> None:
        self.store = ProgramStore(folder)
        self._task, self._used = task.encode(), dict[bytes, Executable]()
        self._expected = self.store.read(self._task) or []
        loader = ThreadPoolExecutor(1)
        self._loading: dict[bytes, Future] = {
            key: loader.submit(self._load, key) for key in self._expected
        }
        loader.shutdown(wait=False)

    def get(self, key: bytes, compile_it: Callable[[], Executable]) -> Executable:
        if key not in self._used:
            executable = self._loading[key].result() if key in self._loading else self._load(key)
            if executable is None:
                with compiling():
                    executable = compile_it()
                self.store.write(key, executable.saved())
            self._used[key] = executable
            if [*self._used] != self._expected[: len(self._used)]:
                self.store.write(self._task, [*self._used])
        return self._used[key]

    def _load(self, key: bytes) -> Executable | None:
        return (saved := self.store.read(key)) and saved.load()


_programs: ContextVar[_Programs | None] = ContextVar("programs", default=None)
_first_call: ContextVar[contextlib.ExitStack] = ContextVar("first_call")


def keep_in(folder: Path, task: str) -> None:
    """From now on in this context, take programs from `folder`, and put new ones there.

    Those that the same `task` used last time are loaded at once.
    """
    if jax.default_backend() == "cpu":
        _programs.set(_Programs(folder, task))


def program(function: Callable, static_argnums: int | tuple[int, ...] = ()) -> Callable[..., Any]:
    """`jax.jit` for a function that closes over nothing, with its code kept by `keep_in`.

    Outside any transformation it is compiled for a short wait. A terminal is told of a long one.
    """
    nested = jax.jit(function, static_argnums=static_argnums)
    positions = np.atleast_1d(static_argnums).tolist()

    @functools.wraps(function)
    def announced(*args: Any) -> Any:
        _first_call.get().enter_context(compiling())  # only a first call traces
        return nested(*args)

    @functools.cache
    def outermost() -> Callable:
        options = xla.quick_compilation()
        return jax.jit(announced, static_argnums=static_argnums, compiler_options=options)

    def jitted(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            _first_call.set(stack)
            return outermost()(*args)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not is_outermost():
            return nested(*args)
        if (programs := _programs.get()) is None:
            return jitted(*args)
        static = {i: args[i] for i in positions}
        leaves, structure = jax.tree.flatten(
            [None if i in static else x for i, x in enumerate(args)]
        )
        kinds = [(t.shape, t.dtype.str, t.weak_type) for t in map(jax.typeof, leaves)]
        if (key := _key(function, static, structure, kinds)) is None:
            return jitted(*args)

        def of_leaves(*leaves: Any) -> Any:
            return nested(
                *(static.get(i, x) for i, x in enumerate(jax.tree.unflatten(structure, leaves)))
            )

        return programs.get(key, lambda: compile_anew(of_leaves, leaves))(leaves)

    return call


def remembered(function: Function) -> Function:
    """Cache what a trace tells of a structure, in this process and in the folder of `keep_in`."""

    @trace_cache(maxsize=256)
    @functools.wraps(function)
    def call(*args: Any) -> Any:
        programs = _programs.get()
        if programs is None or (key := _key(function, args)) is None:
            return function(*args)
        if (entry := programs.store.read(key)) is None:
            with compiling():
                programs.store.write(key, entry := [function(*args)])
        return entry[0]

    return cast(Function, call)


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def _key(function: Any, *arguments: Any) -> bytes | None:
    """All that a trace depends on, but for the software. None if it cannot be told."""
    place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
    pickler = _KeyPickler(key := io.BytesIO())
    pickler.fast = True  # equal values then give equal bytes, whether or not they are one object
    try:
        pickler.dump((place, arguments, repr(sorted(jax.config.values.items()))))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return key.getvalue()
