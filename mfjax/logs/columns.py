"""A column of a log as Arrow holds it: its missing cells, its numbers and its parts."""

import contextlib
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mfjax.core.errors import InputError, spelt
from mfjax.io.numbers import is_ambiguous, number

Column = Any
"""An Arrow array of any type, in chunks or not."""

_MISSING = (
    r"(?i)^(--?|\?|n/?a|nan|nat|null|none|\\n|unknown|open|ongoing|undefined"
    r"|#n/?[av]|#[\pL/0 ¡¿]+[!?]|#+|)$"  # the errors of spreadsheets too
)
_TRIES = re.compile(r"(\d+\.\d+|-)((, | : )(\d+\.\d+|-))+")  # as NGINX lists the times of retries


def is_text(column: Column) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def texts(column: Column) -> Column:
    """Trimmed, in plain characters, and null where a cell only says that it has no value."""
    column = column.cast(pa.string())
    if not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
        column = pc.replace_substring(pc.utf8_normalize(column, "NFKC"), "−", "-")
    column = pc.utf8_trim(column, " \t\r\n\u200b\"'")
    return pc.if_else(pc.match_substring_regex(column, _MISSING), None, column)


def floats(column: Column) -> np.ndarray:
    """NaN for null."""
    return np.array(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def flags(column: Column) -> np.ndarray:
    return column.fill_null(False).to_numpy(zero_copy_only=False)


def by_distinct(column: Column, read: Callable[[Column], np.ndarray]) -> np.ndarray:
    """`read` gets each distinct text once, and gives arrays with those on their last axis."""
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    return read(texts(encoded.dictionary))[..., encoded.indices.to_numpy()]


def plain_numbers(column: Column, mark: str | None) -> np.ndarray | None:
    """If Arrow can read all cells as they stand."""
    if is_text(column) and mark != ".":
        return None
    with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        values = floats(column)
        return None if np.isinf(values).any() else values
    return None


def numbers(cells: Column, mark: str | None) -> np.ndarray:
    """Of `texts`. NaN where one is no number."""
    point = "" if mark is None else f"([{mark}][0-9]*)?"
    is_plain = pc.match_substring_regex(cells, f"^-?[0-9]+{point}$")
    values = floats(pc.replace_substring(pc.if_else(is_plain, cells, None), ",", "."))
    is_other = ~flags(is_plain) & flags(
        pc.match_substring_regex(cells, r"^[-+\d.,:’' ]+([eE].*)?$")
    )
    values[is_other] = [_number(cell, mark) for cell in cells.filter(is_other).to_pylist()]
    return values


def _number(cell: str, mark: str | None) -> float:
    if _TRIES.fullmatch(cell):
        return sum(map(float, re.findall(r"[\d.]+", cell)))
    if is_ambiguous(cell) and mark is None:
        raise InputError(
            f"{cell!r} is ambiguous, as its mark may be for decimals or for thousands. Pass "
            f"{spelt('decimal', '.')} or {spelt('decimal', ',')}."
        )
    try:
        return number(re.sub(f"[^{mark}0-9+-]", "", cell) if is_ambiguous(cell) else cell, mark, "")
    except InputError:
        return np.nan


class Parts(NamedTuple):
    """The named groups of a pattern, in those cells that it matches."""

    found: np.ndarray
    groups: Any

    @classmethod
    def of(cls, cells: Column, pattern: str) -> "Parts":
        groups = pc.extract_regex(cells, pattern)
        return cls(flags(groups.is_valid()), groups.drop_null())

    def text(self, name: str) -> Column:
        has_group = self.groups.type.get_field_index(name) >= 0
        return self.groups.field(name) if has_group else pa.repeat("", len(self.groups))

    def length(self, name: str) -> np.ndarray:
        return floats(pc.binary_length(self.text(name)))

    def digits(self, name: str) -> np.ndarray:
        """0 where the group took no part."""
        return floats(pc.ascii_lpad(self.text(name), 1, "0"))

    def fraction(self, name: str) -> np.ndarray:
        return self.digits(name) / 10.0 ** self.length(name)

    def looked_up(self, name: str, value_of: Callable[[str], float]) -> np.ndarray:
        encoded = pc.dictionary_encode(self.text(name))
        values = np.array([*map(value_of, encoded.dictionary.to_pylist())], float)
        return values[encoded.indices.to_numpy()]
