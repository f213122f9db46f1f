"""Writing outputs so that none is left half-written, or replaces another unasked."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from mfjax.core.errors import InputError


def check_output(path: str | Path, overwrite: bool) -> Path:
    """Refuse a path that cannot be written, before any work is spent on it."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Use another path, or ask to overwrite it (--overwrite).")
    if path.is_dir() and any(path.iterdir()) and not any(path.glob("zarr.json")):
        raise InputError(f"{path} is a folder with other things in it. Use another path.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: make {path.parent} a folder that you may write to.")
    return path


@contextlib.contextmanager
def replacing(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` only if the block succeeds."""
    path = check_output(path, overwrite)
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
        yield (scratch := Path(folder, path.name))
        check_output(path, overwrite)
        if path.exists() and (path.is_dir() or scratch.is_dir()):
            path.rename(Path(folder, f"old-{path.name}"))  # a folder cannot be renamed over
        scratch.replace(path)
