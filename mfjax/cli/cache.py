"""Keeping compiled code between runs."""

import contextlib
import re
import sys
import zlib
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def keep_compiled_code() -> None:
    """Keep it in the user's cache folder, unless JAX has been told where already."""
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("mfjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def keep_programs() -> None:
    """Keep the package's programs beside it, so that they need not even be traced again."""
    import jax

    from mfjax.numerics import programs

    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        task = re.sub(r"[\d.]+", "", " ".join(sys.argv[1:]))
        programs.keep_in(Path(folder, "mfjax-programs"), task)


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
