"""The text of a file, compressed or not, in whichever encoding it was saved."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mfjax.core.errors import InputError

BLOCK = 2**20
"""About how much of a file is held at once."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark begins it
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1252", "cp1253", "cp437", "mac_roman", "cp932", "gbk"


def _zstandard(raw: Any) -> Any:
    import pyarrow

    return pyarrow.CompressedInputStream(raw, "zstd")


def _only_member(raw: Any) -> Any:
    """A workbook is an archive too, and stays as it is."""
    with contextlib.suppress(zipfile.BadZipFile):
        archive = zipfile.ZipFile(raw)
        names = [x for x in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", x)]
        if len(names) == 1:
            return archive.open(names[0])
        if not {"[Content_Types].xml", "mimetype"} & {*names}:
            raise InputError(f"The archive holds {names[:9]}. Take out the one to read.")
    raw.seek(0)
    return raw


_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "Zstandard": (rb"\x28\xb5\x2f\xfd", _zstandard),
    "zip": (rb"PK\x03\x04", _only_member),
}


class Source:
    """The bytes of a file, which can be read more than once. A pipe's are kept in memory."""

    def __init__(self, file: str | Path | bytes) -> None:
        is_whole = isinstance(file, bytes) or Path(file).is_file()
        self._file = file if is_whole else Path(str(file)).read_bytes()

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        file = self._file
        raw: Any = io.BytesIO(file) if isinstance(file, bytes) else Path(file).open("rb")  # noqa: SIM115
        with raw:
            head = raw.read(8)
            raw.seek(0)
            name = next((k for k, (mark, _) in _COMPRESSIONS.items() if re.match(mark, head)), None)
            if name is None:
                yield raw
                return
            try:
                yield _COMPRESSIONS[name][1](raw)
            except (
                EOFError,
                OSError,
                RuntimeError,
                lzma.LZMAError,
                zipfile.BadZipFile,
                zlib.error,
            ) as error:
                raise InputError(f"The {name} file is damaged ({error}). Copy it again.") from None

    def read(self, size: int | None = None) -> bytes:
        with self.open() as file:
            return file.read(size)

    def marked(self) -> str | None:
        return _marked(self.read(BLOCK))

    def beginnings(self, encoding: str | None) -> dict[str, str]:
        """Its first block, in each encoding that the file may be in."""
        head = self.read(BLOCK)
        if (encoding := encoding or _marked(head)) is not None:
            candidates: tuple[str, ...] = (encoding,)
        else:
            candidates = ("utf-8",) if self._is_utf8() else _CODE_PAGES
        texts = {}
        for name in candidates:
            try:
                texts[name] = _cleaned(_decoder(name).decode(head, final=len(head) < BLOCK))
            except UnicodeError:
                continue
        if not texts:
            raise InputError(f"This is not text in {encoding}. Save it as CSV in UTF-8.")
        return texts

    def blocks(self, encoding: str, is_strict: bool = True) -> Iterator[str]:
        """The whole text, in pieces. If it `is_strict`, it may hold no NUL."""
        decoder, lines = _decoder(encoding), 1
        with self.open() as file:
            while data := file.read(BLOCK):
                try:
                    text = _cleaned(decoder.decode(data))
                except UnicodeError:
                    raise InputError(
                        f"From about row {lines:,} on, this is not text in {encoding}. Pass "
                        "--encoding, or save it as UTF-8."
                    ) from None
                if is_strict and "\0" in text:
                    row = lines + text[: text.index("\0")].count("\n")
                    raise InputError(f"Row {row} holds a NUL character. Remove it.")
                lines += text.count("\n")
                yield text

    def _is_utf8(self) -> bool:
        decoder = _decoder("utf-8")
        with self.open() as file:
            try:
                while data := file.read(BLOCK):
                    decoder.decode(data[:1] if data.isascii() else data)
                decoder.decode(b"", final=True)
            except UnicodeError:
                return False
        return True


def whole_text(source: Source, encoding: str | None) -> str:
    """Of a file that has no headings to tell its code page by."""
    texts = source.beginnings(encoding)
    return "".join(source.blocks(chosen(next(iter(texts)), texts)))


def chosen(encoding: str, candidates: dict[str, str]) -> str:
    """`encoding`, with a note if it is a guess."""
    if len(candidates) > 1:
        warnings.warn(
            f"The file is not in Unicode, and was read as {encoding}. If its text comes out wrong, "
            "pass --encoding, or save it as UTF-8.",
            stacklevel=5,
        )
    return encoding


def _marked(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros of UTF-16."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    if b"\0" not in head.rstrip(b"\0") or head.count(0) < len(head) / 8:
        return None
    return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"a".decode(encoding, "ignore")  # which refuses codecs that are not of text
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Pass one such as cp1250.") from None
    return codecs.getincrementaldecoder(encoding)()


def _cleaned(text: str) -> str:
    return text.replace("\ufeff", "").rstrip("\x1a\0")
