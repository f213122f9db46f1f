"""The records of a JSON or JSON Lines file, one at a time, however large it is."""

import json
import re
from collections.abc import Iterator
from typing import Any

from mfjax.core.errors import InputError

_REMARK = r"(?://|#|```)[^\n]*\n"  # a comment, or the fence of text that was pasted
_START = re.compile(rf'(?:\s|{_REMARK})*(\[(?:\s|{_REMARK})*[{{\]]|\{{\s*["}}])')
_BETWEEN = re.compile(rf"[\s,\[\]]*(?:(?:{_REMARK}|```$)[\s,\[\]]*)*")
_CUT_TOKEN = 16  # characters; an error this near the end of a block may only be the block's end

Key = tuple[str, ...]
"""The way to a value through nested objects."""


def is_json(beginning: str) -> bool:
    return bool(_START.match(beginning))


def records(blocks: Iterator[str]) -> Iterator[dict[str, Any]]:
    """The objects of a list, or of a line each; or those that one object holds."""
    values = _objects(blocks)
    first, second = next(values, None), next(values, None)
    if second is not None:
        yield from (first, second)  # type: ignore[misc]
        yield from values
    elif first is not None:
        yield from _held_by(first)


def keys_of(record: dict[str, Any], within: Key = ()) -> Iterator[Key]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from keys_of(value, (*within, name))
        else:
            yield (*within, name)


def column(rows: list[dict[str, Any]], key: Key) -> list[str]:
    values: list[Any] = rows
    for name in key:
        values = [row.get(name) if type(row) is dict else None for row in values]
    return ["" if value is None else str(value) for value in values]


def _objects(blocks: Iterator[str]) -> Iterator[dict[str, Any]]:
    decode, text, at, count = json.JSONDecoder().raw_decode, "", 0, 0
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        try:
            value, at = decode(text, at)
        except (json.JSONDecodeError, RecursionError) as error:
            reason, where = (
                getattr(error, "msg", "It is nested too deeply"),
                getattr(error, "pos", 0),
            )
            may_be_cut = where >= len(text) - _CUT_TOKEN or reason.startswith("Unterminated")
            more = _at_least(blocks, len(text) - at) if may_be_cut else ""
            if not more and at == len(text):
                return
            if not more:
                raise InputError(
                    f"Row {count + 1} is not valid JSON. {reason}: {text[where : where + 30]!r}. "
                    "Mend or remove that record."
                ) from None
            text, at = text[at:] + more, 0
            continue
        count += 1
        if type(value) is not dict:
            raise InputError(f"Row {count} is no JSON object. Write each record in braces.")
        yield value


def _at_least(blocks: Iterator[str], size: int) -> str:
    """The text doubles while an object outgrows it, which keeps the time linear."""
    parts = []
    for block in blocks:
        parts.append(block)
        if (size := size - len(block)) < 0:
            break
    return "".join(parts)


def _held_by(only: dict[str, Any]) -> list[dict[str, Any]]:
    """Its one list of records; or its columns as rows; or else itself."""
    lists = {name: value for name, value in only.items() if isinstance(value, list) and value}
    tables = [name for name, rows in lists.items() if all(type(row) is dict for row in rows)]
    if len(tables) > 1:
        raise InputError(f"The keys {tables} all hold records. Save one of them as the file.")
    if tables:
        return lists[tables[0]]
    if len(lists) == len(only) and len({*map(len, lists.values())}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [only]
