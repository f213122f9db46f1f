"""Keeping compiled code between runs."""

import contextlib
import os
import re
import sys
import zlib
from pathlib import Path

from mfjax.core.runtime.program_store import is_private, prune

_PROGRAMS = "mfjax-programs"
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def keep_compiled_code() -> None:
    """Keep it in the user's cache folder, unless JAX has been told where already.

    What is kept there is run, so a folder that others could write to is not used.
    """
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("mfjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if (folder := _folder()) is None:
        return
    with contextlib.suppress(OSError):  # then nothing can be kept there either
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    for path in folder, folder / _PROGRAMS:
        if os.path.exists(path) and not is_private(path.stat()):
            jax.config.update("jax_enable_compilation_cache", False)
            print(
                f"mfjax: note: {path} is not yours alone, so compiled code is not kept. Run "
                "`chmod go-w` on it, or set JAX_COMPILATION_CACHE_DIR to a folder of your own.",
                file=sys.stderr,
            )
            return
    if jax.config.values["jax_compilation_cache_max_size"] < 0:  # or else JAX bounds them
        prune(folder.glob("*-cache"))


def _folder() -> Path | None:
    """The cache's, if it is in use and on this machine."""
    import jax

    folder = jax.config.values["jax_compilation_cache_dir"]
    is_used = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    return Path(folder) if is_used else None


def keep_programs() -> None:
    """Keep the package's programs beside it, so that they need not even be traced again."""
    from mfjax.core.runtime import programs

    if folder := _folder():
        task = re.sub(r"[\d.]+", "", " ".join(sys.argv[1:]))
        programs.keep_in(folder / _PROGRAMS, task)


def remove_damaged(warning: str) -> None:
    """Remove the entry that JAX warns it cannot read, so that it writes a new one.

    JAX writes entries in place and never replaces one, so a run that was killed while writing
    would slow every later run. The warning names the program, which may have many entries.
    """
    import jax

    if unreadable := _UNREADABLE.match(warning):
        folder = Path(jax.config.values["jax_compilation_cache_dir"])
        for entry in folder.glob(f"{unreadable[1]}-*-cache"):
            with contextlib.suppress(OSError):
                if not _is_whole(entry.read_bytes()):
                    entry.unlink()


def _is_whole(entry: bytes) -> bool:
    """Entries that are compressed in another way count as damaged, and are only compiled anew."""
    try:
        zlib.decompress(entry)
    except zlib.error:
        return False
    return True
