"""A folder of compiled programs, none of which is used if it is stale or damaged.

An entry is a file named by a digest of its key and of all the software and hardware behind it.
It holds a checksum, which covers that name too, and then a pickle. So no entry is ever read by
another release, and the format needs no migrations. The store only saves time: whatever goes
wrong with it is a miss.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_FORMAT = 1
_MOST_BYTES = 500e6  # beyond this, the entries that were used longest ago go
_CHECKSUM_BYTES = 32
_SETTINGS = "XLA_", "MFJAX_", "EQX_"  # of the environment; those of JAX are in each key


class ProgramStore:
    """Values by keys of bytes."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._source = folder, _source()

    def read(self, key: bytes) -> Any:
        """The value, or None."""
        path = self._path(key)
        try:
            with path.open("rb") as file:
                entry = file.read() if is_private(os.fstat(file.fileno())) else b""
        except OSError:
            return None
        checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return pickle.loads(content)

    def write(self, key: bytes, value: Any) -> None:
        if _source() != self._source:  # it was changed during this run, so either may be loaded
            return
        path = self._path(key)
        unfinished = path.with_suffix(f".{os.getpid()}")
        with contextlib.suppress(OSError, pickle.PicklingError):
            content = pickle.dumps(value)
            self.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            unfinished.touch(mode=0o600)
            unfinished.write_bytes(_checksum(path, content) + content)
            unfinished.replace(path)
            prune(self.folder.iterdir())

    def _path(self, key: bytes) -> Path:
        return self.folder / hashlib.sha256(self._source + self._surroundings + key).hexdigest()

    @functools.cached_property
    def _surroundings(self) -> bytes:
        settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
        return repr((_FORMAT, sys.version, _packages(), _processor(), settings)).encode()


def is_private(status: os.stat_result) -> bool:
    """Whether a file or a folder is this user's, and nobody else may write to it."""
    if not hasattr(os, "geteuid"):  # on Windows, where the mode does not tell
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def prune(paths: Iterable[Path]) -> None:
    """Remove the files that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):
        entries, total = [(path.stat(), path) for path in paths], 0
        for status, path in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            if (total := total + status.st_size) > _MOST_BYTES:
                path.unlink()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _source() -> bytes:
    digest, root = hashlib.sha256(), Path(__file__).parents[2]  # the whole package
    for path in sorted(root.rglob("*.py")):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.digest()


def _packages() -> list[str]:
    """Each name with its version. importlib.metadata takes a hundred times as long to tell."""
    found = []
    for folder in sys.path:
        with contextlib.suppress(OSError):
            found += sorted(name for name in os.listdir(folder) if name.endswith("-info"))
    return found


def _processor() -> str:
    """Its instructions, since a home folder may serve many machines. Or else this one's name."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()
